"""An array that is known by a table of its responses, from a chamber or a turntable."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxdoa.arrays._geometry import azimuth_and_elevation, normalised, unit_vectors
from jaxdoa.arrays._manifold import interpolated
from jaxdoa.arrays._patterned import Patterned, channel_powers
from jaxdoa.arrays._scatter import LEAST_POINTS, OVERSAMPLING, Plan
from jaxdoa.arrays._sensors import Sensors, Sky
from jaxdoa.arrays._steering import UNSEEN, Steering
from jaxdoa.numerics._algebra import matmul
from jaxdoa.numerics._sphere import kernels

WIDEST = 0.3  # radians, of a beam that sets how far past its sector a table is trusted


def _wrapped(angles: Array) -> Array:
    return angles - 2 * jnp.pi * jnp.round(angles / (2 * jnp.pi))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Table(Patterned):
    """Places are unit vectors, which step east, and north if the table has elevations."""

    centres: Float[Array, "centres 3"]
    weights: Complex[Array, "centres channels"]
    width: Float[Array, ""]
    limits: Float[Array, "2 2"]  # the least and the greatest azimuth, and then elevation
    scales: Float[Array, " 2"]  # beamwidths in a radian: where they are narrowest, and on average
    plan: Plan = dataclasses.field(metadata={"static": True})
    closed: bool = dataclasses.field(metadata={"static": True})

    def response(self, places: Array) -> Complex[Array, "sources channels"]:
        return matmul(kernels(places, self.centres, self.width, jnp), self.weights)

    @property
    def periodic(self) -> tuple[bool, ...]:
        return (self.closed, False)[: len(self.plan.beamwidths)]

    @property
    def extents(self) -> Float[Array, " parameters"]:
        spans = self.limits[0, 1] - self.limits[0, 0], jnp.diff(jnp.sin(self.limits[1]))[0]
        return self.scales[1] * jnp.stack(spans)[: self.parameters]

    @property
    def beamwidth(self) -> Float[Array, ""]:
        return jnp.minimum(1 / self.scales[0], WIDEST)

    @property
    def blind(self) -> Bool[Array, " 2"]:
        return jnp.array([False, self.parameters == 1])

    def gaps(self, first: Array, second: Array) -> Float[Array, "axes first second"]:
        if self.parameters == 1:
            own, other = (azimuth_and_elevation(each)[0] for each in (first, second))
            return _wrapped(own[None, :, None] - other[None, None, :]) * self.scales[1]
        return (first.T[:, :, None] - second.T[:, None, :]) * self.scales[1]

    def moved(self, places: Array, step: Any) -> Array:
        azimuth, elevation = azimuth_and_elevation(places)
        east = unit_vectors(azimuth + jnp.pi / 2, 0 * elevation)
        tangents = jnp.stack([east, jnp.cross(places, east)][: self.parameters], 1)
        step = (step + jnp.zeros(tangents.shape[:2], places.dtype)) / self.scales[0]
        return normalised(places + (step[:, :, None] * tangents).sum(1))

    def _beyond(self, places: Array) -> tuple[Float[Array, "sources 2"], Float[Array, "sources 2"]]:
        """How far each angle lies past the table's nearer limit, and on which side."""
        angles = jnp.stack(azimuth_and_elevation(places), 1)
        off = _wrapped(angles - self.limits.mean(1)[None, :])
        past = abs(off) - jnp.diff(self.limits).T / 2
        bounded = np.array([[not self.closed, self.parameters > 1]])
        return jnp.where(bounded, past, -1), jnp.sign(off)

    def reach(self, places: Array) -> Float[Array, " sources"]:
        return jnp.maximum(1 + self._beyond(places)[0].max(1), 0)

    def slack(self, std: Array) -> Array:
        # Real directions go on past a sector's edge, and are not to be reported at it.
        return jnp.minimum(4 * std, UNSEEN * self.beamwidth)

    def confined(self, places: Array, step: Array) -> Array:
        past, side = (each[:, : self.parameters] for each in self._beyond(places))
        room = (self.horizon - 1 - past) * self.scales[0]
        return jnp.where(side * step > room, side * room, step)

    def grid(self, oversampling: int | None = None) -> tuple[int, ...]:
        fine = oversampling or OVERSAMPLING
        return tuple(max(math.ceil(fine * n) + 1, LEAST_POINTS) for n in self.plan.beamwidths)

    def on_grid(self, points: Array, offsets: Array, shape: Any) -> Array:
        steps = np.array([shape], offsets.dtype) - 1 + np.array([self.periodic])
        shares = (points.astype(offsets.dtype) + offsets) / steps
        shares = jnp.pad(shares, ((0, 0), (0, 2 - self.parameters)))
        return unit_vectors(*(self.limits[None, :, 0] + shares * jnp.diff(self.limits).T).T)

    def located(self, places: Array, height: Array) -> tuple[Array, Array]:
        # Noise may push a source at the edge past it. It goes back there, and keeps its error bar.
        past, side = self._beyond(places)
        back = lax.stop_gradient(side * jnp.maximum(past, 0))
        angles = jnp.stack(azimuth_and_elevation(places), 1) - back
        return unit_vectors(*angles.T), jnp.zeros_like(places[:, 0])

    def placed(self, units: Array, curvatures: Array) -> Array:
        return normalised(units.at[:, 2].multiply(self.parameters - 1))


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class MeasuredArray(Sensors):
    """An array from its responses to a source in known directions: its measured manifold.

    The table is smoothed and interpolated, so estimates are not tied to its steps. They stay within
    its ranges of azimuth and elevation. Build it outside `jit`, and pass it in.

    Args:
        azimuths: (directions,) in radians, in any order and at any steps.
        responses: (directions, sensors), complex. Each row may have a phase of its own.
        elevations: (directions,) in radians. Without them, the array measures the azimuth alone.
        gains, dead: as for `ULA`; what has changed since the table was measured.

    >>> turns = np.radians(np.arange(0, 360, 10))
    >>> MeasuredArray(turns, np.c_[np.cos(turns), np.sin(turns), turns**0]).num_sensors
    3
    """

    _leaves = ("manifold", "gains", "wavelength")
    _alike = False

    def __init__(
        self,
        azimuths: ArrayLike,
        responses: ArrayLike,
        elevations: ArrayLike | None = None,
        *,
        gains: Any = None,
        dead: Any = None,
    ) -> None:
        manifold, closed, cautions = interpolated(azimuths, responses, elevations)
        spans = np.diff(manifold.limits)[:, 0]
        counts = tuple(math.ceil(manifold.scales[0] * span) for span in spans[spans > 0])
        plan = Plan(2 * len(counts) - 1, counts, 0)
        count = manifold.weights.shape[1]
        self._set(count, -1, gains, dead, manifold=manifold, plan=plan, closed=closed)
        for message in cautions:
            warnings.warn(message, stacklevel=2)

    def _plan(self) -> Plan:
        return vars(self)["plan"]

    def _sky(self) -> Sky:
        manifold = vars(self)["manifold"]
        return Sky(manifold.limits[0], manifold.limits[1], float(manifold.scales[0]))

    @property
    def _azimuth_alone(self) -> bool:
        return self._plan().rank == 1

    def _table(self, real: Any) -> Table:
        parts = {
            name: jnp.asarray(part, jnp.result_type(real, 1j) if name == "weights" else real)
            for name, part in vars(self)["manifold"]._asdict().items()
        }
        shares = channel_powers(self.gains, self.num_sensors, real)
        return Table(**parts, shares=shares, plan=self._plan(), closed=vars(self)["closed"])

    def _model(self, dtype: Any, plan: Plan | None, near_field: bool) -> Steering:
        return self._table(dtype).with_scan()

    def _response(self, pairs: Array, curvatures: Any) -> Array:
        table, units = self._table(pairs.dtype), unit_vectors(pairs[..., 0], pairs[..., 1])
        rows = table.response(table.placed(units.reshape(-1, 3), curvatures))
        return self._as_columns(rows, pairs.shape[:-1])
