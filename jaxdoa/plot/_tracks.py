"""Tracks over time."""

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.figure import Figure

from jaxdoa.model._result import Directions, Estimate
from jaxdoa.plot._canvas import COLOURS, canvas
from jaxdoa.tracking._tracks import Tracks


def tracks(
    tracks: Tracks,
    times: ArrayLike,
    found: Estimate | Directions | None = None,
    *,
    title: str | None = None,
) -> Figure:
    """Each track's azimuth with its 95% band and its id, over the frames' own directions."""
    seconds, ids = np.ravel(times).astype(float), np.asarray(tracks.id)
    if ids.shape[:-1] != seconds.shape:
        raise ValueError(
            f"There are {len(seconds)} times for tracks of shape {ids.shape[:-1]}; give one "
            "recording's tracks, and one time a frame."
        )
    figure, axes = canvas("time (s)", "azimuth (degrees)", title, width=7.2)
    if found is not None:
        own = np.degrees(found.angles if isinstance(found, Estimate) else found.azimuth)
        axes.plot(seconds, own, ".", color=COLOURS[-1], markersize=3)
    degrees, bars = np.degrees(tracks.azimuth), 1.96 * np.degrees(tracks.azimuth_std)
    for number in np.unique(ids[ids >= 0]):
        own, colour = ids == number, COLOURS[number % (len(COLOURS) - 1)]
        when, path, bar = seconds[own.any(1)], degrees[own], np.minimum(bars[own], 180)
        axes.annotate(
            str(number), (when[0], path[0]), (-8, 3), textcoords="offset points", c=colour
        )
        wraps = np.flatnonzero(abs(np.diff(path)) > 180) + 1
        when, path, bar = (np.insert(each, wraps, np.nan) for each in (when, path, bar))
        axes.plot(when, path, color=colour, linewidth=1.2)
        axes.fill_between(when, path - bar, path + bar, color=colour, alpha=0.25, linewidth=0)
    axes.set_ylim(*np.clip(axes.get_ylim(), -185, 185))
    return figure
