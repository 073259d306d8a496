"""One steering model at every frequency: responses and their slopes."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._geometry import path_differences
from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._scatter import Plan, Scatter
from jaxdoa.arrays._slowness import Slowness
from jaxdoa.numerics._algebra import energy, safe_sqrt
from jaxdoa.numerics._compiling import Program
from jaxdoa.wideband._layout import Grid, Layout

SETTLED = 0.1  # a last step, in standard deviations
Places = Float[Array, "sources coordinates"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sky:
    steering: Scatter | Slowness  # in wavelengths of the band's highest bin
    highest: Float[Array, ""]
    bins: Float[Array, " bins"]
    layout: Layout = dataclasses.field(metadata={"static": True})
    stride: int = dataclasses.field(default=1, metadata={"static": True})
    # For a known speed: the leads of the scan's places, and which of them exist.
    grid: Float[Array, "sensors points"] | None = None
    visible: Bool[Array, "*grid"] | None = None
    # If the channels were aligned: the leads that were taken out, and their wave's slowness.
    ahead: Float[Array, " sensors"] | None = None
    centre: Float[Array, " parameters"] | None = None

    @classmethod
    def of(cls, positions: Float[np.ndarray, "sensors 3"], grid: Grid, sides: int) -> "Sky":
        """`positions` are in samples of travel."""
        layout, real = grid.layout, positions.dtype
        top = np.asarray(grid.highest, real)
        bins = np.tile(np.arange(layout.first, layout.stop, dtype=real), sides)
        wavelengths = positions * top / layout.frame
        if isinstance(layout.plan, Plan):
            return _with_directions(wavelengths, top, bins, _Static(layout))
        steering, top, bins = jax.device_put((Slowness.of(wavelengths, grid.limit), top, bins))
        return cls(steering, top, bins, layout)

    def thinned(self) -> "Sky":
        """At the onsets' bins only."""
        stride = onset_stride(self.layout)
        return dataclasses.replace(self, bins=self.bins[::stride], stride=stride)

    @property
    def log_places(self) -> float:
        """Bonferroni's allowance for a search over the whole scan."""
        plan = self.layout.plan
        if not isinstance(plan, Plan):
            return math.log(math.prod(plan.points) * plan.levels)
        assert self.visible is not None
        return math.log(self.visible.size)

    @property
    def log_beams(self) -> Array | float:
        """The same for a statistic that is smooth over a beam."""
        if isinstance(self.steering, Slowness):
            return self.log_places
        return jnp.log1p(self.steering.extents).sum()

    @property
    def gaps(self) -> Float[Array, "sensors sensors"]:
        """Between the sensors."""
        positions = self.steering.positions
        return safe_sqrt(energy(positions[:, None] - positions[None, :], 2))

    def squared_beamwidths(self, one: Places, other: Places) -> Float[Array, "one other"]:
        """Between places, at the highest frequency."""
        apart = (self.leads(one)[:, None] - self.leads(other)[None, :]) * self.highest
        return 12 * energy(apart, 2) / apart.shape[2]

    def leads(self, places: Places) -> Float[Array, "sources sensors"]:
        """By how many frames each sensor hears a source before the centroid does."""
        if isinstance(self.steering, Slowness):
            paths = self.steering.paths(places)
        else:
            # Off the very horizon, as in `Scatter.atoms`.
            units, curvatures = self.steering.located(places, jnp.asarray(0.03, places.dtype))
            near = curvatures if self.layout.near_field else None
            paths = path_differences(self.steering.positions, units, near)
        return paths / self.highest - (0 if self.ahead is None else self.ahead[None, :])

    def atoms(self, leads: Float[Array, "n sensors"]) -> Complex[Array, "n sensors bins"]:
        return phasor(leads[:, :, None] * self.bins[None, None, :])

    def with_slopes(
        self, places: Places
    ) -> tuple[Array, Float[Array, "sources parameters sensors"]]:
        """The leads and their slopes."""
        both = self.steering.with_slopes_of(self.leads, places)
        return both[0], both[1:].swapaxes(0, 1)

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


def onset_stride(layout: Layout) -> int:
    """The even bins are nearly independent and hold most of what all do, if there are many."""
    return 2 if layout.stop - layout.first > 64 else 1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    layout: Layout


@Program
def _with_directions(positions: Array, top: Array, bins: Array, static: _Static) -> Sky:
    layout = static.layout
    assert isinstance(layout.plan, Plan)
    steering = Scatter.of(positions, layout.plan, layout.near_field)
    # Aliases lie elsewhere at each frequency.
    steering = dataclasses.replace(steering, stored=None, spacing=0 * steering.spacing)
    shape = steering.grid()
    places = steering.whole_grid(shape, positions.dtype)
    visible = steering.reach(places) <= 1 + 2 / shape[0]
    sky = Sky(steering, top, bins, layout, visible=visible.reshape(shape))
    return dataclasses.replace(sky, grid=sky.leads(places).T)
