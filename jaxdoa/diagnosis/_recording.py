"""What every check works on, and what it returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy import special

from jaxdoa.arrays._geometry import path_differences, principal_axes
from jaxdoa.numerics import _tails

# The chance that a test fires on clean data. With a dozen tests, about 1% get some finding.
LEVEL = math.exp(_tails.LEVEL)
Matrix = Complex[np.ndarray, "sensors columns"]


@dataclasses.dataclass(frozen=True)
class Finding:
    """One fault of a recording.

    Attributes:
        kind: dead_sensor, unequal_noise, gain_errors, coloured_noise, correlated_snapshots,
            dc_offset, near_field, spread_source, moving_source, poor_fit, beyond_endfire,
            aliasing, clipping, iq_image, phase_step or mended.
            `diagnose_wideband` has kinds of its own.
        message: the evidence and the remedy.
    """

    kind: str
    message: str


class Recording(NamedTuple):
    """The working sensors' data, with a peak of about 1 and phase sign +1."""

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
    extra: Matrix  # what spread sources fill beyond their reported directions

    def keeping(self, rows: Bool[np.ndarray, " sensors"]) -> "Recording":
        names = ("data", "numbers", "positions", "gains", "extra")
        return self._replace(**{name: getattr(self, name)[rows] for name in names})

    def response(self, units: Any, curvatures: Any) -> Complex[np.ndarray, "sensors n"]:
        paths = path_differences(self.positions, units, curvatures, np)
        return self.gains[:, None] * np.exp(2j * np.pi * paths.T)

    @property
    def atoms(self) -> Complex[np.ndarray, "sensors sources"]:
        return np.c_[self.response(self.units, self.curvatures), self.extra]

    @property
    def signals(self) -> Complex[np.ndarray, "sources columns"]:
        return np.linalg.lstsq(self.atoms, self.data)[0]

    @property
    def residual(self) -> Matrix:
        return outside(span(self.atoms), self.data)

    @property
    def radius(self) -> float:
        return np.linalg.norm(self.positions, axis=1).max()

    @property
    def beamwidths(self) -> Float[np.ndarray, "axes 3"]:
        """Along each axis that the array extends in: one over the length of a line as spread."""
        axes, spreads, count = principal_axes(self.positions - self.positions.mean(0), np)
        return axes[:count] / (12**0.5 * spreads[:count, None])

    def beams(self, units: Any, curvatures: Any, known: Matrix, columns: Matrix) -> Matrix:
        """The columns' parts along what each of these waves adds to a known basis."""
        atoms = outside(known, self.response(units, curvatures))
        return atoms.conj().T @ columns / np.sqrt(power(atoms, 0) + 1e-12)[:, None]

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


def compressed(rows: Matrix) -> Matrix:
    """No more columns than rows, with the same covariance."""
    return np.transpose(np.linalg.qr(rows.T, mode="r")) if rows.shape[1] > len(rows) else rows


def outside(basis: Matrix, data: Matrix) -> Matrix:
    return data - basis @ (basis.conj().T @ data)


def f_test(ratio: Any, top: Any, bottom: Any) -> Any:
    """The chance that the mean energy of `top` complex samples is `ratio` times that of `bottom`.

    It is the exact form of `numerics._tails.ratio_chance`, which would have to be compiled.
    """
    return special.fdtrc(2 * top, 2 * bottom, ratio)


def listed(numbers: Any) -> str:
    return ",".join(map(str, numbers[:16])) + (",..." if len(numbers) > 16 else "")


def decibels(ratio: float) -> str:
    return f"{10 * np.log10(max(ratio, 1e-30)):.1f} dB"
