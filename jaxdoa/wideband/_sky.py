"""One steering model at every frequency: responses, their slopes, and a scan over all places."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.arrays._geometry import path_differences
from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._scatter import Scatter
from jaxdoa.arrays._steering import highest_peaks
from jaxdoa.wideband._layout import Layout

LAGS_A_PERIOD = 8  # of the highest frequency; a line between two then loses under 8% of it
SETTLED = 0.1  # a last step, in standard deviations
Places = Float[Array, "sources coordinates"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sky:
    steering: Scatter  # in wavelengths of the band's highest bin
    highest: Float[Array, ""]
    bins: Float[Array, " bins"]
    grid: Float[Array, "sensors points"]  # the leads of the scan's places
    visible: Bool[Array, "*grid"]
    layout: Layout = dataclasses.field(metadata={"static": True})
    stride: int = dataclasses.field(default=1, metadata={"static": True})

    @classmethod
    @functools.partial(jax.jit, static_argnums=(0, 3, 4))
    def of(
        cls,
        positions: Float[Array, "sensors 3"],
        highest: Int[Array, ""],
        layout: Layout,
        sides: int,
    ) -> "Sky":
        """`positions` are in samples of travel."""
        top = highest.astype(positions.dtype)
        steering = Scatter.of(positions * top / layout.frame, layout.plan, layout.near_field)
        steering = dataclasses.replace(steering, beams=None)
        bins = jnp.tile(jnp.arange(layout.first, layout.stop, dtype=positions.dtype), sides)
        shape = steering._grid(None)
        points = jnp.indices(shape, jnp.int32).reshape(len(shape), -1).T
        places = steering.on_grid(points, jnp.zeros(points.shape, top.dtype), shape)
        visible = steering.reach(places) <= 1 + 2 / shape[0]
        sky = cls(steering, top, bins, top, visible.reshape(shape), layout)
        return dataclasses.replace(sky, grid=sky.leads(places).T)

    def thinned(self) -> "Sky":
        """At the even bins only."""
        return dataclasses.replace(self, bins=self.bins[::2], stride=2)

    @property
    def log_places(self) -> float:
        """Bonferroni's allowance for a search over the whole scan."""
        return math.log(self.visible.size)

    def leads(self, places: Places) -> Float[Array, "sources sensors"]:
        """By how many frames each sensor hears a source before the centroid does."""
        # Off the very horizon, as in `Scatter.atoms`.
        units, curvatures = self.steering.located(places, jnp.asarray(0.03, places.dtype))
        near = curvatures if self.layout.near_field else None
        return path_differences(self.steering.positions, units, near) / self.highest

    def atoms(self, leads: Float[Array, "n sensors"]) -> Complex[Array, "n sensors bins"]:
        return phasor(leads[:, :, None] * self.bins[None, None, :])

    def with_slopes(
        self, places: Places
    ) -> tuple[Array, Float[Array, "sources parameters sensors"]]:
        """The leads and their slopes."""
        still = jnp.zeros((len(places), self.steering.parameters), places.dtype)

        def along(unit: Array) -> tuple[Array, Array]:
            moved = lambda step: self.leads(self.steering.moved(places, step))  # noqa: E731
            return jax.jvp(moved, (still,), (still + unit[None, :],))

        return jax.vmap(along, out_axes=(None, 1))(jnp.eye(still.shape[1], dtype=still.dtype))

    def turned(self, atoms: Complex[Array, "n sensors bins"]) -> Complex[Array, "n sensors bins"]:
        """The slopes of atoms along their leads."""
        return 2j * jnp.pi * self.bins[None, None, :] * atoms

    def stepped(self, places: Places, step: Array, covariances: Array) -> tuple[Places, Array]:
        """The places after a step (sources, parameters), and whether it was too small to matter."""
        # A slope means something only within half of the narrowest beam.
        step = step / jnp.maximum(2 * abs(step).max(1, keepdims=True), 1)
        step = self.steering.confined(places, step)
        variances = jnp.diagonal(covariances, axis1=1, axis2=2)
        return self.steering.moved(places, step), (step**2 <= SETTLED**2 * variances + 1e-10).all()

    def peaks(self, matrices: Complex[Array, "sensors sensors bins"], count: int) -> Places:
        """Where the sum over bins of a^H X a is highest.

        Each pair of sensors is transformed to lags once, so a place costs the same for any band.
        """
        first, second = np.triu_indices(len(matrices), 1)
        start, stop = self.layout.first // self.stride, self.layout.stop // self.stride
        size = LAGS_A_PERIOD * 2 ** math.ceil(math.log2(stop))
        cross = matrices[second, first].reshape(len(first), -1, stop - start).sum(1)
        correlations = jnp.fft.irfft(jnp.pad(cross, ((0, 0), (start, 0))), size)

        def add(total: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, None]:
            values, one, other = pair
            lag = (self.grid[one] - self.grid[other]) * (size * self.stride)
            whole = jnp.floor(lag)
            low, high = (values[(whole.astype(jnp.int32) + n) & (size - 1)] for n in (0, 1))
            return total + low + (lag - whole) * (high - low), None

        pairs = (correlations, jnp.int32(first), jnp.int32(second))
        total = lax.scan(add, jnp.zeros_like(cross.real, shape=self.grid.shape[1:]), pairs)[0]
        power = jnp.where(self.visible, (total - total.min()).reshape(self.visible.shape), 0)
        power = power / jnp.maximum(power.max(), 1e-30)
        return highest_peaks(self.steering, power, count, visible_only=False).places
