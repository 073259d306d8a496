"""Any steering model, with two more parameters for a wave that is not quite plane."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._geometry import path_differences
from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._scatter import NEAREST, WIDTH, depth_of
from jaxdoa.arrays._steering import Places, Steering
from jaxdoa.numerics._algebra import energy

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
    positions: Float[Array, "sensors 3"]
    parabola: Float[Array, " sensors"]  # of zero mean and unit power; a ring has none
    scale: Float[Array, ""]  # beamwidths in a unit of curvature
    depth: Float[Array, ""]  # beamwidths from infinity to the nearest source; 0 if `plane` has them

    @classmethod
    def of(cls, plane: Steering) -> "Bent":
        positions = plane.sensors
        squares, (nearest, scale) = (positions**2).sum(1), depth_of(positions, jnp)
        parabola = squares / squares.mean() - 1
        spread = jnp.sqrt((parabola**2).mean() + 1e-12)
        depth = nearest * scale * (not getattr(plane, "near_field", False))
        return cls(plane, positions, jnp.where(spread > 1e-2, parabola / spread, 0), scale, depth)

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
        return self.positions

    def envelopes(self, places: BentPlaces) -> Complex[Array, "sources sensors"]:
        """What the bends multiply a plane wave by; of unit mean power."""
        limit = 0.9 * NEAREST * self.depth  # not into the array itself
        curvatures = jnp.clip(places.bends[:, 0], -limit, limit) * (limit > 0) / self.scale
        units = self.plane.located(places.plane, jnp.zeros_like(limit))[0]
        paths = path_differences(self.positions, units, curvatures)
        # This is the path less the plane wave's, without the rounding of that difference.
        curved = phasor(curvatures[:, None] * (energy(self.positions, 1)[None, :] - paths**2) / 2)
        taper = places.bends[:, 1:] * (2 * math.pi / WIDTH)
        return curved * ((1 + taper * self.parabola[None, :]) * lax.rsqrt(1 + taper**2))

    def with_slopes(self, places: BentPlaces) -> Complex[Array, "1+parameters sources sensors"]:
        return self._bent(self.plane_waves(places), places)

    def plane_waves(self, places: BentPlaces) -> Complex[Array, "1+axes sources sensors"]:
        return self.plane.with_slopes(places.plane)

    def _bent(self, plane: Array, places: BentPlaces) -> Array:
        envelopes = self.with_slopes_of(self.envelopes, places)
        plane = jnp.pad(plane, ((0, BENDS), (0, 0), (0, 0)))
        return plane * envelopes[:1] + plane[:1] * envelopes.at[0].set(0)

    def through(self, function: Callable[[Array], Any], places: BentPlaces) -> Any:
        plane = self.plane_waves(places)
        whole = jax.ShapeDtypeStruct((len(plane) + BENDS, *plane.shape[1:]), plane.dtype)

        def filled_up(part: Array, like: Any) -> Array:
            return jnp.pad(part, [(0, n - m) for n, m in zip(like.shape, part.shape, strict=True)])

        return lax.cond(
            places.free.any(),
            lambda: function(self._bent(plane, places)),
            lambda: jax.tree.map(filled_up, function(plane), jax.eval_shape(function, whole)),
        )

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
