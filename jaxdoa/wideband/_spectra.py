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

from jaxdoa.numerics._algebra import abs2
from jaxdoa.wideband._layout import Layout
from jaxdoa.wideband._stacks import LOOPED_SIZE, dagger, diagonal, identity, product, summed

# Hann frames that overlap by half are not independent. These are the sums of their squared
# correlations over time and over frequency.
FRAME_REDUNDANCY = 1 + 2 / 36
BIN_REDUNDANCY = 1 + 2 * (4 / 9 + 1 / 36)
FADE = 16  # a clip's ends fade over a frame divided by this
SPANS = 32  # of time, each of which gives one onset a bin
DECAY = 0.35  # of an echo's power from frame to frame: a reverberation time of 0.2 s
LEAK_MARGIN = 10  # a bin is used if it holds this many times what may have leaked into it
TONAL = 0.9  # the coherence of successive frames in a bin that holds a tone; noise has 1/6
ROUNDING = 1e-10  # of the strongest bin's power or the signal's peak, in a float32 transform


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
    bins: Float[Array, " bins"]  # their frequencies; a tone's is not a whole number
    used: Bool[Array, " bins"]
    band: Int[Array, " 2"]  # the lowest and the highest bin
    peak: Float[Array, ""]  # of the samples; NaN if one is not finite
    looks: Float[Array, ""]  # how many independent frames a covariance is worth
    smear: Float[Array, ""]  # the share of a wave's power that a frame's delay makes incoherent


class _Span(NamedTuple):
    onset: Complex[Array, "sensors even_bins"]
    rise: Float[Array, " even_bins"]
    powers: Float[Array, "sides half_frame"]  # summed over sensors and frames
    advance: Complex[Array, " bins"]  # the mean product of a cell with the one before, likewise


def _transform(samples: Inexact[Array, "sensors samples"], frame: int) -> Array:
    """(sensors, frames, sides, frame / 2). The powers of a frame's bins add up to the signal's."""
    halves = samples.reshape(len(samples), -1, frame // 2)
    sides = 2 if jnp.iscomplexobj(samples) else 1
    window = math.sqrt(16 / 3 / sides) / frame * np.sin(np.pi * np.arange(frame) / frame) ** 2
    frames = jnp.concatenate([halves[:, :-1], halves[:, 1:]], 2)
    frames *= window.astype(samples.real.dtype)[None, None, :]
    if sides == 1:
        return jnp.fft.rfft(frames)[:, :, None, :-1]
    return jnp.fft.fft(jnp.stack([frames, frames.conj()], 2))[..., : frame // 2]


def _read_spans(
    signals: Inexact[Array, "sensors samples"], mean: Array, scale: Array, layout: Layout
) -> tuple[Complex[Array, "sensors sensors bins"], _Span]:
    """Sums of outer products, and each span's onsets. A span at a time stays in a CPU's cache."""
    (sensors, samples), hop = signals.shape, layout.frame // 2
    frames = -(-samples // hop) + 1
    length = max(2, -(-frames // SPANS))
    starts = jnp.arange(0, frames, length, dtype=jnp.int32) * hop - hop
    size, kept = (length + 1) * hop, slice(layout.first, layout.stop)

    def rise(before: Array, now: Array) -> tuple[Array, Array]:
        return jnp.maximum(DECAY * before, now), now / (before + ROUNDING / layout.frame)

    def read(state: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], _Span]:
        # The frames reach past both ends, so that all but the faded samples count alike.
        index = start + jnp.arange(size, dtype=jnp.int32)
        inside = jnp.minimum(index + 1, samples - index).astype(scale.dtype)
        ramp = jnp.clip(inside * FADE / layout.frame, 0, 1)
        within = jnp.clip(start, 0, samples - size)
        piece = lax.dynamic_slice_in_dim(signals, within, size, 1)
        piece = jnp.pad(piece, ((0, 0), (hop, size)))
        piece = lax.dynamic_slice_in_dim(piece, hop + start - within, size, 1) - mean
        piece = jnp.where(scale > 0, piece * (scale * ramp**2 * (3 - 2 * ramp))[None, :], 0)
        whole = _transform(piece, layout.frame)
        energies = summed(abs2(whole))
        cells = whole[..., kept].reshape(sensors, length, -1)
        before, rises = lax.scan(rise, state[1], energies[..., kept].reshape(length, -1)[:, ::2])
        chosen = lax.argmax(rises, 0, jnp.int32)[None, None, :]
        onset = jnp.take_along_axis(cells[..., ::2], chosen, 1, mode="clip")[:, 0]
        sums = state[0] + product(cells, dagger(cells), length if sensors <= LOOPED_SIZE else None)
        advance = summed(cells[:, 1:] * cells[:, :-1].conj()).sum(0) * length / (length - 1)
        return (sums, before), _Span(onset, rises.max(0), energies.sum(0), advance)

    bins = (layout.stop - layout.first) * (2 if jnp.iscomplexobj(signals) else 1)
    sums = jnp.zeros_like(lax.complex(scale, scale), shape=(sensors, sensors, bins))
    (sums, _), spans = lax.scan(read, (sums, jnp.zeros_like(scale, shape=bins // 2)), starts)
    return sums, spans


def _above_leakage(powers: Float[Array, "sides bins"], frames: float) -> Bool[Array, "sides bins"]:
    """What leaks from a strong neighbour has that neighbour's phases, and so a false direction."""
    index = jnp.arange(powers.shape[1], dtype=powers.dtype)
    away = abs(index[:, None] - index[None, :]) - 0.5
    window = 1 / (jnp.pi * away * (away**2 - 1)) ** 2
    ends = 1 / (jnp.pi * away * (1 + (2 * away / FADE) ** 2)) ** 2 / frames
    leaked = (jnp.where(away > 2, window + ends, 0) * powers.sum(0)[None, :]).sum(1)
    return powers > (LEAK_MARGIN * leaked + ROUNDING * jnp.maximum(powers.max(), 0.01))[None, :]


def _tones(advance: Array, powers: Array, bins: Int[Array, " bins"]) -> tuple[Array, Array]:
    """How far each bin's tone lies from it, and the bins that hold only a neighbour's tone."""
    tonal = abs(advance) > TONAL * powers
    # Over half a frame the phase turns by pi for each bin of frequency.
    offsets = jnp.angle(jnp.where(bins % 2 == 0, advance, -advance)) / jnp.pi
    beside = jnp.pad(powers, 1)
    skirts = tonal & (2 * powers < jnp.maximum(beside[2:], beside[:-2]))
    return jnp.where(tonal, offsets, 0), skirts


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


def _onsets(spans: _Span, layout: Layout, frames: float) -> Onsets:
    powers = spans.powers[..., layout.first : layout.stop].reshape(len(spans.rise), -1)[:, ::2]
    # The clip may begin amid a sound, so its first onset is compared with the usual level.
    usual = jnp.exp(jnp.log(powers + ROUNDING**2).mean(0)) * len(powers) / frames
    first = jnp.minimum(spans.rise[0], abs2(spans.onset[0]).sum(0) / usual)
    more = (0, SPANS - len(powers))
    values = spans.onset.swapaxes(0, 1) * lax.rsqrt(usual)[None, None, :]
    rises = jnp.pad(spans.rise.at[0].set(first), (more, (0, 0)))
    return Onsets(jnp.pad(values, ((0, 0), more, (0, 0))), rises)


@functools.partial(jax.jit, static_argnums=1)
def analyse(
    signals: Inexact[Array, "sensors samples"],
    layout: Layout,
    band: Int[Array, " 2"],
    automatic: Bool[Array, ""],
) -> Spectra:
    mean = signals.mean(1, keepdims=True)
    peak = jnp.where(jnp.isfinite(mean).all(), abs(signals).max(), jnp.inf)
    sums, spans = _read_spans(signals, mean, jnp.where(peak > 0, 1 / peak, 0), layout)
    hops, kept = 2 * signals.shape[1] / layout.frame, slice(layout.first, layout.stop)
    powers = summed(spans.powers) / (len(signals) * hops)
    sides, levels = len(powers), powers[:, kept].ravel()
    covariances = sums / jnp.maximum(hops * levels, 1e-30)[None, None, :]

    bins = jnp.tile(jnp.arange(layout.first, layout.stop, dtype=jnp.int32), sides)
    used = _above_leakage(powers, hops)[:, kept].ravel() & (bins >= band[0]) & (bins <= band[1])
    offsets, skirts = _tones(summed(spans.advance) / (len(signals) * hops), levels, bins)
    used &= ~skirts
    looks = hops / FRAME_REDUNDANCY + 0.5  # the two frames at the ends are half empty
    stretch = layout.first + _coherent_stretch(covariances, used, looks, sides)
    band = jnp.where(automatic, jnp.clip(stretch, band[0], band[1]), band)
    used &= (bins >= band[0]) & (bins <= band[1])
    # The energy of the slopes of the window and of the fades, over that of the window.
    smear = 4 * math.pi**2 / 3 * (1 + FADE / 2 / hops)
    return Spectra(
        _onsets(spans, layout, hops),
        jnp.where(used[None, None, :], covariances, identity(covariances)),
        levels,
        bins.astype(offsets.dtype) + offsets,
        used,
        band.astype(jnp.int32),
        jnp.where(peak < jnp.inf, peak, jnp.nan),
        *(jnp.asarray(each, peak.dtype) for each in (looks, smear)),
    )
