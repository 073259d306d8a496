"""From a clip to the spectra of its frames.

A complex signal has its negative frequencies, conjugated, after its positive ones: a wave looks the
same in both.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxdoa.numerics._algebra import abs2

FADE = 16  # a clip's ends fade over a frame divided by this
GLANCES = 8  # stretches of that length, with which the outermost one is compared
CLICK = 3  # times their mean energy; noise reaches it in under 1% of clips, even at two sensors


def faded(
    signals: Inexact[Array, "sensors samples"], heard: Int[Array, ""], frame: int
) -> tuple[Array, Float[Array, ""]]:
    """The first `heard` samples, and how many of the steeper fade would fill a frame.

    An end that is cut off sharply leaks. One that holds a click is left so all the same.
    """
    length, index = frame // FADE, jnp.arange(signals.shape[1], dtype=jnp.int32)
    size = GLANCES * length + 1
    ends = signals[:, :size], lax.dynamic_slice_in_dim(signals, heard - size, size, 1)[:, ::-1]
    # Of the differences, or a rumble would hide the click.
    levels = abs2(jnp.diff(jnp.stack(ends), axis=2)).reshape(2, -1, GLANCES, length).sum((1, 3))
    clicks = (levels[:, 0] > CLICK * levels[:, 1:].mean(1)) & (length >= FADE)
    lengths = jnp.where(clicks, 2, length).astype(levels.dtype)
    inward = jnp.stack([index + 1, heard - index]).astype(levels.dtype)
    ramp = jnp.clip((inward / lengths[:, None]).min(0), 0, 1)
    return signals * (ramp**2 * (3 - 2 * ramp))[None, :], frame / lengths.min()


def cell_scale(frames: Inexact[Array, "*n frame"]) -> float:
    """With it, and a Hann window, the powers of a frame's bins add up to the signal's."""
    return math.sqrt((8 if jnp.iscomplexobj(frames) else 16) / 3) / frames.shape[-1]


def transform(
    frames: Inexact[Array, "sensors frames frame"], windows: Float[Array, "#frames frame"]
) -> Complex[Array, "sensors frames sides half_frame"]:
    frames *= (cell_scale(frames) * windows)[None]
    if not jnp.iscomplexobj(frames):
        return jnp.fft.rfft(frames)[:, :, None, :-1]
    return jnp.fft.fft(jnp.stack([frames, frames.conj()], 2))[..., : frames.shape[2] // 2]


def corrected(
    spectra: Complex[Array, "sensors *frames sides bins"], corrections: Complex[Array, " sensors"]
) -> Array:
    both = jnp.stack([corrections, corrections.conj()][: spectra.shape[-2]], 1)
    return spectra * jnp.expand_dims(both, (*range(1, spectra.ndim - 2), -1))
