"""A scan over all pairs of places, for a wave and its echo on few sensors.

One wave shifts to take in much of the other, so the peaks of what it leaves lead to false optima.
"""

import math

import jax
import jax.numpy as jnp

from jaxdoa.arrays._steering import take, with_slot
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, energy, matmul
from jaxdoa.refine._fit import Fit, at_the_sensors
from jaxdoa.refine._moves import Set, widened
from jaxdoa.refine._signatures import LEAST_SPARE, unit_rows

MOST_POINTS = 1024  # of a scan, whose pairs then take 8 MB
DISTINCT = 0.1  # the share of one wave that the other must leave; closer ones fit by cancelling


def _grid(problem: Problem) -> tuple[int, ...]:
    return jax.eval_shape(problem.steering.scan, problem.data).shape


def can_pair(problem: Problem) -> bool:
    """Not on a line, where the best pair is more often a taper than a missed echo."""
    few = 3 < problem.size <= LEAST_SPARE and len(problem.steering.periodic) > 1
    return few and math.prod(_grid(problem)) <= MOST_POINTS


def best_pair(problem: Problem, plain: Fit) -> Set:
    """With the strongest source replaced by the two waves that best fit its signature."""
    steering, head = problem.steering, jnp.argmax(plain.energies)
    atoms, residual = at_the_sensors(problem, plain)
    signal = plain.amplitudes[head]
    signature = atoms[head] + matmul(signal.conj(), residual) / (energy(signal) + 1e-30)
    grid = steering.whole_grid(_grid(problem), plain.cost.dtype)
    beams = unit_rows(problem.weighted(steering.plane_waves(grid)[0]))
    heard, overlaps = matmul(beams.conj(), signature), matmul(beams.conj(), beams.T)
    # Columns are the louder wave, which keeps the source's slot.
    left, free = heard[:, None] - overlaps * heard[None, :], 1 - abs2(overlaps)
    seen = steering.sees(grid)
    usable = seen[:, None] & seen[None, :] & (free > DISTINCT)
    usable &= abs2(heard)[None, :] >= abs2(heard)[:, None]
    gains = jnp.where(usable, abs2(heard)[None, :] + abs2(left) / jnp.maximum(free, DISTINCT), 0)
    second, first = (take(grid, n[None]) for n in jnp.divmod(jnp.argmax(gains), len(heard)))
    places = with_slot(plain.places, jnp.arange(len(plain.active)) == head, first)
    return widened(plain._replace(places=places), second)
