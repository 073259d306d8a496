"""Noise that is unequal, or correlated between snapshots or sensors."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxdoa.diagnosis import _sky
from jaxdoa.diagnosis._faults import LEAST_RATIO, Fault, Fitted, evidence_of, louder
from jaxdoa.diagnosis._recording import (
    Finding,
    Matrix,
    compressed,
    decibels,
    listed,
    outside,
    power,
    span,
)

LEAST_CORRELATION = 0.05  # that is worth a user's time
LAGS = 4


def _unequal(
    powers: Float[np.ndarray, " groups"], count: float, level: float
) -> tuple[float, np.ndarray]:
    """An F test of the largest, and Bartlett's of all: the better evidence, and its variances."""
    size, loudest = len(powers), powers.argmax()
    rest = np.delete(powers, loudest).mean() + 1e-300
    ratio, choices = powers[loudest] / rest, [(0.0, powers)]
    levels, counts = np.array([powers[loudest], rest]), count * np.array([1, size - 1])
    if ratio > LEAST_RATIO and (evidence := louder(levels, counts, level / (2 * size))):
        choices.append((evidence - np.log(size), np.where(np.arange(size) == loudest, *levels)))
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
    least = max(powers.max() / 2, min(2 * np.median(powers), powers.max()))
    loud = fit.recording.numbers[powers >= least]
    message = (
        f"The sensors' noise is unequal: up to {decibels(powers.max() / np.median(powers))} above "
        f"the median, at sensor {listed(loud)} (counted from 0). Check the wiring and the "
        "gain there."
    )
    scales = np.sqrt(np.median(powers) / (powers + 1e-300))[:, None]
    data, atoms = fit.data * scales, fit.atoms * scales
    yield Fault(evidence, [Finding("unequal_noise", message)], data, atoms)


def bursts(fit: Fitted) -> Iterator[Fault]:
    evidence, powers = _unequal(power(fit.residual, 0), fit.spare, fit.level)
    message = (
        f"Snapshot {powers.argmax()} (counted from 0) has "
        f"{decibels(powers.max() / np.median(powers))} more noise than the median one. "
        "Leave it out."
    )
    scales = np.sqrt(np.median(powers) / (powers + 1e-300))
    yield Fault(evidence, [Finding("unequal_noise", message)], fit.data * scales, fit.atoms)


def _correlation(
    early: Matrix, late: Matrix, count: int, level: float
) -> tuple[float, complex, float]:
    """Of `count` pairs, by Burg's method: the evidence if it is significant, the correlation, and
    the factor that brings `late - correlation * early` back to the noise's size."""
    rho = 2 * np.vdot(early, late) / (power(early) + power(late) + 1e-300)
    kept = max(1 - abs(rho) ** 2, 1e-6)
    evidence = -count * np.log(kept)
    return evidence * (evidence > -np.log(level) and abs(rho) > LEAST_CORRELATION), rho, kept**-0.5


def correlated_snapshots(fit: Fitted) -> Iterator[Fault]:
    early, late = fit.residual[:, :-1], fit.residual[:, 1:]
    evidence, rho, gain = _correlation(early, late, fit.spare * late.shape[1], fit.level)
    if evidence:
        message = (
            f"The noise has a correlation of {abs(rho):.2f} from one snapshot to the next, so the "
            f"snapshots hold less than their number suggests. Keep fewer, or do not overlap them."
        )
        data = np.c_[fit.data[:, 0], (fit.data[:, 1:] - rho * fit.data[:, :-1]) * gain]
        yield Fault(evidence, [Finding("correlated_snapshots", message)], data, fit.atoms)


def neighbours(fit: Fitted) -> Iterator[Fault]:
    recording, level = fit.recording, fit.level / (LAGS * len(fit.recording.layout))

    def behind(rows: Matrix, axis: int, lag: int) -> Matrix:
        grid = np.roll(recording.on_grid(rows), lag, axis)
        np.moveaxis(grid, axis, 0)[:lag] = 0
        return grid.reshape(np.prod(recording.layout), rows.shape[1])[recording.numbers]

    for axis, lag in np.ndindex(len(recording.layout), LAGS):
        earlier = behind(fit.filled, axis, lag + 1)
        paired = earlier.any(1)
        count = paired.sum() * recording.snapshots
        evidence, rho, gain = _correlation(earlier[paired], fit.filled[paired], count, level)
        if evidence:
            energies, units = _sky.scan(recording, compressed(fit.residual))
            message = (
                f"What the sources leave has a correlation of {abs(rho):.2f} between sensors "
                f"{lag + 1} apart, and is loudest from "
                f"{_sky.direction(recording, units[energies.argmax()])}: noise from there, an "
                "extended source, or a smooth error of the array. Weak sources there can be lost, "
                "or false. Whiten the data if the noise can be measured alone."
            )
            gains = np.where(paired, gain, 1)[:, None]
            data, atoms = (
                gains * (x - rho * behind(x, axis, lag + 1)) for x in (fit.data, fit.atoms)
            )
            yield Fault(evidence, [Finding("coloured_noise", message)], data, atoms)
