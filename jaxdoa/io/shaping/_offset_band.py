"""Narrow-band snapshots from one band of complex I/Q samples."""

import numpy as np
from jaxtyping import Complex

from jaxdoa.io._refusal import Refusal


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
