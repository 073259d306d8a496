"""Pictures of `Directions`: the sky, and the space near an array."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Complex, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front import _inputs
from jaxdoa.model._result import Directions, spread_of
from jaxdoa.plot._canvas import COLOURS, canvas, decibels, draw_spreads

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
    return int(np.clip(4 * array._sky().aperture * span, 120, MAX_POINTS))


def unit_beams(
    array: Sensors, azimuth: Any, elevation: Any, distance: Any
) -> Complex[np.ndarray, "places sensors"]:
    """Weights whose output has a source's own power. Where the array is 20 dB less sensitive than
    on average, they stop growing, or its nulls would show the noise as peaks."""
    azimuth, elevation, distance = map(np.ravel, np.broadcast_arrays(azimuth, elevation, distance))
    curvatures = None if np.isinf(distance).all() else jnp.asarray(array._unit / distance)
    pairs = jnp.asarray(np.c_[azimuth, elevation])
    responses = np.asarray(jax.jit(type(array)._response)(array._centred(), pairs, curvatures)).T
    norms = (abs(responses) ** 2).sum(1, keepdims=True)
    return responses.conj() / np.maximum(norms, 0.01 * norms.mean())


def beam_levels(
    data: np.ndarray, array: Sensors, azimuth: Any, elevation: Any, distance: Any
) -> Float[np.ndarray, "*places"]:
    """The conventional beamformer in dB, on the scale of `Directions.powers`."""
    live = True if array.gains is None else np.asarray(array.gains)[:, None] != 0
    columns = np.nan_to_num(np.where(live, data, 0)) / data.shape[1] ** 0.5
    columns = np.transpose(np.linalg.qr(columns.T, mode="r"))
    places = np.stack(np.broadcast_arrays(azimuth, elevation, distance), -1)
    flat, size = places.reshape(-1, 3), max(BLOCK_SAMPLES // len(data), 1)
    power = [
        (abs(unit_beams(array, *flat[first : first + size].T) @ columns) ** 2).sum(1)
        for first in range(0, len(flat), size)
    ]
    return decibels(np.concatenate(power).reshape(places.shape[:-1]))


def near(azimuth: Any, shown: Float[np.ndarray, " points"]) -> np.ndarray:
    """In degrees, the turn that is drawn: a table's sector may run through 180."""
    return np.asarray(azimuth) - 360 * np.round((np.asarray(azimuth) - shown.mean()) / 360)


def draw_map(figure: Figure, axes: Axes, grid: tuple[Any, ...], sources: tuple[Any, ...]) -> Figure:
    x, y, levels = grid
    floor = max(levels.max() - DEPTH_DB, np.percentile(levels, 2))
    mesh = axes.pcolormesh(x, y, levels, vmin=floor, cmap="Greys", rasterized=True)
    figure.colorbar(mesh, label="beam power per sensor (dB)")
    x_at, y_at, x_std, y_std = sources
    x_at = near(x_at, x)
    bars = [1.96 * np.where(np.isfinite(std), std, 0) for std in (y_std, x_std)]
    style: dict[str, Any] = {"fmt": "o", "markersize": 9, "fillstyle": "none", "color": COLOURS[1]}
    axes.errorbar(x_at, y_at, bars[0], bars[1], **style, label="estimates, 95% interval")
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def azimuths_shown(array: Sensors, found: Any) -> Float[np.ndarray, " points"]:
    """In degrees: those that the array sees, or all if a source lies elsewhere."""
    ends = array._sky().azimuths
    if array._alike and (abs(found.azimuth) > ends[1] + 1e-3).any():
        ends = np.array([-np.pi, np.pi])
    return np.degrees(np.linspace(ends[0], ends[1], _points(array, np.ptp(ends))))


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
    azimuth, ends = azimuths_shown(array, sources), array._sky().elevations
    ends = ends if np.ptp(ends) else np.radians([-1, 1])
    elevation = np.degrees(np.linspace(ends[0], ends[1], _points(array, np.pi)))
    distance = [*sources.distance, np.inf][0]
    levels = beam_levels(data, array, np.radians(azimuth), np.radians(elevation)[:, None], distance)
    angles = (sources.azimuth, sources.elevation, sources.azimuth_std, sources.elevation_std)
    figure, axes = canvas("azimuth (degrees)", "elevation (degrees)", title, width=7.2)
    _draw_circles(axes, sources)
    return draw_map(figure, axes, (azimuth, elevation, levels), tuple(np.degrees(angles)))


def focus(
    snapshots: ArrayLike, found: Directions, array: Sensors, *, title: str | None = None
) -> Figure:
    """One trial's beam power over azimuth and distance, at the strongest source's elevation.

    Sources past the top of the map are drawn at its edge.
    """
    data, sources = _one_trial(snapshots, found, array)
    across = array._sky().aperture
    ends = array._unit * np.array([across, max(4 * across**2, 8 * across)])
    ends[0] = min(ends[0], sources.distance.min(initial=np.inf) / 2)
    azimuth, distance = azimuths_shown(array, sources), np.geomspace(ends[0], ends[1], 120)
    levels = beam_levels(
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
    return draw_map(figure, axes, (azimuth, distance, levels), marks)
