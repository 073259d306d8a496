"""Which of a frame's directions belong to which track. Matrices are (directions, tracks)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdoa.numerics._control import loop
from jaxdoa.tracking import _sphere
from jaxdoa.tracking._motion import Belief
from jaxdoa.tracking._tracks import Sightings

Pairs = Bool[Array, "directions tracks"]
GATE = 3.0  # standard deviations
# Of the directions into which simulated moving sources split, nearly all scatter less than this
# many times their path's variance, and lie within this many error bars of it.
SCATTER, ASTRAY = 5.0, 10.0


def paired(scores: Float[Array, "directions tracks"]) -> Pairs:
    """One to one, the best pair first, among those of a positive score."""
    rows, columns = (lax.broadcasted_iota(jnp.int32, scores.shape, axis) for axis in (0, 1))

    def take(carry: tuple[Array, Pairs]) -> tuple[Array, Pairs]:
        left, pairs = carry
        best_row, best_column = (lax.argmax(left, axis, jnp.int32) for axis in (0, 1))
        new = (rows == best_row[None, :]) & (columns == best_column[:, None]) & (left > 0)
        return jnp.where(new.any(0)[None, :] | new.any(1)[:, None], 0, left), pairs | new

    first = jnp.where(scores > 0, scores, 0), jnp.zeros(scores.shape, bool)
    return loop(lambda carry: (carry[0] > 0).any(), take, first, scores)[1]


def picked(pairs: Pairs, values: Float[Array, "... directions tracks"]) -> Array:
    return jnp.where(pairs, values, 0).sum(-2)


def with_smears(
    pairs: Pairs,
    seen: Sightings,
    steps: Float[Array, "axes directions tracks"],
    paths: Float[Array, "axes tracks"],
    rank: Float[Array, " tracks"],
    confirmed: Bool[Array, " tracks"],
) -> Pairs:
    """A source that moves during a frame gives several directions. It gets them all.

    Their powers scatter about the centre as much as the path does, so a faint one may lie far past
    its end. Of two tracks on one path, the one of the lower `rank` gives up its direction, unless
    it is confirmed and moves differently.
    """
    apart, bars = steps - picked(pairs, steps)[:, None], jnp.sqrt(seen.variance)[:, :, None]
    length = jnp.sqrt((paths**2).sum(0))
    way = (paths / (length + 1e-30))[:, None]
    along = (apart * way).sum(0)
    share = seen.power[:, None] / (seen.power[:, None] + picked(pairs, seen.power[:, None]) + 1e-30)
    on_path = (abs(apart - along * way) < GATE * bars + length / 4).all(0)
    on_path &= share * (1 - share) * along**2 < SCATTER * length**2 / 12
    on_path &= abs(along) < ASTRAY * (abs(way) * bars).sum(0) + 1.25 * length

    def of_holder(values: Array) -> Array:
        return jnp.where(pairs, values[..., None, :], 0).sum(-1, keepdims=True)

    alike = ((of_holder(paths) - paths[:, None]) ** 2).sum(0) < length**2 / 4
    yields = (of_holder(rank) < rank) & (alike | (of_holder(confirmed) == 0))
    claims = seen.present[:, None] & pairs.any(0) & on_path & yields
    # A track that gives up its own direction claims no other.
    claims &= ~(pairs & claims.any(1, keepdims=True)).any(0)
    ranks = jnp.where(claims | pairs, rank, 0)
    return (claims | pairs) & (jnp.arange(len(rank)) == jnp.argmax(ranks, 1)[:, None])


def gathered(
    pairs: Pairs, seen: Sightings, steps: Float[Array, "axes directions tracks"], at: _sphere.Place
) -> Sightings:
    """Each track's directions as one: their centre of power, with their scatter as an error."""
    powers = jnp.where(pairs, seen.power[:, None] + 1e-30, 0)
    shares = powers / jnp.where(pairs.any(0), powers.sum(0), 1)
    step = (shares * steps).sum(1)
    variance = (shares * (seen.variance[:, :, None] + (steps - step[:, None]) ** 2)).sum(1)
    strongest = jnp.argmax(powers, 0)
    return Sightings(
        _sphere.moved(at, step),
        jnp.where(pairs.any(0), variance, 1),
        seen.blind[:, strongest],
        powers.sum(0),
        seen.distance[strongest],
        jnp.where(pairs.any(0), seen.slot[strongest], -1),
    )


class Blends(NamedTuple):
    doubt: Float[Array, "axes tracks"]  # the variance that a blend adds to a track's direction
    hidden: Bool[Array, " tracks"]  # has no direction, but its power shows in another's


def blends(
    belief: Belief, taken: Sightings, powers: Array, confirmed: Bool[Array, " tracks"]
) -> Blends:
    """Sources closer than the array resolves give one direction, at their centre of power.

    Matrices are (track without a direction, track with one) here.
    """
    apart = _sphere.step_to(belief.place[:, None, :], belief.place[:, :, None])
    error = _sphere.step_to(belief.place, taken.place)[:, None]
    unsure = belief.spread(belief.offset, belief.offset_variance)
    alone = (unsure + taken.variance)[:, None]
    share = powers[:, None] / (powers[:, None] + powers[None, :] + 1e-30)
    pull = share**2 * (apart**2 + unsure[:, :, None])
    # Powers vary, so the centre is known only to about half its distance from either source.
    both = alone + pull / 4
    log_odds = (error**2 / alone - (error - share * apart) ** 2 / both - jnp.log(both / alone)) / 2
    louder = taken.power[None, :] > powers[None, :] + powers[:, None] / 2
    possible = (confirmed & ~taken.present)[:, None] & (confirmed & taken.present)[None, :]
    blended = possible & (log_odds.sum(0) > jnp.where(louder, -1, 0))
    return Blends(GATE**2 * picked(blended, pull), (blended & louder).any(1))
