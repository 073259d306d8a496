"""What is fixed before tracing: the frames, the frequency bins and the size of the scan."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoa.arrays._scatter import LEAST_POINTS, OVERSAMPLING, Plan, plan_for
from jaxdoa.numerics._checks import real_number

FRAME_SECONDS = 0.032  # over which speech is steady, and a cell holds one talker
FRAME_RANGE = (256, 2048)  # samples, for rates far from those of audio
CROSSINGS = 16  # a frame should last this many times as long as a wave takes to cross the array
LEAST_CROSSINGS = 4
LEAST_FRAME = 32
LOWEST_BIN = 2  # the window spreads a constant over bins 0 and 1, and blurs the last bins likewise
FRAMES_A_CLIP = 4  # end to end; fewer leave nothing to average
AUTOMATIC_DELAYS = 2**20  # scan points times sensors; an automatic band ends where it takes more
MOST_DELAYS = 2**26


class Layout(NamedTuple):
    frame: int  # samples; frames overlap by half
    first: int  # the bins from `first` to before `stop` are computed
    stop: int
    plan: Plan
    near_field: bool
    capacity: int  # the most sources that are followed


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


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(max(least, 1)))


def _frame_length(
    samples: int, sample_rate: float, crossing: float, band: tuple[float, float] | None
) -> int:
    needs = {"for this array": max(LEAST_FRAME, LEAST_CROSSINGS * crossing)}
    wanted = max(np.clip(FRAME_SECONDS * sample_rate / 2**0.5, *FRAME_RANGE), CROSSINGS * crossing)
    if band is not None:
        low, high = band
        # Two bins fall in the band, however it lies. A band from near 0 Hz loses its lowest part.
        bins_a_hertz = max(
            2 / (high - low), 2 * LOWEST_BIN / high, 2 * LOWEST_BIN / (sample_rate / 2 - low)
        )
        needs[f"for the band {low:g} to {high:g} Hz"] = bins_a_hertz * sample_rate
        wanted = max(wanted, 4 * bins_a_hertz * sample_rate)
    reason = max(needs, key=needs.__getitem__)
    least = _power_of_two(needs[reason])
    if samples < FRAMES_A_CLIP * least:
        raise ValueError(
            f"The clip has {samples} samples ({samples / sample_rate:.3g} s), too short {reason}; "
            f"give at least {FRAMES_A_CLIP * least} ({FRAMES_A_CLIP * least / sample_rate:.3g} s)"
            + (", or a wider band." if "band" in reason else ", or check the positions' unit.")
        )
    return min(_power_of_two(wanted), _power_of_two(samples // FRAMES_A_CLIP + 1) // 2)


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


def lay_out(
    samples: int,
    positions: Float[np.ndarray, "sensors 3"],
    sample_rate: float,
    band: tuple[float, float] | None,
    near_field: bool,
    capacity: int,
) -> tuple[Layout, tuple[int, int]]:
    """The layout, and the band's lowest and highest bin. Positions are in samples of travel."""
    crossing = 2 * np.linalg.norm(positions - positions.mean(0), axis=1).max()
    frame = _frame_length(samples, sample_rate, crossing, band)
    low, high = np.multiply(band or (0, sample_rate / 2), frame / sample_rate)
    lowest, highest = max(math.ceil(low), LOWEST_BIN), min(int(high), frame // 2 - 1 - LOWEST_BIN)
    plan, delays = _scan_plan(positions * highest / frame, near_field)
    while band is None and delays > AUTOMATIC_DELAYS and highest > frame // 16:
        highest = int(0.8 * highest)
        plan, delays = _scan_plan(positions * highest / frame, near_field)
    if delays > MOST_DELAYS:
        raise ValueError(
            f"The array spans {crossing * highest / frame:.3g} wavelengths at "
            f"{highest * sample_rate / frame:g} Hz, too many to scan. Give a lower band, or check "
            "the unit of the positions and the wave speed."
        )
    needed = min(plan.rank, 2) + 2
    if near_field and len(positions) < needed:
        raise ValueError(
            f"A distance takes at least {needed} working sensors in this geometry, not "
            f"{len(positions)}; leave out near_field (--near-field)."
        )
    step = 16  # bins; bands that differ little share a compiled program
    first, stop = lowest // step * step, (highest // step + 1) * step
    return Layout(frame, first, stop, plan, near_field, capacity), (lowest, highest)
