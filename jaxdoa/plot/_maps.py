"""Pictures of `Directions`: the sky, and the space near an array."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdoa.arrays._geometry import path_differences, unit_vectors
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front import _inputs
from jaxdoa.model._result import Directions, spread_of
from jaxdoa.plot._canvas import COLOURS, canvas, draw_spreads

BLOCK_SAMPLES = 2**22
MAX_POINTS = 400  # along each axis of a map
DEPTH_DB = 30


def _one_trial(snapshots: ArrayLike, found: Directions, array: Sensors) -> tuple[np.ndarray, Any]:
    data = np.asarray(snapshots)
    data = data[:, None] if data.ndim == 1 else data
    if not isinstance(found, Directions) or data.ndim != 2 or np.ndim(found.azimuth) != 1:
        raise ValueError("A map draws the Directions of one trial; for an Estimate, use spectrum.")
    _inputs.matching_array(data.shape, array)
    return data, jax.tree.map(lambda x: np.ravel(x)[: int(found.num_sources)], found)


def _points(array: Sensors, span: float) -> int:
    """Four a beamwidth over `span` radians."""
    across = np.linalg.norm(np.ptp(np.asarray(array._positions()), axis=0))
    return int(np.clip(4 * across * span, 120, MAX_POINTS))


def _beam_levels(
    data: np.ndarray, array: Sensors, azimuth: Any, elevation: Any, distance: Any
) -> Float[np.ndarray, "rows columns"]:
    """The conventional beamformer in dB, on the scale of `Directions.powers`."""
    gains = np.ones(len(data)) if array.gains is None else np.asarray(array.gains)
    columns = np.where(gains[:, None] != 0, data, 0) * gains.conj()[:, None] / data.shape[1] ** 0.5
    columns = np.transpose(np.linalg.qr(np.nan_to_num(columns).T, mode="r"))
    positions = np.asarray(array._positions(), float)
    azimuth, elevation, distance = np.broadcast_arrays(azimuth, elevation, distance)
    places = np.c_[
        unit_vectors(azimuth.ravel(), elevation.ravel(), np), array._unit / distance.ravel()
    ]
    power = []
    for block in np.array_split(places, 1 + len(places) * len(data) // BLOCK_SAMPLES):
        paths = path_differences(positions - positions.mean(0), block[:, :3], block[:, 3], np)
        power.append((abs(np.exp(-2j * np.pi * array.phase_sign * paths) @ columns) ** 2).sum(1))
    scaled = np.concatenate(power).reshape(azimuth.shape) / (abs(gains) ** 2).sum() ** 2
    return 10 * np.log10(scaled + 1e-300)


def _draw(figure: Figure, axes: Axes, grid: tuple[Any, ...], sources: tuple[Any, ...]) -> Figure:
    x, y, levels = grid
    floor = max(levels.max() - DEPTH_DB, np.percentile(levels, 2))
    mesh = axes.pcolormesh(x, y, levels, vmin=floor, cmap="Greys", rasterized=True)
    figure.colorbar(mesh, label="beam power per sensor (dB)")
    x_at, y_at, x_std, y_std = sources
    bars = [1.96 * np.where(np.isfinite(std), std, 0) for std in (y_std, x_std)]
    style: dict[str, Any] = {"fmt": "o", "markersize": 9, "fillstyle": "none", "color": COLOURS[1]}
    axes.errorbar(x_at, y_at, bars[0], bars[1], **style, label="estimates, 95% interval")
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def _azimuths(array: Sensors, found: Any) -> Float[np.ndarray, " points"]:
    """In degrees. An array in the yz plane sees only the front."""
    positions = np.asarray(array._positions())
    in_front = np.ptp(positions[:, 0]) <= 1e-3 * np.ptp(positions, axis=0).max()
    half = 90 if in_front and (abs(found.azimuth) <= np.pi / 2 + 1e-3).all() else 180
    return np.linspace(-half, half, _points(array, np.radians(2 * half)))


def _draw_circles(axes: Axes, sources: Directions) -> None:
    """About each spread source, the directions that lie at its RMS angle from the centre."""
    wide, turns = np.asarray(spread_of(sources)) > 0, np.linspace(0, 2 * np.pi, 90)[:, None]
    if not wide.any():
        return
    radius, height = np.asarray(sources.spread)[wide], sources.elevation[wide]
    ahead, aside, up = (
        np.cos(radius),
        np.sin(radius) * np.sin(turns),
        np.sin(radius) * np.cos(turns),
    )
    elevation = np.arcsin(np.clip(ahead * np.sin(height) + up * np.cos(height), -1, 1))
    azimuth = np.unwrap(np.arctan2(aside, ahead * np.cos(height) - up * np.sin(height)), axis=0)
    # A circle that passes the map's edge comes back in at the other.
    azimuth = np.hstack([sources.azimuth[wide] + azimuth + 2 * np.pi * n for n in (0, -1, 1)])
    style: dict[str, Any] = {"color": COLOURS[1], "linewidth": 3, "alpha": 0.5}
    lines = axes.plot(np.degrees(azimuth), np.degrees(np.tile(elevation, 3)), **style)
    lines[0].set_label("RMS spread")


def sky(
    snapshots: ArrayLike, found: Directions, array: Sensors, *, title: str | None = None
) -> Figure:
    """One trial's beam power over azimuth and elevation, with the estimates.

    In the near field it is focused at the strongest source's distance.
    """
    data, sources = _one_trial(snapshots, found, array)
    level = np.ptp(np.asarray(array._positions()), axis=0)
    lowest = 0 if level[2] <= 1e-3 * level.max() and array._plan().rank == 2 else -90
    azimuth, elevation = _azimuths(array, sources), np.linspace(lowest, 90, _points(array, np.pi))
    distance = [*sources.distance, np.inf][0]
    levels = _beam_levels(
        data, array, np.radians(azimuth), np.radians(elevation)[:, None], distance
    )
    angles = (sources.azimuth, sources.elevation, sources.azimuth_std, sources.elevation_std)
    figure, axes = canvas("azimuth (degrees)", "elevation (degrees)", title, width=7.2)
    _draw_circles(axes, sources)
    return _draw(figure, axes, (azimuth, elevation, levels), tuple(np.degrees(angles)))


def focus(
    snapshots: ArrayLike, found: Directions, array: Sensors, *, title: str | None = None
) -> Figure:
    """One trial's beam power over azimuth and distance, at the strongest source's elevation.

    Sources past the top of the map are drawn at its edge.
    """
    data, sources = _one_trial(snapshots, found, array)
    across = np.linalg.norm(np.ptp(np.asarray(array._positions()), axis=0))
    ends = array._unit * np.array([across, max(4 * across**2, 8 * across)])
    ends[0] = min(ends[0], sources.distance.min(initial=np.inf) / 2)
    azimuth, distance = _azimuths(array, sources), np.geomspace(ends[0], ends[1], 120)
    levels = _beam_levels(
        data, array, np.radians(azimuth), [*sources.elevation, 0][0], distance[:, None]
    )
    unit = "m" if array.wavelength else "wavelengths"
    figure, axes = canvas("azimuth (degrees)", f"distance ({unit})", title, width=7.2)
    axes.set_yscale("log")
    shown = np.minimum(sources.distance, ends[1])
    marks = (
        np.degrees(sources.azimuth),
        shown,
        np.degrees(sources.azimuth_std),
        sources.distance_std,
    )
    draw_spreads(axes, marks[0], shown, spread_of(sources), "x")
    return _draw(figure, axes, (azimuth, distance, levels), marks)
