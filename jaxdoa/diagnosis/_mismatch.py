"""Faults of the array's model: signals that the fitted waves leave behind."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxdoa.diagnosis._faults import LEAST_RATIO, Fault, Fitted, evidence_of, louder_along
from jaxdoa.diagnosis._recording import (
    LEVEL,
    Finding,
    decibels,
    listed,
    power,
    span,
)

GROSS = 1.0  # a gain error of this size, 60 degrees of phase, is no matter of calibration


def gain_finding(size: float) -> Finding:
    message = (
        f"The residual follows the sources' own signals, as errors of {size:.1%} RMS in the "
        f"sensors' gains would ({np.degrees(size) / 2**0.5:.2g} degrees of phase); so do wrong "
        "positions and coupling. The error bars allow for it. Calibrate (jaxdoa calibrate) to "
        "narrow them."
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
        noise, undone = 0.0, (fit.data * scales, fit.atoms * scales)
    else:
        waveforms = span(fit.waves.T)[:, : count - 1]
        evidence, _, data = louder_along(fit, waveforms)
        noise, undone = (
            (power(fit.residual) - own.sum()) / (len(own) * (count - 1)),
            (data, fit.atoms),
        )
        if (
            waveforms.shape[1] < fit.atoms.shape[1]
        ):  # they fill all waveforms: test each sensor's own
            levels, counts = np.array([own.mean(), noise]), fit.spare * np.array([1, count - 1])
            if special.fdtrc(*(2 * counts), levels[0] / levels[1]) < fit.level:
                evidence = evidence_of(levels, counts)
                undone = (
                    fit.data - errors[:, None] * fit.waves * (1 - (noise / own.mean()) ** 0.5),
                    fit.atoms,
                )
    size = np.sqrt(max(own.mean() - noise, 0) * len(own) / fit.spare / expected.mean())
    findings = [gain_finding(size)]
    missed = power(fit.residual, 1)
    gross = (missed > GROSS * expected.mean()) & (
        missed > np.log(len(own) / LEVEL) * np.median(missed)
    )
    if gross.any():
        message = (
            f"Sensors {listed(fit.recording.numbers[gross])} (counted from 0) hear the sources, "
            "but not as their positions predict. Check the order and the polarity of the channels."
        )
        findings.append(Finding("poor_fit", message))
    yield Fault(evidence, findings, *undone)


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
    yield Fault(evidence, [Finding("poor_fit", message)], 0 * fit.data, fit.atoms, vague=True)
