"""The steering model of sensors at any positions, in the far or the near field."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.arrays import _geometry as geometry
from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._steering import Steering, Sums
from jaxdoa.numerics._algebra import abs2, energy, matmul, safe_sqrt

OVERSAMPLING = 2.5  # grid points a beamwidth; midway between two, a peak loses 12%
LEAST_POINTS = 24  # along a direction axis, for arrays smaller than a few wavelengths
STORED_BEAMS = 2**24  # samples; a larger scan is formed a block at a time
BLOCK_BEAMS = 2**20
NEAREST = 2.0  # the scan begins at this many times the farthest sensor's radius
ALIAS = 0.9999  # the height of a grating lobe that positions rounded to 0.2% of a step leave
LEAST_OVERSAMPLING = 2.0  # to which an array may outgrow its plan; a peak then loses 19%
WIDTH = math.sqrt(12)  # of an even line, over its RMS extent


class Plan(NamedTuple):
    """What sizes the scan, and so is fixed before tracing."""

    rank: int  # 1 for a line, 2 for a flat array, 3 for a volume
    beamwidths: tuple[int, ...]  # that each direction parameter spans
    depth: int  # beamwidths of curvature, from infinity to the nearest distance
    upright: bool = False  # a line along z, which measures the elevation alone


def depth_of(centred: Any, xp: Any) -> tuple[Any, Any]:
    """The largest curvature that is scanned, and the beamwidths in a unit of curvature."""
    squares = (centred**2).sum(1)
    # On a ring the squares are all alike, and only the oblique term -(p.u)^2 varies.
    spread = xp.maximum(squares.std(), 0.35 * squares.mean())
    farthest = squares[xp.argmax(squares)]  # `greatest`, for NumPy too
    return 1 / (NEAREST * xp.sqrt(farthest)), WIDTH * spread / 2


def _lattice_step(along: Float[Array, " sensors"]) -> Float[Array, ""]:
    """The least spacing of a line, if all its sensors lie whole such steps apart; else zero."""
    step = jnp.diff(jnp.sort(along)).min()
    return jnp.where(abs(phasor(along / jnp.maximum(step, 1e-6)).mean()) > ALIAS, step, 0)


def _spans(spreads: Any, rank: int) -> list[Any]:
    """The beamwidths in the sky along each direction parameter, from the array's RMS extents."""
    if rank == 3:
        return [2 * math.pi * WIDTH * spreads[0], math.pi * WIDTH * spreads[0]]
    return [2 * WIDTH * spreads[axis] for axis in range(rank)]


def plan_for(positions: Float[np.ndarray, "sensors 3"]) -> Plan:
    centred = positions - positions.mean(0)
    axes, spreads, rank = geometry.principal_axes(centred, np)
    nearest, scale = depth_of(centred, np)
    counts = np.ceil(np.array(_spans(spreads, rank)) - 1e-6).astype(int)
    upright = bool(rank == 1 and np.hypot(*axes[0, :2]) < geometry.UPRIGHT)
    return Plan(int(rank), tuple(counts.tolist()), math.ceil(nearest * scale), upright)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scatter(Steering):
    """Places are rows: direction cosines on the array's own axes, then 1 / distance if wanted.

    A line has one cosine and a flat array two. A volume has all three, and steps in their tangent
    plane. None of these has a pole.
    """

    positions: Float[Array, "sensors 3"]  # about the centroid
    axes: Float[Array, "3 3"]
    spreads: Float[Array, " 3"]  # the RMS extent along each axis
    scales: Float[Array, " parameters"]  # beamwidths in a unit of each parameter
    nearest: Float[Array, ""]  # as a curvature
    spacing: Float[Array, ""]  # of a line whose response repeats every 1 / spacing; else zero
    stored: Complex[Array, "points sensors"] | None  # the conjugate response on the grid
    plan: Plan = dataclasses.field(metadata={"static": True})
    near_field: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, positions: Float[Array, "sensors 3"], plan: Plan, near_field: bool) -> "Scatter":
        centred = positions - positions.mean(0)[None, :]
        fixed = lax.stop_gradient(centred)
        axes, spreads, _ = geometry.principal_axes(fixed)
        nearest, depth_scale = depth_of(fixed, jnp)
        scales = WIDTH * (spreads[: plan.rank] if plan.rank < 3 else jnp.repeat(spreads[0], 2))
        scales = jnp.append(scales, depth_scale) if near_field else scales
        repeats = plan.rank == 1 and not near_field
        spacing = _lattice_step(matmul(fixed, axes[0])) if repeats else 0 * nearest
        model = cls(centred, axes, spreads, scales, nearest, spacing, None, plan, near_field)
        shape = model.grid()
        if math.prod(shape) * len(positions) > STORED_BEAMS:
            return model
        stored = model._conjugates(jnp.arange(math.prod(shape), dtype=jnp.int32), shape)
        return dataclasses.replace(model, stored=lax.stop_gradient(stored))

    @property
    def periodic(self) -> tuple[bool, ...]:
        directions = (self.plan.rank == 3, False)[: self.plan.rank]
        return directions + (False,) * self.near_field

    @property
    def extents(self) -> Float[Array, " parameters"]:
        # A disc and a sphere count as the squares of the same area. Curvature may go negative.
        side = (2, math.sqrt(math.pi), math.sqrt(4 * math.pi))[self.plan.rank - 1]
        spans = [side] * len(self.plan.beamwidths) + [self.nearest] * self.near_field
        return self.scales * jnp.asarray(spans, self.scales.dtype)

    @property
    def beamwidth(self) -> Float[Array, ""]:
        return 1 / self.scales[len(self.plan.beamwidths) - 1]

    @property
    def blind(self) -> Bool[Array, " 2"]:
        vertical = energy(self.axes[0, :2]) < geometry.UPRIGHT**2
        return (self.plan.rank == 1) & jnp.stack([vertical, ~vertical])

    @property
    def outgrown(self) -> Bool[Array, ""]:
        rank, spreads = self.plan.rank, self.spreads
        spans = _spans(spreads, rank) + [self.nearest * self.scales[-1]] * self.near_field
        coarse = [LEAST_OVERSAMPLING * span > n for span, n in zip(spans, self.grid(), strict=True)]
        collapsed = 2 * spreads[rank - 1] < geometry.thinness(spreads)
        # An axis that is not scanned has a beam of its own, narrower than half the sky.
        return jnp.stack([*coarse, collapsed, (WIDTH * spreads[rank:] > 1).any()]).any()

    @property
    def sensors(self) -> Float[Array, "sensors 3"]:
        return self.positions

    def _least_alias(self, cosines: Array) -> Array:
        return cosines - jnp.round(cosines * self.spacing) / jnp.maximum(self.spacing, 1e-6)

    def gaps(self, first: Array, second: Array) -> Float[Array, "axes first second"]:
        rank = self.plan.rank
        apart = first.T[:rank, :, None] - second.T[:rank, None, :]
        apart = self._least_alias(apart) if rank == 1 else apart
        return apart * self.scales[np.arange(rank) % 2][:, None, None]

    def _units(self, places: Array, height: Any) -> Float[Array, "sources 3"]:
        if self.plan.rank == 1:
            return geometry.off_a_line(self.axes[0], places[:, 0], height)
        if self.plan.rank == 2:
            return geometry.off_a_plane(self.axes, places[:, :2], height)
        return matmul(places[:, :3], self.axes)

    def atoms(self, places: Array) -> Complex[Array, "sources sensors"]:
        curvatures = places[:, -1] if self.near_field else None
        # Off the very horizon, where a slightly bent array would have an infinite slope.
        units = self._units(places, 0.03)
        return phasor(-geometry.path_differences(self.positions, units, curvatures))

    def moved(self, places: Array, step: Array | float) -> Array:
        step = step / self.scales[None, :]
        if self.plan.rank == 1:
            # What leaves an evenly spaced line's sky at one end comes in at the other.
            places += step
            return jnp.where(abs(places) > 1, self._least_alias(places), places)
        if self.plan.rank == 2:
            return places + step
        units = places[:, :3]
        helper = jnp.eye(3, dtype=units.dtype)[jnp.argmin(abs(units), 1)]
        first = geometry.normalised(jnp.cross(units, helper))
        turned = units + step[:, :1] * first + step[:, 1:2] * jnp.cross(units, first)
        return jnp.concatenate([geometry.normalised(turned), places[:, 3:] + step[:, 2:]], 1)

    def confined(self, places: Array, step: Array) -> Array:
        if self.plan.rank == 3:
            return step
        rank = self.plan.rank
        cosines = places[:, :rank] + step[:, :rank] / self.scales[None, :rank]
        past = jnp.maximum(1 - self.horizon / (safe_sqrt(energy(cosines, 1)) + 1e-30), 0)
        return step.at[:, :rank].add(-past[:, None] * cosines * self.scales[None, :rank])

    def grid(self, oversampling: int | None = None) -> tuple[int, ...]:
        fine = oversampling or OVERSAMPLING
        counts = [max(math.ceil(fine * n) + 1, LEAST_POINTS) for n in self.plan.beamwidths]
        return (*counts, *[math.ceil(OVERSAMPLING * self.plan.depth) + 1] * self.near_field)

    def on_grid(self, points: Array, offsets: Array, shape: Any) -> Array:
        index, counts = points.astype(offsets.dtype) + offsets, np.array([shape], offsets.dtype)
        share = index / (counts - 1)
        if self.plan.rank < 3:
            cosines = 2 * share[:, : self.plan.rank] - 1
        else:
            turns = (index + 0.5) / counts
            cosines = geometry.unit_vectors(2 * jnp.pi * turns[:, 0], jnp.pi * (turns[:, 1] - 0.5))
        return jnp.concatenate([cosines, self.nearest * share[:, len(self.plan.beamwidths) :]], 1)

    def _conjugates(self, flat: Int[Array, " points"], shape: tuple[int, ...]) -> Array:
        points = jnp.stack(jnp.unravel_index(flat, shape), 1)
        places = self.on_grid(points, jnp.zeros(points.shape, self.scales.dtype), shape)
        return self.atoms(places).conj()

    def _scanned(self, scan: Callable[[Array], Array], oversampling: int | None) -> Array:
        """`scan` takes the conjugate responses of some points, and gives a column for each."""
        shape, size = self.grid(oversampling), len(self.positions)
        if self.stored is not None and oversampling is None:
            return scan(self.stored.T)
        total = math.prod(shape)
        block = min(total, max(1, BLOCK_BEAMS // size))
        blocks = jnp.arange(-(-total // block) * block, dtype=jnp.int32).reshape(-1, block)
        parts = lax.map(lambda flat: scan(self._conjugates(flat, shape).T), blocks)
        return parts.swapaxes(0, 1).reshape(parts.shape[1], -1)[:, :total]

    def projections(self, rows: Array, oversampling: int | None = None) -> Array:
        return self._scanned(lambda each: matmul(rows * len(each) ** -0.5, each), oversampling)

    def beams(self, rows: Array, sums: Sums, oversampling: int | None = None) -> Array:
        sums /= len(self.positions)
        return self._scanned(lambda each: matmul(sums, abs2(matmul(rows, each))), oversampling)

    def reach(self, places: Array) -> Float[Array, " sources"]:
        return safe_sqrt(energy(places[:, : self.plan.rank % 3], 1))

    def located(self, places: Array, height: Array) -> tuple[Array, Array]:
        units = self._units(places, height)
        return units, places[:, -1] if self.near_field else jnp.zeros_like(places[:, 0])

    def placed(self, units: Float[Array, "sources 3"], curvatures: Array) -> Array:
        cosines = matmul(units, self.axes[: self.plan.rank].T)
        return jnp.concatenate([cosines, curvatures[:, None]], 1) if self.near_field else cosines
