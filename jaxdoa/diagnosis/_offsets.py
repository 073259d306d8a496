"""A constant on each channel: an offset, unless it belongs to a steady tone."""

from collections.abc import Iterator

import numpy as np

from jaxdoa.diagnosis import _sky
from jaxdoa.diagnosis._faults import Fault, Fitted, louder_along
from jaxdoa.diagnosis._mismatch import gain_finding
from jaxdoa.diagnosis._recording import LEVEL, Finding, decibels, power

LEAST_SHARE = 0.2  # of a signature, that a wave keeps under phase errors of 70 degrees RMS
CHANCE = 0.05  # above LEVEL, as it only picks the name; four sensors could never reach that


def _steady(fit: Fitted) -> float:
    """The energy in the mean of the sources whose waveform is mostly, and significantly, that."""
    count, signals = fit.recording.snapshots, np.linalg.lstsq(fit.atoms, fit.data)[0]
    means = signals.mean(1)
    varying = signals.var(1) / (power(signals, 1) / count + 1e-300)  # beta(count - 1, 1) by chance
    steady = (varying < 0.5) & (varying ** (count - 1) < LEVEL)
    return power(fit.atoms @ (means * steady))


def offsets(fit: Fitted) -> Iterator[Fault]:
    count, sensors = fit.recording.snapshots, len(fit.data)
    evidence, ratio, data = louder_along(fit, np.full((count, 1), count**-0.5))
    if not evidence:
        return
    constant, tone = fit.residual.mean(1, keepdims=True), _steady(fit)
    energies, units = _sky.scan(fit.recording, constant)
    # Offsets have no direction: no beam takes more of them than of any random vector.
    share = max(1 - (CHANCE / sensors) ** (1 / fit.spare), LEAST_SHARE)
    if tone > share * (tone + power(constant)):
        finding = gain_finding(
            (power(constant) * (1 - 1 / ratio) * sensors / fit.spare / tone) ** 0.5
        )
    elif len(units) * (1 - min(energies.max() / power(constant), 1)) ** (fit.spare - 1) < LEVEL:
        finding = Finding(
            "poor_fit",
            f"A steady tone from {_sky.direction(fit.recording, units[energies.argmax()])} is not "
            "among the sources. Ask for more of them, or let them be counted.",
        )
    else:
        finding = Finding(
            "dc_offset",
            f"The channels carry constant offsets, at {decibels((ratio - 1) / count)} to the "
            "noise. Subtract each channel's mean, unless the signals themselves are constant.",
        )
    yield Fault(evidence, [finding], data, fit.atoms)
