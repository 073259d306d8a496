"""How likely noise alone is to do what a source seems to. All chances are logarithms.

An energy of `n` complex Gaussian samples is said to have `n` degrees of freedom.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._tails import Values, log_ratio

MOST_GAIN = 40.0  # the logarithm of a ratio of energies that no data reach


def places_tried(problem: Problem, roughness: Any) -> Values:
    """Rice's formula: the log of how many independent tries a search over all places amounts to.

    `roughness` is the slope of the root likelihood ratio's level, per radian of RMS phase.
    """
    lengths = problem.steering.extents * math.sqrt(math.pi / 3)
    return sum(jnp.log(1 + length * roughness) for length in lengths)  # type: ignore[return-value]


def allowed(problem: Problem) -> Float[Array, ""]:
    """The rate of crossings at which noise alone gives a source in `false_alarm` of trials."""
    return jnp.log(-jnp.log1p(-problem.false_alarm))


def plain_price(problem: Problem) -> Float[Array, ""]:
    """The log likelihood that a source must gain in one snapshot of known white noise."""
    return places_tried(problem, 3.0) - allowed(problem)  # such a peak is 3 deviations high


def freedom(problem: Problem, count: Array, looks: Array | int | None = None) -> Array:
    """The degrees of freedom that `count` sources leave to so many `looks`; by default to all."""
    looks = problem.looks if looks is None else looks
    return looks * (problem.live - count) - count * (len(problem.steering.periodic) / 2)


def share_chance(problem: Problem, share: Values, top: Any, bottom: Any) -> Values:
    """That one source, anywhere, gains `share` times the energy that it leaves.

    Its gain, with `top` degrees of freedom, is a beta process over places. Stirling's series keeps
    the tail accurate in float32.
    """
    excess = jnp.maximum(share * bottom / top - 1, 1e-6)
    mean_share = top / (top + bottom)
    tail = jnp.log((1 / excess + mean_share) * lax.rsqrt(2 * math.pi * bottom * mean_share))
    tail -= log_ratio(excess, top, bottom) + 1 / (12 * top)
    return tail + places_tried(problem, excess * jnp.sqrt(top / (1 + excess)))


def share_limit(problem: Problem, top: Values, bottom: Values) -> Values:
    """The share that noise alone reaches in `false_alarm` of trials, by Newton's method."""
    placing, price = len(problem.steering.periodic) / 2, plain_price(problem)
    spare = jnp.maximum(bottom - placing, 1e-3)
    least = jnp.log1p((top + jnp.sqrt(top)) / (spare + placing))

    def newton(gain: Values) -> Values:
        share = jnp.expm1(gain)
        excess = share_chance(problem, share, top, spare + placing) - allowed(problem)
        return jnp.clip(gain + excess / jnp.maximum(spare - top / share, 1e-3), least, MOST_GAIN)

    above = (top + jnp.sqrt(2 * top * price) + price) / spare  # Laurent and Massart's bound
    return jnp.expm1(newton(newton(jnp.minimum(above, MOST_GAIN))))


def significant(problem: Problem, gain: Values, cost: Array, count: Array) -> Array:
    """Whether the `count`th source, which explains `gain` and leaves `cost`, beats white noise."""
    spare = freedom(problem, count)
    # The rate of crossings already allows for the place of the source on trial.
    bottom = jnp.maximum(spare + len(problem.steering.periodic) / 2, 1)
    share = gain / jnp.maximum(cost, 1e-6 * problem.floor)
    beats = share_chance(problem, share, problem.looks, bottom) < allowed(problem)
    return beats & (gain > problem.floor) & (spare > 0)
