"""Any steering model, with two more parameters for a wave that is not quite plane."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._geometry import path_differences
from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._scatter import NEAREST, WIDTH, depth_of
from jaxdoa.arrays._steering import Places, Steering, Sums
from jaxdoa.numerics._algebra import energy, greatest, safe_sqrt

BENDS = 2
LEAST_SENSORS = 4  # on fewer, a bent wave fits nearly any signature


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
    """A wave's phase and its amplitude may each bend about the array's centre.

    The first is a spherical wavefront of either sign, and the second a parabola. Once that reaches
    zero, it goes over into Hann's window. Scans are those of plane waves.
    """

    plane: Steering
    positions: Float[Array, "sensors 3"]
    windows: Float[Array, "2 sensors"]  # both, of zero mean and unit power; a ring has none
    strengths: Float[Array, " 2"]  # the tapers at which each is whole
    scale: Float[Array, ""]  # beamwidths in a unit of curvature
    depth: Float[Array, ""]  # beamwidths from infinity to the nearest source; 0 if `plane` has them

    @property
    def filled(self) -> bool:
        return self.plane.filled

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

    def curvatures(self, places: BentPlaces) -> Float[Array, " sources"]:
        limit = 0.9 * NEAREST * self.depth  # not into the array itself
        return jnp.clip(places.bends[:, 0], -limit, limit) * (limit > 0) / self.scale

    def envelopes(self, places: BentPlaces) -> Complex[Array, "sources sensors"]:
        """What the bends multiply a plane wave by; of unit mean power."""
        curvatures = self.curvatures(places)
        units = self.plane.located(places.plane, jnp.zeros_like(self.depth))[0]
        paths = path_differences(self.positions, units, curvatures)
        # This is the path less the plane wave's, without the rounding of that difference.
        curved = phasor(curvatures[:, None] * (energy(self.positions, 1)[None, :] - paths**2) / 2)
        taper = places.bends[:, 1:] * (2 * math.pi / WIDTH)
        span = jnp.maximum(self.strengths[1] - self.strengths[0], 0.05)
        hann = jnp.clip((-taper - self.strengths[0]) / span, 0, 2)
        window = self.windows[:1] + hann * (self.windows[1:] - self.windows[:1])
        return curved * ((1 + taper * window) * lax.rsqrt(1 + taper**2))

    def with_slopes(self, places: BentPlaces) -> Complex[Array, "1+parameters sources sensors"]:
        envelopes = self.with_slopes_of(self.envelopes, places)
        plane = jnp.pad(self.plane.with_slopes(places.plane), ((0, BENDS), (0, 0), (0, 0)))
        return plane * envelopes[:1] + plane[:1] * envelopes.at[0].set(0)

    def atoms(self, places: BentPlaces) -> Complex[Array, "sources sensors"]:
        return self.plane.atoms(places.plane) * self.envelopes(places)

    def moved(self, places: BentPlaces, step: Any) -> BentPlaces:
        bends = places.bends + jnp.where(places.free, step[:, -BENDS:], 0)
        return BentPlaces(self.plane.moved(places.plane, step[:, :-BENDS]), bends, places.free)

    def confined(self, places: BentPlaces, step: Array) -> Array:
        return step.at[:, :-BENDS].set(self.plane.confined(places.plane, step[:, :-BENDS]))

    def grid(self, oversampling: int | None = None) -> tuple[int, ...]:
        return self.plane.grid(oversampling)

    def beams(self, rows: Array, sums: Sums, oversampling: int | None = None) -> Array:
        return self.plane.beams(rows, sums, oversampling)

    def on_grid(self, points: Array, offsets: Array, shape: Any) -> BentPlaces:
        return straight(self.plane.on_grid(points, offsets, shape), offsets)

    def gaps(self, first: BentPlaces, second: BentPlaces) -> Float[Array, "axes first second"]:
        return self.plane.gaps(first.plane, second.plane)

    def gaps_to_grid(self, places: BentPlaces) -> list[Array]:
        return self.plane.gaps_to_grid(places.plane)

    def reach(self, places: BentPlaces) -> Float[Array, " sources"]:
        return self.plane.reach(places.plane)


def with_bends(plane: Steering) -> Steering:
    """The model with bends, if it has positions enough to show them."""
    positions = plane.sensors
    if positions is None or len(positions) < LEAST_SENSORS:
        return plane
    squares, (nearest, scale) = (positions**2).sum(1), depth_of(positions, jnp)
    # Both end a step past the last sensors of a line.
    radii = safe_sqrt(squares / greatest(squares)) * (len(squares) - 1) / (len(squares) + 1)
    windows = jnp.stack([1 - radii**2, 1 + jnp.cos(math.pi * radii)])
    windows = 1 - windows / windows.mean(1, keepdims=True)
    strengths = jnp.sqrt((windows**2).mean(1) + 1e-12)
    windows = jnp.where(squares.std() > 1e-2 * squares.mean(), windows / strengths[:, None], 0)
    depth = nearest * scale * (not getattr(plane, "near_field", False))
    return Bent(plane, positions, windows, strengths, scale, depth)
