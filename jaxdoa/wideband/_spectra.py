"""From time signals to time-frequency cells, their covariances, and the band that is used.

Frequency is the last axis throughout, so that the many small products vectorise. A complex signal
has its negative frequencies, conjugated, after its positive ones: a wave looks the same in both.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxdoa.model._numerics import abs2, adjoint, matmul
from jaxdoa.wideband._layout import Layout
from jaxdoa.wideband._stacks import diagonal, identity, summed

# Hann frames that overlap by half are not independent. These are the sums of their squared
# correlations over time and over frequency.
FRAME_REDUNDANCY = 1 + 2 / 36
BIN_REDUNDANCY = 1 + 2 * (4 / 9 + 1 / 36)
FADE = 8  # a clip's ends fade over a frame divided by this
SPANS = 32  # of time, each of which gives one onset a bin
DECAY = 0.35  # of an echo's power from frame to frame: a reverberation time of 0.2 s
LEAK_REACH = 64  # bins
LEAK_MARGIN = 10  # a bin is used if it holds this many times what may have leaked into it
ROUNDING = 1e-12  # of the strongest bin's power or the signal's peak, in a float32 transform


class Onsets(NamedTuple):
    """In each span of time, the cell that rises most above what came before.

    They are at the even bins only, which are nearly independent and hold most of what all do.
    """

    values: Complex[Array, "sensors spans even_bins"]
    rises: Float[Array, "spans even_bins"]


class Spectra(NamedTuple):
    """All that is kept of a recording. No size depends on its length."""

    onsets: Onsets
    covariances: Complex[Array, "sensors sensors bins"]  # over `powers`; white where unused
    powers: Float[Array, " bins"]  # at a sensor, over the square of `peak`
    used: Bool[Array, " bins"]
    band: Int[Array, " 2"]  # the lowest and the highest bin
    peak: Float[Array, ""]  # of the samples; NaN if one is not finite
    looks: Float[Array, ""]  # how many independent frames a covariance is worth
    smear: Float[Array, ""]  # the share of a wave's power that a frame's delay makes incoherent


def _transform(signals: Inexact[Array, "sensors samples"], frame: int) -> Array:
    """(sensors, frames, sides, frame / 2), in which all but the faded samples count alike."""
    sensors, samples = signals.shape
    hop, real = frame // 2, signals.real.dtype
    index = jnp.arange(samples, dtype=jnp.int32)
    ramp = jnp.minimum(jnp.minimum(index + 1, samples - index).astype(real) * FADE / frame, 1)
    fades = ramp**2 * (3 - 2 * ramp)
    faded = (signals - signals.mean(1, keepdims=True)) * fades[None, :]
    halves = jnp.pad(faded, ((0, 0), (hop, hop + -samples % hop))).reshape(sensors, -1, hop)
    # Scaled so that the mean powers of the bins add up to that of the signal.
    gain = math.sqrt(8 / 3 * (halves.shape[1] - 1) * hop / samples) / frame
    window = (gain * np.sin(np.pi * np.arange(frame) / frame) ** 2).astype(real)
    frames = jnp.concatenate([halves[:, :-1], halves[:, 1:]], 2) * window[None, None, :]
    if not jnp.iscomplexobj(signals):
        return math.sqrt(2) * jnp.fft.rfft(frames)[:, :, None, :hop]
    return jnp.fft.fft(jnp.stack([frames, frames.conj()], 2))[..., :hop]


def _above_leakage(powers: Float[Array, "sides bins"], frames: int) -> Bool[Array, "sides bins"]:
    """What leaks from a strong neighbour has that neighbour's phases, and so a false direction."""
    away = np.maximum(abs(np.arange(-LEAK_REACH, LEAK_REACH + 1)) - 0.5, 1.5)
    window = (np.pi * away * (away**2 - 1)) ** -2.0
    ends = (np.pi * away * (1 + (2 * away / FADE) ** 2)) ** -2.0 / frames
    kernel = np.where(away > 2, window + ends, 0).astype(powers.dtype)
    padded = jnp.pad(powers.sum(0), LEAK_REACH)
    leaked = jnp.convolve(padded, kernel, "valid", precision="highest")
    return powers > (LEAK_MARGIN * leaked + ROUNDING * jnp.maximum(powers.max(), 0.01))[None, :]


def _coherent_stretch(covariances: Array, used: Array, looks: float, sides: int) -> Array:
    """The stretch of bins outside which the sensors share nothing; all, if that is not clear."""
    sensors = len(covariances)
    pairs = sensors * (sensors - 1)
    levels = jnp.maximum(diagonal(covariances), 1e-18)
    coherence = summed(summed(abs2(covariances) / (levels[:, None] * levels[None, :]))) - sensors
    scores = jnp.where(used, (looks * coherence - pairs) / math.sqrt(2 * pairs), 0)
    # Page's test, between standard scores of mean 0 and of mean 1.
    totals = jnp.pad(jnp.cumsum(scores.reshape(sides, -1).max(0) - 0.5 * sides), (1, 0))
    index = jnp.arange(len(totals), dtype=jnp.int32)
    stop = jnp.argmax(totals - lax.cummin(totals))
    start = jnp.argmin(jnp.where(index <= stop, totals, jnp.inf))
    clear = totals[stop] - totals[start] > 3 * (stop - start) + 10
    return jnp.where(clear, jnp.stack([start, stop - 1]), jnp.stack([index[0], index[-2]]))


def _onsets(
    cells: Complex[Array, "sensors frames bins"], power: Float[Array, "frames bins"]
) -> Onsets:
    frames, bins = power.shape
    # The floor keeps the rounding errors of a silent stretch from passing for onsets.
    floor = ROUNDING**0.75 * power.max(0) + 1e-30
    # The clip may begin amid a sound, so its first frame is compared with the usual level.
    usual = jnp.exp(summed(jnp.log(power + floor[None, :])) / frames)

    def rise(before: Array, now: Array) -> tuple[Array, Array]:
        return jnp.maximum(DECAY * before, now), now / (before + floor)

    length = max(2, -(-frames // SPANS))
    rises = jnp.pad(lax.scan(rise, usual, power)[1], ((0, SPANS * length - frames), (0, 0)))
    rises = rises.reshape(SPANS, length, bins)
    chosen = lax.argmax(rises, 1, jnp.int32) + length * jnp.arange(SPANS, dtype=jnp.int32)[:, None]
    values = jnp.take_along_axis(cells, chosen[None], 1, mode="clip")
    return Onsets(values * lax.rsqrt(floor)[None, None, :], rises.max(1))


@functools.partial(jax.jit, static_argnums=1)
def analyse(
    signals: Inexact[Array, "sensors samples"],
    layout: Layout,
    band: Int[Array, " 2"],
    automatic: Bool[Array, ""],
) -> Spectra:
    size = jnp.maximum(abs(signals.real), abs(signals.imag))
    peak = jnp.where(jnp.isfinite(signals), size, jnp.inf).max()
    usable = (peak > 0) & (peak < jnp.inf)
    whole = _transform(jnp.where(usable, signals / peak, 0), layout.frame)
    sensors, frames, sides, _ = whole.shape
    energies = summed(abs2(whole))
    powers = summed(energies) / (sensors * frames)
    kept = slice(layout.first, layout.stop)
    cells, levels = whole[..., kept].reshape(sensors, frames, -1), powers[:, kept].ravel()
    by_bin = cells.transpose(2, 0, 1)
    covariances = matmul(by_bin, adjoint(by_bin)).transpose(1, 2, 0)
    covariances /= jnp.maximum(frames * levels, 1e-30)[None, None, :]

    bins = jnp.tile(jnp.arange(layout.first, layout.stop, dtype=jnp.int32), sides)
    used = _above_leakage(powers, frames)[:, kept].ravel() & (bins >= band[0]) & (bins <= band[1])
    hops = 2 * signals.shape[1] / layout.frame
    looks = hops / FRAME_REDUNDANCY + 0.5  # the two frames at the ends are half empty
    stretch = layout.first + _coherent_stretch(covariances, used, looks, sides)
    band = jnp.where(automatic, jnp.clip(stretch, band[0], band[1]), band)
    used &= (bins >= band[0]) & (bins <= band[1])
    # The energy of the slopes of the window and of the fades, over that of the window.
    smear = 4 * math.pi**2 / 3 * (1 + FADE / 2 / hops)
    return Spectra(
        _onsets(cells[..., ::2], energies[..., kept].reshape(frames, -1)[:, ::2]),
        jnp.where(used[None, None, :], covariances, identity(covariances)),
        levels,
        used,
        band.astype(jnp.int32),
        jnp.where(peak < jnp.inf, peak, jnp.nan),
        *(jnp.asarray(each, peak.dtype) for each in (looks, smear)),
    )
