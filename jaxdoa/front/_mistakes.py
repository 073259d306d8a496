"""Warnings about data that can be estimated from, but are probably not what was meant."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front._inputs import MIN_SENSORS, Data
from jaxdoa.numerics._checks import is_traced
from jaxdoa.numerics._placement import on_host


def is_hermitian(matrices: np.ndarray, tolerance: float) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        gap = abs(matrices - matrices.swapaxes(-1, -2).conj())
        return not (gap > tolerance * abs(matrices).max(axis=(-2, -1), keepdims=True)).any()


def warn_of_likely_mistakes(data: Data, array: Sensors, is_covariance: bool = False) -> None:
    for message in _likely_mistakes(data, array, is_covariance):
        warnings.warn(message, stacklevel=3)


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
            "them with ULA(dead=) (--dead). Only the default method leaves them out by itself."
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
