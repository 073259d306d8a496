"""Directions over time."""

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.figure import Figure

from jaxdoa.model._result import Directions, Estimate
from jaxdoa.plot._canvas import COLOURS, canvas

RANGE_DB = 40  # of the colours, below the strongest source


def bearing_time(
    found: Estimate | Directions, times: ArrayLike, *, title: str | None = None
) -> Figure:
    """The azimuths in a batch of frames at `times` seconds, coloured by power, with 95% bars."""
    azimuth, bars = found[:2] if isinstance(found, Estimate) else (found.azimuth, found.azimuth_std)
    seconds = np.ravel(times).astype(float)
    if np.shape(azimuth)[:-1] != seconds.shape:
        raise ValueError(
            f"There are {len(seconds)} times for a batch of shape {np.shape(azimuth)[:-1]}; "
            "give one time a frame."
        )
    present = ~np.isnan(azimuth)
    when = seconds[np.nonzero(present)[0]]
    degrees, std = (np.degrees(np.asarray(x))[present] for x in (azimuth, bars))
    levels = 10 * np.log10(np.maximum(np.asarray(found.powers, float)[present], 1e-300))
    top = levels.max() if len(levels) else 0

    figure, axes = canvas("time (s)", "azimuth (degrees)", title, width=7.2)
    axes.errorbar(
        when, degrees, 1.96 * np.minimum(std, 180), fmt="none", color=COLOURS[-1], linewidth=0.6
    )
    dots = axes.scatter(when, degrees, c=levels, s=14, vmin=top - RANGE_DB, vmax=top, zorder=3)
    figure.colorbar(dots, label="power per sensor (dB)")
    reach = 90 if len(degrees) and abs(degrees).max() <= 90 else 180
    axes.set(ylim=(-1.03 * reach, 1.03 * reach), yticks=range(-reach, reach + 1, reach // 3))
    if len(seconds):
        margin = np.ptp(seconds) / max(2 * len(seconds) - 2, 1) or seconds[0] or 1
        axes.set_xlim(seconds.min() - margin, seconds.max() + margin)
    return figure
