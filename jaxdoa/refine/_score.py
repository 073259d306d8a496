"""Score: a set's log likelihood, less a price for each source and each bend.

The strong columns' residual may have any covariance, as the array's errors follow them. So their
likelihood is a log determinant. The weak columns are noise of one level. A source's price is what
noise alone would gain at its place in `false_alarm` of trials, given the levels near it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import ranks
from jaxdoa.numerics._tails import KNOWN, LEVEL
from jaxdoa.refine._chance import allowed, freedom, plain_price, share_limit
from jaxdoa.refine._fit import Fit, spare
from jaxdoa.refine._split import Split
from jaxdoa.refine._survey import DISTINCT, MOST_SLIGHT, SLIGHT, Survey, is_loud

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


class _Terms(NamedTuple):
    """The terms of a test at each place; for the strong columns, and then for the weak."""

    levels: Float[Array, "2 places"]  # of the noise near the place, over its mean
    cells: Float[Array, "2 places"]  # the degrees of freedom of those levels
    orders: Float[Array, "2 places"]  # how many sources have taken a dimension
    vouched: Bool[Array, " places"]  # the strong columns' covariance counts as known
    carries: Bool[Array, " places"]  # it stands for a strong waveform


def _prices(
    problem: Problem, split: Split, looks: Array, weights: Array, gains: Array, terms: _Terms
) -> tuple[Float[Array, " places"], Float[Array, " places"]]:
    """What noise gains in `false_alarm` of trials, and what it gains on average."""
    rank, placing = jnp.minimum(split.rank, split.head), len(problem.steering.periodic) / 2
    columns, order, plain = jnp.maximum(rank, 1), terms.orders[0], plain_price(problem)
    tops = jnp.stack([columns, looks])[:, None] + 0 * terms.levels
    kelly = problem.live - order - columns + 1 - (order - 1) * placing / columns
    bottoms = jnp.stack([kelly, freedom(problem, terms.orders[1], looks) + placing])
    bottoms = jnp.maximum(bottoms, placing)
    cells = jnp.minimum(terms.cells, bottoms)
    usual, limits = (
        weights[:, None] * jnp.log1p(terms.levels * each / bottoms)
        for each in (tops, share_limit(problem, tops, cells) * cells)
    )
    strong, weak = jnp.maximum(limits - usual, 0)
    strong = jnp.where(terms.vouched, jnp.minimum(strong, plain + rank), strong)
    # The margin of two independent gamma variables is about the cubic norm of theirs. Noise that is
    # uneven over the snapshots is shared by both kinds of column, and then the margins add.
    even = looks / jnp.maximum(split.looks, 1)
    prices = usual.sum(0) + even * jnp.cbrt(strong**3 + weak**3) + (1 - even) * (strong + weak)
    # Where few sensors leave the strong columns no power, the weak ones may decide alone.
    alone = gains[0] + usual[1] + weak * (1 + math.log(2) / plain)
    prices = jnp.where(split.looks > 0, jnp.minimum(prices, alone), prices)
    least = (
        weights[1] * jnp.log1p(1 / spare(problem, terms.orders[1])) + weights[0] * math.log(2) / 2
    )
    return jnp.where(terms.carries, jnp.minimum(prices, least), prices), usual.sum(0)


def _terms(
    problem: Problem, split: Split, fit: Fit, seen: Survey, gains: Array, loud: Array
) -> _Terms:
    """Those that decide whether a source pays, and then those of even levels."""
    slots, rank = len(fit.active), jnp.minimum(split.rank, split.head)
    # A wave that holds a signature has the first claim to it, before two that share one.
    claims = gains[:, :slots].at[0].add(gains.max() * (seen.held > CARRIED[0]))
    orders = jax.vmap(ranks)(jnp.where(fit.active[None, :], claims, -1))
    orders = 1 + jnp.append(orders, 0 * gains[:, slots:] + fit.order, 1)
    held, expected = jnp.append(seen.held, 0 * seen.strong[slots:]), orders[0] <= rank

    # Smooth errors of the array gather beside a source, along its waveform. An echo must stand out
    # of them, but no source is tested against its own distortion. Enough waves can fit any such
    # error, so unless the array is shown to be good, slight ones count against each other.
    noise, own, cells = seen.noise.raised(seen.looks), seen.own.raised(1.0), seen.own.cells[1]
    smooth = (fit.active & (seen.distortion[:slots] < LEVEL)).any() | (seen.slight > MOST_SLIGHT)
    own = own.at[:slots].add(jnp.where(loud & (smooth | (split.looks > 0)), seen.siblings, 0))
    echo = ~expected & (own > 2 * noise)
    near = jnp.where(noise > 1, cells * seen.looks, KNOWN)
    # A wave that carries a strong waveform is a source, however the array distorts it.
    plain = plain_price(problem)
    by_chance = plain + (rank - orders[0]) * jnp.log(plain)  # in the signatures still unclaimed
    enough = jnp.clip(-jnp.expm1(-by_chance / (problem.live - rank)), *CARRIED)
    expected &= split.looks > 0
    # Echoes must leave freedom to the one signature that they fit, or they could fit any.
    echoed = freedom(problem, fit.order, 1) + (rank - 1) * len(problem.steering.periodic) / 2
    surplus = jnp.where(fit.order > rank, echoed, freedom(problem, fit.order, rank))
    tested = _Terms(
        levels=jnp.stack([jnp.where(echo, own, noise), noise]),
        # Errors of phase mirror the two sides of a source, which halves its level's freedom.
        cells=jnp.stack(
            [jnp.where(echo, (cells + len(problem.steering.periodic)) / 2, near), near]
        ),
        orders=orders.at[1].max(fit.order),
        # A fit that leaves only noise shows that the array is good, so few sensors cost no more.
        vouched=~loud & (held > SLIGHT / 2) & (surplus >= 1),
        carries=expected & (held > jnp.where(orders[0] > 1, enough, CARRIED[0])),
    )
    white = _Terms(0 * orders + 1, 0 * orders + KNOWN, orders, tested.vouched, expected)
    return jax.tree.map(lambda *each: jnp.stack(each), tested, white)


def _rebate(problem: Problem, fit: Fit, rank: Array) -> Float[Array, ""]:
    """Echoes that fit a signature to the noise risk one false alarm together, and have no order.
    Two waves that lean on each other count as one."""
    leaning = (fit.active & (fit.crowding > DISTINCT)).sum(dtype=rank.dtype)
    echoes = jnp.maximum(fit.order - rank - leaning / 2, 1)
    return lax.lgamma(echoes + 1) - (echoes - 1) * allowed(problem)


def score(problem: Problem, split: Split, fit: Fit, seen: Survey) -> Verdict:
    slots, live, rank = len(fit.active), problem.live, jnp.minimum(split.rank, split.head)
    weights = jnp.stack([(live - rank + 1) * (rank > 0), split.trust * split.looks * (live - rank)])
    gains = weights[:, None] * jnp.log1p(jnp.stack([seen.strong, seen.weak]))
    loud = is_loud(problem, split, fit, seen)
    terms = _terms(problem, split, fit, seen, gains, loud)
    (prices, flat), (usual, _) = jax.vmap(
        lambda each: _prices(problem, split, seen.looks, weights, gains, each)
    )(terms)
    gains = gains.sum(0)
    # Two waves under one beam are how least squares fits a slope in the gains, or in the
    # amplitude of a near source's wave, which is there on a perfect array too.
    doubted = jnp.zeros(len(gains), bool).at[:slots].set(seen.doubled | (seen.explicable & loud))
    doubted &= terms.orders[0, 0] > rank
    prices = jnp.where(doubted, jnp.maximum(prices, gains + plain_price(problem)), prices)

    # Where sidelobes are high, a peak's own raise the levels about it until it is fitted.
    if not problem.steering.alike:
        prices = prices.at[slots:].min(flat[slots:])

    # With the count given, a bend that joins two sources would free a slot for noise.
    bending = (BENDS_TRIED - allowed(problem)) * terms.levels[0, 1] + problem.count_known * flat
    bending = jnp.where(fit.bent(problem.steering), bending[:slots], 0).sum()
    whole = jnp.log(split.values[: split.head] * split.strong**2 + (split.strong == 0)).sum()
    rest = [(split.weak * each).sum() + problem.floor for each in (split.values, fit.left)]
    likelihood = weights[0] * (whole - seen.log_det) + weights[1] * jnp.log(rest[0] / rest[1])
    likelihood += jnp.where(loud | (rank == 0), 0, _rebate(problem, fit, rank))
    # The levels move with the fit, so they only decide whether a source pays. One that does is
    # charged as in white noise, and one that does not, all that it gains.
    pays = gains > prices
    if problem.count_known:  # its slot must be filled, so only a peak that pays can claim it
        pays |= ~pays[slots:].any()
    charges = jnp.where(pays, flat, jnp.maximum(flat, gains)), jnp.minimum(flat, gains)
    net, hope = (likelihood - bending - jnp.where(fit.active, x[:slots], 0).sum() for x in charges)
    squares = -problem.looks * live * jnp.log(fit.cost + problem.floor) - bending
    return Verdict(net, hope, squares, gains - usual, prices - usual, loud)
