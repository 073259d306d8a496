"""What goes into the tracker from an estimate, and what comes out."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.model._result import Directions, Estimate, InDegrees
from jaxdoa.numerics._algebra import epsilon
from jaxdoa.tracking import _motion, _sphere
from jaxdoa.tracking._sphere import Place

ANYWHERE = 3.0  # radians; an error bar this wide, as of a source that does not show, says nothing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Tracks(InDegrees):
    """Sources over time. A track keeps its slot while it lasts; an empty slot has -1 or NaN.

    Attributes:
        id: counts the tracks from 0, and is never used again.
        azimuth, elevation: radians, as in `Directions`. A line's angle is the azimuth.
        azimuth_std, elevation_std: error bars; infinite for what the array cannot measure.
        azimuth_rate, elevation_rate: radians a second.
        source: the slot of the frame's estimate that the track took; -1 while it coasts.
        distance, powers: those of that source, or of the last one.
    """

    id: Int[Array, "*frames slots"]
    azimuth: Float[Array, "*frames slots"]
    elevation: Float[Array, "*frames slots"]
    azimuth_std: Float[Array, "*frames slots"]
    elevation_std: Float[Array, "*frames slots"]
    azimuth_rate: Float[Array, "*frames slots"]
    elevation_rate: Float[Array, "*frames slots"]
    source: Int[Array, "*frames slots"]
    distance: Float[Array, "*frames slots"]
    powers: Float[Array, "*frames slots"]


class Sightings(NamedTuple):
    """One frame's directions, or the one that each track took. All values are finite but one."""

    place: Place
    variance: Float[Array, "axes n"]
    blind: Bool[Array, "axes n"]
    power: Float[Array, " n"]
    distance: Float[Array, " n"]  # infinite in the far field
    slot: Int[Array, " n"]  # in the estimate; -1 for none

    @property
    def present(self) -> Bool[Array, " n"]:
        return self.slot >= 0


def columns_of(found: Any) -> tuple[Any, ...]:
    """The fields that `sightings` takes, with the shape of the result's slots."""
    if isinstance(found, Estimate):
        return (found.angles,), (found.std,), found.powers, None
    if isinstance(found, Directions):
        bars = found.azimuth_std, found.elevation_std
        return (found.azimuth, found.elevation), bars, found.powers, found.distance
    raise TypeError(
        f"found must be what estimate or estimate_wideband returned, not {type(found).__name__}."
    )


def sightings(angles: Any, bars: Any, powers: Array, distance: Array | None) -> Sightings:
    real = jnp.result_type(*angles, float)
    angles, bars = jnp.stack(angles, dtype=real), jnp.stack(bars, dtype=real)
    present = jnp.isfinite(angles).all(0) & (bars < ANYWHERE).any(0)
    angles, blind = jnp.where(present, angles, 0), ~jnp.isfinite(bars)
    place, bars = angles, jnp.where(bars < ANYWHERE, bars, ANYWHERE)
    if len(angles) == 2:
        # At a pole the azimuth's bar has run into its limit, and the error is alike all round.
        across = jnp.maximum(bars[0] * jnp.cos(angles[1]), (bars[0] >= ANYWHERE) * bars[1])
        place, bars = unit_vectors(*angles).T, bars.at[0].set(across)
    return Sightings(
        place,
        jnp.maximum(bars, 4 * epsilon(bars)) ** 2,
        blind,
        jnp.where(present, jnp.nan_to_num(powers.astype(bars.dtype)), 0),
        jnp.full_like(bars[0], jnp.inf) if distance is None else distance.astype(bars.dtype),
        jnp.where(present, jnp.arange(len(present), dtype=jnp.int32), -1),
    )


def reported(belief: _motion.Belief, last: Sightings, ids: Int[Array, " tracks"]) -> Tracks:
    belief = _motion.centred(belief)
    azimuth, elevation = _sphere.angles(belief.place)
    std, rate = (
        jnp.sqrt(belief.spread(belief.offset, belief.offset_variance)),
        belief.mean(belief.rate),
    )
    flat = jnp.maximum(jnp.cos(elevation), epsilon(std))
    blind, on_a_line = last.blind, len(std) == 1
    values = {
        "azimuth": azimuth,
        "elevation": elevation,
        "azimuth_std": jnp.where(blind[0], jnp.inf, jnp.minimum(std[0] / flat, jnp.pi)),
        "elevation_std": jnp.where(blind[-1] | on_a_line, jnp.inf, jnp.minimum(std[-1], jnp.pi)),
        "azimuth_rate": rate[0] / flat,
        "elevation_rate": 0 * elevation if on_a_line else rate[1],
        "distance": last.distance,
        "powers": last.power,
    }
    return Tracks(
        id=ids,
        source=jnp.where(ids >= 0, last.slot, -1),
        **{name: jnp.where(ids >= 0, each, jnp.nan) for name, each in values.items()},
    )
