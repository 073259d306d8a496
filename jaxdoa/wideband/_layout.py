"""What is fixed before tracing: the frames, the frequency bins and the size of the scan."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoa.arrays._scatter import LEAST_POINTS, OVERSAMPLING, WIDTH, Plan, plan_for
from jaxdoa.arrays._slowness import spanned_axes
from jaxdoa.numerics._checks import real_number

FRAME_SECONDS = 0.032  # over which speech is steady, and a cell holds one talker
FRAME_RANGE = (256, 2048)  # samples, for rates far from those of audio
CROSSINGS = 16  # a frame should last this many times as long as a wave takes to cross the array
LEAST_CROSSINGS = 8  # in shorter frames, the channels are aligned first
LEAST_FRAME = 32
LOWEST_BIN = 2  # the window spreads a constant over bins 0 and 1, and blurs the last bins likewise
FRAMES_A_CLIP = 3  # end to end, unless the band takes longer ones
LONGEST_CROSSING = 0.6  # of the clip; the rest is what all sensors hear of a wave
MOST_WAVELENGTHS = 512  # across the array at the top of the band, in a search for the speed
AUTOMATIC_DELAYS = 2**20  # scan points times sensors; an automatic band ends where it takes more
MOST_DELAYS = 2**26
ZOOM = 3  # from one level of a scan over slowness to the next
ZOOM_POINTS = (256, 80, 26)  # along the longest axis of a line, a plane and a volume
BINS_A_STEP = 16  # bands that differ little share a compiled program


class Zoom(NamedTuple):
    """A scan over slowness. Each level reaches `ZOOM` times as far, with that much less band."""

    points: tuple[int, ...]
    levels: int


class Layout(NamedTuple):
    frame: int  # samples; frames overlap by half
    first: int  # the bins from `first` to before `stop` are computed
    stop: int
    plan: Plan | Zoom  # for a known speed, or an unknown one
    near_field: bool
    capacity: int  # the most sources that are followed


class Grid(NamedTuple):
    """A layout, and what may change with no new compiling."""

    layout: Layout
    lowest: int  # bins
    highest: int
    limit: float  # of the slowness, in units of that which gave the positions in samples


def checked_band(band: Any, sample_rate: float) -> tuple[float, float]:
    if np.shape(band) != (2,):
        raise ValueError(f"band must be (low, high) in hertz, not {band!r}.")
    low, high = (real_number("band", edge) for edge in band)
    if not 0 <= low < high:
        raise ValueError(f"The band is {low:g} to {high:g} Hz; give 0 <= low < high.")
    if high > sample_rate / 2:
        raise ValueError(
            f"The band reaches {high:g} Hz, above half the sample rate ({sample_rate / 2:g} Hz, "
            "the Nyquist frequency); lower it, or check the sample rate."
        )
    return low, high


def diameter(positions: Float[np.ndarray, "sensors 3"]) -> float:
    return float(np.linalg.norm(positions[:, None] - positions[None, :], axis=2).max())


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(max(least, 1)))


def _frame_length(
    samples: int, sample_rate: float, crossing: float | None, band: tuple[float, float] | None
) -> int:
    needs = {"for this array": max(2 * LEAST_FRAME, math.ceil(crossing or 0))}
    least, wanted = LEAST_FRAME, FRAME_SECONDS * sample_rate / 2**0.5
    if crossing is None and wanted < FRAME_RANGE[0] / 2:  # not speech, so as long as may be
        wanted = FRAME_RANGE[1] / 2
    wanted = max(np.clip(wanted, *FRAME_RANGE), CROSSINGS * (crossing or 0))
    if band is not None:
        low, high = band
        # Two bins fall in the band, however it lies. A band from near 0 Hz loses its lowest part.
        resolving = sample_rate * max(
            2 / (high - low), 2 * LOWEST_BIN / high, 2 * LOWEST_BIN / (sample_rate / 2 - low)
        )
        least, wanted = max(least, _power_of_two(resolving)), max(wanted, 4 * resolving)
        needs[f"for the band {low:g} to {high:g} Hz"] = least
    reason = max(needs, key=needs.__getitem__)
    if samples < needs[reason]:
        raise ValueError(
            f"The clip has {samples} samples ({samples / sample_rate:.3g} s), too short {reason}; "
            f"give at least {needs[reason]} ({needs[reason] / sample_rate:.3g} s)"
            + (", or a wider band." if "band" in reason else ", or check the positions' unit.")
        )
    return max(least, min(_power_of_two(wanted), _power_of_two(samples // FRAMES_A_CLIP + 1) // 2))


def _scan_plan(wavelengths: Float[np.ndarray, "sensors 3"], near_field: bool) -> tuple[Plan, int]:
    """A plan that similar arrays share, and how many delays its scan holds."""
    plan = plan_for(wavelengths)
    least = int((LEAST_POINTS - 1) / OVERSAMPLING)
    rounded = [
        round(least * 1.25 ** math.ceil(math.log(max(n / least, 1), 1.25))) for n in plan.beamwidths
    ]
    plan = plan._replace(beamwidths=tuple(rounded), depth=plan.depth * near_field)
    points = math.prod(OVERSAMPLING * n + 1 for n in (*plan.beamwidths, plan.depth))
    return plan, int(points * len(wavelengths))


def _zoom(wavelengths: Float[np.ndarray, "sensors 3"], bins: float) -> Zoom:
    """For the slowest wave's wavelengths, and the ratio of the highest bin to the lowest."""
    spreads = spanned_axes(wavelengths)[1]
    most = ZOOM_POINTS[len(spreads) - 1]
    points = tuple(max(8, 8 * math.ceil(most / 8 * each / spreads[0] - 0.25)) for each in spreads)
    farther = max(2 * WIDTH * spreads[0] * OVERSAMPLING / (points[0] - 1), 1)
    # Two more levels than it takes find a signal that fills only the bottom of the band.
    levels = min(max(math.ceil(math.log(farther, ZOOM)), 2), math.log(max(bins, 1), ZOOM))
    return Zoom(points, 1 + int(levels))


def _bins(frame: int, band: tuple[float, float]) -> tuple[int, int]:
    """The lowest and the highest bin of a band in cycles a sample."""
    low, high = np.multiply(band, frame)
    return max(math.ceil(low), LOWEST_BIN), min(int(high), frame // 2 - 1 - LOWEST_BIN)


def _grid(frame: int, bins: tuple[int, int], limit: float, *rest: Any) -> Grid:
    first, stop = (BINS_A_STEP * (each // BINS_A_STEP + n) for n, each in enumerate(bins))
    return Grid(Layout(frame, first, stop, *rest), *bins, limit)


def _slowness_grid(
    frame: int, band: tuple[float, float], positions: np.ndarray, limit: float, capacity: int
) -> Grid:
    lowest, highest = _bins(frame, band)
    seen = min(limit, frame / 2 / diameter(positions))
    zoom = _zoom(positions * seen * highest / frame, highest / lowest)
    return _grid(frame, (lowest, highest), limit, zoom, False, capacity)


def _direction_grid(
    frame: int,
    band: tuple[float, float] | None,
    positions: np.ndarray,
    sample_rate: float,
    near_field: bool,
    capacity: int,
) -> Grid:
    lowest, highest = _bins(frame, band or (0, 0.5))
    plan, delays = _scan_plan(positions * highest / frame, near_field)
    while band is None and delays > AUTOMATIC_DELAYS and highest > max(frame // 16, 8):
        highest = int(0.8 * highest)
        plan, delays = _scan_plan(positions * highest / frame, near_field)
    if delays > MOST_DELAYS:
        raise ValueError(
            f"The array spans {diameter(positions) * highest / frame:.3g} wavelengths at "
            f"{highest * sample_rate / frame:g} Hz, too many to scan. Give a lower band, or check "
            "the unit of the positions and the wave speed."
        )
    needed = min(plan.rank, 2) + 2
    if near_field and len(positions) < needed:
        raise ValueError(
            f"A distance takes at least {needed} working sensors in this geometry, not "
            f"{len(positions)}; leave out near_field (--near-field)."
        )
    return _grid(frame, (lowest, highest), 1.0, plan, near_field, capacity)


def lay_out(
    samples: int,
    positions: Float[np.ndarray, "sensors 3"],
    sample_rate: float,
    band: tuple[float, float] | None,
    slowest: float | None,
    near_field: bool,
    capacity: int,
) -> tuple[Grid, Grid | None]:
    """The grid of the frames, and that of the search which aligns the channels, if one is needed.

    Positions are in samples of travel. If the speed is to be measured, `slowest` is the largest
    slowness that is asked for, in the same unit; else it is None.
    """
    across = diameter(positions)
    frame = _frame_length(samples, sample_rate, across if slowest is None else None, band)
    cycles = (0, 0.5) if band is None else (band[0] / sample_rate, band[1] / sample_rate)
    limit = LONGEST_CROSSING * samples / across
    if slowest is None:
        grid = _direction_grid(frame, band and cycles, positions, sample_rate, near_field, capacity)
        if frame >= LEAST_CROSSINGS * across:
            return grid, None
        limit, cycles = min(limit, 1.2), (cycles[0], min(cycles[1], (grid.highest + 1) / frame))
    else:
        limit = min(limit, slowest, MOST_WAVELENGTHS / cycles[1] / across)
        grid = _slowness_grid(frame, cycles, positions, limit, capacity)
    whole = max(_power_of_two(3 * limit * across), frame)
    return grid, _slowness_grid(whole, cycles, positions, limit, 1)
