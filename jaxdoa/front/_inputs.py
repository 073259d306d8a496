"""Checks on what the user hands to the front door."""

import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float, Inexact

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


def matching_array(shape: tuple[int, ...], array: Sensors | None) -> Any:
    sensors, columns = shape[-2:]
    if array is not None and not isinstance(array, Sensors):
        raise TypeError(
            f"array must be a jaxdoa.ULA, URA or SensorArray, such as ULA({sensors}), not "
            f"{array!r}."
        )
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
    needed = min(array._plan().rank, 2) + 2
    if live_sensors(array) < needed:
        raise ValueError(
            f"A distance takes at least {needed} working sensors in this geometry, not "
            f"{live_sensors(array)}; leave out near_field (--near-field)."
        )


def slot_count(array: Sensors, num_sources: int | None, max_sources: int | None) -> int:
    sensors = live_sensors(array)
    slots = min(DEFAULT_SLOTS, sensors - 1)
    if max_sources is not None:
        slots = max_sources = whole_number("max_sources", max_sources, 1)
    if num_sources is not None:
        slots = whole_number("num_sources", num_sources, 1)
        if max_sources is not None and slots > max_sources:
            raise ValueError(f"num_sources={slots} is above max_sources={max_sources}; give one.")
    if slots >= sensors:
        name = "max_sources" if num_sources is None else "num_sources"
        raise ValueError(
            f"{name}={slots} is too many for {sensors} working sensors; use at most {sensors - 1}. "
            "If the array is larger than that, transpose the data to (sensors, snapshots)."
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


def is_hermitian(matrices: np.ndarray, tolerance: float) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        gap = abs(matrices - matrices.swapaxes(-1, -2).conj())
        return not (gap > tolerance * abs(matrices).max(axis=(-2, -1), keepdims=True)).any()


def warn_of_likely_mistakes(data: Data, array: Sensors, is_covariance: bool = False) -> None:
    for message in _likely_mistakes(data, array, is_covariance):
        warnings.warn(message, stacklevel=3)


def on_host(data: Data) -> bool:
    """Values are looked at only where that needs no transfer from an accelerator."""
    return not is_traced(data) and (
        isinstance(data, np.ndarray)
        or (data.is_fully_addressable and next(iter(data.devices())).platform == "cpu")
    )


def is_plain(data: Data) -> bool:
    """Whether a call runs on this host's CPU, on one device and under no transformation."""
    with core.take_current_trace() as trace:
        if type(trace).__name__ != "EvalTrace" or not on_host(data):
            return False
    return (
        jax.default_backend() == "cpu" if isinstance(data, np.ndarray) else len(data.devices()) == 1
    )


def _likely_mistakes(data: Data, array: Sensors, is_covariance: bool) -> Iterator[str]:
    real = data.dtype.kind != "c"
    if on_host(data) and data.size:
        trials = np.asarray(data).reshape(math.prod(data.shape[:-2]), *data.shape[-2:])
        # Ordinary data are cleared by their first column, at no cost to a large batch.
        column = trials[0, :, 0]
        if not column.all():
            if not trials.any():
                return
            yield from _undeclared_dead(trials, array)
        real = real or not (column.imag.any() or trials.imag.any())
        square = trials.shape[1] == trials.shape[2] and not is_covariance
        if square and column.any() and np.isfinite(column).all() and is_hermitian(trials[0], 1e-4):
            yield (
                "The snapshots are square and Hermitian, like a covariance matrix. If they are "
                "one, use estimate_from_covariance (--covariance) with its number of snapshots."
            )
    if real:
        yield (
            "The data are real-valued, so directions come in +- pairs: a real wave is the sum of "
            "two complex ones from mirrored angles. Use complex (I/Q or analytic) samples to "
            "tell the sides apart."
        )


def _undeclared_dead(trials: np.ndarray, array: Sensors) -> Iterator[str]:
    silent = ~trials.any(axis=(0, 2))
    if array.gains is not None:
        silent &= False if is_traced(array.gains) else np.asarray(array.gains) != 0
    if silent.any():
        indices = np.flatnonzero(silent)
        listed = ",".join(map(str, indices[:16])) + (",..." if len(indices) > 16 else "")
        yield (
            f"All samples are zero at sensors {listed} (counted from 0). If they are dead, declare "
            "them with ULA(dead=) (--dead), or the gaps can show up as phantom sources."
        )


def transposed_advice(data: np.ndarray, slots_full: bool) -> str | None:
    """Plane waves make the sensors' covariance Toeplitz. Here the other axis has that instead."""
    rows, columns = data.shape[-2:]
    block = data[(0,) * (data.ndim - 2)][:512, :512].astype(complex)  # enough to tell
    if columns < MIN_SENSORS or not np.isfinite(block).all() or not block.any():
        return None
    block /= abs(block).max()
    (row_share, row_gain), (column_share, column_gain) = map(_toeplitz_fit, (block, block.T))
    # Noise alone gives a gain of about 1, and plane waves a share near 1.
    rows_are_no_array = row_share < 0.5 and (row_gain < 3 or (slots_full and rows > columns))
    if not rows_are_no_array or not (column_share > 0.7 or column_gain > 10):
        return None
    return (
        f"The data look transposed: plane waves run along their {columns} columns, not their "
        f"{rows} rows. If the array has {columns} sensors, give --sensors {columns}, or transpose."
    )


def _toeplitz_fit(block: np.ndarray) -> tuple[float, float]:
    """How much of the rows' correlation depends on distance alone, and its ratio to chance."""
    size, gram = len(block), block @ block.conj().T
    by_distance = sum(abs(np.trace(gram, lag)) ** 2 / (size - lag) for lag in range(1, size))
    total = (abs(np.triu(gram, 1)) ** 2).sum()
    chance = size * (size - 1) / 2 * abs(np.trace(gram) / size) ** 2 / block.shape[1]
    share = by_distance / (total + chance)
    return share, share * size / 2
