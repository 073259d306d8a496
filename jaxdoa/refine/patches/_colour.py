"""The noise's colour over the sky, under whatever humps stand on it.

An autoregression's spectrum is the reciprocal of a few harmonics, and a moving average's is their
sum. Both change slowly and everywhere, where a source ends.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._steering import Steering
from jaxdoa.numerics._algebra import energy, matmul, quantile
from jaxdoa.numerics._control import repeat

QUIET = 2.0  # times the colour, under which a smoothed level is noise: four deviations
TURNS = 8  # each may double the colour
# Autoregressions and moving averages: the spectrum's power that is a sum, and its order.
POWERS, ORDERS = np.array([(-1, 1), (-1, 2), (1, 1), (1, 2)]).T
Spectrum = Float[Array, " points"]


def _harmonics(
    steering: Steering, real: np.dtype
) -> tuple[Float[Array, "n points"], Int[np.ndarray, " n"]]:
    """And their orders. An open axis is half of a period."""
    grid, most = steering.grid(), ORDERS.max()
    periods = np.array(grid) * (2 - np.array(steering.periodic))
    waves = np.array(list(itertools.product(range(-most, most + 1), repeat=len(grid))))
    waves = waves[abs(waves).sum(1) <= most]
    points = jnp.indices(grid, real).reshape(len(grid), -1)
    turns = matmul(jnp.asarray(waves / periods, real), points)
    # Hartley's kernel: a wave and its opposite span the cosine and the sine.
    return phasor(turns - 1 / 8).real, abs(waves).sum(1)


def smoothed(steering: Steering, spectrum: Spectrum, variance: Array) -> Spectrum:
    """By a binomial bell of at least that variance in squared beamwidths, along each axis."""
    level = spectrum.reshape(steering.grid())
    for axis, closed in enumerate(steering.periodic):
        size, level = level.shape[axis], jnp.moveaxis(level, axis, -1)
        ring = level if closed else jnp.concatenate([level, level[..., -2:0:-1]], -1)
        # A turn with weights 1, 2, 1 on a grid of half beamwidths adds an eighth.
        turn = np.cos(math.pi * np.fft.rfftfreq(ring.shape[-1])).astype(ring.dtype) ** 2
        ring = jnp.fft.irfft(jnp.fft.rfft(ring) * turn ** jnp.ceil(8 * variance), ring.shape[-1])
        level = jnp.moveaxis(ring[..., :size], -1, axis)
    return jnp.maximum(level.ravel(), spectrum.min())


def _nearest_one(terms: Float[Array, "n points"], factors: Spectrum) -> Spectrum:
    """The sum of terms whose product with the factors is nearest to 1, by Gram and Schmidt.
    The normal equations would square a range that already fills float32."""
    total, least = jnp.zeros_like(factors), 1e-10 * energy(factors) + 1e-30
    for _ in range(len(terms)):
        first, terms = terms[0], terms[1:]
        dual = first * factors / (energy(first * factors) + least)
        total += first * dual.sum()
        terms -= matmul(terms, dual * factors)[:, None] * first[None, :]
    return total


def _grown(
    blur: Callable[[Spectrum], Spectrum], level: Spectrum, sky: Array, terms: Array, power: Array
) -> Spectrum:
    """By least squares of the relative error, over the beams that the last turn left quiet.

    A peaked colour grows out from the quietest beams, as it could else climb a source.
    """

    def over_sum(spectrum: Spectrum) -> Spectrum:
        """The factor that takes the colour's sum of terms to 1."""
        return jnp.where(power < 0, spectrum, 1 / spectrum)

    def turn(last: tuple[Spectrum, Spectrum]) -> tuple[Spectrum, Spectrum]:
        sharp, blurred = last
        factors = over_sum(level * sharp / blurred)
        fitted = _nearest_one(terms, jnp.where(sky & (level < QUIET * blurred), factors, 0))
        sharp = 1 / over_sum(jnp.maximum(fitted, 1 / (QUIET * factors.max())))
        return sharp, blur(sharp)

    first = jnp.zeros_like(level) + jnp.where(power < 0, 1, level.max())
    return repeat(TURNS, turn, (first, first), level)[1]


def colours(
    steering: Steering, level: Spectrum, sky: Bool[Array, " points"], variance: Array
) -> tuple[Float[Array, "kinds points"], Float[Array, " kinds"]]:
    """White noise first, then the likeliest colour of each kind; their numbers of parameters.

    The `level` is a spectrum that was blurred by that `variance`, and so are they.
    """
    terms, orders = _harmonics(steering, level.dtype)
    used = orders[None, :] <= ORDERS[:, None]
    floor = quantile(jnp.where(sky, level, -1), sky.sum(), 0.2)
    blur = functools.partial(smoothed, steering, variance=variance)
    grown = jax.vmap(functools.partial(_grown, blur, level / floor, sky))(
        jnp.where(used[:, :, None], terms[None], 0), POWERS.astype(level.dtype)
    )
    kinds = jnp.concatenate([jnp.ones_like(grown[:1]), grown])
    return floor * kinds, jnp.asarray(np.r_[1, used.sum(1)], level.dtype)
