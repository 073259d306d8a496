"""Any steering model, with two more parameters for a wave that is not quite plane."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._geometry import path_differences
from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._scatter import NEAREST, WIDTH, depth_of
from jaxdoa.arrays._steering import Places, Steering

BENDS = 2


class BentPlaces(NamedTuple):
    plane: Places
    bends: Float[Array, "sources 2"]  # a curvature and a taper, in beamwidths
    free: Bool[Array, "sources 1"]  # False for a plane wave, whose bends stay 0


def straight(places: Places, like: Float[Array, "..."]) -> BentPlaces:
    count = len(jax.tree.leaves(places)[0])
    return BentPlaces(places, jnp.zeros((count, BENDS), like.dtype), jnp.zeros((count, 1), bool))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bent(Steering):
    """A wave's phase and its amplitude may each bend to second order about the array's centre.

    The first is a spherical wavefront of either sign, and the second a parabolic taper. Scans are
    those of plane waves.
    """

    plane: Steering

    @property
    def layout(self) -> tuple[int, ...]:
        return self.plane.layout

    @property
    def periodic(self) -> tuple[bool, ...]:
        return self.plane.periodic

    @property
    def parameters(self) -> int:
        return self.plane.parameters + BENDS

    @property
    def extents(self) -> Float[Array, " parameters"]:
        return self.plane.extents

    @property
    def beamwidth(self) -> Float[Array, ""]:
        return self.plane.beamwidth

    @property
    def sensors(self) -> Float[Array, "sensors 3"]:
        return self.plane.sensors

    @property
    def depth(self) -> Float[Array, ""]:
        """Beamwidths of curvature from infinity to the nearest source; 0 if the model has them."""
        nearest, scale = depth_of(self.plane.sensors, jnp)
        return nearest * scale * (not getattr(self.plane, "near_field", False))

    def envelopes(self, places: BentPlaces) -> Complex[Array, "sources sensors"]:
        """What the bends multiply a plane wave by; of unit mean power."""
        sensors = self.plane.sensors
        squares, (nearest, scale) = (sensors**2).sum(1), depth_of(sensors, jnp)
        # Not into the array itself.
        limit = 0.9 * NEAREST * nearest * (self.depth > 0)
        curvatures = jnp.clip(places.bends[:, 0] / scale, -limit, limit) * (self.depth > 0)
        units = self.plane.located(places.plane, jnp.zeros((), sensors.dtype))[0]
        paths = path_differences(sensors, units, curvatures)
        # This is the path less the plane wave's, without the rounding of that difference.
        curved = phasor(curvatures[:, None] * (squares[None, :] - paths**2) / 2)
        parabola = squares / squares.mean() - 1
        spread = jnp.sqrt((parabola**2).mean() + 1e-12)
        parabola = jnp.where(spread > 1e-2, parabola / spread, 0)  # a ring has none
        taper = places.bends[:, 1:] * (2 * math.pi / WIDTH)
        return curved * (1 + taper * parabola[None, :]) / jnp.sqrt(1 + taper**2)

    def atoms(self, places: BentPlaces) -> Complex[Array, "sources sensors"]:
        return self.plane.atoms(places.plane) * self.envelopes(places)

    def moved(self, places: BentPlaces, step: Any) -> BentPlaces:
        bends = places.bends + jnp.where(places.free, step[:, -BENDS:], 0)
        return BentPlaces(self.plane.moved(places.plane, step[:, :-BENDS]), bends, places.free)

    def confined(self, places: BentPlaces, step: Array) -> Array:
        return step.at[:, :-BENDS].set(self.plane.confined(places.plane, step[:, :-BENDS]))

    def scan(self, rows: Complex[Array, "rows sensors"], oversampling: int | None = None) -> Array:
        return self.plane.scan(rows, oversampling)

    def on_grid(self, points: Array, offsets: Array, shape: Any) -> BentPlaces:
        return straight(self.plane.on_grid(points, offsets, shape), offsets)

    def blank(self, count: int) -> BentPlaces:
        return straight(self.plane.blank(count), self.beamwidth)

    def gaps(self, places: BentPlaces) -> Float[Array, "sources sources"]:
        return self.plane.gaps(places.plane)

    def reach(self, places: BentPlaces) -> Float[Array, " sources"]:
        return self.plane.reach(places.plane)
