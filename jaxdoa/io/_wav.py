"""Narrow-band snapshots from a multi-channel WAV file."""

import math
import struct
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Real

from jaxdoa.io._axes import check_channels
from jaxdoa.io._contents import Contents, in_memory
from jaxdoa.io._refusal import DAMAGED, Refusal, check_bytes_present, check_sample_count, plain
from jaxdoa.io._samples import working_dtype

_DEFAULT_CYCLES = 32
# With fewer, the mirror image at -frequency falls inside the window's main lobe.
_LEAST_CYCLES = 2
_BLOCK_SAMPLES = 2**20


def open_wav(
    path: Path, sensors: int | None, frequency: float | None, segment_length: int | None
) -> Contents:
    from scipy.io import wavfile

    channels = _check_header(path)
    check_channels(channels, sensors)
    if frequency is None:
        raise Refusal(
            "a WAV file holds real wide-band signals; give frequency (--frequency) in Hz "
            "to take narrow-band snapshots there"
        )
    try:
        with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
            rate, samples = wavfile.read(path)
    except ValueError as error:
        raise Refusal(f"{plain(error, 80).rstrip('.')}; save it as PCM or float WAV") from None
    if not 0 < frequency < rate / 2:
        raise Refusal(
            f"{frequency:g} Hz is not between 0 and half the sample rate, {rate / 2:g} Hz; "
            "check frequency (--frequency)"
        )
    if samples.dtype.kind == "f" and not (finite := np.isfinite(samples)).all():
        sample, channel = np.unravel_index(finite.argmin(), finite.shape)
        raise Refusal(
            f"channel {channel}, sample {sample} (from 0) is {samples[sample, channel]}; "
            "remove or replace it"
        )
    length = _choose_length(segment_length, frequency / rate, len(samples), channels)
    snapshots = _short_time_coefficients(samples, frequency / rate, length)
    note = f"Snapshots are the STFT at {frequency:g} Hz of Hann segments of {length} samples."
    return Contents(f"WAV at {rate} Hz", [in_memory(snapshots)], (note,), True, float(frequency))


def _check_header(path: Path) -> int:
    """Return the channel count. SciPy would allocate whatever size a chunk claims."""
    file_size = path.stat().st_size
    channels = frame_bytes = 0
    long_size = None
    with path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        while len(header := file.read(8)) == 8:
            chunk, size = struct.unpack(order + "4sI", header)
            start = file.tell()
            if chunk == b"ds64":
                _, long_size = struct.unpack("<QQ", file.read(16))
            elif chunk == b"fmt ":
                _, channels, _, _, frame_bytes = struct.unpack(order + "HHIIH", file.read(14))
            elif chunk == b"data" and frame_bytes:
                size = size if long_size is None else long_size
                check_sample_count((size // frame_bytes, channels))
                check_bytes_present(size, file_size - start)
                return channels
            file.seek(start + size + size % 2)
    raise Refusal(f"the WAV format or data chunk is missing: {DAMAGED}")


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
    samples: Real[np.ndarray, "time channels"], cycles_per_sample: float, length: int
) -> Complex[np.ndarray, "snapshots channels"]:
    """One STFT row at any frequency, scaled so that Re(y exp(2j pi f t)) gives y."""
    from scipy.signal import get_window

    full_scale = 1 if samples.dtype.kind == "f" else 2 ** (8 * samples.dtype.itemsize - 1)
    silence = full_scale if samples.dtype.kind == "u" else 0
    window = get_window("hann", length)
    kernel = window * np.exp(-2j * np.pi * cycles_per_sample * np.arange(length))
    kernel *= 2 / (window.sum() * full_scale)

    count, channels = len(samples) // length, samples.shape[1]
    segments = samples[: count * length].reshape(count, length, channels)
    snapshots = np.empty((count, channels), np.complex128)
    step = max(1, _BLOCK_SAMPLES // (length * channels))
    for first in range(0, count, step):
        block = segments[first : first + step].astype(np.float64) - silence
        snapshots[first : first + step] = kernel.real @ block + 1j * (kernel.imag @ block)
    snapshots *= np.exp(-2j * np.pi * cycles_per_sample * length * np.arange(count))[:, None]
    return snapshots.astype(np.result_type(working_dtype(samples.dtype), np.complex64))
