"""Where a channel was sampled along frequency or time: on a lattice, with gaps, or anywhere."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._scatter import WIDTH
from jaxdoa.numerics._checks import is_traced

FINEST = 4  # the most steps of a lattice between the two nearest samples
OFF_LATTICE = 1e-5  # of a step; the phase errors are then 90 dB down
MOST_STEPS, MOST_BEAMS = 2**16, 2**25  # along a lattice; in the scan of an uneven axis
BITS, PIECES = 12, 5  # two floats of so many bits have an exact product in float32


class Sampling(NamedTuple):
    values: Float[np.ndarray, "*sensors samples"]  # in hertz or seconds
    step: float
    steps: Int[np.ndarray, " samples"] | None  # on the lattice, if there is one

    @property
    def size(self) -> int:
        """With the gaps of a lattice."""
        return self.values.shape[-1] if self.steps is None else int(self.steps.max()) + 1

    @property
    def beamwidths(self) -> int:
        """In one cycle a step."""
        return math.ceil(WIDTH * self.values.std(-1).mean() / self.step)


def checked_values(name: str, unit: str, given: Any, dimensions: tuple[int, ...]) -> np.ndarray:
    if is_traced(given):
        raise TypeError(
            f"{name} size the search, so they cannot be traced; close over them, as in "
            "jax.jit(lambda response: estimate_paths(response, array, frequencies))."
        )
    values = np.atleast_1d(given)
    if values.dtype.kind not in "iuf" or values.ndim not in dimensions or not values.size:
        raise ValueError(
            f"{name} must be a vector of real numbers in {unit}, not {values.dtype} {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} hold NaN or infinity; mark a missing sample in the response.")
    return values


def sampling_of(name: str, values: np.ndarray) -> Sampling:
    """A lattice takes in the rounding of the values' own type."""
    rounding = float(np.spacing(abs(values).max())) if values.dtype.kind == "f" else 0
    values = values.astype(float)
    if values.ndim == 2 and not np.ptp(values, axis=0).any():
        values = values[0]
    gaps = np.diff(np.sort(values))
    if not gaps.size:
        return Sampling(values, 1.0, np.zeros(1, int))
    if gaps.min() <= 0:
        raise ValueError(
            f"{name} hold {np.sort(values)[..., 1:][gaps <= 0][0]:.10g} twice; give each sample "
            "its own, in float64 if they are large, or average the repeats."
        )
    for parts in range(1, 1 + FINEST * (values.ndim == 1)):
        # The step is taken from the whole span, as the gaps may be rounded.
        least = gaps[gaps < gaps.min() + 2.1 * rounding + OFF_LATTICE * gaps.min()].mean()
        step = np.ptp(values) / np.round(gaps / least * parts).sum()
        steps = (values - values.min()) / step
        index = steps.round().astype(int)
        if abs(steps - index).max() <= min(OFF_LATTICE + rounding / step, 0.1):
            # Jitter that was rounded to a clock's ticks lies on a lattice too, but a far finer one.
            if index.max() < MOST_STEPS and np.quantile(gaps, 0.25) < 4 * FINEST * step:
                return Sampling(values.min() + index * step, step, index)
            break
    uneven = Sampling(values, float(np.median(gaps)), None)
    if uneven.beamwidths * values.size > MOST_BEAMS or uneven.beamwidths > MOST_STEPS:
        raise ValueError(
            f"{name} span {np.ptp(values) / uneven.step:.3g} steps, too many to scan. Check their "
            "unit, or take a part of them."
        )
    return uneven


def in_pieces(values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "pieces *shape"]:
    """Short floats that sum to the values."""
    pieces, rest = [], np.asarray(values, float)
    for _ in range(PIECES):
        fraction, exponent = np.frexp(rest)
        pieces.append(np.ldexp(np.trunc(fraction * 2**BITS), exponent - BITS))
        rest = rest - pieces[-1]
    return np.stack(pieces)


def turned(
    rates: Float[Array, " paths"], pieces: Float[Array, "pieces *shape"]
) -> Complex[Array, "paths *shape"]:
    """exp(2j pi rate value), with whole turns taken off each exact product.

    A carrier times a delay is 100,000 turns, of which plain float32 would keep no phase.
    """
    high = lax.reduce_precision(rates, 8, BITS - 1)
    halves = jnp.stack([high, rates - high], 1).reshape(len(rates), 2, *[1] * pieces.ndim)
    turns = halves * jnp.asarray(pieces, rates.dtype)[None, None]
    return phasor((turns - jnp.round(turns)).sum((1, 2)))
