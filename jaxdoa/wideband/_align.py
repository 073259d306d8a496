"""Shift the channels so that the clearest wave reaches them all at once.

A frame must hold the same stretch of a wave at every sensor. After this it does, even if the wave
takes half of the clip to cross the array.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxdoa.numerics._algebra import abs2
from jaxdoa.numerics._stacks import hermitian, outer_sums
from jaxdoa.numerics._tails import LEVEL
from jaxdoa.wideband._frames import corrected
from jaxdoa.wideband._scan import zoomed_peaks
from jaxdoa.wideband._sky import Sky

TAPER = 0.05  # of the clip at each end, lest a steep spectrum leak


class Aligned(NamedTuple):
    signals: Inexact[Array, "sensors samples"]
    length: Int[Array, ""]  # of the stretch at their start that all sensors heard
    ahead: Float[Array, " sensors"]  # samples by which each was ahead of the mean
    slowness: Float[Array, " parameters"]


def _coherences(signals: Array, sky: Sky, band: Array, corrections: Array) -> tuple[Array, float]:
    """Of the whole clip at the sky's bins, and by how much neighbouring bins are redundant."""
    (sensors, samples), layout = signals.shape, sky.layout
    pooled = 2 ** max(math.ceil(math.log2(samples / layout.frame + 1 / 3)), 0)
    ramp = np.minimum((np.arange(samples) + 0.5) / (TAPER * samples), 1)
    taper = np.sin(np.pi / 2 * ramp * ramp[::-1]).astype(signals.real.dtype) ** 2
    signals -= signals.mean(1, keepdims=True)
    signals *= taper[None, :] / (abs(signals).max(1, keepdims=True) + 1e-37)
    size = pooled * layout.frame
    if jnp.iscomplexobj(signals):
        spectra = jnp.fft.fft(jnp.stack([signals, signals.conj()], 1), size)
    else:
        spectra = jnp.fft.rfft(signals, size)[:, None]
    spectra = jnp.pad(corrected(spectra, corrections), ((0, 0), (0, 0), (pooled // 2, 0)))
    cells = spectra[..., pooled * layout.first : pooled * layout.stop].reshape(sensors, -1, pooled)
    inside = ((sky.bins >= band[0]) & (sky.bins <= band[1]))[None, :]
    cells *= jnp.where(inside, lax.rsqrt(abs2(cells).sum(2) + 1e-20), 0)[:, :, None]
    cells = cells.swapaxes(1, 2)
    return hermitian(outer_sums(cells)), max(layout.frame / samples, 1)


def align(
    signals: Inexact[Array, "sensors samples"],
    sky: Sky,
    band: Int[Array, " 2"],
    corrections: Complex[Array, " sensors"],
) -> Aligned:
    """If no wave stands out of the noise, nothing is shifted."""
    coherences, redundancy = _coherences(signals, sky, band, corrections)
    places, scores = zoomed_peaks(sky, coherences)
    clear = scores.max() > math.sqrt(2 * redundancy * (sky.log_places - LEVEL))
    slowness = jnp.where(clear, places[lax.argmax(scores, 0, jnp.int32)], 0)
    ahead = jnp.round(sky.leads(slowness[None])[0] * sky.layout.frame)
    late, samples = (ahead.max() - ahead).astype(jnp.int32), signals.shape[1]
    shifted = jax.vmap(lambda row, start: lax.dynamic_slice_in_dim(row, start, samples))(
        jnp.tile(signals, (1, 2)), late
    )
    return Aligned(shifted, samples - late.max(), ahead - ahead.mean(), slowness)
