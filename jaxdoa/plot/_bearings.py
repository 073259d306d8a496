"""Directions over time."""

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdoa.model._result import Directions, Estimate, azimuths_of, spread_of
from jaxdoa.plot._canvas import ANGLE_LABEL, COLOURS, POWER_LABEL, canvas, decibels, draw_spreads
from jaxdoa.wideband._result import WidebandDirections

RANGE_DB = 40  # of the colours, below the strongest source


def _dots(
    axes: Axes, powers: ArrayLike, times: ArrayLike, values: ArrayLike, std: ArrayLike
) -> PathCollection:
    """A dot with a 95% bar for each source of each frame, coloured by its power."""
    seconds = np.ravel(times).astype(float)
    if np.shape(values)[:-1] != seconds.shape:
        raise ValueError(
            f"There are {len(seconds)} times for a batch of shape {np.shape(values)[:-1]}; "
            "give one time a frame."
        )
    present = ~np.isnan(values)
    when, shown = seconds[np.nonzero(present)[0]], np.asarray(values)[present]
    levels = decibels(powers)[present]
    top = levels.max() if len(levels) else 0
    bars = 1.96 * np.asarray(std)[present]
    axes.errorbar(when, shown, bars, fmt="none", color=COLOURS[-1], linewidth=0.6)
    if len(seconds):
        margin = np.ptp(seconds) / max(2 * len(seconds) - 2, 1) or seconds[0] or 1
        axes.set_xlim(seconds.min() - margin, seconds.max() + margin)
    return axes.scatter(when, shown, c=levels, s=14, vmin=top - RANGE_DB, vmax=top, zorder=3)


def _angle_bars(std: ArrayLike) -> np.ndarray:
    return np.minimum(np.degrees(np.asarray(std)), 180)


def _azimuths(found: Estimate | Directions) -> tuple[np.ndarray, np.ndarray]:
    azimuth, std = azimuths_of(found)
    return np.degrees(np.asarray(azimuth)), _angle_bars(std)


def frames(found: Estimate | Directions, *, title: str | None = None) -> Figure:
    """A batch's angles or azimuths over its frames, coloured by power, with 95% error bars."""
    powers, degrees, std = (
        np.reshape(each, (-1, np.shape(each)[-1])) for each in (found.powers, *_azimuths(found))
    )
    label = ANGLE_LABEL if isinstance(found, Estimate) else "azimuth (degrees)"
    figure, axes = canvas("frame", label, title, width=7.2)
    figure.colorbar(_dots(axes, powers, np.arange(len(powers)), degrees, std), label=POWER_LABEL)
    draw_spreads(axes, np.indices(degrees.shape)[0], degrees, spread_of(found), "y")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def bearing_time(
    found: Estimate | Directions, times: ArrayLike, *, title: str | None = None
) -> Figure:
    """The azimuths in a batch of frames at `times` seconds, coloured by power, with 95% bars."""
    degrees, std = _azimuths(found)
    figure, axes = canvas("time (s)", "azimuth (degrees)", title, width=7.2)
    figure.colorbar(_dots(axes, found.powers, times, degrees, std), label=POWER_LABEL)
    draw_spreads(axes, np.reshape(times, (-1, 1)) + 0 * degrees, degrees, spread_of(found), "y")
    reach = 180 if np.isnan(degrees).all() or (abs(degrees) > 90).any() else 90
    axes.set(ylim=(-1.03 * reach, 1.03 * reach), yticks=range(-reach, reach + 1, reach // 3))
    return figure


def slowness_time(
    found: WidebandDirections, times: ArrayLike, *, title: str | None = None
) -> Figure:
    """The same for the back-azimuths and the apparent speeds that `estimate_wideband` found."""
    if getattr(found, "slowness", None) is None:
        raise TypeError("found has no slowness; give what estimate_wideband returned.")
    figure, upper = canvas("", "back-azimuth (degrees)", title, width=7.2)
    figure.set_figheight(5.2)
    rows = figure.add_gridspec(2, 1)
    upper.set_subplotspec(rows[0])
    lower = figure.add_subplot(rows[1], xlabel="time (s)", ylabel="apparent speed (m/s)")
    lower.grid(alpha=0.3)
    dots = _dots(upper, found.powers, times, found.back_azimuth_deg, _angle_bars(found.azimuth_std))
    upper.set(ylim=(-10, 370), yticks=range(0, 361, 90))
    speeds = 1 / np.maximum(np.asarray(found.slowness, float), 1e-12)
    shares = np.minimum(np.asarray(found.slowness_std, float) * speeds, 0.5)
    _dots(lower, found.powers, times, speeds, speeds * shares)
    if not np.isnan(speeds).all() and np.nanmax(speeds) > 10 * np.nanmin(speeds):
        lower.set_yscale("log")
    figure.colorbar(dots, ax=[upper, lower], label=POWER_LABEL)
    return figure
