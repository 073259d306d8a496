"""From time signals to time-frequency cells, their covariances, and the band that is used.

Frequency is the last axis throughout, so that the many small products vectorise.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxdoa.arrays._slowness import Slowness
from jaxdoa.numerics._algebra import abs2
from jaxdoa.numerics._stacks import diagonal, hermitian, identity, inner, outer_sums
from jaxdoa.wideband._frames import corrected, faded, transform
from jaxdoa.wideband._layout import Layout
from jaxdoa.wideband._pings import Pings, find_pings
from jaxdoa.wideband._sky import Sky, onset_stride

# Hann frames that overlap by half are not independent. These are the sums of their squared
# correlations over time and over frequency.
FRAME_REDUNDANCY = 1 + 2 / 36
BIN_REDUNDANCY = 1 + 2 * (4 / 9 + 1 / 36)
SPANS = 32  # of time, each of which gives one onset a bin
DECAY = 0.35  # of an echo's power from frame to frame: a reverberation time of 0.2 s
LEAK_MARGIN = 10  # a bin is used if it holds this many times what may have leaked into it
TONAL = 0.9  # the coherence of successive frames in a bin that holds a tone; noise has 1/6
CONTRAST = 6  # standard deviations between a band and the rest; the best of all gets 4 by chance
RUN = 8  # bins
DIFFUSE_WAVELENGTHS = 2 ** np.arange(-0.5, 5, 0.5)  # across the array, at the top of the band
ROUNDING = 1e-10  # of the strongest bin's power or the signal's peak, in a float32 transform


class Onsets(NamedTuple):
    """In each span of time, the cell that rises most above what came before."""

    values: Complex[Array, "sensors spans thinned_bins"]
    rises: Float[Array, "spans thinned_bins"]
    times: Float[Array, " spans"]  # from -1/2 at the clip's start to 1/2 at its end


class Spectra(NamedTuple):
    """All that is kept of a recording. No size depends on its length."""

    onsets: Onsets
    pings: Pings
    covariances: Complex[Array, "sensors sensors bins"]  # over `powers`; white where unused
    diffuse: Complex[Array, "sensors sensors bins"]  # the coherence of sound from everywhere
    powers: Float[Array, " bins"]  # at a sensor, over the square of `peak`
    bins: Float[Array, " bins"]  # their frequencies; a tone's is not a whole number
    used: Bool[Array, " bins"]
    band: Int[Array, " 2"]  # the lowest and the highest bin
    peak: Float[Array, ""]  # of the samples; NaN if one is not finite
    looks: Float[Array, ""]  # how many independent frames a covariance is worth
    loud_looks: Float[Array, " bins"]  # fewer, where a few frames hold most of the power
    smear: Float[Array, ""]  # the share of a wave's power that a frame's delay makes incoherent
    hum: Float[Array, ""]  # the power of what was taken off the samples, in their units


class _Span(NamedTuple):
    onset: Complex[Array, "sensors thinned_bins"]
    rise: Float[Array, " thinned_bins"]
    start: Int[Array, " thinned_bins"]  # the first sample of the onset's frame
    powers: Float[Array, "sides half_frame"]  # summed over sensors and frames
    squares: Float[Array, " bins"]  # of the frames' powers
    advance: Complex[Array, " bins"]  # the mean product of a cell with the one before, likewise


def _read_spans(
    signals: Inexact[Array, "sensors samples"], corrections: Array, layout: Layout
) -> tuple[Complex[Array, "sensors sensors bins"], _Span]:
    """Sums of outer products, and each span's onsets. A span at a time stays in a CPU's cache."""
    (sensors, samples), hop = signals.shape, layout.frame // 2
    frames = -(-samples // hop) + 1
    length = max(2, -(-frames // SPANS))
    starts = jnp.arange(0, frames, length, dtype=jnp.int32) * hop
    size, kept, stride = (length + 1) * hop, slice(layout.first, layout.stop), onset_stride(layout)
    window = np.hanning(layout.frame + 1)[None, :-1].astype(signals.real.dtype)
    # The frames reach past both ends, so that all but the faded samples count alike.
    padded = jnp.pad(signals, ((0, 0), (hop, len(starts) * length * hop - samples)))

    def rise(before: Array, now: Array) -> tuple[Array, Array]:
        return jnp.maximum(DECAY * before, now), now / (before + ROUNDING / layout.frame)

    def read(state: list[Array], start: Array) -> tuple[list[Array], _Span]:
        piece = lax.dynamic_slice_in_dim(padded, start, size, 1, allow_negative_indices=False)
        halves = piece.reshape(sensors, -1, hop)
        frames = jnp.concatenate([halves[:, :-1], halves[:, 1:]], 2)
        whole = corrected(transform(frames, jnp.asarray(window)), corrections)
        energies = abs2(whole).sum(0)
        cells = whole[..., kept].reshape(sensors, length, -1)
        levels = energies[..., kept].reshape(length, -1)
        before, rises = lax.scan(rise, state[1], levels[:, ::stride])
        chosen = lax.argmax(rises, 0, jnp.int32)[None, None, :]
        onset = jnp.take_along_axis(cells[..., ::stride], chosen, 1, mode="clip")[:, 0]
        advance = (cells[:, 1:] * cells[:, :-1].conj()).sum((0, 1)) * length / (length - 1)
        first = start + (chosen[0, 0] - 1) * hop
        span = _Span(onset, rises.max(0), first, energies.sum(0), (levels**2).sum(0), advance)
        return [state[0] + outer_sums(cells), before], span

    bins = (layout.stop - layout.first) * (2 if jnp.iscomplexobj(signals) else 1)
    sums = jnp.zeros_like(signals.real, shape=(sensors, sensors, bins))
    level = jnp.zeros_like(sums, shape=bins // stride)
    last, spans = lax.scan(read, [sums, level], starts)
    return hermitian(last[0]), spans


def _above_leakage(powers: Float[Array, "sides bins"], frames: Array, fade: Array) -> Array:
    """What leaks from a strong neighbour has that neighbour's phases, and so a false direction."""
    index = jnp.arange(powers.shape[1], dtype=powers.dtype)
    away = abs(index[:, None] - index[None, :]) - 0.5
    window = 1 / (jnp.pi * away * (away**2 - 1)) ** 2
    ends = 1 / (jnp.pi * away * (1 + (2 * away / fade) ** 2)) ** 2 / frames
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


def _coherent_stretch(covariances: Array, used: Array, looks: Array, sides: int) -> Array:
    """The stretch of bins outside which the sensors share nothing; all, if that is not clear."""
    sensors = len(covariances)
    pairs = sensors * (sensors - 1)
    levels = jnp.maximum(diagonal(covariances), 1e-18)
    coherence = (abs2(covariances) / (levels[:, None] * levels[None, :])).sum((0, 1)) - sensors
    scores = jnp.where(used, (looks * coherence - pairs) / math.sqrt(2 * pairs), 0)
    # Page's test, between standard scores of mean 0 and of mean 1.
    totals = jnp.pad(jnp.cumsum(scores.reshape(sides, -1).max(0) - 0.5 * sides), (1, 0))
    index = jnp.arange(len(totals), dtype=jnp.int32)
    stop = jnp.argmax(totals - lax.cummin(totals))
    start = jnp.argmin(jnp.where(index <= stop, totals, jnp.inf))
    inside, gained = (stop - start).astype(totals.dtype), totals[stop] - totals[start]
    outside = len(totals) - 1 - inside
    contrast = gained * outside - (totals[-1] - gained) * inside
    clear = contrast > CONTRAST * jnp.sqrt(inside * outside * (inside + outside) * BIN_REDUNDANCY)
    return jnp.where(clear, jnp.stack([start, stop - 1]), jnp.stack([index[0], index[-2]]))


def _onsets(spans: _Span, layout: Layout, frames: Array) -> tuple[Onsets, Array]:
    """Also the usual energy of a cell at each bin, which is their unit."""
    powers = spans.powers[..., layout.first : layout.stop].reshape(len(spans.rise), -1)
    powers = powers[:, :: onset_stride(layout)]
    # The clip may begin amid a sound, so its first onset is compared with the usual level.
    filled = (powers > 0).sum(0).astype(powers.dtype) + 1e-6
    logarithms = jnp.log(jnp.where(powers > 0, powers + ROUNDING**2, 1))
    usual = jnp.exp(logarithms.sum(0) / filled) * filled / frames
    first = jnp.minimum(spans.rise[0], abs2(spans.onset[0]).sum(0) / usual)
    more = (0, SPANS - len(powers))
    values = spans.onset.swapaxes(0, 1) * lax.rsqrt(usual)[None, None, :]
    rises = jnp.pad(spans.rise.at[0].set(first), (more, (0, 0)))
    times = ((np.arange(SPANS) + 0.5) / len(powers) - 0.5).astype(rises.dtype)
    return Onsets(jnp.pad(values, ((0, 0), more, (0, 0))), rises, jnp.asarray(times)), usual


def _loud_stretch(onsets: Onsets, used: Array, layout: Layout) -> Int[Array, " 2"]:
    """The runs of bins in which one span's onsets are louder than the others', however short the
    sound; or a reversed pair."""
    stride, width = onset_stride(layout), layout.stop - layout.first
    heard = ((onsets.rises > 0) & used[None, ::stride])[None]
    levels = jnp.where(heard, jnp.log(abs2(onsets.values) + 1e-20), 0)
    full = heard & jnp.pad(heard[:, 1:], ((0, 0), (0, 1), (0, 0)))  # the last span is not
    levels -= (levels * full).sum(1, keepdims=True) / jnp.maximum(full.sum(1, keepdims=True), 1)
    # Clipped, so that a gust or a knock at one sensor is not enough. The variance is then near 1.
    scores = jnp.where(heard, jnp.clip(levels, -2, 2), 0).sum(0)
    runs = sum(scores[:, n : scores.shape[1] + n + 1 - RUN] for n in range(RUN))
    variance = RUN * len(levels) * (BIN_REDUNDANCY if stride == 1 else 1)
    loud = jnp.max(runs, 0) > CONTRAST * math.sqrt(variance)
    bins = np.arange(len(loud), dtype=np.int32) * stride % width
    last = jnp.where(loud, bins + (RUN - 1) * stride, 0).max()
    return jnp.stack([jnp.where(loud, bins, width).min(), last])


def _diffuse(sky: Sky, bins: Array, covariances: Array, used: Array) -> Array:
    """If the speed is not known, it is the one that suits the covariances best."""
    gaps = sky.gaps
    turned = sky.atoms(-sky.ahead[None])[0] if sky.ahead is not None else None

    def coherence(slowness: Array | float) -> Array:
        real = jnp.sinc(2 * slowness * gaps[:, :, None] * (bins / sky.highest)[None, None, :])
        return real + 0j if turned is None else real * turned[:, None] * turned.conj()[None, :]

    if not isinstance(sky.steering, Slowness):
        return coherence(1.0)

    def likeness(slowness: Array) -> Array:
        model = coherence(slowness) - identity(covariances)
        shared = jnp.maximum(inner(model, covariances), 0)
        return jnp.where(used, shared**2 / (inner(model, model) + 1e-6), 0).sum()

    # Any faster, and it could not be told from a wave that comes from straight below.
    top = jnp.where(used, bins, 1).max() / sky.highest
    tried = DIFFUSE_WAVELENGTHS.astype(top.dtype) / (gaps.max() * top)
    return coherence(tried[jnp.argmax(lax.map(likeness, tried))])


def analyse(
    signals: Inexact[Array, "sensors samples"],
    heard: Int[Array, ""],
    hum: Float[Array, ""],
    sky: Sky,
    band: Int[Array, " 2"],
    automatic: Bool[Array, ""],
    corrections: Complex[Array, " sensors"],
) -> Spectra:
    """Of the first `heard` samples. Each channel is multiplied by its correction."""
    layout, mean, largest = sky.layout, signals.mean(1, keepdims=True), abs(corrections).max()
    peak = jnp.where(jnp.isfinite(mean).all(), abs(signals).max(), jnp.inf)
    scale, corrections = jnp.where(peak > 0, 1 / peak, 0), corrections / largest
    signals, fade = faded(jnp.where(scale > 0, (signals - mean) * scale, 0), heard, layout.frame)
    sums, spans = _read_spans(signals, corrections, layout)
    hops, kept = 2 * heard.astype(peak.dtype) / layout.frame, slice(layout.first, layout.stop)
    powers = spans.powers.sum(0) / (len(signals) * hops)
    sides, levels = len(powers), powers[:, kept].ravel()
    covariances = sums * (1 / jnp.maximum(hops * levels, 1e-30))[None, None, :]

    bins = jnp.tile(jnp.arange(layout.first, layout.stop, dtype=jnp.int32), sides)
    used = _above_leakage(powers, hops, fade)[:, kept].ravel()
    used &= (bins >= band[0]) & (bins <= band[1])
    offsets, skirts = _tones(spans.advance.sum(0) / (len(signals) * hops), levels, bins)
    used &= ~skirts
    looks = hops / FRAME_REDUNDANCY + 0.5  # the two frames at the ends are half empty
    loud_looks = (len(signals) * hops * levels) ** 2 / (spans.squares.sum(0) + 1e-37)
    loud_looks = jnp.clip(loud_looks * (1 + 1 / len(signals)), 1, looks)
    onsets, usual = _onsets(spans, layout, hops)
    steady = _coherent_stretch(covariances, used, loud_looks, sides)
    loud = _loud_stretch(onsets, used, layout)
    stretch = layout.first + jnp.stack([jnp.minimum(steady, loud)[0], jnp.maximum(steady, loud)[1]])
    band = jnp.where(automatic, jnp.clip(stretch, band[0], band[1]), band)
    used &= (bins >= band[0]) & (bins <= band[1])
    pings = Pings.none(onsets.values)
    if sky.ahead is None:  # else a wave takes too long to cross the array for a short window
        values = jnp.where(used[None, None, :: onset_stride(layout)], onsets.values, 0)
        starts = jnp.pad(spans.start, ((0, SPANS - len(spans.start)), (0, 0)))
        pings = find_pings(signals, corrections, sky, values, starts, usual)
    # The energy of the slopes of the window and of the fades, over that of the window.
    smear = 4 * math.pi**2 / 3 * (1 + fade / 2 / hops)
    frequencies = bins.astype(offsets.dtype) + offsets
    covariances = jnp.where(used[None, None, :], covariances, identity(covariances))
    return Spectra(
        onsets,
        pings,
        covariances,
        _diffuse(sky, frequencies, covariances, used),
        levels,
        frequencies,
        used,
        band.astype(jnp.int32),
        jnp.where(peak < jnp.inf, peak * largest, jnp.nan),
        looks,
        loud_looks,
        smear,
        hum,
    )
