"""Score: a set's log likelihood, less a price for each source and each bend.

The strong columns' residual may have any covariance, as the array's errors follow them. So their
likelihood is a log determinant. The weak columns are noise of one level. A source's price is what
noise alone would gain at its place in `false_alarm` of trials, given the levels near it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import ranks
from jaxdoa.refine._chance import allowed, freedom, plain_price, share_limit
from jaxdoa.refine._fit import Fit, spare
from jaxdoa.refine._split import Split
from jaxdoa.refine._survey import Survey, is_loud

BENDS_TRIED = 3.0  # the log of how many bends can be told apart
# Of a strong signature. Errors of 2 dB and 12 degrees at each sensor make no echo that holds more.
SLIGHT = 0.05
# A wave that holds this much of a strong signature carries it: the first share for the strongest
# source, and up to the second for the others, where a random signature would reach less.
CARRIED = 0.5, 0.8


class Verdict(NamedTuple):
    """Arrays over `places` hold each source, and then each peak as one source more."""

    score: Float[Array, ""]
    squares: Float[Array, ""]  # the score of plain least squares, with no price for a source
    gains: Float[Array, " places"]  # in log likelihood, above what noise gains on average
    prices: Float[Array, " places"]
    loud: Bool[Array, ""]

    @property
    def worths(self) -> Float[Array, " places"]:
        return self.gains - self.prices


def score(problem: Problem, split: Split, fit: Fit, seen: Survey) -> Verdict:
    slots, live, rank = len(fit.active), problem.live, jnp.minimum(split.rank, split.head)
    placing = len(problem.steering.periodic) / 2
    weights = jnp.stack([(live - rank + 1) * (rank > 0), split.trust * split.looks * (live - rank)])
    gains = weights[:, None] * jnp.log1p(jnp.stack([seen.strong, seen.weak]))
    # Each source is tested with the freedom that it and the stronger ones leave.
    order = ranks(jnp.where(fit.active, gains.sum(0)[:slots], -1)) + 1
    order = jnp.append(order, jnp.zeros_like(seen.strong[slots:]) + fit.count + 1)
    held = jnp.append(seen.held, 0 * seen.strong[slots:])

    # Smooth errors of the array gather beside a source, along its waveform. An echo must stand out
    # of them, but no source is tested against its own distortion.
    noise, noise_cells = seen.noise.raised(seen.looks)
    own, own_cells = seen.own.raised(1.0)
    echo = (order > rank) & (own > noise)
    levels = jnp.stack([jnp.where(echo, own, noise), noise])
    columns = jnp.maximum(rank, 1)
    tops = jnp.stack([columns, seen.looks])[:, None] + 0 * levels
    bottoms = jnp.stack(
        [
            live - order - columns + 1 - (order - 1) * placing / columns,  # as in Kelly's test
            freedom(problem, order, seen.looks) + placing,
        ]
    )
    bottoms = jnp.maximum(bottoms, placing)
    near = noise_cells * seen.looks
    near = jnp.minimum(jnp.stack([jnp.where(echo, own_cells + placing, near), near]), bottoms)
    usual = weights[:, None] * jnp.log1p(levels * tops / bottoms)
    limits = levels * share_limit(problem, tops, near) * near / bottoms
    margins = jnp.maximum(weights[:, None] * jnp.log1p(limits) - usual, 0)

    # A fit that leaves only noise shows that the array is good, so few sensors cost no more.
    plain, loud = plain_price(problem), is_loud(problem, split, fit)
    vouched = ~loud & (held > SLIGHT) & (freedom(problem, fit.count, rank) >= 1)
    strong = jnp.where(vouched, jnp.minimum(margins[0], plain + rank), margins[0])
    # The margin of a sum of two gamma variables is about the cubic mean of theirs.
    prices = usual.sum(0) + jnp.cbrt(strong**3 + margins[1] ** 3)

    # A wave that carries a strong waveform is a source, however the array distorts it.
    enough = jnp.clip(-jnp.expm1(-plain / (live - rank)), *CARRIED)
    carries = (order <= rank) & (held > jnp.where(order > 1, enough, CARRIED[0])) & (split.looks > 0)
    least = weights[1] * jnp.log1p(1 / spare(problem, order)) + weights[0] * math.log(2) / 2
    prices = jnp.where(carries, jnp.minimum(prices, least), prices)

    bends = fit.moves.reshape(-1, slots)[len(problem.steering.periodic) :].any(0)
    bending = jnp.where(bends, (BENDS_TRIED - allowed(problem)) * noise[:slots], 0).sum()
    whole = jnp.log(split.values[: split.head] * split.strong**2 + (split.strong == 0)).sum()
    weak = [(split.weak * each).sum() + problem.floor for each in (split.values, fit.left)]
    likelihood = weights[0] * (whole - seen.log_det) + weights[1] * jnp.log(weak[0] / weak[1])
    return Verdict(
        score=likelihood - jnp.where(fit.active, prices[:slots], 0).sum() - bending,
        squares=-problem.looks * live * jnp.log(fit.cost + problem.floor) - bending,
        gains=(gains - usual).sum(0),
        prices=prices - usual.sum(0),
        loud=loud,
    )
