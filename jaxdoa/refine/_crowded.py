"""A start for nearly as many sources as sensors, where least squares has many false optima.

The likelihood of uncorrelated sources has few. It is raised one source at a time, each to its best
place beside the others (Tipping and Faul, 2003).
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxdoa.arrays._steering import Places, highest_peaks, with_slot
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import adjoint, energy, matmul, positive_inverse, positive_root
from jaxdoa.numerics._control import loop
from jaxdoa.refine._waveforms import Waveforms

SWEEPS = 24
# Points in a beam, over all axes. This likelihood's peaks are far narrower than a beam, and an
# ordinary scan steps over the true one.
POINTS = 16


def can_crowd(problem: Problem) -> bool:
    return 2 * problem.slots > problem.size > 2 and 2 * len(problem.data) > problem.size


def _count(waveforms: Waveforms) -> Int[Array, ""]:
    strong = waveforms.strong.sum(dtype=jnp.int32)
    return jnp.minimum(waveforms.seen, strong + strong // 2)


def is_crowded(problem: Problem, waveforms: Waveforms) -> Bool[Array, ""]:
    return (2 * _count(waveforms) > problem.live) & can_crowd(problem)


def uncorrelated_start(problem: Problem, waveforms: Waveforms, slots: int) -> tuple[Places, Array]:
    """A source for each strong waveform."""
    steering, eye = problem.steering, jnp.eye(problem.size, dtype=problem.data.dtype)
    count = jnp.minimum(_count(waveforms), problem.slots)
    fine = math.ceil(POINTS ** (1 / len(steering.periodic)))

    def move_one(carry: tuple[Int[Array, ""], Places, Array]) -> tuple:
        step, places, signatures = carry
        slot = jnp.arange(slots) == step % count
        others = jnp.where(slot[:, None], 0, signatures)
        # The noise is lowered as the sources settle, or the first ones would block the rest.
        noise = jnp.maximum(waveforms.values[count], waveforms.values[0] * 0.5 ** (step / count))
        inverse = positive_inverse(noise * eye + matmul(adjoint(others), others))
        rows, root = matmul(problem.data, inverse), positive_root(inverse)
        heard, sensed = (steering.scan(problem.weighted(each), fine) for each in (rows, root))
        place = highest_peaks(steering, heard / sensed, 1, visible_only=True).places
        atom = problem.weighted(steering.atoms(place))
        heard, sensed = (energy(matmul(each, adjoint(atom))) for each in (rows, root))
        amplitude = jnp.sqrt(jnp.maximum(heard - sensed, 0)) / sensed
        signatures = jnp.where(slot[:, None], amplitude * atom, others)
        return step + 1, with_slot(places, slot, place), signatures

    first = 0 * count, steering.blank(slots), jnp.zeros((slots, problem.size), eye.dtype)
    places = loop(lambda carry: carry[0] < SWEEPS * count, move_one, first, problem.data)[1]
    return places, jnp.arange(slots) < count
