"""Findings on positions, units, the wave speed and the order of channels."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoa.arrays._slowness import spanned_axes
from jaxdoa.diagnosis._recording import Finding
from jaxdoa.diagnosis.wideband._delays import Coherence, PerSensor, Wave
from jaxdoa.diagnosis.wideband._fronts import Front, Order, fit_front, other_orders
from jaxdoa.wideband._layout import diameter

SIGMAS = 5  # of chance, since a room's echoes add to it
# In radians at the RMS frequency. Echoes in simulated rooms leave less than the first at any one
# sensor, and a remedy must leave less than the second on average.
WRONG, RIGHT = 0.6, 0.25
SLOWER = 1.05  # than stated; the weather changes the speed of sound by less
BODY = 1.4  # times; a solid array's own body and a room's echoes can change its delays by less
VAST = 50  # wavelengths across, which few arrays span and a wrong unit makes of most
UNITS = {"millimetres": 1e-3, "centimetres": 1e-2, "inches": 0.0254, "feet": 0.3048}


class Setting(NamedTuple):
    coherence: Coherence
    wave: Wave
    positions: Float[np.ndarray, "sensors 3"]
    numbers: Int[np.ndarray, " sensors"]  # of the channels in the recording
    channels: int
    sample_rate: float
    wave_speed: float | None

    @property
    def usual(self) -> float | None:
        """The stated slowness, in samples a metre."""
        return self.wave_speed and self.sample_rate / self.wave_speed

    @property
    def rank(self) -> int:
        return len(spanned_axes(self.positions)[1])

    @property
    def blur(self) -> float:
        """The standard deviation of a lead, in samples."""
        agreement = self.coherence.agreement(self.wave).mean()
        return self.coherence.chance / (agreement * self.coherence.pitch)

    def front(self, order: Order | slice = slice(None), without: int | None = None) -> Front:
        return fit_front(self.positions, self.wave.leads[order], self.usual, without)

    def admits(self, other: Wave) -> bool:
        """Whether every sensor agrees about as well with this wave as with the clearest one.

        Single sensors may have locked on to another source's delay, or in a short clip on to noise.
        """
        own, theirs = map(self.coherence.agreement, (self.wave, other))
        # As far as the others agree, one sensor's luck is the same with each of them.
        luck = self.coherence.chance * math.sqrt(1 + (len(own) - 2) * abs(own.mean()))
        return bool((theirs > 0.8 * own - 2 * luck).all())

    def fits(self, front: Front) -> bool:
        """Whether a remedy leaves a wave that could be."""
        ratio = front.slowness / (self.usual or front.slowness)
        possible = ratio < (BODY if self.rank == 3 else 1.1) and (self.rank < 3 or ratio > 1 / BODY)
        return possible and front.misfit < RIGHT / self.coherence.pitch


def _order_finding(setting: Setting, order: Order, lone: int | None) -> Finding:
    """`lone` is a sensor whose position alone could be at fault."""
    whole = np.arange(setting.channels)
    whole[setting.numbers] = setting.numbers[order]
    listing = ",".join(map(str, whole))
    return Finding(
        "channel_order",
        f"The channels' delays fit no wave in this order, but do in the order {listing}. Take "
        f"signals[[{listing}]] (--channels {listing}). An order that mirrors or turns the array "
        "fits as well, so check the result against a source in a known direction."
        + ("" if lone is None else f" Or sensor {setting.numbers[lone]} alone is out of place."),
    )


def _misplaced_finding(setting: Setting, sensor: int, front: Front) -> Finding:
    early = (setting.wave.leads - front.leads)[sensor]
    metres, number = abs(early) / (setting.usual or front.slowness), setting.numbers[sensor]
    return Finding(
        "misplaced_sensor",
        f"Sensor {number} (counted from 0) hears the source {abs(early) / setting.sample_rate:.3g} "
        f"s {'earlier' if early > 0 else 'later'} than its position allows, as if it stood "
        f"{metres:.3g} m {'nearer' if early > 0 else 'farther'}. Check its position and its clock, "
        f"or leave it out with dead= (--dead {number}).",
    )


def _remedy(setting: Setting, front: Front) -> Finding:
    """The simplest change under which the delays fit a wave."""
    leads, index = setting.wave.leads, np.arange(len(front.leads))
    lone = None
    if len(leads) > setting.rank + 2:
        suspects = np.argsort(-abs(leads - front.leads))[:6]
        fronts = [(setting.front(without=sensor), sensor) for sensor in suspects]
        lone = min(
            (x for x in fronts if setting.fits(x[0])), key=lambda x: x[0].misfit, default=None
        )
    for orders in other_orders(setting.positions, leads, RIGHT / setting.coherence.pitch / 4):
        tried = [(setting.front(order), order) for order in orders]
        good = [(each.misfit, order) for each, order in tried if setting.fits(each)]
        closest = min(
            [misfit for misfit, _ in good] + ([lone[0].misfit] if lone else []), default=0
        )
        if best := [order for misfit, order in good if misfit <= 2 * closest + setting.blur]:
            simplest = min(
                best, key=lambda order: ((order != index).sum(), abs(order - index).sum())
            )
            return _order_finding(setting, simplest, lone[1] if lone else None)
        if lone:
            return _misplaced_finding(setting, lone[1], lone[0])
    return Finding(
        "poor_fit",
        f"The sensors' delays miss the best wave by {front.misfit / setting.sample_rate:.3g} s "
        "RMS, and no order of the channels mends that. Check the positions, and that all channels "
        "share one clock.",
    )


def _unit(least: float, most: float) -> str:
    """Words for the unit of positions that are `least` to `most` times too large."""
    names = [name for name, metres in UNITS.items() if least <= 1 / metres <= most]
    return f" They would fit as {names[0]}: multiply them by {UNITS[names[0]]:g}." if names else ""


def _scale(setting: Setting, front: Front) -> Iterator[Finding]:
    if not setting.usual or not setting.wave_speed:
        return
    ratio, rank = front.slowness / setting.usual, setting.rank
    doubt = SIGMAS * front.slowness_gain * max(setting.blur, front.misfit) / setting.usual
    speed = f"The wave crosses the array at {setting.wave_speed / max(ratio, 1e-12):.4g} m/s"
    if ratio - doubt > (BODY**0.5 if rank == 3 else SLOWER):
        least = "" if rank == 3 else "at least "
        yield Finding(
            "wave_speed",
            f"{speed}, so the stated wave speed of {setting.wave_speed:g} m/s is too high, or the "
            f"positions are {least}{ratio:.3g} times too small. Check the speed, their scale and "
            "the sample rate, or measure the speed with wave_speed=None (--wave-speed unknown).",
        )
        return
    wavelengths = diameter(setting.positions) * setting.usual * setting.coherence.pitch / math.tau
    # A line or a plane also sees short delays from a source near its normal, but seldom so near.
    shortest = 1 / BODY if rank == 3 else (0.03, 0.1)[rank - 1] * (wavelengths > VAST / 2)
    if ratio + doubt < shortest and (ratio > doubt or (rank < 3 and wavelengths > 4 * VAST)):
        most = 1 / max(ratio, 1e-12)
        names = _unit(most / 1.1, most * 1.1) or (_unit(most / 9, most * 1.1) if rank < 3 else "")
        yield Finding(
            "scale",
            f"{speed}, far above the stated {setting.wave_speed:g} m/s, so the positions seem "
            f"{'' if rank == 3 else 'up to '}{most:.3g} times too large.{names} If their unit is "
            "metres, check the wave speed"
            + (", or the source lies on the array's normal." if rank < 3 else "."),
        )


def geometry_findings(setting: Setting, expected: list[PerSensor]) -> Iterator[Finding]:
    """`expected` are the leads of the sources that were found."""
    coherence, wave, front = setting.coherence, setting.wave, setting.front()
    off = abs(wave.leads - front.leads).max()
    if off < max(WRONG / coherence.pitch, SIGMAS * setting.blur):
        slow = setting.usual and front.slowness > 1.1 * setting.usual
        # On a few sensors, a wrong order can pass for a slow wave.
        if slow and front.misfit > RIGHT / coherence.pitch / 2:
            remedy = _remedy(setting, front)
            if remedy.kind == "channel_order":
                yield remedy
                return
        yield from _scale(setting, front)
        return
    if not any(setting.admits(wave._replace(leads=leads)) for leads in (front.leads, *expected)):
        yield _remedy(setting, front)


def shared_positions(
    positions: np.ndarray, numbers: np.ndarray
) -> Iterator[tuple[int, int, Finding]]:
    gaps = np.linalg.norm(positions[:, None] - positions[None, :], axis=2)
    for one, other in np.argwhere(np.triu(gaps < 1e-6 * gaps.max(), 1))[:4]:
        message = (
            f"Sensors {numbers[one]} and {numbers[other]} (counted from 0) have the same position. "
            "If a row was pasted twice, correct it."
        )
        yield one, other, Finding("misplaced_sensor", message)
