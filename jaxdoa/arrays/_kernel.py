"""Steering vectors of the centred array, and their inner product: the Dirichlet kernel.

Everything here is in DFT bins. Sensor m sees exp(-2j pi f (m - centre) / M) from frequency f.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, DTypeLike, Float, Int

Size = int | Int[np.ndarray, "1 axes"]


class Frequencies(NamedTuple):
    """Whole bin plus offset: one float32 could not place a source on a long array."""

    bins: Int[Array, "sources *axes"]
    offsets: Float[Array, "sources *axes"]

    def total(self) -> Float[Array, "sources *axes"]:
        return self.bins.astype(self.offsets.dtype) + self.offsets

    def moved(self, step: Float[Array, "sources *axes"] | float, size: Size) -> "Frequencies":
        """Shifted by `step`, with offsets within half a bin and totals in [-M/2, M/2)."""
        offsets = self.offsets + step
        carry = jnp.round(offsets)
        bins = (self.bins + carry.astype(jnp.int32) + size // 2) % size - size // 2
        offsets = offsets - carry
        below = (2 * bins + size).astype(offsets.dtype) + 2 * offsets < 0
        return Frequencies(jnp.where(below, bins + size, bins), offsets)

    def along(self, axis: int) -> "Frequencies":
        return Frequencies(self.bins[:, axis], self.offsets[:, axis])

    def column(self) -> "Frequencies":
        """A line's frequencies as the places of its steering model."""
        return Frequencies(self.bins[:, None], self.offsets[:, None])

    def gaps(self, size: int) -> Float[Array, "sources sources"]:
        """Along one axis: row minus column, the short way round the circle."""
        whole = (self.bins[:, None] - self.bins[None, :] + size // 2) % size - size // 2
        return whole.astype(self.offsets.dtype) + (self.offsets[:, None] - self.offsets[None, :])


def from_bins(frequencies: Float[Array, "sources *axes"], size: Size) -> Frequencies:
    zeros = jnp.zeros_like(frequencies)
    return Frequencies(zeros.astype(jnp.int32), zeros).moved(frequencies, size)


def _polynomial(terms: list[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    total = terms[-1] * x + terms[-2]
    for term in terms[-3::-1]:
        total = total * x + term
    return total


def _sinc_series(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """sin(pi x) / (pi x) to rounding error for |x| <= 3/4."""
    count = 7 if x.dtype == jnp.float32 else 12
    return _polynomial(
        [(-(math.pi**2)) ** n / math.factorial(2 * n + 1) for n in range(count)], x * x
    )


@jax.custom_jvp
def phasor(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2j pi turns) to rounding error, by its Padé approximant P(j x) / P(-j x).

    Reducing turns is exact. Unlike a sine, this vectorises on a CPU; and XLA computes a quotient
    once, where it would repeat a polynomial in every kernel that uses it.
    """
    x, order = 2 * math.pi * (turns - jnp.round(turns)), 7 if turns.dtype == jnp.float32 else 11
    terms = [math.comb(order, n) / math.perm(2 * order, n) for n in range(order + 1)]
    even, odd = _polynomial(terms[::2], -x * x), x * _polynomial(terms[1::2], -x * x)
    size = even * even + odd * odd
    return lax.complex((even - odd) * (even + odd) / size, 2 * even * odd / size)


phasor.defjvps(lambda tangent, value, _: 2j * jnp.pi * value * tangent)


def dirichlet(
    lags: Int[Array, " taps"], alpha: Float[Array, " blocks"], size: int
) -> Float[Array, "blocks taps"]:
    """sin(pi x) / (M sin(pi x / M)) at x = lag - alpha, for |alpha| <= 3/4 and |lag| < M / 2.

    It is what a source leaves x bins away. All lags share one sine, and nothing is 0 / 0.
    """
    lag, alpha = lags.astype(alpha.dtype)[None, :], alpha[:, None]
    decay = jnp.where(
        lag == 0, 1, (2 * (lag % 2) - 1) * alpha / jnp.where(lag == 0, 1, lag - alpha)
    )
    return _sinc_series(alpha) * decay / _sinc_series((lag - alpha) / size)


def wrap_sign(bins: Int[Array, "*shape"], size: int) -> Int[Array, "*shape"]:
    """The centred kernel changes sign each time round the circle when M is even."""
    return 1 - 2 * ((bins // size) * (size - 1) % 2)


def positions(size: int, dtype: DTypeLike) -> Float[Array, " sensors"]:
    """Sensor positions about the centre, as a share of the array's length."""
    return (jnp.arange(size, dtype=dtype) - (size - 1) / 2) / size


def first_sensor(frequencies: Frequencies, size: int) -> Complex[Array, " sources"]:
    """What sensor 0 sees; dividing by it moves the phase reference there from the centre."""
    bins, offsets = (part.astype(frequencies.offsets.dtype) for part in frequencies)
    return phasor((bins % 2 - bins / size + offsets * (size - 1) / size) / 2)


def atoms(frequencies: Frequencies, size: int) -> Complex[Array, "sources sensors"]:
    """Centred steering vectors, with phases right to rounding error at any array size."""
    bins, offsets = frequencies.bins[:, None], frequencies.offsets[:, None]
    position = positions(size, offsets.dtype)[None, :]
    # Whole turns come off in integers. The products may overflow, but their difference is exact.
    whole_turns = jnp.round(bins.astype(offsets.dtype) * position).astype(jnp.int32)
    doubled_position = 2 * jnp.arange(size, dtype=jnp.int32)[None, :] - (size - 1)
    remainder = bins * doubled_position - whole_turns * (2 * size)
    return phasor(-(remainder.astype(offsets.dtype) / (2 * size) + offsets * position))
