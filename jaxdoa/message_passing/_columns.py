"""A noise precision for each column of the split, so that the messages see white noise.

Gain errors, offsets, bursts and oversampling each make some columns louder than others, but leave
each one's periodogram about flat.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdoa.message_passing._lean import Graph
from jaxdoa.numerics._algebra import abs2, matmul
from jaxdoa.refine._moves import PATIENCE
from jaxdoa.refine._split import Split


def in_own_noise(spectrum: Complex[Array, "rows *bins"], split: Split) -> tuple[Array, Array]:
    """Each column over its periodogram's floor, all of unit mean power; and the noise
    that is then in one bin of all the columns."""
    power, columns = abs2(spectrum).reshape(len(spectrum), -1), len(spectrum)
    # A mean of fourth roots is as deaf to a few peaks as a median, and needs no sorting.
    floors = (jnp.where(power > 0, jnp.sqrt(jnp.sqrt(power)), 0).mean(1) / math.gamma(1.25)) ** 4
    # Echoes can fill all the bins of a short array. Each must still stand out of all the columns'
    # noise, by about twice the height of its highest peak.
    most = split.values / (2 * PATIENCE * (10 + 2 * columns))
    floors = jnp.where((split.weak < 1) & (split.looks > 0), jnp.minimum(floors, most), floors)
    # What lies far under the strongest column is less than the taps leave of that one.
    floors = jnp.maximum(floors, 1e-10 * split.values[0])
    mean = (split.values / floors).sum() / power.size
    scales = lax.rsqrt(floors * mean).reshape(-1, *[1] * (spectrum.ndim - 1))
    return spectrum * scales, columns / mean


def colour_at(graph: Graph, split: Split) -> Float[Array, " blocks"]:
    """The weak columns' level under each block's taps over their level everywhere, at least 1.
    Both are geometric means, which a source barely moves."""
    weak = jnp.tile(split.weak == 1, 2).astype(graph.spectrum.dtype)
    logs = jnp.log(matmul(graph.spectrum**2, weak) + 1e-12)
    return jnp.exp(jnp.maximum(logs[graph.tap_bins].mean(1) - logs.mean(), 0))
