"""A channel's paths, and the response that they make."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxdoa.arrays._product import Factors
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front._inputs import checked_array
from jaxdoa.model._result import InDegrees
from jaxdoa.numerics._batching import chunk_size, map_in_chunks
from jaxdoa.numerics._compiling import promoting
from jaxdoa.paths._sampling import checked_values, in_pieces, turned


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Paths(InDegrees):
    """Paths, strongest first, with NaN in the slots after the last one.

    Each adds `gain * steering * exp(-2j pi frequency delay) * exp(2j pi time doppler)`. What the
    samples cannot measure, such as the Doppler shift at one time, is 0 with an infinite error bar.

    Attributes:
        azimuth, elevation: radians, as in `Directions`.
        delay, doppler: seconds and hertz.
        gains: complex. With no times, there is a last axis with one for each snapshot.

    The other attributes are those of `Estimate`.
    """

    azimuth: Float[Array, "*trials slots"]
    elevation: Float[Array, "*trials slots"]
    delay: Float[Array, "*trials slots"]
    doppler: Float[Array, "*trials slots"]
    azimuth_std: Float[Array, "*trials slots"]
    elevation_std: Float[Array, "*trials slots"]
    delay_std: Float[Array, "*trials slots"]
    doppler_std: Float[Array, "*trials slots"]
    gains: Complex[Array, "*trials slots"] | Complex[Array, "*trials slots snapshots"]
    powers: Float[Array, "*trials slots"]
    num_sources: Int[Array, "*trials"]
    noise_variance: Float[Array, "*trials"]
    status: Int[Array, "*trials"]


def factors_of(
    places: Float[Array, "4 slots"], array: Sensors, times: Any, frequencies: Any
) -> Factors:
    """From azimuths, elevations, delays and Doppler shifts; zero where those are NaN."""
    present, slots = jnp.isfinite(places).all(0), places.shape[1]
    azimuth, elevation, delay, doppler = jnp.where(present[None, :], places, 0)
    space = array._steering(jnp.stack([azimuth, elevation], 1), None).T * present[:, None]
    time = turned(doppler, times).reshape(slots, -1, times.shape[-1])
    return Factors(
        (space[:, :, None] * time).reshape(1, slots, -1), turned(-delay, frequencies)[None]
    )


def checked_times(times: Any, array: Sensors) -> np.ndarray:
    values = checked_values("times", "seconds", 0.0 if times is None else times, (1, 2))
    if values.ndim == 2 and len(values) not in (1, array.num_sensors):
        raise ValueError(
            f"times has shape {values.shape}; give (times,), or ({array.num_sensors}, times) if "
            "the sensors take turns."
        )
    return values


def rebuild(
    paths: Paths, array: Sensors, frequencies: ArrayLike, times: ArrayLike | None = None
) -> Complex[Array, "*trials sensors frequencies times"]:
    """The response that the paths make, with no noise, on any array and at any samples.

    Frequencies and times count from the same zero as those that `estimate_paths` was given. With
    no times, the last axis is the snapshots of the gains, or the one time 0.
    """
    if not isinstance(paths, Paths):
        raise TypeError(f"paths must be what estimate_paths returned, not {type(paths).__name__}.")
    array, gains = checked_array(array), jnp.asarray(paths.gains)
    values = checked_times(times, array), checked_values("frequencies", "hertz", frequencies, (1,))
    gains = gains if gains.ndim > np.ndim(paths.delay) else gains[..., None]
    if times is not None and gains.shape[-1] > 1:
        raise ValueError("These paths have gains for each snapshot, at no times; leave times out.")
    places = jnp.stack([paths.azimuth, paths.elevation, paths.delay, paths.doppler], -2)
    with promoting():
        return _rebuilt(places, gains, array._centred(), *map(in_pieces, values))


@jax.jit
def _rebuilt(
    places: Array, gains: Array, array: Sensors, times: Array, frequencies: Array
) -> Array:
    shape = array.num_sensors, frequencies.shape[-1], times.shape[-1] * gains.shape[-1]

    def one(trial: tuple[Array, Array]) -> Array:
        waves = factors_of(trial[0], array, times, frequencies)
        rows = waves.summed(jnp.where(jnp.isnan(trial[0][0])[:, None], 0, trial[1]).T, None)
        return rows.reshape(len(rows), shape[0], -1, shape[1]).transpose(1, 3, 2, 0).reshape(shape)

    flat = tuple(x.reshape(-1, *x.shape[-2:]) for x in (places, gains))
    rebuilt = map_in_chunks(one, flat, chunk_size(math.prod(shape)))
    return rebuilt.reshape(*places.shape[:-2], *shape)
