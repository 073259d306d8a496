"""The first arrival of a ping whose echoes follow within a frame.

Echoes turn a cell's direction. In a broad sound that averages out over the frequencies, and in a
narrow one it does not. So a ping's cells are taken from a short window on its leading edge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxdoa.arrays._kernel import phasor
from jaxdoa.numerics._algebra import abs2, energy, largest, matmul
from jaxdoa.numerics._control import only_if
from jaxdoa.wideband._frames import cell_scale, corrected, transform
from jaxdoa.wideband._sky import Sky, onset_stride

BLOCKS = 32  # in a frame: the steps in which an edge is located
# The stretch that is looked at, in blocks. The ping sets in within its second frame.
STRETCH = 6 * BLOCKS
MOST_PINGS = 6  # the loudest, in a clip
SHORTEST = 4  # blocks in half a window; a shorter one would let in too much noise
CROSSINGS = 6  # of the array in half a window, so that one wave is coherent to 1%
SUDDEN = 10  # times the level before, which noise passes once in 700 windows
ECHOED = 0.03  # of a ping's level, that must then come from elsewhere; less turns a cell little
SKIRTS = 3  # main lobes of the short window, to each side of a ping, that belong to it
NARROW = 0.8  # of a ping's energy lies within half of that; speech and clicks are broader


class Pings(NamedTuple):
    edges: Complex[Array, "sensors spans thinned_bins"]  # in the unit of the onsets
    rises: Float[Array, "spans thinned_bins"]  # 0 where there is no edge
    mixed: Bool[Array, "spans thinned_bins"]  # the onsets that hold a ping or its echoes
    echoed: Bool[Array, ""]

    @property
    def heard(self) -> Bool[Array, ""]:
        return self.rises.max() > 0

    @classmethod
    def none(cls, onsets: Complex[Array, "sensors spans thinned_bins"]) -> "Pings":
        zeros = jnp.zeros_like(onsets)
        return cls(zeros, zeros[0].real, zeros[0].real > 0, zeros[0, 0, 0].real > 0)


def _bell(offsets: Array, half: Array) -> Array:
    return jnp.cos(jnp.pi / 2 * jnp.clip(offsets / half, -1, 1)) ** 2


def _edge(cells: Complex[Array, "sensors blocks"], half: Array, start: Array) -> tuple[Array, ...]:
    """The block on the leading edge, the level before it, and whether it is sudden; and echoed.

    `start` is the block in which the clip begins.
    """
    index, levels = jnp.arange(STRETCH, dtype=half.dtype), energy(cells, 0)
    start = jnp.maximum(start, 0)

    def mean(values: Array, low: Array | float, high: Array | float) -> Array:
        inside = (index >= jnp.maximum(low, start + half)) & (index < high)
        return jnp.where(inside, values, 0).sum() / jnp.maximum(inside.sum(), 1)

    within = jnp.where(abs(index - 1.5 * BLOCKS) < BLOCKS / 2 + half, levels, 0)
    # Echoes can add up to many times the direct wave, so it is sought far under the top.
    least = jnp.maximum(within.max() / SUDDEN**2, SUDDEN * mean(levels, 0, BLOCKS - half))
    first = index[jnp.argmax(within > least)]
    direct = jnp.where((index >= first) & (index <= first + 1.5 * half), levels, 0)
    at, before = jnp.argmax(2 * direct > direct.max()), (first - half - BLOCKS, first - half)
    quiet = mean(levels, *before)
    sudden = (direct.max() > 2 * SUDDEN * quiet) & (first > start + 3 * half)
    aside = levels - abs2((cells[:, at, None].conj() * cells).sum(0)) / (levels[at] + 1e-30)
    late = jnp.where(index > first, aside, 0).max()
    return (
        at.astype(jnp.int32),
        quiet,
        sudden,
        late > jnp.maximum(ECHOED * within.max(), SUDDEN * mean(aside, *before)),
    )


def _first_arrivals(
    signals: Array, starts: Array, bins: Float[Array, " pings"], half: Array, frame: int
) -> tuple[Array, ...]:
    """Of sounds at these `bins` that set in within the frames at `starts`: the edge's cells, with
    the noise of a whole frame; the energy of that noise; whether it is sudden; and echoed."""
    size, real = frame // BLOCKS, bins.dtype
    index, clock = np.arange(STRETCH, dtype=real), np.arange(STRETCH * size, dtype=real)
    sliding = _bell(index[:, None] - index[None, :], half)
    padded = jnp.pad(signals, ((0, 0), (2 * frame, STRETCH * size)))

    def one(start: Array, pitch: Array) -> tuple[Array, ...]:
        stretch = lax.dynamic_slice_in_dim(padded, start + frame, len(clock), 1)
        blocks = (stretch * phasor(-pitch * clock)[None, :]).reshape(-1, STRETCH, size).sum(2)
        cells = lax.complex(matmul(blocks.real, sliding), matmul(blocks.imag, sliding))
        at, *rest = _edge(cells, half, (frame - start).astype(real) / size)
        return lax.dynamic_slice_in_dim(stretch, at * size + (size - frame) // 2, frame, 1), *rest

    frames, quiet, *rest = jax.vmap(one, out_axes=(1, 0, 0, 0))(starts, bins / frame)
    shorter = BLOCKS / 2 / half
    window = _bell(clock[:frame] - frame / 2, half * size) * jnp.sqrt(shorter)
    return transform(frames, window[None]), quiet * (cell_scale(frames) ** 2 * shorter), *rest


def find_pings(
    signals: Inexact[Array, "sensors samples"],
    corrections: Complex[Array, " sensors"],
    sky: Sky,
    onsets: Complex[Array, "sensors spans thinned_bins"],
    starts: Int[Array, "spans thinned_bins"],
    unit: Float[Array, " thinned_bins"],
) -> Pings:
    """Among each span's loudest onsets. `starts` are those of their frames."""
    layout, stride, levels = sky.layout, onset_stride(sky.layout), energy(onsets, 0)
    sides = np.arange(len(unit)) * stride // (layout.stop - layout.first)
    bins = sky.bins[::stride] * (1 - 2 * sides).astype(unit.dtype)
    half = jnp.clip(CROSSINGS * BLOCKS * sky.gaps.max() / sky.highest, SHORTEST, BLOCKS / 2)
    loudest, loud = jnp.argmax(levels, 1), jnp.where(levels > SUDDEN, levels, 0)
    lobes = abs(bins[None, :] - bins[loudest, None]) * (half / BLOCKS)
    narrow = jnp.where(lobes < SKIRTS / 2, loud, 0).sum(1) > NARROW * loud.sum(1)
    narrow &= (abs(bins[loudest]) * (half / BLOCKS) > SKIRTS) & (levels.max(1) > SUDDEN)

    def at_the_edges() -> Pings:
        spans = largest(jnp.where(narrow, levels.max(1), 0), MOST_PINGS)
        at = loudest[spans]
        edges, quiet, sudden, echoed = _first_arrivals(
            signals, starts[spans, at], bins[at], half, layout.frame
        )
        edges = corrected(edges, corrections)[..., layout.first : layout.stop : stride]
        edges = edges.reshape(len(signals), MOST_PINGS, -1) * lax.rsqrt(unit)[None, None, :]
        # In a short clip, the ping's own echoes raise the unit.
        quiet = quiet[:, None] * abs2(corrections).mean() / unit[None, :] + 1e-6
        sudden &= narrow[spans]
        near, rises = sudden[:, None] & (lobes[spans] < SKIRTS), energy(edges, 0) / quiet
        # What a steady neighbour leaks into the short window did not set in.
        own = near & (rises > SUDDEN) & (levels[spans] > jnp.where(lobes[spans] < 1, 0, 2))
        floors = jnp.full_like(levels, jnp.inf).at[spans].set(jnp.where(near, quiet, jnp.inf))
        return Pings(
            none.edges.at[:, spans].set(edges),
            none.rises.at[spans].set(jnp.where(own, rises, 0)),
            levels > SUDDEN / 2 * lax.cummin(floors),
            (echoed & own.any(1)).any(),
        )

    none = Pings.none(onsets)
    return only_if(narrow.any(), at_the_edges, none)
