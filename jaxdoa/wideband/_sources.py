"""What either model of a recording hands back, and the statistics that both use."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.numerics._algebra import matmul
from jaxdoa.numerics._tails import ratio_chance
from jaxdoa.wideband._sky import Places, Sky

LOG_FALSE_ALARM = math.log(0.01)
MISSES = 2  # clusters that fail before a search ends; a strong echo can precede a weak source
KNOWN = 1e6  # degrees of freedom of a level that is not estimated


class Sources(NamedTuple):
    """The first `filled` slots hold sources, the surest first."""

    places: Places
    covariances: Float[Array, "sources parameters parameters"]
    sure: Bool[Array, " sources"]  # not there merely because its number was given
    filled: Int[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def padded(sources: Sources, sky: Sky) -> Sources:
    """With the slots that the search in a room has."""
    more = sky.layout.capacity + MISSES - len(sources.places)
    return sources._replace(
        places=jnp.pad(sources.places, ((0, more), (0, 0)), "edge"),
        covariances=jnp.pad(sources.covariances, ((0, more), (0, 0), (0, 0))),
        sure=jnp.pad(sources.sure, (0, more)),
    )


def sum_chance(total: Array, mean: Array, variance: Array) -> Array:
    """The log chance that a sum of positive terms reaches `total`, taken as a gamma variable."""
    mean = jnp.maximum(mean, 1e-6)
    return ratio_chance(total / mean, mean**2 / jnp.maximum(variance, 1e-12), KNOWN)


def group_sums(
    values: Float[Array, "n parameters bins"], weights: Float[Array, "n bins"], groups: int
) -> Float[Array, "n parameters groups"]:
    """Sums over runs of bins that hold equal shares of the weight."""
    running = jnp.cumsum(weights, 1)
    share = (running - weights / 2) / (running[:, -1:] + 1e-30)
    group = jnp.clip(jnp.floor(share * groups), 0, groups - 1)
    members = group[:, :, None] == jnp.arange(groups, dtype=group.dtype)[None, None, :]
    return matmul(values, members.astype(values.dtype))
