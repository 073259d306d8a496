"""Which clusters of onsets are echoes of others. The constants were set on simulated rooms."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoa.arrays._slowness import Slowness
from jaxdoa.numerics._algebra import energy, matmul
from jaxdoa.numerics._stacks import over_bins
from jaxdoa.wideband._sky import Places, Sky
from jaxdoa.wideband._sources import LOG_FALSE_ALARM

# An echo seldom wins more than this share of its source's votes over a clip, or in one span.
ECHO_SHARE, ECHO_SHARE_A_SPAN = 1 / 8, 1 / 2
# That is the floor's or the ceiling's. A wall's comes too late to win more than this.
LEAST_SHARE = 1 / 50
FAINT = math.log(100)  # in power; a sound that dies away lingers in some directions
UPRIGHT = 0.25  # radians off a source's vertical plane, in which floor and ceiling echoes lie


class Tally(NamedTuple):
    votes: Float[Array, "*clusters spans"]
    excess: Float[Array, "*clusters"]  # over the votes that a direction gets with no source in it
    level: Float[Array, "*clusters"]  # of the cells that voted
    clear: Bool[Array, "*clusters"]  # chance would give this nowhere in the sky
    likely: Bool[Array, "*clusters"]  # nor at one place
    mixed: Bool[Array, "*clusters"]  # most of its cells hold a ping together with its echoes


def _above_or_below(sky: Sky, places: Places) -> Bool[Array, "echoes sources"]:
    steering = sky.steering
    rank = steering.parameters if isinstance(steering, Slowness) else steering.plan.rank
    flat = matmul(places[:, :rank], steering.axes[:rank, :2])
    lengths = energy(flat, 1) + 1e-30
    # A line cannot tell the elevation, so there only what lies towards broadside is suspect.
    along = jnp.clip(matmul(flat, flat.T) / lengths[None, :], 0, 1 + UPRIGHT if rank == 1 else 3)
    aside = energy(flat[:, None] - along[:, :, None] * flat[None], 2)
    return aside < UPRIGHT**2 * jnp.maximum(lengths[:, None], lengths[None, :])


def no_echo(sky: Sky, places: Places, tallies: Tally) -> Bool[Array, " clusters"]:
    """A source is strong beside those whose echo it could be, or else is heard while they are not.

    The second is a binomial test in each span, against the stronger clusters' votes then or
    just before.
    """
    votes, excess, level = tallies[:3]
    lately = jnp.maximum(votes, jnp.pad(votes, ((0, 0), (1, 0)))[:, :-1])
    stronger = excess[None, :] > excess[:, None]
    others = jnp.where(stronger[:, :, None], lately[None], 0).max(1) + 1e-3
    share, own = ECHO_SHARE_A_SPAN / (1 + ECHO_SHARE_A_SPAN), votes / (votes + others)
    rates = votes * jnp.log(own / share + 1e-9) + others * jnp.log((1 - own) / (1 - share) + 1e-9)
    alone = over_bins(jnp.where(own > share, rates, 0)) > math.log(votes.shape[1]) - LOG_FALSE_ALARM
    suspect = _above_or_below(sky, places) | (level[:, None] < level[None, :] - FAINT)
    least = jnp.where((stronger & suspect).any(1), ECHO_SHARE, LEAST_SHARE)
    return alone | (excess > least * excess.max())
