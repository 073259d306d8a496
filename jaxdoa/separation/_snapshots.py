"""The narrow-band front door."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front import _inputs
from jaxdoa.numerics._batching import chunk_size, map_in_chunks
from jaxdoa.numerics._compiling import promoting
from jaxdoa.separation._beams import waveforms
from jaxdoa.separation._places import Places, flat, in_working_precision, places_of

CPU_CHUNK = 32


def separate(
    snapshots: ArrayLike, found: Any, array: Sensors | None = None
) -> Complex[Array, "*trials slots snapshots"]:
    """Each source's waveform as it is at the array's centre, with the other sources nulled.

    The nulls follow the array's real response, as far as the data show it. Empty slots are zero,
    and so is a trial that holds NaN. It works under `jit`, `vmap` and `grad`.

    Args:
        snapshots: (..., sensors, snapshots). A 1-D vector is one snapshot.
        found: what `estimate` or `track` gave for these data, or one result for all trials.
        array: the one that `estimate` was given.
    """
    data, array = _inputs.checked_snapshots(snapshots, array)
    places = places_of(found, data.shape[:-2])
    with promoting():
        return _separate(in_working_precision(data), places, array._centred())


@jax.jit
def _separate(data: Array, places: Places, array: Sensors) -> Array:
    def one(trial: tuple[Array, Places]) -> Array:
        values, places = trial
        if array.gains is not None:
            values = jnp.where(array.gains[:, None] != 0, values, 0)
        values = jnp.where(jnp.isfinite(values).all(), values, 0)
        peak = jax.lax.stop_gradient(abs(values).max())
        azimuth, elevation, curvature = places.filled(peak.dtype)
        atoms = array._response(jnp.stack([azimuth, elevation], 1), array._unit * curvature)
        size = jax.lax.stop_gradient(abs(atoms).max())  # gains may have any scale
        atoms = jnp.where(places.present, atoms / size, 0)
        return waveforms(values / jnp.where(peak > 0, peak, 1), atoms) * (peak / size)

    data = data + 0j
    *batch, sensors, snapshots = data.shape
    shape = (*batch, places.azimuth.shape[-1], snapshots)
    if not math.prod(shape):
        return jnp.zeros(shape, data.dtype)
    trials = data.reshape(-1, sensors, snapshots), flat(places, tuple(batch))
    return map_in_chunks(one, trials, chunk_size(sensors * snapshots, CPU_CHUNK)).reshape(shape)
