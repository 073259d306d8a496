"""What either model of a recording hands back, and the statistics that both use."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._scatter import Scatter
from jaxdoa.numerics._algebra import energy, matmul
from jaxdoa.numerics._stacks import over_bins
from jaxdoa.numerics._tails import log_ratio, sum_limit
from jaxdoa.wideband._sky import Places, Sky
from jaxdoa.wideband._spectra import BIN_REDUNDANCY

LOG_FALSE_ALARM = math.log(0.01)
UNEVEN = 1.25  # reverberation is this much stronger in some directions; set on simulated rooms
MISSES = 2  # clusters that fail before a search ends; a strong echo can precede a weak source


class Sources(NamedTuple):
    """The first `filled` slots hold sources, the surest first."""

    places: Places
    covariances: Float[Array, "sources parameters parameters"]
    sure: Bool[Array, " sources"]  # not there merely because its number was given
    filled: Int[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    moving: Bool[Array, ""]  # one of them does


def no_sources(sky: Sky, slots: int) -> Sources:
    zero, no, blank = jnp.zeros((), jnp.int32), jnp.zeros((), bool), sky.steering.blank(slots)
    covariances = jnp.zeros((slots, *(sky.steering.parameters,) * 2), blank.dtype)
    return Sources(blank, covariances, jnp.zeros(slots, bool), zero, zero, no, no)


def padded(sources: Sources, sky: Sky) -> Sources:
    """With the slots that the search in a room has."""
    more = sky.layout.capacity + MISSES - len(sources.places)
    return sources._replace(
        places=jnp.pad(sources.places, ((0, more), (0, 0)), "edge"),
        covariances=jnp.pad(sources.covariances, ((0, more), (0, 0), (0, 0))),
        sure=jnp.pad(sources.sure, (0, more)),
    )


def bars_meet(sky: Sky, one: Sources, other: Sources) -> Bool[Array, "one other"]:
    """Whether two places are under three error bars apart."""
    first, second = (jnp.trace(each.covariances, axis1=1, axis2=2) for each in (one, other))
    squares = sky.squared_beamwidths(one.places, other.places)
    return squares < 3**2 * (first[:, None] + second[None, :])


def joined(sky: Sky, one: Sources, other: Sources, wanted: Int[Array, ""]) -> Sources:
    """The sure ones of both, each once; then others of `one`, until there are `wanted`."""
    new = other.sure & ~(bars_meet(sky, other, one) & one.sure[None, :]).any(1)
    slots, sure = len(new), jnp.append(one.sure, new)
    order = jnp.argsort(~sure)[:slots]
    return Sources(
        jnp.concatenate([one.places, other.places])[order],
        jnp.concatenate([one.covariances, other.covariances])[order],
        sure[order],
        jnp.clip(sure.sum(dtype=jnp.int32), wanted, slots),
        one.iterations + other.iterations,
        one.converged & other.converged,
        one.moving | other.moving,
    )


def evidence(
    ratios: Float[Array, "*n bins"], looks: Array, spare: Array, used: Array
) -> Float[Array, "*n"]:
    """The log likelihood ratio of energies that are `ratios` times the noise at each bin."""
    rates = log_ratio(jnp.maximum(ratios - 1, 0), looks, looks * jnp.maximum(spare, 1))
    return over_bins(jnp.where(used, rates, 0))


def least_evidence(log_chance: float, bins: Float[Array, ""]) -> Float[Array, ""]:
    """What noise passes by this chance. A bin gives 0 half the time, else half a chi-square."""
    bins = jnp.maximum(bins, 1)
    return sum_limit(log_chance, bins / 4, bins * 5 / 16 * BIN_REDUNDANCY)


def group_sums(
    values: Float[Array, "n parameters bins"], weights: Float[Array, "n bins"], groups: int
) -> Float[Array, "n parameters groups"]:
    """Sums over runs of bins that hold equal shares of the weight."""
    running = jnp.cumsum(weights, 1)
    share = (running - weights / 2) / (running[:, -1:] + 1e-30)
    group = jnp.clip(jnp.floor(share * groups), 0, groups - 1)
    members = group[:, :, None] == jnp.arange(groups, dtype=group.dtype)[None, None, :]
    return matmul(values, members.astype(values.dtype))


def delay_misfit(
    sky: Sky, pulls: Float[Array, "n sensors"], information: Float[Array, " n"], leads: Array
) -> Float[Array, " n"]:
    """The variance that errors in the sensors' own delays add, over that which noise gives.

    At the best place, the pulls on the delays are those that no move can satisfy. A part of the
    same size has moved the source. `information` is the trace of that on the delays.
    """
    parameters, sensors = sky.steering.parameters, leads.shape[1]
    spare = sensors - 1 - parameters
    if spare < 1:
        return jnp.zeros_like(information)
    left = energy(pulls, 1)
    if spare > 1 and isinstance(sky.steering, Scatter) and not sky.layout.near_field:
        # A near source's front is curved, which leaves its direction as it is.
        paths = (leads if sky.ahead is None else leads + sky.ahead[None, :]) * sky.highest
        bends = energy(sky.steering.positions, 1)[None, :] - paths**2
        bends -= bends.mean(1, keepdims=True)
        left, spare = left - (pulls * bends).sum(1) ** 2 / (energy(bends, 1) + 1e-20), spare - 1
    ratios = left / (information + 1e-30) * (sensors - 1) / spare
    return jnp.where(ratios > sum_limit(LOG_FALSE_ALARM, 1, 2 / spare), ratios - 1, 0)
