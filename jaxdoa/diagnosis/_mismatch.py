"""Signals that the fitted waves leave behind: errors of gain, offsets, and what fits nothing."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxdoa.diagnosis import _sky
from jaxdoa.diagnosis._faults import LEAST_RATIO, Fault, Fitted, evidence_of, louder, louder_along
from jaxdoa.diagnosis._recording import LEVEL, Finding, decibels, listed, power, span

GROSS = 1.0  # a gain error of this size, 60 degrees of phase, is no matter of calibration
LEAST_SHARE = 0.2  # of a signature, that a wave keeps under phase errors of 70 degrees RMS
CHANCE = 0.05  # above LEVEL, as it only picks the name; four sensors could never reach that


def _gain_finding(size: float) -> Finding:
    message = (
        f"The residual follows the sources' own signals, as errors of {size:.1%} RMS in the "
        f"sensors' gains would ({np.degrees(size) / 2**0.5:.2g} degrees of phase); so do wrong "
        "positions, coupling and a near source. They turn the directions, and can hide weak "
        "sources or add false ones. Calibrate (jaxdoa calibrate)."
    )
    return Finding("gain_errors", message)


def gain_errors(fit: Fitted) -> Iterator[Fault]:
    count, expected = fit.recording.snapshots, power(fit.waves, 1) + 1e-300
    errors = (fit.residual * fit.waves.conj()).sum(1) / expected
    own = abs(errors) ** 2 * expected
    if count == 1:
        # One snapshot shows them only where the sources interfere: the residual swells with them.
        variances = expected / expected.mean() + np.geomspace(0.01, 100, 17)[:, None]
        costs = np.log(variances).sum(1) + len(own) * np.log((own / variances).mean(1))
        evidence = len(own) * np.log(own.mean()) - costs.min()
        evidence *= special.chdtrc(1, 2 * max(evidence, 0)) < 2 * fit.level
        scales = variances[costs.argmin(), :, None] ** -0.5
        noise, data, atoms = 0.0, fit.data * scales, fit.atoms * scales
    else:
        waveforms, atoms = span(fit.waves.T)[:, : count - 1], fit.atoms
        evidence, _, data = louder_along(fit, waveforms)
        noise = (power(fit.residual) - own.sum()) / (len(own) * (count - 1))
        # Where the sources fill all waveforms, each sensor's own is tested.
        levels, counts = np.array([own.mean(), noise]), fit.spare * np.array([1, count - 1])
        if waveforms.shape[1] < atoms.shape[1] and (more := louder(levels, counts, fit.level)):
            excess = 1 - (noise / own.mean()) ** 0.5
            evidence, data = more, fit.data - errors[:, None] * fit.waves * excess
    size = np.sqrt(max(own.mean() - noise, 0) * len(own) / fit.spare / expected.mean())
    findings = [_gain_finding(size)]
    missed = power(fit.residual, 1)
    gross = missed > max(GROSS * expected.mean(), np.log(len(own) / LEVEL) * np.median(missed))
    if gross.any():
        message = (
            f"Sensors {listed(fit.recording.numbers[gross])} (counted from 0) hear the sources, "
            "but not as their positions predict. Check the order and the polarity of the channels."
        )
        findings.append(Finding("poor_fit", message))
    yield Fault(evidence, findings, data, atoms)


def stray_signal(fit: Fitted) -> Iterator[Fault]:
    """A signal that is no wave: by the largest eigenvalue, or by a size too even for noise."""
    rows, count = fit.residual, fit.recording.snapshots
    low, high = sorted((fit.spare, count))
    narrow = rows if len(rows) <= rows.shape[1] else rows.T
    largest = np.linalg.eigvalsh(narrow @ narrow.conj().T)[-1]
    levels = np.array([largest, max(power(rows) - largest, 1e-300) / max(low - 1, 1)])
    edge = (low**0.5 + high**0.5) ** 2
    # The 99.9% point of Tracy and Widom's law is under one of these steps above the edge.
    edge += np.log(fit.level) / np.log(LEVEL) * edge**0.5 * (low**-0.5 + high**-0.5) ** (1 / 3)
    spread = power(fit.filled, 1).var() / power(fit.filled, 1).mean() ** 2 * count
    first = fit.level == LEVEL
    edge *= 1 if first else 3  # what undoing another fault leaves is no news
    if low > 1 and largest / power(rows) * low * high > max(edge, LEAST_RATIO * high):
        # It could take any shape, so a named fault that explains half as much goes before it.
        evidence = max(evidence_of(levels, high * np.array([1, low - 1])) / 2 - low, 1e-3)
        seen = f"holds a signal {decibels(levels[0] / levels[1])} above the rest"
    elif (
        first
        and fit.spare > 2 * fit.atoms.shape[1]  # else what fills their holes is most of it
        and spread < 0.5
        and special.chdtr(fit.spare - 1, len(rows) * spread * (1 + 2 / count)) < fit.level
    ):
        evidence, seen = -len(rows) * np.log(spread + 1e-12) / 2, "is as even in size as a wave"
    else:
        return
    message = (
        f"What the sources leave {seen}, but it fits no direction that was reported. Check the "
        "order of the channels, the spacing or positions, and the number of sources."
    )
    yield Fault(evidence, [Finding("poor_fit", message)], 0 * fit.data, fit.atoms)


def _steady(fit: Fitted) -> float:
    """The energy in the mean of the sources whose waveform is mostly, and significantly, that."""
    count, signals = fit.recording.snapshots, np.linalg.lstsq(fit.atoms, fit.data)[0]
    means = signals.mean(1)
    varying = signals.var(1) / (power(signals, 1) / count + 1e-300)  # beta(count - 1, 1) by chance
    steady = (varying < 0.5) & (varying ** (count - 1) < LEVEL)
    return power(fit.atoms @ (means * steady))


def offsets(fit: Fitted) -> Iterator[Fault]:
    """A constant on each channel is an offset, unless it belongs to a steady tone."""
    count, sensors = fit.recording.snapshots, len(fit.data)
    evidence, ratio, data = louder_along(fit, np.full((count, 1), count**-0.5))
    if not evidence:
        return
    constant, tone = fit.residual.mean(1, keepdims=True), _steady(fit)
    energies, units = _sky.scan(fit.recording, constant)
    # Offsets have no direction: no beam takes more of them than of any random vector.
    share = max(1 - (CHANCE / sensors) ** (1 / fit.spare), LEAST_SHARE)
    if tone > share * (tone + power(constant)):
        missed = power(constant) * (1 - 1 / ratio) * sensors / fit.spare
        finding = _gain_finding((missed / tone) ** 0.5)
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
