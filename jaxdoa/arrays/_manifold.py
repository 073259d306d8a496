"""From a table of responses, as it was measured, to a smooth array manifold."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.arrays._scatter import WIDTH
from jaxdoa.arrays._sensors import MIN_SENSORS
from jaxdoa.numerics import _sphere as sphere
from jaxdoa.numerics._checks import is_traced
from jaxdoa.numerics._sphere import Rows, Smooth, Units

LEAST_ROWS, MOST_ROWS = 5, 2**17
MOST_ERROR = 0.1  # of a table's energy, that may be noise
FAINT = 0.1  # of the mean power; such rows, as behind an antenna, may be noise
MOST_BARE = 1 / 3  # of a table's ranges; a cone leaves 21% of them bare


class Manifold(NamedTuple):
    """Its fields are those of the steering model."""

    centres: Float[np.ndarray, "centres 3"]
    weights: Complex[np.ndarray, "centres sensors"]
    width: Float[np.ndarray, ""]
    limits: Float[np.ndarray, "2 2"]
    scales: Float[np.ndarray, " 2"]


def _checked(azimuths: Any, responses: Any, elevations: Any) -> tuple[np.ndarray, np.ndarray, Rows]:
    if is_traced((azimuths, responses, elevations)):
        raise TypeError("A table is fitted in NumPy; build the MeasuredArray outside jit and grad.")
    azimuths, rows = np.asarray(azimuths), np.asarray(responses)
    elevations = np.zeros(azimuths.shape) if elevations is None else np.asarray(elevations)
    if {azimuths.dtype.kind, elevations.dtype.kind} - set("iuf") or rows.dtype.kind not in "iufc":
        raise TypeError("A table takes real azimuths, then complex responses, then any elevations.")
    if azimuths.ndim != 1 or rows.ndim != 2 or {len(rows), elevations.size} != {len(azimuths)}:
        fits = rows.ndim == 2 and len(rows) != azimuths.size == rows.shape[1]
        raise ValueError(
            f"The table has azimuths {azimuths.shape}, responses {rows.shape} and elevations "
            f"{elevations.shape}; give one row of responses (directions, sensors) for each angle"
            + (": transpose the responses." if fits else ", with a grid flattened.")
        )
    if len(rows) > MOST_ROWS or rows.shape[1] < MIN_SENSORS:
        raise ValueError(
            f"The table has {len(rows):,} rows of {rows.shape[1]} sensors; give at most "
            f"{MOST_ROWS:,} rows, of at least {MIN_SENSORS} sensors."
        )
    if (faulty := ~np.isfinite(np.c_[azimuths, elevations.ravel(), rows]).all(1)).any():
        raise ValueError(
            f"Row {faulty.argmax()} of the table (from 0) holds NaN or infinity; leave it out."
        )
    if (
        abs(azimuths).max(initial=0) > 2.01 * np.pi
        or abs(elevations).max(initial=0) > 0.501 * np.pi
    ):
        raise ValueError(
            f"The table's angles reach {max(abs(azimuths).max(), abs(elevations).max()):.4g}, but "
            "must be radians, with elevations within +-pi/2; convert degrees with numpy.radians."
        )
    heard = rows.any(1)
    return azimuths[heard] * 1.0, elevations.ravel()[heard] * 1.0, rows[heard].astype(complex)


def _sector(azimuths: Float[np.ndarray, " rows"]) -> tuple[Float[np.ndarray, " 2"], bool]:
    """The least arc that holds them, and whether its ends meet with at most a row missing."""
    turns = np.unique(azimuths.round(5) % round(2 * np.pi, 5))
    if len(turns) < LEAST_ROWS or np.ptp(turns) < 1e-3:
        raise ValueError(f"The table has responses at under {LEAST_ROWS} azimuths; measure more.")
    gaps = np.diff(turns, append=turns[0] + 2 * np.pi)
    if gaps.max() < 2.1 * np.sort(gaps)[-2]:
        return np.array([-np.pi, np.pi]), True
    span = 2 * np.pi - gaps.max()
    middle = np.angle(np.exp(1j * (turns[gaps.argmax()] - span / 2)))
    return middle + span * np.array([-0.5, 0.5]), False


def _neighbours(units: Units, limits: np.ndarray, closed: bool) -> Int[np.ndarray, "2 edges"]:
    if not limits[1].any():
        turns = (units[:, 0] + 1j * units[:, 1]) * np.exp(-1j * limits[0].mean())
        order = np.argsort(np.angle(turns))
        return np.stack([order, np.roll(order, -1)])[:, : len(order) - 1 + closed]
    from scipy.spatial import ConvexHull

    triangles = ConvexHull(units, qhull_options="QJ").simplices
    edges = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0).T
    step = sphere.lengths(units, sphere.shortest_tree(units, edges)).max()
    return edges[:, sphere.lengths(units, edges) < 2 * step]


def _named(unit: Float[np.ndarray, " 3"]) -> str:
    azimuth, elevation = np.degrees([np.arctan2(unit[1], unit[0]), np.arcsin(unit[2])])
    return f"({azimuth:.4g}, {elevation:.4g})" if elevation else f"{azimuth:.4g}"


def _check_cover(units: Units, step: float, limits: np.ndarray) -> None:
    from scipy.spatial import KDTree

    azimuth, elevation = np.meshgrid(*np.linspace(limits[:, 0], limits[:, 1], 30).T)
    everywhere = unit_vectors(azimuth.ravel(), elevation.ravel(), np)
    if (KDTree(units).query(everywhere)[0] > 2 * step).mean() > MOST_BARE:
        raise ValueError(
            "The table's directions do not fill its ranges of azimuth and elevation; measure a "
            "grid, or give one cut with no elevations."
        )


def _turning(fit: Smooth, units: Units, on_circle: bool) -> tuple[Rows, Float[np.ndarray, " rows"]]:
    """The responses of unit norm, and the beamwidths in a radian; both 0 where they are faint."""

    def response(at: Units) -> Rows:
        at = at / np.linalg.norm(at, axis=1, keepdims=True)
        return sphere.kernels(at, fit.centres, fit.width, np) @ fit.weights

    step = 1e-4
    east = unit_vectors(np.arctan2(units[:, 1], units[:, 0]) + np.pi / 2, 0 * units[:, 0], np)
    tangents = [east, np.cross(units, east)][: 2 - on_circle]
    rows = np.stack([response(units), *(response(units + step * each) for each in tangents)])
    powers = (abs(rows) ** 2).sum(2)
    rows, heard = rows / np.sqrt(powers)[..., None], powers[0] > FAINT * powers[0].mean()
    apart = np.sqrt(np.maximum(1 - abs((rows[1:] * rows[0].conj()).sum(2)) ** 2, 0)).max(0)
    return rows[0] * heard[:, None], heard * apart / step * WIDTH / (2 * np.pi)


def _check_fit(fit: Smooth, units: Units, tree: np.ndarray, scales: np.ndarray) -> None:
    if fit.error > MOST_ERROR:
        raise ValueError(
            f"No smooth response fits the table: {min(fit.error, 1):.0%} of its energy is left. "
            "Check the angles and their unit, and measure in steps of under half a beamwidth."
        )
    if scales.max() < 1e-2:
        raise ValueError("The table's response is the same in every direction; check its columns.")
    # Past the first null, two rows no longer tell their relative phase.
    if (gaps := sphere.lengths(units, tree) * scales[tree].mean(0)).max() > 1:
        first, second = map(_named, units[tree[:, gaps.argmax()]])
        raise ValueError(
            f"The table has a gap of over a beamwidth, from {first} to {second} degrees; measure "
            "in between, or keep the rows on one side."
        )


def _aliases(fit: Smooth, sector: np.ndarray) -> list[str]:
    """A response that comes back after it has turned away, as a line's does from behind."""
    along = np.linspace(sector[0], sector[1], 720)
    rows = _turning(fit, unit_vectors(along, 0 * along, np), True)[0]
    likeness = abs(rows @ rows.conj().T)
    away = np.minimum.accumulate(np.where(np.tri(len(rows), dtype=bool), 1, likeness), 1) < 0.7
    if ((likeness > 0.995) & away).any(1).mean() < 0.25:
        return []
    return [
        "The table has nearly the same response in different directions, so a source may be "
        "reported at its alias. Keep only the rows of the sector that the sources are in."
    ]


def interpolated(
    azimuths: Any, responses: Any, elevations: Any
) -> tuple[Manifold, bool, list[str]]:
    """Also whether the table goes round the whole circle, and what is doubtful in it."""
    azimuths, elevations, rows = _checked(azimuths, responses, elevations)
    (sector, closed), on_circle = _sector(azimuths), bool(np.ptp(elevations) < 1e-6)
    elevations *= not on_circle
    limits = np.array([sector, [elevations.min(), elevations.max()]])
    units, rows = sphere.without_repeats(unit_vectors(azimuths, elevations, np), rows)
    edges = _neighbours(units, limits, closed)
    tree = sphere.shortest_tree(units, edges)
    step = sphere.lengths(units, tree).max()
    _check_cover(units, step, limits)
    fit = sphere.smoothed(units, sphere.in_one_phase(units, rows, edges, tree), step, on_circle)
    scales = _turning(fit, units, on_circle)[1]
    _check_fit(fit, units, tree, scales)
    scales = np.array([np.quantile(scales[scales > 0], 0.95), scales[scales > 0].mean()])
    manifold = Manifold(fit.centres, fit.weights, np.array(fit.width), limits, scales)
    cautions = _aliases(fit, sector) if on_circle else []
    if fit.error > MOST_ERROR / 10:
        cautions.append(
            f"The table's rows predict each other only to {fit.error**0.5:.0%}, which will bias "
            "the angles. Measure it in finer steps, or with less noise."
        )
    return manifold, closed, cautions
