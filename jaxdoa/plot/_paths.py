"""A channel's paths over angle and delay, and a radar's points from above."""

import jax
import numpy as np
from jaxtyping import ArrayLike
from matplotlib.figure import Figure

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.paths._channel import EARLIEST
from jaxdoa.paths._result import Paths
from jaxdoa.paths._sampling import sampling_of
from jaxdoa.plot._canvas import canvas, decibels
from jaxdoa.plot._maps import MAX_POINTS, azimuths_shown, draw_map, unit_beams
from jaxdoa.radar._points import Points

MOST_TIMES = 16  # whose powers are averaged


def paths(
    response: ArrayLike,
    found: Paths,
    array: Sensors,
    frequencies: ArrayLike,
    *,
    title: str | None = None,
) -> Figure:
    """One trial's beam power over azimuth and delay, at the strongest path's elevation."""
    data, frequencies = np.nan_to_num(np.asarray(response)), np.atleast_1d(np.asarray(frequencies))
    if np.ndim(found.delay) != 1 or data.shape[:-1] != (array.num_sensors, len(frequencies)):
        raise ValueError("paths draws one trial, whose response is (sensors, frequencies, times).")
    shown = jax.tree.map(lambda x: np.atleast_1d(x)[: int(found.num_sources)], found)
    sampling, azimuth = sampling_of("frequencies", frequencies), azimuths_shown(array, shown)
    ends = np.array([EARLIEST, 1 + EARLIEST]) / sampling.step
    if len(shown.delay):  # a long symbol has its paths in a small part of that
        margin = np.ptp(shown.delay) / 4 + 8 / (sampling.step * max(sampling.beamwidths, 1))
        ends = ends.clip(shown.delay.min() - margin, shown.delay.max() + margin)
    delays = np.linspace(ends[0], ends[1], MAX_POINTS)
    tones = np.exp(2j * np.pi * np.outer(sampling.values - sampling.values.min(), delays))
    beams = unit_beams(array, np.radians(azimuth), [*shown.elevation, 0][0], np.inf)
    times = np.moveaxis(data[..., :: -(-data.shape[2] // MOST_TIMES)], 2, 0)
    power = sum(abs(beams @ (each @ tones)) ** 2 for each in times) / len(times)
    levels = decibels(power / max(data.any((0, 2)).sum(), 1) ** 2).T
    figure, axes = canvas("azimuth (degrees)", "delay (ns)", title, width=7.2)
    marks = (
        shown.azimuth_deg,
        1e9 * shown.delay,
        np.degrees(shown.azimuth_std),
        1e9 * shown.delay_std,
    )
    return draw_map(figure, axes, (azimuth, 1e9 * delays, levels), marks)


def points(found: Points, *, title: str | None = None) -> Figure:
    """The points of one cube or of many, seen from above and coloured by their velocity."""
    x, y, _ = np.asarray(found.xyz).reshape(-1, 3).T
    kept, velocity = np.isfinite(x), np.ravel(found.velocity)
    figure, axes = canvas("y (m)", "x (m)", title)
    fastest = abs(velocity[kept]).max(initial=1e-3)
    dots = axes.scatter(
        y[kept], x[kept], 16, velocity[kept], cmap="coolwarm", vmin=-fastest, vmax=fastest,
        edgecolors="0.3", linewidths=0.3, rasterized=bool(kept.sum() > 10_000),
    )  # fmt: skip
    axes.plot(0, 0, "k^")
    axes.set_aspect("equal", adjustable="datalim")
    axes.invert_xaxis()  # y is to the left of x
    figure.colorbar(dots, label="velocity away from the radar (m/s)")
    return figure
