"""The inverse DFT over a lattice of sensors: the FFT, or two small products in a fused stage."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxdoa.model._fusion import FUSING, apart

MAX_FACTOR = 32  # of a line's length; with a larger one the FFT is faster


def _roots(rows: int, columns: int, period: int) -> Complex[np.ndarray, "m n"]:
    return np.exp(2j * np.pi / period * np.outer(range(rows), range(columns)))


@apart
def _along_rows(grid: Complex[Array, "rows m n"], roots: Complex[Array, "#m n q"]) -> Array:
    return (grid[..., None] * roots[None]).sum(2)


@apart
def _along_columns(grid: Complex[Array, "rows m q"], roots: Complex[Array, "p m"]) -> Array:
    return (roots[None, :, :, None] * grid[:, None, :, :]).sum(2)


def inverse_dft(
    rows: Complex[Array, "rows *sensors"], points: Sequence[int]
) -> Complex[Array, "rows *points"]:
    """Along all axes but the first, padded with zeros to `points`, a multiple of their sizes."""
    count, size, total = len(rows), math.prod(rows.shape[1:]), math.prod(points)
    if rows.ndim == 2:  # folded into a rectangle, as in a step of Cooley and Tukey's
        m = p = max(n for n in range(1, math.isqrt(size) + 1) if size % n == 0)
    else:
        m, p = rows.shape[1], points[0]
    n, q = size // m, total // p
    if not FUSING.value or max(m, n) > MAX_FACTOR:
        return jnp.fft.ifftn(rows, points, range(1, rows.ndim))
    grid, roots = rows, _roots(n, q, q)[None] / total
    if rows.ndim == 2:
        grid, roots = rows.reshape(count, n, m).swapaxes(1, 2), roots * _roots(m, q, total)[:, None]
    grid = _along_rows(grid, jnp.asarray(roots, rows.dtype))
    return _along_columns(grid, jnp.asarray(_roots(p, m, p), rows.dtype)).reshape(count, *points)
