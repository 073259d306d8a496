"""Narrow-band snapshots from a real time series, or from one band of I/Q samples."""

import math

import numpy as np
from jaxtyping import Complex

from jaxdoa.io._options import Options
from jaxdoa.io._refusal import Refusal
from jaxdoa.io._samples import as_inexact
from jaxdoa.io.shaping._series import Series
from jaxdoa.io.shaping._snapshots import Snapshots
from jaxdoa.io.shaping._survey import Survey

_DEFAULT_CYCLES = 32
# With fewer, the mirror image at -frequency falls inside the window's main lobe.
_LEAST_CYCLES = 2
_BLOCK_SAMPLES = 2**20


def narrow_band(sound: Series, options: Options) -> Snapshots:
    """The snapshots at the options' frequency."""
    frequency, segment_length = options.frequency, options.segment_length
    if frequency is None:
        raise Refusal(
            "the file holds real wide-band signals; give frequency (--frequency) in Hz "
            "to take narrow-band snapshots there"
        )
    if options.band is not None:
        raise Refusal("give frequency (--frequency) or band (--band) for real signals, not both")
    if not 0 < frequency < sound.rate / 2:
        raise Refusal(
            f"{frequency:g} Hz is not between 0 and half the sample rate, {sound.rate / 2:g} Hz; "
            "check frequency (--frequency)"
        )
    length = _choose_length(segment_length, frequency / sound.rate, sound.length, sound.channels)
    snapshots, survey = _short_time_coefficients(sound, frequency / sound.rate, length)

    def explain(channel: int, snapshot: int) -> str:
        samples = sound.read(snapshot * length, length)[:, channel]
        at = int(np.isfinite(samples).argmin())
        place = f"channel {channel}, sample {snapshot * length + at} (from 0)"
        return f"{place} is {samples[at]}; remove or replace it"

    note = f"Snapshots are the STFT at {frequency:g} Hz of Hann segments of {length} samples."
    cautions = survey.cautions(frequency, sound.rate)
    return Snapshots(as_inexact(snapshots.T), [note], explain, float(frequency), cautions)


def _choose_length(asked: int | None, cycles_per_sample: float, total: int, channels: int) -> int:
    # Near half the sample rate, the mirror image is as close as it is near zero.
    clearance = min(cycles_per_sample, 0.5 - cycles_per_sample)
    if total * clearance < _LEAST_CYCLES:
        raise Refusal(
            f"{total:,} samples are too few to tell that frequency from its mirror image; "
            "record for longer, or check frequency (--frequency)"
        )
    if asked is None:
        # A wave takes up to channels / 2 cycles to cross the array; a segment should be longer.
        crossing = 2 * channels / cycles_per_sample
        return min(total, math.ceil(max(_DEFAULT_CYCLES / clearance, crossing)))
    shortest = math.ceil(_LEAST_CYCLES / clearance)
    if not shortest <= asked <= total:
        raise Refusal(
            f"segments of {asked} samples do not suit this recording and frequency; "
            f"set segment_length (--segment-length) between {shortest} and {total}"
        )
    return asked


def _short_time_coefficients(
    sound: Series, cycles_per_sample: float, length: int
) -> tuple[Complex[np.ndarray, "snapshots channels"], Survey]:
    """One STFT row at any frequency, scaled so that Re(y exp(2j pi f t)) gives y."""
    from scipy.signal import get_window

    window = get_window("hann", length)
    kernel = window * np.exp(-2j * np.pi * cycles_per_sample * np.arange(length))
    kernel *= 2 / window.sum()

    rows, survey = [], Survey(window, sound.channels)
    for block in sound.blocks(length * max(1, _BLOCK_SAMPLES // (length * sound.channels))):
        survey.add(block)
        segments = block[: len(block) // length * length].reshape(-1, length, sound.channels)
        rows.append(kernel.real @ segments + 1j * (kernel.imag @ segments))
    snapshots = np.concatenate(rows)
    starts = np.arange(len(snapshots))
    snapshots *= np.exp(-2j * np.pi * cycles_per_sample * length * starts)[:, None]
    return snapshots.astype(np.complex64 if sound.fits_single else np.complex128), survey


def band_snapshots(
    data: Complex[np.ndarray, "*frames sensors samples"], band: tuple[float, float], rate: float
) -> Complex[np.ndarray, "*frames sensors snapshots"]:
    """The band between two offsets from the centre frequency, sampled at its own width.

    White noise stays white and independent between snapshots, and a source keeps its power.
    """
    low, high = band
    if not -rate / 2 <= low < high <= rate / 2:
        raise Refusal(
            f"the band is {low:g} to {high:g} Hz; give rising offsets from the centre frequency, "
            f"within half the sample rate ({rate / 2:g} Hz) on either side"
        )
    offsets = np.fft.fftfreq(data.shape[-1], 1 / rate)
    inside = np.flatnonzero((offsets >= low) & (offsets <= high))
    if not len(inside):
        raise Refusal(
            f"{data.shape[-1]:,} samples are too short for a band of {high - low:g} Hz; "
            "widen band (--band), or record for longer"
        )
    spectrum = np.fft.fft(data, norm="forward")[..., inside[np.argsort(offsets[inside])]]
    return np.fft.ifft(spectrum, norm="forward").astype(data.dtype)
