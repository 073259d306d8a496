"""Hann's window, and what three neighbouring bins under it tell of a tone."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdoa.numerics._algebra import energy

AROUND = np.array([-1, 0, 1], np.int32)
CORRELATION = np.array([[1, -2 / 3, 1 / 6], [-2 / 3, 1, -2 / 3], [1 / 6, -2 / 3, 1]])  # of noise
NOISE_BANDWIDTH = 1.5  # in bins


def hann(size: int) -> Float[np.ndarray, " size"]:
    """It keeps the amplitude of a tone on a bin."""
    return (1 - np.cos(2 * np.pi * np.arange(size) / size)) / size


def kernel(offset: Float[Array, " axes"]) -> Float[Array, "axes 3"]:
    """What a tone leaves in the three bins, up to a common phase."""
    gaps = offset[:, None] - AROUND.astype(offset.dtype)[None, :]
    heights = jnp.sinc(gaps) + (jnp.sinc(gaps - 1) + jnp.sinc(gaps + 1)) / 2
    return heights * np.array([[-1, 1, -1]], offset.dtype)


def sidelobes(gaps: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The most power that a tone leaves so many bins from its highest one, over the power there."""
    nearest = jnp.maximum(gaps - 0.5, 1.5)
    return jnp.where(gaps > 1.5, 3 / (8 * nearest * (nearest**2 - 1)), 1) ** 2


def offsets(values: Complex[Array, "n 3 3"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """How far a tone lies from the middle bin along the last axis, and the variance of that in
    unit noise. The ratio is exact at any distance."""
    before, middle, after = jnp.moveaxis(values, -1, 0)
    bend = 2 * middle - before - after
    size = energy(bend) + 1e-30
    offset = 2 * (bend.conj() * (before - after)).real.sum() / size
    along, across = jnp.stack([2 + offset, -2 * offset, offset - 2]), bend / size
    correlation = CORRELATION.astype(offset.dtype)
    variance = (along[:, None] * correlation * along[None, :]).sum()
    variance *= (across.conj()[:, :, None] * correlation[None] * across[:, None, :]).real.sum() / 2
    return offset, variance
