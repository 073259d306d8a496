"""The range-Doppler cells that hold a target: Hann windows, two FFTs and a CFAR test.

Pairs of coordinates are the Doppler bin and then the range bin.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc, gammaln
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._steering import beside
from jaxdoa.numerics._algebra import energy, epsilon, largest, matmul
from jaxdoa.radar._window import AROUND, hann, sidelobes


class Cells(NamedTuple):
    bins: Float[Array, "cells 2"]
    values: Complex[Array, "cells sensors 3 3"]  # in the bins about each
    active: Bool[Array, " cells"]
    noise: Float[Array, " cells"]  # at one sensor
    floor: Float[Array, ""]  # the same, of the whole map
    full: Bool[Array, ""]


def apart(
    first: Float[Array, "m 2"], second: Float[Array, "n 2"], shape: tuple[int, int]
) -> list[Float[Array, "m n"]]:
    """Along each axis, the short way round."""
    gaps = [first[:, axis, None] - second[None, :, axis] for axis in (0, 1)]
    return [abs(x - n * jnp.floor(x * (1 / n) + 0.5)) for x, n in zip(gaps, shape, strict=True)]


def _levels(power: Float[Array, "doppler range"], looks: Array, axis: int) -> Array:
    """The noise in each row or column, by a mean of inverse roots, which a target barely moves."""
    expected = jnp.sqrt(looks) * jnp.exp(gammaln(looks - 0.5) - gammaln(looks))
    return (expected / lax.rsqrt(power).mean(axis, keepdims=True)) ** 2


def detected(
    cube: Complex[Array, "chirps sensors samples"],
    looks: Float[Array, ""],
    count: int,
    false_alarm: Array | float,
    is_real: bool,
) -> Cells:
    """Up to `count` cells, from a cube with `looks` working sensors.

    A cell stands out of its own row and column, so that the ridges of static clutter and of a
    transmitter's leak hide nothing beside them.
    """
    shape = len(cube), cube.shape[2]
    window = np.outer(*map(hann, shape)).astype(looks.dtype)
    spectra = jnp.fft.fft2(cube.swapaxes(0, 1) * window[None])
    power = energy(spectra, 0)
    power += (30 * epsilon(power)) ** 2 * power.max() + 1e-30
    rows, columns = (_levels(power, looks, axis) for axis in (1, 0))
    level, highest = jnp.maximum(rows, columns), power
    for axis in (0, 1):
        highest = jnp.maximum(highest, jnp.maximum(*beside(highest, axis, True)))
    peaks = (power >= highest) & ((2 * np.arange(shape[1]) < shape[1]) | (not is_real))[None, :]
    ratios = jnp.where(peaks, power / level, 0).ravel()
    chosen = largest(ratios, min(count + 1, ratios.size))
    doppler, distance = jnp.divmod(chosen, shape[1])
    bins = jnp.stack([doppler, distance], 1).astype(power.dtype)

    powers, noise = jnp.where(ratios[chosen] > 0, power.ravel()[chosen], 0), level.ravel()[chosen]
    gaps, earlier = apart(bins, bins, shape), np.tri(len(bins), k=-1, dtype=bool).T
    # A tone midway between two bins may peak in both, and then the first counts as the stronger.
    stronger = (powers[:, None] > powers[None, :]) | (
        earlier & (powers[:, None] == powers[None, :])
    )
    leaks = matmul(powers, jnp.where(stronger, sidelobes(gaps[0]) * sidelobes(gaps[1]), 0))
    own = jnp.maximum(jnp.sqrt(powers) - jnp.sqrt(leaks), 0) ** 2
    active = gammaincc(looks, looks * own / noise) < false_alarm / power.size
    around = (doppler[:, None] + AROUND) % shape[0], (distance[:, None] + AROUND) % shape[1]
    values = spectra[:, around[0][:, :, None], around[1][:, None, :]].swapaxes(0, 1)
    floor = lax.rsqrt(columns).mean() ** -2 / looks
    kept = bins[:count], values[:count], active[:count], noise[:count] / looks
    return Cells(*kept, floor, active[count:].any())
