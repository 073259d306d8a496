"""Mains hum, taken off the samples: in a frame's wide bins it would mask the sounds beside it.

It is a steady tone at 50 or 60 Hz with its harmonics. Picked up by the wiring, each has one phase
in all channels. One that came through the air has delays, and stays.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._kernel import phasor
from jaxdoa.numerics._algebra import abs2, energy, matmul
from jaxdoa.numerics._control import only_if

MAINS, TOLERANCE = np.array([50, 60]), 0.01  # hertz; and the share that EN 50160 allows it to drift
HARMONICS = 24
PIECE = 2**15  # samples, over which the hum's level and phase change about linearly
LEAST_CYCLES = 8  # in a piece, or the window cannot part the harmonics
STEP, PADDING = 8, 8  # samples that are summed before the search, and its points a bin
FLANKS = np.array([-5, -4, -3, 3, 4, 5])  # bins from a tone, where its window leaks -40 dB or less
CLEAR = 30.0  # times the flanks' power; noise reaches that in under 1 of 1000 pieces
MOST_PHASE = 0.05  # radians RMS between the channels; sound at 100 Hz has more on 7 cm


def _fundamental(
    piece: Float[Array, " samples"], rate: Array
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """In cycles a sample, and whether it is there."""
    sums = piece[: len(piece) // STEP * STEP].reshape(-1, STEP).sum(1)
    sums /= abs(sums).max() + 1e-30
    size = PADDING * 2 ** math.ceil(math.log2(len(sums)))
    power = abs2(
        jnp.fft.rfft((sums - sums.mean()) * np.hanning(len(sums)).astype(sums.dtype), size)
    )
    hertz = jnp.arange(len(power), dtype=sums.dtype) * (rate / (STEP * size))
    off = abs(hertz[None, :] - MAINS.astype(sums.dtype)[:, None]) - hertz[1] / 2
    top = jnp.argmax(jnp.where((off < TOLERANCE * hertz[None, :]).any(0), power, 0))
    low, middle, high = jnp.log(power[top + np.arange(-1, 2, dtype=np.int32)] + 1e-30)
    shift = jnp.clip((high - low) / jnp.maximum(2 * (2 * middle - low - high), 1e-6), -1, 1)
    cycles = (top + shift) / (STEP * size)
    flanks = power[top + (FLANKS * size // len(sums)).astype(np.int32)].mean()
    there = (power[top] > CLEAR * flanks) & (cycles * len(piece) > LEAST_CYCLES)
    return cycles, there & (rate > 4 * STEP * MAINS[0])


def _is_pickup(amplitudes: Complex[Array, "sensors lines"]) -> Bool[Array, " lines"]:
    total = energy(amplitudes, 0)
    return total - abs((amplitudes**2).sum(0)) < 2 * MOST_PHASE**2 * total


def _hum(piece: Float[Array, "sensors samples"], cycles: Array) -> Float[Array, "sensors samples"]:
    samples, real = piece.shape[1], piece.dtype
    times = np.arange(samples) - (samples - 1) / 2
    shapes = np.stack([1 + 0 * times, times / samples])  # a level, and its trend
    weights = shapes * np.hanning(samples)[None, :]
    norms = (weights * shapes).sum(1, keepdims=True)
    orders = jnp.arange(1, HARMONICS + 1, dtype=real)
    turns = cycles * times.astype(real)
    tones = phasor(orders[:, None] * (turns - jnp.round(turns))[None, :])
    weighted = piece[None] * (2 * weights / norms).astype(real)[:, None, :]
    levels, trends = matmul(weighted, tones.conj().T)
    # In noise the two are alike, once the trend is taken over its own variance.
    variances = (weights**2).sum(1) / norms[:, 0] ** 2
    steady = energy(levels, 0) > float(4 * variances[0] / variances[1]) * energy(trends, 0)
    lines = steady & _is_pickup(levels) & (orders * cycles < 0.5)
    waves = matmul(jnp.stack([levels, trends]) * lines[None, None, :], tones).real
    return (waves * shapes.astype(real)[:, None, :]).sum(0)


def without_hum(
    signals: Float[Array, "sensors samples"], rate: Array
) -> tuple[Float[Array, "sensors samples"], Float[Array, ""]]:
    """Also the hum's power at a sensor."""
    samples, nothing = signals.shape[1], jnp.zeros_like(signals, shape=())
    count = -(-samples // PIECE)
    length = -(-samples // count)
    if length < LEAST_CYCLES * 4 * STEP:
        return signals, nothing

    def pieces(rows: Array) -> Array:
        rows = jnp.pad(rows, ((0, 0), (0, count * length - samples)))
        return rows.reshape(len(rows), count, length).swapaxes(0, 1)

    cycles, there = jax.vmap(_fundamental, (0, None))(pieces(signals.sum(0)[None])[:, 0], rate)

    def cleaned() -> tuple[Array, Array]:
        peak = abs(signals).max() + 1e-30
        hum = jax.lax.map(lambda each: _hum(*each), (pieces(signals / peak), cycles))
        hum = (hum * there[:, None, None]).swapaxes(0, 1).reshape(len(signals), -1)[:, :samples]
        return signals - hum * peak, (hum**2).mean() * peak * peak

    return only_if(there.any(), cleaned, (signals, nothing))
