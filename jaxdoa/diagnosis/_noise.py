"""Faults of the noise."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxdoa.diagnosis._faults import (
    LEARNED,
    LEAST_CORRELATION,
    LEAST_RATIO,
    Fault,
    Fitted,
    evidence_of,
)
from jaxdoa.diagnosis._recording import (
    Finding,
    decibels,
    listed,
    outside,
    power,
    span,
)


def _unequal(
    powers: Float[np.ndarray, " groups"], count: float, level: float
) -> tuple[float, np.ndarray]:
    """An F test of the largest, and Bartlett's of all: the better evidence, and its variances."""
    size, loudest = len(powers), powers.argmax()
    rest = np.delete(powers, loudest).mean() + 1e-300
    ratio, choices = powers[loudest] / rest, [(0.0, powers)]
    if (
        ratio > LEAST_RATIO
        and size * special.fdtrc(2 * count, 2 * count * (size - 1), ratio) < level / 2
    ):
        variances = np.where(np.arange(size) == loudest, powers, rest)
        choices.append((evidence_of(variances, count) - np.log(size), variances))
    evidence = evidence_of(powers, count) / (1 + (size + 1) / (6 * size * count))
    if ratio > LEAST_RATIO and count > 1 and special.chdtrc(size - 1, 2 * evidence) < level / 2:
        choices.append((evidence - size / 2, powers + 0.01 * np.median(powers)))
    return max(choices, key=lambda choice: choice[0])


def unequal_sensors(fit: Fitted) -> Iterator[Fault]:
    evidence, powers = _unequal(power(fit.filled, 1), fit.recording.snapshots, fit.level)
    worst, waveforms = fit.residual[powers.argmax(), :, None], span(fit.waves.T)
    if (
        3 * waveforms.shape[1] <= fit.recording.snapshots
        and power(outside(waveforms, worst)) < power(worst) / 10
    ):
        return  # what is loud there is the sources' own signal, and so an error of gain
    loud = fit.recording.numbers[
        powers >= max(powers.max() / 2, min(2 * np.median(powers), powers.max()))
    ]
    message = (
        f"The sensors' noise is unequal: up to {decibels(powers.max() / np.median(powers))} above "
        f"the median, at sensor {listed(loud)} (counted from 0). {LEARNED}check the wiring and the "
        "gain there."
    )
    scales = np.sqrt(np.median(powers) / (powers + 1e-300))[:, None]
    yield Fault(
        evidence, [Finding("unequal_noise", message)], fit.data * scales, fit.atoms * scales
    )


def bursts(fit: Fitted) -> Iterator[Fault]:
    evidence, powers = _unequal(power(fit.residual, 0), fit.spare, fit.level)
    message = (
        f"Snapshot {powers.argmax()} (counted from 0) has "
        f"{decibels(powers.max() / np.median(powers))} more noise than the median one. "
        f"{LEARNED}for other methods, leave it out."
    )
    scales = np.sqrt(np.median(powers) / (powers + 1e-300))
    yield Fault(evidence, [Finding("unequal_noise", message)], fit.data * scales, fit.atoms)


def correlated_snapshots(fit: Fitted) -> Iterator[Fault]:
    early, late = fit.residual[:, :-1], fit.residual[:, 1:]
    rho = 2 * np.vdot(early, late) / (power(early) + power(late) + 1e-300)
    kept = max(1 - abs(rho) ** 2, 1e-6)
    evidence = -fit.spare * late.shape[1] * np.log(kept)
    if evidence > -np.log(fit.level) and abs(rho) > LEAST_CORRELATION:
        message = (
            f"The noise has a correlation of {abs(rho):.2f} from one snapshot to the next, so the "
            f"snapshots hold less than their number suggests. {LEARNED}for other methods, keep "
            "fewer or do not overlap them."
        )
        data = np.c_[fit.data[:, 0], (fit.data[:, 1:] - rho * fit.data[:, :-1]) / kept**0.5]
        yield Fault(evidence, [Finding("correlated_snapshots", message)], data, fit.atoms)
