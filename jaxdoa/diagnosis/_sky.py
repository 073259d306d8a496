"""Directions as an array of any shape sees them: beamwidths, beams, and words for a direction."""

import numpy as np
from jaxtyping import Bool, Float

from jaxdoa.diagnosis._recording import Matrix, Recording, power

Unit = Float[np.ndarray, " 3"]
Units = Float[np.ndarray, "n 3"]
MAX_POINTS = 4096  # of a grid of directions


def grid(reaches: Float[np.ndarray, " axes"], step: float) -> Float[np.ndarray, "points axes"]:
    most = MAX_POINTS ** (1 / len(reaches)) // 2
    lines = [np.linspace(-x, x, 2 * int(min(np.ceil(x / step), most)) + 1) for x in reaches]
    return np.stack(np.meshgrid(*lines), -1).reshape(-1, len(lines))


def around(
    recording: Recording, sources: np.ndarray | slice, reach: float, step: float = 0.7
) -> Matrix:
    """A basis for all waves within `reach` beamwidths of some sources, from rays `step` apart."""
    steps = recording.beamwidths
    offsets = grid(np.full(len(steps), reach), step) @ steps
    units = (recording.units[sources][:, None] + offsets).reshape(-1, 3)
    rays = recording.response(units, recording.curvatures[sources].repeat(len(offsets)))
    basis, values, _ = np.linalg.svd(rays, full_matrices=False)
    return basis[:, values > 1e-3 * values.max(initial=0)]


def scan(recording: Recording, columns: Matrix) -> tuple[Float[np.ndarray, " n"], Units]:
    """The energy in beams over all real directions, and those directions."""
    steps = recording.beamwidths
    units = grid(1 / np.linalg.norm(steps, axis=1), 0.25) @ steps
    lengths = np.linalg.norm(units, axis=1)
    units = units[lengths < 1.001]
    beams = recording.response(units, None).conj().T @ columns
    return power(beams, 1) / power(recording.gains), units


def linked(
    recording: Recording, reach: float, alike: np.ndarray | bool = True
) -> Bool[np.ndarray, "n n"]:
    """Which sources a chain joins, whose links are `alike` and under `reach` beamwidths long."""
    places = recording.units @ np.linalg.pinv(recording.beamwidths)
    close = np.linalg.norm(places[:, None] - places, axis=2) < reach
    return np.linalg.matrix_power(close & alike, len(places))


def _completed(recording: Recording, unit: Unit) -> Unit:
    """The direction with these cosines along the array, on the side that estimates report."""
    steps = recording.beamwidths
    blind = np.eye(3) - np.linalg.pinv(steps) @ steps
    seen = unit - blind @ unit
    sides = blind[[2, 0, 1] if len(steps) == 2 else [0, 1, 2]]
    for side in sides[np.linalg.norm(sides, axis=1) > 0.01][:1]:
        seen = seen + side / np.linalg.norm(side) * max(1 - seen @ seen, 0) ** 0.5
    return seen / np.linalg.norm(seen)


def direction(recording: Recording, unit: Unit) -> str:
    x, y, z = _completed(recording, unit)
    azimuth, elevation = np.degrees([np.arctan2(y, x), np.arcsin(z)])
    if recording.spacings is not None and len(recording.layout) == 1:
        return f"{azimuth:.1f} degrees"
    return f"azimuth {azimuth:.1f}, elevation {elevation:.1f} degrees"


def degrees_across(recording: Recording, centre: Unit, extent: Unit) -> float:
    """The angle between the ends of a stretch of direction cosines."""
    first, last = (_completed(recording, centre + side * extent / 2) for side in (-1, 1))
    return float(np.degrees(2 * np.arcsin(min(np.linalg.norm(last - first) / 2, 1))))
