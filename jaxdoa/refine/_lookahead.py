"""Sources that mask each other on a short array.

With few sensors, the sources not yet in the fit pass for a high noise level, so that none stands
out alone. Adding several untested reveals them: with the last one, the residual collapses.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.model._kernel import Frequencies
from jaxdoa.model._numerics import choose
from jaxdoa.model._problem import Problem
from jaxdoa.refine._basis import fold, unfold
from jaxdoa.refine._detection import at_points, periodogram, significant
from jaxdoa.refine._fit import polish

MAX_SENSORS = 32  # on longer arrays the messages see through the masking
MAX_ADDED = 10
OVERSAMPLING = 4
STRICTNESS = 1e-3  # of the false alarm rate, as many joint fits get a chance
MASKING = 0.1  # of the weakest source's energy, above which a residual may hide more


class _Probe(NamedTuple):
    trial: tuple[Frequencies, Bool[Array, " slots"]]
    kept: tuple[Frequencies, Bool[Array, " slots"]]
    cost: Float[Array, ""]  # before the newest source
    added: Int[Array, ""]
    done: Bool[Array, ""]


def look_ahead(
    problem: Problem, start: Frequencies, active: Bool[Array, " slots"]
) -> tuple[Frequencies, Bool[Array, " slots"]]:
    """The first set of sources, with more added if that makes the residual collapse."""
    if problem.count_known or problem.size > MAX_SENSORS:
        return start, active
    data = fold(problem)
    strict = dataclasses.replace(problem, false_alarm=STRICTNESS * problem.false_alarm)
    identifiable = jnp.minimum((problem.live + problem.num_snapshots - 1) // 2, problem.live - 1)

    def add_one(probe: _Probe) -> _Probe:
        fit, _ = polish(problem, data, *probe.trial)
        collapsed = significant(strict, probe.cost - fit.cost, fit.cost, fit.sources)
        weakest = jnp.where(fit.active, fit.losses, jnp.inf).min()
        clear = fit.active.any() & (fit.cost < MASKING * weakest)
        point = jnp.argmax(periodogram(problem, unfold(fit.residual), OVERSAMPLING))
        peak = at_points(point[None], jnp.zeros_like(fit.cost)[None], OVERSAMPLING, problem.size)
        slot = jnp.arange(len(active)) == jnp.argmin(fit.active)
        full = fit.active.all() | (fit.sources >= identifiable.astype(jnp.int32))
        return _Probe(
            trial=(fit.frequencies.with_slot(slot, peak), fit.active | slot),
            kept=choose(collapsed, (fit.frequencies, fit.active), probe.kept),
            cost=fit.cost,
            added=probe.added + 1,
            done=full | (probe.added >= MAX_ADDED) | (clear & (collapsed | (probe.added == 0))),
        )

    zero = jnp.zeros_like(start.offsets[0])
    first = _Probe((start, active), (start, active), zero, zero.astype(jnp.int32), zero > 0)
    return lax.while_loop(lambda probe: ~probe.done, add_one, first).kept
