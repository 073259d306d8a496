"""What every check works on, and what it returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxdoa.model._geometry import path_differences

# The chance that a test fires on clean data. With a dozen tests, about 1% get some finding.
LEVEL = 1e-3
Matrix = Complex[np.ndarray, "sensors columns"]


@dataclasses.dataclass(frozen=True)
class Finding:
    """One fault of a recording.

    Attributes:
        kind: dead_sensor, unequal_noise, gain_errors, coloured_noise, correlated_snapshots,
            dc_offset, near_field, poor_fit, beyond_endfire, aliasing or clipping.
        message: the evidence and the remedy.
    """

    kind: str
    message: str


class Recording(NamedTuple):
    """The working sensors' data, of unit mean power, with phase sign +1."""

    data: Matrix
    snapshots: int  # that the columns stand for
    in_order: bool  # whether the columns are the snapshots themselves
    numbers: Int[np.ndarray, " sensors"]  # the user's, of these rows
    positions: Float[np.ndarray, "sensors 3"]  # about the whole array's centroid
    gains: Complex[np.ndarray, " sensors"]
    layout: tuple[int, ...]
    spacings: tuple[float, ...] | None  # along the layout's axes, if the sensors are evenly spaced
    unit: float | None  # a wavelength in metres, if known
    units: Float[np.ndarray, "sources 3"]  # strongest first
    curvatures: Float[np.ndarray, " sources"]

    def keeping(self, rows: Bool[np.ndarray, " sensors"]) -> "Recording":
        names = ("data", "numbers", "positions", "gains")
        return self._replace(**{name: getattr(self, name)[rows] for name in names})

    def response(self, units: Any, curvatures: Any) -> Complex[np.ndarray, "sensors n"]:
        paths = path_differences(self.positions, units, curvatures, np)
        return self.gains[:, None] * np.exp(2j * np.pi * paths.T)

    @property
    def atoms(self) -> Complex[np.ndarray, "sensors sources"]:
        return self.response(self.units, self.curvatures)

    def on_grid(self, rows: Matrix) -> Complex[np.ndarray, "*layout columns"]:
        """With zeros at the sensors that are left out."""
        grid = np.zeros((np.prod(self.layout), rows.shape[1]), complex)
        grid[self.numbers] = rows
        return grid.reshape(*self.layout, -1)


def power(values: np.ndarray, axis: Any = None) -> Any:
    return (values.real**2 + values.imag**2).sum(axis)


def span(columns: Matrix) -> Matrix:
    """An orthonormal basis of the columns."""
    basis, values, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, values > 1e-7 * values.max(initial=0)]


def outside(basis: Matrix, data: Matrix) -> Matrix:
    return data - basis @ (basis.conj().T @ data)


def listed(numbers: Any) -> str:
    return ",".join(map(str, numbers[:16])) + (",..." if len(numbers) > 16 else "")


def decibels(ratio: float) -> str:
    return f"{10 * np.log10(max(ratio, 1e-30)):.1f} dB"
