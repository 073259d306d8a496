"""Where the sum over bins of a^H X a is highest.

Each pair of sensors is transformed to lags once, so a place costs the same for any band.
"""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdoa.arrays._scatter import OVERSAMPLING
from jaxdoa.arrays._slowness import Slowness
from jaxdoa.arrays._steering import highest_peaks
from jaxdoa.numerics._algebra import abs2
from jaxdoa.wideband._layout import ZOOM, Zoom
from jaxdoa.wideband._sky import Places, Sky

LAGS_A_PERIOD = 8  # of the highest frequency; a line between two then loses under 8% of it
CLOSER = np.arange(-ZOOM, ZOOM + 0.1, 0.5)  # grid steps, around the peak of the level before
AT_ONCE = 2**16  # pairs times places, which stay in a CPU's cache
IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
Matrices = Complex[Array, "sensors sensors bins"]


def _pairs(sky: Sky, matrices: Matrices) -> Complex[Array, "pairs all_bins"]:
    """The upper triangle from bin 0 on, with both sides of a complex signal summed."""
    first, second = np.triu_indices(len(matrices), 1)
    start, stop = sky.layout.first // sky.stride, sky.layout.stop // sky.stride
    cross = matrices[second, first].reshape(len(first), -1, stop - start).sum(1)
    return jnp.pad(cross, ((0, 0), (start, 0)))


def _steered(sky: Sky, cross: Array, leads: Float[Array, "sensors points"]) -> Array:
    size = LAGS_A_PERIOD * 2 ** math.ceil(math.log2(cross.shape[1]))
    pairs, points = len(cross), leads.shape[1]
    block = max(n for n in range(1, pairs + 1) if pairs % n == 0 and (n - 1) * points <= AT_ONCE)
    starts = size * np.arange(block, dtype=np.int32)[:, None]

    def add(total: Array, some: tuple[Array, ...]) -> tuple[Array, None]:
        spectra, one, other = some
        values = jnp.fft.irfft(spectra, size).ravel().at
        lag = (leads[one] - leads[other]) * (size * sky.stride)
        whole = jnp.floor(lag)
        low, high = (
            values[starts + ((whole.astype(jnp.int32) + n) & (size - 1))].get(**IN_BOUNDS)
            for n in (0, 1)
        )
        heights = jnp.where(2 * abs(lag) < size, low + (lag - whole) * (high - low), 0)
        return total + heights.sum(0), None

    ends = np.array(np.triu_indices(len(leads), 1), np.int32).reshape(2, -1, block)
    blocks = cross.reshape(-1, block, cross.shape[1]), *ends
    return size / 2 * lax.scan(add, jnp.zeros_like(cross.real, shape=points), blocks)[0]


def zoomed_peaks(sky: Sky, matrices: Matrices) -> tuple[Places, Float[Array, " levels"]]:
    """The highest peak at each level of a scan over slowness, and its standard score.

    One grid that reached the slowest waves at the highest frequency would be vast. So the first
    level has the lowest frequencies only, and each later one also looks closely at the last's peak.
    """
    steering, plan, cross = sky.steering, sky.layout.plan, _pairs(sky, matrices)
    assert isinstance(steering, Slowness) and isinstance(plan, Zoom)
    real = sky.highest.dtype
    wide = np.indices(plan.points).reshape(len(plan.points), -1).T - np.array(plan.points) // 2
    close = np.array(list(itertools.product(CLOSER, repeat=len(plan.points))))
    offsets = np.concatenate([wide, close]).astype(real)
    follows = (np.arange(len(offsets)) >= len(wide))[:, None]
    centre = steering.blank(1)[0] if sky.centre is None else sky.centre
    bins = np.arange(cross.shape[1], dtype=real)[None, :] * sky.stride
    widest = 2 * steering.limit / (np.array(plan.points, real) - 2)

    def level(last: Array, share: Array) -> tuple[Array, tuple[Array, Array]]:
        steps = jnp.minimum(1 / (OVERSAMPLING * share * steering.scales), widest)
        places = jnp.where(follows, last[None], centre[None]) + offsets * steps[None]
        kept = jnp.where(bins <= share * sky.highest + 0.5, cross, 0)
        scores = _steered(sky, kept, sky.leads(places).T) * lax.rsqrt(abs2(kept).sum() / 2 + 1e-30)
        scores = jnp.where(steering.sees(places), scores, -jnp.inf)
        best = lax.argmax(scores, 0, jnp.int32)
        return places[best], (places[best], scores[best])

    shares = float(ZOOM) ** np.arange(1 - plan.levels, 1).astype(real)
    return lax.scan(level, centre + jnp.zeros_like(cross.real, shape=()), shares)[1]


def peaks(sky: Sky, matrices: Matrices, count: int) -> Places:
    """About `count` places that are worth a closer look."""
    if sky.grid is None or sky.visible is None:
        return zoomed_peaks(sky, matrices)[0]
    leads = sky.grid if sky.ahead is None else sky.grid - sky.ahead[:, None]
    total = _steered(sky, _pairs(sky, matrices), leads)
    power = jnp.where(sky.visible, (total - total.min()).reshape(sky.visible.shape), 0)
    return highest_peaks(sky.steering, power, count, visible_only=False).places
