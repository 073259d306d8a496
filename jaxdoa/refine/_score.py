"""Score: a set's log likelihood, less a price for each source and each bend.

The strong columns' residual may have any covariance, as the array's errors follow them. So their
likelihood is a log determinant. The weak columns are noise of one level. A source's price is what
noise alone would gain at its place in `false_alarm` of trials, given the levels near it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import ranks
from jaxdoa.numerics._tails import KNOWN
from jaxdoa.refine._chance import allowed, freedom, plain_price, share_limit
from jaxdoa.refine._fit import Fit, spare
from jaxdoa.refine._split import Split
from jaxdoa.refine._survey import SLIGHT, Survey, is_loud

BENDS_TRIED = 3.0  # the log of how many bends can be told apart
# A wave that holds this much of a strong signature carries it: the first share for the strongest
# source, and up to the second for the others, where a random signature would reach less.
CARRIED = 0.5, 0.8


class Verdict(NamedTuple):
    """Arrays over `places` hold each source, and then each peak as one source more."""

    score: Float[Array, ""]
    hope: Float[Array, ""]  # the most that it may score without the sources that do not pay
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
    orders = jax.vmap(ranks)(jnp.where(fit.active[None, :], gains[:, :slots], -1))
    order, weak_order = 1 + jnp.append(orders, 0 * gains[:, slots:] + fit.count, 1)
    held, loud = jnp.append(seen.held, 0 * seen.strong[slots:]), is_loud(problem, split, fit)

    # Smooth errors of the array gather beside a source, along its waveform. An echo must stand out
    # of them, but no source is tested against its own distortion. Enough waves can fit any such
    # error, so unless the array is shown to be good, slight ones count against each other.
    noise, own, cells = seen.noise.raised(seen.looks), seen.own.raised(1.0), seen.own.cells[1]
    own = own.at[:slots].add(jnp.where(loud, seen.siblings, 0))
    echo = (order > rank) & (own > 2 * noise)
    levels = jnp.stack([jnp.where(echo, own, noise), noise])
    columns = jnp.maximum(rank, 1)
    tops = jnp.stack([columns, seen.looks])[:, None] + 0 * levels
    bottoms = jnp.stack(
        [
            live - order - columns + 1 - (order - 1) * placing / columns,  # as in Kelly's test
            freedom(problem, weak_order, seen.looks) + placing,
        ]
    )
    bottoms = jnp.maximum(bottoms, placing)
    near = jnp.where(noise > 1, cells * seen.looks, KNOWN)
    near = jnp.minimum(jnp.stack([jnp.where(echo, cells + placing, near), near]), bottoms)
    # Along the first axis, at the levels near each place, and then in white noise.
    near, levels = jnp.stack([near, bottoms]), jnp.stack([levels, 0 * levels + 1])
    limits = share_limit(problem, tops[None], near) * near
    usual, limits = (weights[:, None] * jnp.log1p(levels * x / bottoms) for x in (tops, limits))
    strong, weak = jnp.maximum(limits - usual, 0).swapaxes(0, 1)

    # A fit that leaves only noise shows that the array is good, so few sensors cost no more.
    plain = plain_price(problem)
    vouched = ~loud & (held > SLIGHT / 2) & (freedom(problem, fit.count, rank) >= 1)
    strong = jnp.where(vouched, jnp.minimum(strong, plain + rank), strong)
    # The margin of two independent gamma variables is about the cubic norm of theirs. Noise that is
    # uneven over the snapshots is shared by both kinds of column, and then the margins add.
    even = seen.looks / jnp.maximum(split.looks, 1)
    prices = usual.sum(1) + even * jnp.cbrt(strong**3 + weak**3) + (1 - even) * (strong + weak)
    # Where few sensors leave the strong columns no power, the weak ones may decide alone.
    alone = gains[0][None, :] + usual[:, 1] + weak * (1 + math.log(2) / plain)
    prices = jnp.where(split.looks > 0, jnp.minimum(prices, alone), prices)

    # A wave that carries a strong waveform is a source, however the array distorts it.
    enough = jnp.clip(-jnp.expm1(-plain / (live - rank)), *CARRIED)
    carries = (
        (order <= rank) & (held > jnp.where(order > 1, enough, CARRIED[0])) & (split.looks > 0)
    )
    least = weights[1] * jnp.log1p(1 / spare(problem, weak_order)) + weights[0] * math.log(2) / 2
    prices, flat = jnp.where(carries, jnp.minimum(prices, least), prices)

    # Two waves under one beam are how least squares fits a slope in the gains.
    doubted = jnp.append(seen.unresolved & loud, held[slots:] > 0) & (order > rank)
    prices = jnp.where(doubted, jnp.maximum(prices, gains.sum(0) + plain), prices)

    bends = fit.moves.reshape(-1, slots)[len(problem.steering.periodic) :].any(0)
    bending = jnp.where(bends, (BENDS_TRIED - allowed(problem)) * noise[:slots], 0).sum()
    whole = jnp.log(split.values[: split.head] * split.strong**2 + (split.strong == 0)).sum()
    rest = [(split.weak * each).sum() + problem.floor for each in (split.values, fit.left)]
    likelihood = weights[0] * (whole - seen.log_det) + weights[1] * jnp.log(rest[0] / rest[1])
    # The levels move with the fit, so they only decide whether a source pays. One that does is
    # charged as in white noise, and one that does not, all that it gains.
    charges = jnp.where(gains.sum(0) > prices, flat, jnp.maximum(flat, gains.sum(0)))
    return Verdict(
        score=likelihood - jnp.where(fit.active, charges[:slots], 0).sum() - bending,
        hope=likelihood
        - jnp.where(fit.active, jnp.minimum(flat, gains.sum(0))[:slots], 0).sum()
        - bending,
        squares=-problem.looks * live * jnp.log(fit.cost + problem.floor) - bending,
        gains=(gains - usual[0]).sum(0),
        prices=prices - usual[0].sum(0),
        loud=loud,
    )
