"""The spectrum of an array that measures azimuths alone, with its estimates."""

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front import _inputs
from jaxdoa.model._result import Directions, Estimate, azimuths_of, spread_of
from jaxdoa.plot._canvas import ANGLE_LABEL, COLOURS, POWER_LABEL, canvas, decibels, draw_spreads
from jaxdoa.plot._maps import beam_levels, near

BLOCK_SAMPLES, LEAST_POINTS = 2**22, 4096


def _beam_power(data: np.ndarray, array: ULA) -> tuple[np.ndarray, np.ndarray]:
    """Degrees, and the conventional beamformer's power on the scale of `Estimate.powers`."""
    size = array.num_sensors
    gains = np.ones(size) if array.gains is None else np.asarray(array.gains)
    points = max(4 * size, LEAST_POINTS)
    power = np.zeros(points)
    block = max(1, BLOCK_SAMPLES // points)
    for start in range(0, data.shape[1], block):
        columns = np.where(gains[:, None] != 0, data[:, start : start + block], 0)
        power += (abs(np.fft.fft(columns * gains.conj()[:, None], points, axis=0)) ** 2).sum(1)
    sines = array.phase_sign * np.fft.fftfreq(points) / float(array.spacing)
    order = np.argsort(sines)
    order = order[abs(sines[order]) <= 1]
    scale = data.shape[1] * (abs(gains) ** 2).sum() ** 2
    return np.degrees(np.arcsin(sines[order])), power[order] / scale


def spectrum(
    snapshots: ArrayLike,
    found: Estimate | Directions,
    array: Sensors | None = None,
    *,
    truth: ArrayLike | None = None,
    title: str | None = None,
) -> Figure:
    """One trial's beamformer spectrum, with the estimates and their 95% error bars.

    `truth`, in radians, is drawn as vertical lines.
    """
    data = np.asarray(snapshots)
    data = data[:, None] if data.ndim == 1 else data
    if isinstance(found, Directions) and not (array and array._azimuth_alone):
        raise ValueError("spectrum draws azimuths alone; draw these Directions with sky or focus.")
    if data.ndim != 2 or np.ndim(found.powers) != 1:
        raise ValueError("spectrum draws one trial; pick one, or draw a batch with frames.")
    array, (angles, std) = _inputs.matching_array(data.shape, array), azimuths_of(found)
    if isinstance(array, ULA):
        ends, (degrees, power) = np.array([-90, 90]), _beam_power(data, array)
        levels = decibels(power)
    else:
        ends = np.degrees(array._sky().azimuths)
        degrees = np.linspace(ends[0], ends[1], LEAST_POINTS)
        levels = beam_levels(data, array, np.radians(degrees), 0, np.inf)
    figure, axes = canvas(ANGLE_LABEL, POWER_LABEL, title, width=7.2)
    axes.plot(degrees, levels, color=COLOURS[0], linewidth=0.9, label="beamformer spectrum")
    if truth is not None:
        for index, angle in enumerate(np.degrees(np.atleast_1d(np.asarray(truth)))):
            name = None if index else "truth"
            axes.axvline(angle, color=COLOURS[2], linestyle=":", linewidth=1, label=name)
    count = int(found.num_sources)
    heights = decibels(found.powers)[:count]
    places = near(np.degrees(np.asarray(angles))[:count], degrees)
    axes.errorbar(
        places,
        heights,
        xerr=1.96 * np.degrees(np.asarray(std))[:count],
        fmt="o",
        markersize=4,
        capsize=4,
        color=COLOURS[1],
        label="estimates, 95% interval",
    )
    draw_spreads(axes, places, heights, spread_of(found)[:count], "x")
    shown = [*np.percentile(levels, [5, 100]), *heights[np.isfinite(heights)]]
    top = max(shown)
    axes.set(xlim=ends, ylim=(max(min(shown) - 5, top - 120), top + 5))
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 1.5, 3, 4.5, 6, 10]))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
