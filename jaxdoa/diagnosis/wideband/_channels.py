"""Findings on single channels, and on a signal that all of them share."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoa.diagnosis._channels import _piled_up
from jaxdoa.diagnosis._recording import Finding, listed
from jaxdoa.diagnosis.wideband._delays import Wave
from jaxdoa.diagnosis.wideband._geometry import SIGMAS, Setting

DEAF = 0.2  # of the others' agreement with each other
FAINT = 0.1  # of the clearest wave's agreement; reverberation in simulated rooms has less
MUTE = 1e-4  # of their power
CLIPPED = 1e-3  # of a channel's samples; fewer do no harm
Signals = Float[np.ndarray, "sensors samples"]
Numbers = Int[np.ndarray, " sensors"]


def _named(numbers: Numbers) -> str:
    return f"Channel{'s' * (len(numbers) > 1)} {listed(numbers)} (counted from 0)"


def clipping(signals: Signals, numbers: Numbers) -> Iterator[Finding]:
    shares = np.array([_piled_up(row) + _piled_up(-row) for row in signals]) / signals.shape[1]
    if (clipped := shares > CLIPPED).any():
        yield Finding(
            "clipping",
            f"{_named(numbers[clipped])} clipped: up to {shares.max():.1%} of the samples sit at "
            "the largest value. Lower the gain, or leave that out with dead= "
            f"(--dead {listed(numbers[clipped])}).",
        )


def mute(signals: Signals) -> Bool[np.ndarray, " sensors"]:
    powers = signals.var(1)
    return (powers <= MUTE * np.median(powers)) | ~np.ptp(signals, axis=1).astype(bool)


def deaf(agreement: np.ndarray, chance: float) -> Bool[np.ndarray, " sensors"]:
    usual = np.median(agreement)
    return (agreement < DEAF * usual + 2 * chance) & (agreement < usual - 2 * SIGMAS * chance)


def copies(signals: Signals, numbers: Numbers) -> Iterator[Finding]:
    seen: dict[bytes, int] = {}
    for number, row in zip(numbers, signals, strict=True):
        if (first := seen.setdefault(row.tobytes(), number)) != number:
            yield Finding(
                "common_signal",
                f"Channels {first} and {number} (counted from 0) are identical. If one is a copy, "
                "leave it out (--channels).",
            )
            return


def inverted(setting: Setting) -> Iterator[Finding]:
    if (wrong := setting.wave.signs < 0).any():
        yield Finding(
            "inverted_sensor",
            f"{_named(setting.numbers[wrong])} had the opposite sign to the others. Swap the "
            "wires, or give a gain of -1 there with gains= (--gains).",
        )


def no_direction(power: float) -> Finding:
    return Finding(
        "common_signal",
        f"A signal of power {power:.3g} reaches all channels at once, as crosstalk or a fault of "
        "the recorder does. It has no direction, and is not among the sources. Check the earthing "
        "and the wiring. A wave from straight below looks the same, as does one that is too fast "
        "for this array.",
    )


def common_signal(setting: Setting, on_the_normal: bool) -> Iterator[Finding]:
    """A wave with no delay at all, at the frequencies where diffuse sound has none in common.

    At a line, a source straight ahead is too usual for that to be a finding.
    """
    coherence, positions = setting.coherence, setting.positions
    usual = setting.usual or setting.front().slowness
    gaps = np.linalg.norm(positions[:, None] - positions[None, :], axis=2) * usual
    loudest = coherence.agreement(setting.wave).mean()
    if np.ptp(setting.wave.leads) > 0.05 * gaps.max():
        coherence = coherence.without(setting.wave)
    apart = gaps[:, :, None] * coherence.radians > np.pi
    high = coherence._replace(pairs=coherence.pairs * apart)
    still = Wave(np.zeros(len(gaps)), np.ones(len(gaps)))
    plain = np.median(high.agreement(still)) > max(2 * SIGMAS * high.chance, FAINT * loudest)
    plain = plain and np.ptp(high.polished(still).leads) < 0.05 * gaps.max()
    if setting.rank > 1 and (plain or on_the_normal):
        yield Finding(
            "common_signal",
            "A signal reaches all channels at once, as hum, crosstalk or a mixed channel does. It "
            "shows as a source on the array's normal. Unless one is there, check the earthing and "
            "the wiring, or choose a band without it.",
        )
