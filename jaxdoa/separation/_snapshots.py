"""The narrow-band front door."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front import _inputs
from jaxdoa.numerics._batching import chunk_size, map_in_chunks
from jaxdoa.numerics._compiling import promoting
from jaxdoa.numerics._control import only_if
from jaxdoa.separation._beams import waveforms
from jaxdoa.separation._places import Places, flat, in_working_precision, places_of
from jaxdoa.separation._spread import Widths, as_points, widths_of

CPU_CHUNK = 32


def separate(
    snapshots: ArrayLike, found: Any, array: Sensors | None = None
) -> Complex[Array, "*trials slots snapshots"]:
    """Each source's waveform as it is at the array's centre, with the other sources nulled.

    The nulls follow the array's real response, as far as the data show it, and cover a source's
    `spread`. Empty slots are zero, and so is a trial that holds NaN. It works under `jit`, `vmap`
    and `grad`.

    Args:
        snapshots: (..., sensors, snapshots). A 1-D vector is one snapshot.
        found: what `estimate` or `track` gave for these data, or one result for all trials.
        array: the one that `estimate` was given.
    """
    data, array = _inputs.checked_snapshots(snapshots, array)
    places = places_of(found, data.shape[:-2])
    with promoting():
        widths = widths_of(found) if array._alike else None
        return _separate(in_working_precision(data), places, widths, array._centred())


@jax.jit
def _separate(data: Array, places: Places, widths: Widths | None, array: Sensors) -> Array:
    def one(trial: tuple[Array, Places, Widths | None]) -> Array:
        values, places, widths = trial
        if array.gains is not None:
            values = jnp.where(array.gains[:, None] != 0, values, 0)
        values = jnp.where(jnp.isfinite(values).all(), values, 0)
        peak = jax.lax.stop_gradient(abs(values).max())
        azimuth, elevation, curvature = places.filled(peak.dtype)
        atoms = array._response(jnp.stack([azimuth, elevation], 1), array._unit * curvature)
        size = jax.lax.stop_gradient(abs(atoms).max())  # gains may have any scale
        atoms = jnp.where(places.present, atoms / size, 0)
        unit = jnp.where(peak > 0, peak, 1)
        values /= unit
        if widths is not None:
            spread, powers, noise = (jnp.where(x > 0, x, 0).astype(unit.dtype) for x in widths)
            widths = Widths(spread, powers * (size / unit) ** 2, noise / unit**2)
            positions = jnp.asarray(array._positions(), unit.dtype)
            model = atoms, unit_vectors(azimuth, elevation), positions - positions.mean(0), widths
            values = only_if(spread.any(), functools.partial(as_points, values, *model), values)
        return waveforms(values, atoms) * (peak / size)

    data = data + 0j
    *batch, sensors, snapshots = data.shape
    shape = (*batch, places.azimuth.shape[-1], snapshots)
    if not math.prod(shape):
        return jnp.zeros(shape, data.dtype)
    trials = data.reshape(-1, sensors, snapshots), *flat((places, widths), tuple(batch))
    samples = sensors * (snapshots if widths is None else max(snapshots, sensors))
    return map_in_chunks(one, trials, chunk_size(samples, CPU_CHUNK)).reshape(shape)
