"""A start for nearly as many sources as sensors, where there is no lattice for the messages.

So small a noise subspace has zeros where no source is. The likelihood of uncorrelated sources has
few false optima. It is raised one source at a time, each to its best place beside the others
(Tipping and Faul, 2003).
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxdoa.arrays._steering import Places, highest_peaks, with_slot
from jaxdoa.model._problem import Problem, Start
from jaxdoa.numerics._algebra import adjoint, energy, matmul, whitener
from jaxdoa.numerics._control import loop
from jaxdoa.refine._split import Split

SWEEPS = 24
# Points in a beam, over all axes. This likelihood's peaks are far narrower than a beam, and an
# ordinary scan steps over the true one.
POINTS = 16


def can_crowd(problem: Problem) -> bool:
    return 2 * problem.slots > problem.size > 2 and 2 * len(problem.data) > problem.size


def is_crowded(problem: Problem, split: Split) -> Bool[Array, ""]:
    return (2 * split.rank > problem.live) & can_crowd(problem)


def uncorrelated_start(problem: Problem, split: Split) -> Start:
    """In a crowd, a source for each strong waveform; else none."""
    steering, eye = problem.steering, jnp.eye(problem.size, dtype=problem.data.dtype)
    count = jnp.minimum(split.rank, problem.slots).astype(jnp.int32) * is_crowded(problem, split)
    fine, slots = math.ceil(POINTS ** (1 / len(steering.periodic))), jnp.arange(problem.slots)

    def move_one(carry: tuple[Int[Array, ""], Places, Array]) -> tuple:
        step, places, signatures = carry
        slot = slots == step % count
        others = jnp.where(slot[:, None], 0, signatures)
        # The noise is lowered as the sources settle, or the first ones would block the rest.
        noise = jnp.maximum(split.values[count], split.values[0] * 0.5 ** (step / count))
        root = whitener(noise * eye + matmul(adjoint(others), others))
        rows = matmul(problem.data, matmul(adjoint(root), root))
        heard, sensed = (steering.scan(problem.weighted(each), fine) for each in (rows, root))
        place = highest_peaks(steering, heard / sensed, 1, visible_only=True).places
        atom = problem.weighted(steering.atoms(place))
        heard, sensed = (energy(matmul(each, adjoint(atom))) for each in (rows, root))
        amplitude = jnp.sqrt(jnp.maximum(heard - sensed, 0)) / sensed
        signatures = jnp.where(slot[:, None], amplitude * atom, others)
        return step + 1, with_slot(places, slot, place), signatures

    first = 0 * count, steering.blank(len(slots)), jnp.zeros((len(slots), len(eye)), eye.dtype)
    places = loop(lambda carry: carry[0] < SWEEPS * count, move_one, first, problem.data)[1]
    return Start(places, slots < count, 0 * count)
