"""More snapshots than sensors shrink to as many as sensors, with the same sample covariance."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front import _inputs
from jaxdoa.front._mistakes import is_hermitian
from jaxdoa.numerics._algebra import abs2, adjoint, matmul
from jaxdoa.numerics._checks import is_traced
from jaxdoa.numerics._lapack import eigh, qr, triangle

TOLERANCE = 1e-3  # relative; allows for a matrix that was printed with few digits
TIMED_SAMPLES = 2**17
BLOCK_SAMPLES = 2**15  # at a time in float64, which stays in the cache


@jax.custom_jvp
def compressed(rows: Complex[Array, "snapshots sensors"]) -> Complex[Array, "sensors sensors"]:
    """By QR factorisation, which squares nothing and so keeps weak sources in float32."""
    return triangle(rows) * (rows.shape[1] / len(rows)) ** 0.5


@compressed.defjvp
def _compressed_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Any rotation of the rows serves, so it is held still. That holds at a low rank too.
    (rows,), (tangent,) = primals, tangents
    rotation = adjoint(qr(jax.lax.stop_gradient(rows))[0])
    rotation *= (rows.shape[1] / len(rows)) ** 0.5
    return matmul(rotation, rows), matmul(rotation, tangent)


def timing_rows(rows: Any, xp: Any) -> Any:
    """A `Timing` as (3, sensors), scaled for as many rows as compression leaves."""
    count, size = rows.shape
    lasting = xp.sqrt(abs((rows[1:] * rows[:-1].conj()).sum(0)))
    parts = [rows.sum(0) / count**0.5, rows[xp.argmax(abs2(rows).sum(1))], lasting + 0j]
    return xp.stack(parts) * min(size / count, 1) ** 0.5


def _summed_products(
    data: np.ndarray, scale: Any = 1
) -> Complex[np.ndarray, "*trials sensors sensors"]:
    """Y Y^H in float64, which holds the square of any float32 range, a block at a time."""
    *trials, size, count = data.shape
    step = min(count, max(BLOCK_SAMPLES // size, size))
    parts, sums = np.empty((2 * size, step)), np.zeros((*trials, 2 * size, 2 * size))
    with np.errstate(invalid="ignore", over="ignore"):
        for trial in np.ndindex(*trials):
            factor = np.broadcast_to(scale, trials)[trial]
            for start in range(0, count, step):
                block = data[trial][:, start : start + step]
                rows = parts[:, : block.shape[1]]
                rows[:size], rows[size:] = block.real, block.imag
                if factor != 1:
                    rows /= factor
                sums[trial] += rows @ rows.T
        upper, lower = sums[..., :size, :], sums[..., size:, :]
        return upper[..., :size] + lower[..., size:] + 1j * (lower[..., :size] - upper[..., size:])


def sample_covariance(
    blocks: Iterable[ArrayLike],
) -> tuple[Complex[np.ndarray, "sensors sensors"], int]:
    """The sample covariance of snapshots that come in blocks, and how many they were.

    It takes one pass in double precision and holds one block at a time. The pair is what
    `estimate_from_covariance` takes first.

    Args:
        blocks: each of shape (sensors, snapshots), with any number of snapshots.

    >>> covariance, count = sample_covariance(np.ones((4, n)) for n in (10, 25))
    >>> covariance.shape, count
    ((4, 4), 35)
    """
    total, count = np.zeros(0, complex), 0
    for number, each in enumerate(blocks):
        block = np.asarray(_inputs.as_numbers(each, "Each block"))
        if block.ndim != 2 or (count and len(block) != len(total)):
            raise ValueError(
                f"Block {number} has shape {block.shape}; each must be (sensors, snapshots), with "
                "the same sensors. Give a single array as a list of one."
            )
        if block.size:
            total, count = _summed_products(block) + (total if count else 0), count + block.shape[1]
    if not count:
        raise ValueError("There are no snapshots; give at least one block with some.")
    return total / count, count


def compressed_on_host(data: np.ndarray, array: Sensors) -> np.ndarray:
    """The same for a long recording in NumPy, with its `Timing` as three more columns."""
    scale: Any = 1
    if _inputs.is_double(data):  # whose squares may leave the range
        sample = abs(data[..., :: max(1, data.shape[-1] // 256)])
        scale = np.max(sample, (-2, -1), where=np.isfinite(sample), initial=0)
        scale = np.where((scale > 1e100) | ((scale > 0) & (scale < 1e-100)), scale, 1)
    columns = square_root(_summed_products(data, scale) / data.shape[-1], data.shape[-1], array)
    timing = np.zeros((*data.shape[:-1], 3), complex)
    with np.errstate(invalid="ignore", over="ignore"):
        for trial in np.ndindex(*data.shape[:-2]):
            # A long recording's start stands for it.
            rows = data[trial][:, : max(TIMED_SAMPLES // data.shape[-2], data.shape[-2])].T
            timing[trial] = timing_rows(
                rows / np.broadcast_to(scale, data.shape[:-2])[trial] + 0j, np
            ).T
    columns = np.concatenate([columns, np.nan_to_num(timing, posinf=0, neginf=0)], -1)
    columns *= np.expand_dims(scale, (-2, -1))
    return columns if _inputs.is_double(data) else columns.astype(np.complex64)


def square_root(matrices: Any, num_snapshots: int, array: Sensors) -> Any:
    """Columns that have the given sample covariance. Known values are factored in float64."""
    traced = is_traced(matrices)
    xp: Any = jnp if traced else np
    matrices = matrices + 0j if traced else np.asarray(matrices, np.complex128)
    if array.gains is not None and not is_traced(array.gains):
        live = np.asarray(array.gains) != 0
        matrices = xp.where(np.outer(live, live), matrices, 0)
    finite = xp.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    matrices = xp.where(finite, matrices, 0)
    values, vectors = (eigh if traced else np.linalg.eigh)(matrices)
    if not traced:
        _check(matrices, values, num_snapshots)
    count = min(num_snapshots, matrices.shape[-1])
    lengths = xp.sqrt(xp.maximum(values[..., None, -count:], 0) * count)
    # Rounding would hide a silent sensor from the mending.
    heard = xp.diagonal(matrices, axis1=-2, axis2=-1)[..., None] != 0
    return xp.where(finite, xp.where(heard, vectors[..., -count:] * lengths, 0), xp.nan)


def _check(matrices: np.ndarray, values: np.ndarray, num_snapshots: int) -> None:
    if not is_hermitian(matrices, TOLERANCE):
        raise ValueError(
            "The covariance is not Hermitian. Form it as Y @ Y.conj().T / num_snapshots, or pass "
            "snapshots to estimate (leave out --covariance)."
        )
    margin = TOLERANCE * abs(values).max(-1)
    if (values[..., 0] < -margin).any():
        raise ValueError(
            "The covariance has negative eigenvalues; pass the plain sample covariance."
        )
    if num_snapshots < values.shape[-1] and (values[..., -num_snapshots - 1] > margin).any():
        raise ValueError(
            f"The covariance has a higher rank than {num_snapshots} snapshots can give. "
            "Give the number that was averaged, and leave out any diagonal loading."
        )
