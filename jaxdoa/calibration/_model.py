"""The array manifold with errors at each sensor, and which of those errors recordings can show."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import linalg

from jaxdoa.arrays import _geometry as geometry
from jaxdoa.arrays._sensor_array import SensorArray
from jaxdoa.arrays._sensors import Sensors, with_gains

# A row each for the log of the gain's size, its phase, and 2 pi times the shift in wavelengths
# along each of the array's axes. So all are in nepers or radians.
Errors = Float[np.ndarray, "kinds sensors"]
Basis = Float[np.ndarray, "errors columns"]
LOWEST = 0.03  # cosine to the normal, under which a source stops rising as it moves


class Sources(NamedTuple):
    """Of one recording."""

    units: Float[np.ndarray, "sources 3"]  # errors may push one past the horizon, and past length 1
    curvatures: Float[np.ndarray, " sources"]  # one over the distance in wavelengths


class Freedom(NamedTuple):
    """Orthonormal combinations of the errors. All others keep their nominal values."""

    plain: Basis
    faint: dict[str, Basis]  # each shows only with widely spread sources, and the one before it


class Manifold(NamedTuple):
    """Of the live sensors."""

    positions: Float[np.ndarray, "sensors 3"]  # about the whole array's centroid
    gains: Complex[np.ndarray, " sensors"]  # that the errors multiply
    axes: Float[np.ndarray, "axes 3"]  # the array's own, and then the normal of a line or a plane
    rank: int
    phase_sign: int
    shifts: int  # along how many axes the sensors may move
    blind: bool  # the directions are unknown too
    on_sphere: bool  # they keep unit length; else a wrong slope may push them past the horizon

    @classmethod
    def of(cls, array: Sensors, gains: np.ndarray, positions: bool, blind: bool) -> "Manifold":
        centred = np.asarray(array._positions(), float)
        centred, rank = centred - centred.mean(0), array._plan().rank
        axes = geometry.principal_axes(centred, np)[0]
        if rank < 3:
            zero, frame = jnp.zeros((1, 2)), jnp.asarray(axes)
            front = (
                geometry.off_a_line(frame[0], zero[:, 0], zero[0, 0])
                if rank == 1
                else geometry.off_a_plane(frame, zero, zero[0, 0])
            )
            axes = np.vstack([axes[:rank], front])
        live, shifts = gains != 0, len(axes) * positions
        return cls(
            centred[live], gains[live], axes, rank, array.phase_sign, shifts, blind, rank == 3
        )

    @property
    def coordinates(self) -> Float[np.ndarray, "sensors rank"]:
        return self.positions @ self.axes[: self.rank].T

    def no_errors(self) -> Errors:
        return np.zeros((2 + self.shifts, len(self.gains)))

    def _shifted(self, errors: Errors) -> Float[np.ndarray, "sensors 3"]:
        return self.positions + errors[2:].T @ self.axes[: self.shifts] / (2 * np.pi)

    def response(self, errors: Errors, sources: Sources) -> Complex[np.ndarray, "sensors sources"]:
        paths = geometry.path_differences(self._shifted(errors), *sources, np).T
        gains = self.gains * np.exp(errors[0] + 1j * errors[1])
        return gains[:, None] * np.exp(2j * np.pi * self.phase_sign * paths)

    def by_errors(
        self, errors: Errors, sources: Sources
    ) -> Complex[np.ndarray, "kinds sensors sources"]:
        """The derivative of the response's logarithm by each sensor's own errors."""
        positions, (units, curvatures) = self._shifted(errors), sources
        paths = geometry.path_differences(positions, units, curvatures, np).T
        toward = units[None] - curvatures[None, :, None] * positions[:, None]
        along = np.moveaxis(toward @ self.axes[: self.shifts].T, 2, 0) / (1 - curvatures * paths)
        ones = np.ones((1, *paths.shape))
        return np.concatenate([ones, 1j * ones, 1j * self.phase_sign * along])

    def _tangents(self, units: np.ndarray) -> Float[np.ndarray, "steps sources 3"]:
        if self.on_sphere:
            across = np.linalg.svd(units[:, None, :] @ self.axes.T)[2][:, 1:]
            return across.swapaxes(0, 1) @ self.axes
        own, normal = self.axes[: self.rank], self.axes[self.rank]
        heights = units @ normal
        drops = np.where(heights > LOWEST, own @ units.T / np.maximum(heights, LOWEST), 0)
        return own[:, None, :] - drops[:, :, None] * normal

    def by_directions(
        self, errors: Errors, sources: Sources
    ) -> Complex[np.ndarray, "steps sensors sources"]:
        """The same by each source's own steps, of which a known direction has none."""
        slopes = self._shifted(errors) @ self._tangents(sources.units).mT
        return 2j * np.pi * self.phase_sign * slopes[: None if self.blind else 0]

    def moved(self, sources: Sources, steps: Float[np.ndarray, "steps sources"]) -> Sources:
        if not self.blind:
            return sources
        units = sources.units + (steps[:, :, None] * self._tangents(sources.units)).sum(0)
        if self.on_sphere:
            return sources._replace(units=units / np.linalg.norm(units, axis=1, keepdims=True))
        cosines = units @ self.axes[: self.rank].T
        heights = np.sqrt(np.maximum(1 - (cosines**2).sum(1), 0))
        return sources._replace(units=np.c_[cosines, heights] @ self.axes)

    def lifted(self, sources: Sources) -> Sources:
        """Onto the sphere, on the side of a line or a plane that it reports."""
        cosines = sources.units @ self.axes.T
        cosines[:, self.rank :] = np.maximum(cosines[:, self.rank :], LOWEST)
        units = cosines @ self.axes
        return sources._replace(units=units / np.linalg.norm(units, axis=1, keepdims=True))

    def freedom(self, hearing: Bool[np.ndarray, " sensors"]) -> Freedom:
        """The signals absorb what is common to all sensors, and unknown directions what is linear.

        Only the `hearing` sensors hold those parts at their nominal values.
        """
        common, linear = hearing[:, None] * 1.0, hearing[:, None] * self.coordinates
        held = np.c_[common, linear] if self.blind else common
        blocks = [linalg.null_space(common.T)] + [linalg.null_space(held.T)] * (1 + self.shifts)
        basis = linalg.block_diag(*blocks)
        faint = {}
        if self.shifts > self.rank:  # only the cosine to the normal shows a bend
            basis, faint["bend"] = np.split(basis, [basis.shape[1] - blocks[-1].shape[1]], 1)
        if self.blind and (faint or self.rank == 3):
            faint["slope"] = self._linear_errors(linear - common * linear.sum(0) / common.sum())
        return Freedom(basis, faint)

    def _linear_errors(self, coordinates: Float[np.ndarray, "sensors rank"]) -> Basis:
        """Slopes of the phase, and stretches. With one more axis than it has unknown cosines, an
        array shows them, as a direction has unit length. It never shows a turn."""
        kinds = 2 + self.shifts
        maps = [np.outer(np.eye(kinds)[1], axis) for axis in np.eye(self.rank)]
        for row, column in zip(*np.triu_indices(min(self.shifts, self.rank)), strict=True):
            maps.append(np.zeros((kinds, self.rank)))
            maps[-1][2 + row, column] = maps[-1][2 + column, row] = 1
        return linalg.orth(np.stack([(each @ coordinates.T).ravel() for each in maps], 1))

    def applied(self, errors: Errors, nominal: Sensors, live: Bool[np.ndarray, " all"]) -> Sensors:
        """The array with these errors. A line or a plane that bends is still scanned as one."""
        gains = np.zeros(len(live), complex)
        gains[live] = self.gains * np.exp(errors[0] + 1j * errors[1])
        if not self.shifts:
            return with_gains(nominal, gains)
        positions = np.array(getattr(nominal, "positions", nominal._positions()), float)
        positions[live] += self._shifted(errors) - self.positions
        return with_gains(SensorArray._moved_from(nominal, positions), gains)
