"""Checks on what the user hands to the front door."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxdoa.arrays._coarray import identifiable
from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._sensors import Sensors, live_sensors
from jaxdoa.numerics._checks import is_traced, whole_number

DEFAULT_SLOTS = 16
MIN_SENSORS = 4  # with no array given; fewer rows are more likely a transposed recording
_default_array = functools.lru_cache(ULA)
Data = Inexact[Array | np.ndarray, "*trials sensors columns"]


def as_numbers(values: Any, name: str) -> Any:
    """A JAX array as it is; anything else as a NumPy array of native byte order."""
    if isinstance(values, jax.Array):
        return values
    if is_traced(values):
        return jnp.asarray(values)
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them, or mark sensors with ULA(dead=).")
    numbers = np.asarray(values)
    if numbers.dtype.kind not in "iufc":
        raise TypeError(
            f"{name} must be an array of numbers, not {type(values).__name__} of {numbers.dtype}. "
            "Read a file with jaxdoa.load, and pass a simulated scene's .snapshots."
        )
    return numbers if numbers.dtype.isnative else numbers.astype(numbers.dtype.newbyteorder("="))


def is_double(data: Data) -> bool:
    return data.dtype.kind in "fc" and data.dtype.itemsize > (8 if data.dtype.kind == "c" else 4)


def as_complex(data: Any) -> Any:
    """Complex data in the input's precision, as far as JAX is set to offer it."""
    double = is_double(data)
    dtype = jax.dtypes.canonicalize_dtype(np.complex128 if double else np.complex64)
    if data.dtype == dtype:
        return data
    if double and dtype == np.complex64 and data.size:
        # Keep each trial within float32. Its powers then saturate, as they would anyway.
        peak = abs(data).max(axis=(-2, -1), keepdims=True)
        extreme = np.isfinite(peak) & (peak > 0) & ((peak < 1e-28) | (peak > 1e30))
        if extreme.any():
            peak = np.where(extreme, peak, 1)
            data = data / peak * np.clip(peak, 1e-28, 1e30)
    return data.astype(dtype)


def checked_snapshots(snapshots: Any, array: Sensors | None) -> tuple[Any, Any]:
    """Numbers of shape (..., sensors, snapshots), and the array that they belong to."""
    data = as_numbers(snapshots, "snapshots")
    if data.ndim == 0:
        raise ValueError("snapshots is one number; give an array of shape (sensors, snapshots).")
    data = data[:, None] if data.ndim == 1 else data
    return data, matching_array(data.shape, array)


def checked_array(array: Any, sensors: int = 8) -> Sensors:
    if not isinstance(array, Sensors):
        raise TypeError(
            f"array must be a jaxdoa.ULA, URA, SensorArray or MeasuredArray, such as "
            f"ULA({sensors}), not {array!r}."
        )
    return array


def matching_array(shape: tuple[int, ...], array: Sensors | None) -> Any:
    sensors, columns = shape[-2:]
    array = None if array is None else checked_array(array, sensors)
    if columns == 0:
        raise ValueError(f"The data have shape {shape}, with no snapshots; give at least one.")
    if array is None:
        if sensors < MIN_SENSORS:
            raise ValueError(
                f"The data have shape {shape}, so {sensors} sensors, and at least {MIN_SENSORS} "
                "are needed. The last two axes are (sensors, snapshots): transpose if need be. "
                "For 2 or 3 sensors, pass the array, as ULA(2)."
            )
        return _default_array(sensors)
    if sensors != array.num_sensors:
        remedy = (
            "Their transpose would fit: pass snapshots.swapaxes(-1, -2), with no conjugate."
            if columns == array.num_sensors
            else "The last two axes must be (sensors, snapshots)."
        )
        raise ValueError(
            f"The data have shape {shape}, but the array has {array.num_sensors} sensors. {remedy}"
        )
    return array


def check_near_field(array: Sensors) -> None:
    if not array._plan().depth:
        raise ValueError("A table holds no distances; leave out near_field (--near-field).")
    needed = min(array._plan().rank, 2) + 2
    if live_sensors(array) < needed:
        raise ValueError(
            f"A distance takes at least {needed} working sensors in this geometry, not "
            f"{live_sensors(array)}; leave out near_field (--near-field)."
        )


def asked_slots(num_sources: int | None, max_sources: int | None, default: int) -> int:
    most = None if max_sources is None else whole_number("max_sources", max_sources, 1)
    if num_sources is None:
        return most or default
    wanted = whole_number("num_sources", num_sources, 1)
    if most is not None and wanted > most:
        raise ValueError(f"num_sources={wanted} is above max_sources={most}; give one.")
    return wanted


def slot_count(array: Sensors, num_sources: int | None, max_sources: int | None, room: int) -> int:
    """`room` is how many sources can be told apart."""
    slots = asked_slots(num_sources, max_sources, min(DEFAULT_SLOTS, room))
    if slots > room:
        name = "max_sources" if num_sources is None else "num_sources"
        remedy = "If the array is larger than that, transpose the data to (sensors, snapshots)."
        if identifiable(array) > room:
            remedy = (
                f"Its co-array allows {identifiable(array)} with method 'mp' in the far field, "
                "from twice as many snapshots as sensors."
            )
        raise ValueError(
            f"{name}={slots} is too many for {live_sensors(array)} working sensors; use at most "
            f"{room}. {remedy}"
        )
    return slots


def labelled_angles(
    angles: Any, recordings: tuple[int, ...], array: Sensors
) -> Float[np.ndarray, "n sources *pair"]:
    """Known angles as one row a recording, with NaN where there are fewer sources."""
    labels = np.asarray(as_numbers(angles, "angles"), float)
    pair = () if isinstance(array, ULA) else (2,)
    if labels.shape == (*recordings, *pair):
        labels = np.expand_dims(labels, len(recordings))
    each = labels.shape[len(recordings) :]
    if labels.shape != (*recordings, *each[:1], *pair) or not each or labels.size == 0:
        wanted = ", ".join(map(str, [*recordings, "sources", *pair]))
        raise ValueError(f"angles has shape {labels.shape}; these recordings need ({wanted}).")
    array._checked_angles(np.where(np.isnan(labels), 0, labels))
    return labels.reshape(-1, *each)
