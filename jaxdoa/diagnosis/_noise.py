"""What the residual says of the array's gains and of the noise.

Each fault is a model of the residual's covariance with a likelihood ratio test. The likeliest one
is reported and undone, and then all are tested again, so that one fault does not pass for another.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxdoa.diagnosis._recording import (
    LEVEL,
    Finding,
    Matrix,
    Recording,
    decibels,
    listed,
    outside,
    power,
    span,
)

# Long recordings make any fault significant. Below these sizes none is worth a user's time.
LEAST_RATIO = 1.12  # half a decibel
LEAST_CORRELATION = 0.05
GROSS = 1.0  # a gain error of this size, 60 degrees of phase, is no matter of calibration
MAX_STEPS = 8
LEARNED = "The learned noise allows for it; "


class _Fitted(NamedTuple):
    recording: Recording
    data: Matrix  # with the faults found so far undone, and the atoms likewise
    atoms: Matrix
    level: float  # of the tests
    waves: Matrix
    residual: Matrix
    filled: Matrix  # with columns that fill the holes at the sources as white noise would

    @property
    def spare(self) -> int:
        return len(self.data) - self.atoms.shape[1]


class _Fault(NamedTuple):
    evidence: float  # the log likelihood ratio
    findings: list[Finding]
    data: Matrix
    atoms: Matrix


def _fit(recording: Recording, data: Matrix, atoms: Matrix, level: float) -> _Fitted:
    basis = span(atoms)
    residual = outside(basis, data)
    each = power(residual) / (len(data) - basis.shape[1])
    filled = np.c_[residual, basis * each**0.5]
    return _Fitted(recording, data, atoms, level, data - residual, residual, filled)


def _evidence(shares: Float[np.ndarray, " groups"], counts: np.ndarray | float) -> float:
    """For groups of `counts` samples having their own variances, given their mean energies."""
    counts = np.broadcast_to(counts, shares.shape)
    return float(-(counts * np.log(shares / np.average(shares, weights=counts) + 1e-300)).sum())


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
        choices.append((_evidence(variances, count) - np.log(size), variances))
    evidence = _evidence(powers, count) / (1 + (size + 1) / (6 * size * count))
    if ratio > LEAST_RATIO and count > 1 and special.chdtrc(size - 1, 2 * evidence) < level / 2:
        choices.append((evidence - size / 2, powers + 0.01 * np.median(powers)))
    return max(choices, key=lambda choice: choice[0])


def _unequal_sensors(fit: _Fitted) -> Iterator[_Fault]:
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
    yield _Fault(
        evidence, [Finding("unequal_noise", message)], fit.data * scales, fit.atoms * scales
    )


def _bursts(fit: _Fitted) -> Iterator[_Fault]:
    evidence, powers = _unequal(power(fit.residual, 0), fit.spare, fit.level)
    message = (
        f"Snapshot {powers.argmax()} (counted from 0) has "
        f"{decibels(powers.max() / np.median(powers))} more noise than the median one. "
        f"{LEARNED}for other methods, leave it out."
    )
    scales = np.sqrt(np.median(powers) / (powers + 1e-300))
    yield _Fault(evidence, [Finding("unequal_noise", message)], fit.data * scales, fit.atoms)


def _neighbours(fit: _Fitted) -> Iterator[_Fault]:
    recording, lags = fit.recording, 4

    def behind(rows: Matrix, axis: int, lag: int) -> Matrix:
        grid = np.roll(recording.on_grid(rows), lag, axis)
        np.moveaxis(grid, axis, 0)[:lag] = 0
        return grid.reshape(np.prod(recording.layout), rows.shape[1])[recording.numbers]

    for axis, lag in np.ndindex(len(recording.layout), lags):
        earlier = behind(fit.filled, axis, lag + 1)
        paired = earlier.any(1)
        rho = (
            2 * np.vdot(earlier, fit.filled) / (power(earlier) + power(fit.filled[paired]) + 1e-300)
        )
        kept = max(1 - abs(rho) ** 2, 1e-6)
        evidence = -paired.sum() * recording.snapshots * np.log(kept)
        if (
            evidence > np.log(lags * len(recording.layout) / fit.level)
            and abs(rho) > LEAST_CORRELATION
        ):
            message = (
                f"What the sources leave has a correlation of {abs(rho):.2f} between sensors "
                f"{lag + 1} apart: noise from some directions, an extended source, or a smooth "
                f"error of the array. {LEARNED}for other methods, whiten the data first."
            )
            gain = np.where(paired, kept**-0.5, 1)[:, None]
            data, atoms = (
                gain * (x - rho * behind(x, axis, lag + 1)) for x in (fit.data, fit.atoms)
            )
            yield _Fault(evidence, [Finding("coloured_noise", message)], data, atoms)


def _correlated_snapshots(fit: _Fitted) -> Iterator[_Fault]:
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
        yield _Fault(evidence, [Finding("correlated_snapshots", message)], data, fit.atoms)


def _louder_along(fit: _Fitted, waveforms: Matrix) -> tuple[float, float, Matrix]:
    """An F test of some waveforms against the rest: evidence, ratio, and the data evened out."""
    counts = np.array([waveforms.shape[1], fit.recording.snapshots - waveforms.shape[1]])
    rest = power(outside(waveforms, fit.residual.T))
    levels = np.array([power(fit.residual) - rest, rest]) / counts + 1e-300
    ratio = levels[0] / levels[1]
    if ratio < LEAST_RATIO or special.fdtrc(*(2 * fit.spare * counts), ratio) > fit.level:
        return 0, ratio, fit.data
    _, sizes, turn = np.linalg.svd(fit.residual @ waveforms.conj(), full_matrices=False)
    excess = 1 - np.minimum(levels[1] ** 0.5 / (sizes + 1e-300), 1)
    turn = turn @ waveforms.T
    return (
        _evidence(levels, fit.spare * counts),
        ratio,
        fit.data - fit.data @ turn.conj().T * excess @ turn,
    )


def _offsets(fit: _Fitted) -> Iterator[_Fault]:
    count = fit.recording.snapshots
    evidence, ratio, data = _louder_along(fit, np.full((count, 1), count**-0.5))
    message = (
        f"The channels carry constant offsets, at {decibels((ratio - 1) / count)} to the noise. "
        "Subtract each channel's mean, unless the signals themselves are constant."
    )
    yield _Fault(evidence, [Finding("dc_offset", message)], data, fit.atoms)


def _gain_errors(fit: _Fitted) -> Iterator[_Fault]:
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
        evidence, _, data = _louder_along(fit, waveforms)
        noise, undone = (
            (power(fit.residual) - own.sum()) / (len(own) * (count - 1)),
            (data, fit.atoms),
        )
        if (
            waveforms.shape[1] < fit.atoms.shape[1]
        ):  # they fill all waveforms: test each sensor's own
            levels, counts = np.array([own.mean(), noise]), fit.spare * np.array([1, count - 1])
            if special.fdtrc(*(2 * counts), levels[0] / levels[1]) < fit.level:
                evidence = _evidence(levels, counts)
                undone = (
                    fit.data - errors[:, None] * fit.waves * (1 - (noise / own.mean()) ** 0.5),
                    fit.atoms,
                )
    size = np.sqrt(max(own.mean() - noise, 0) * len(own) / fit.spare / expected.mean())
    message = (
        f"The residual follows the sources' own signals, as errors of {size:.1%} RMS in the "
        f"sensors' gains would ({np.degrees(size) / 2**0.5:.2g} degrees of phase); so do wrong "
        "positions and coupling. The error bars allow for it. Calibrate (jaxdoa calibrate) to "
        "narrow them."
    )
    findings = [Finding("gain_errors", message)]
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
    yield _Fault(evidence, findings, *undone)


def _stray_signal(fit: _Fitted) -> Iterator[_Fault]:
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
        evidence = max(_evidence(levels, high * np.array([1, low - 1])) / 2 - low, 1e-3)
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
    yield _Fault(evidence, [Finding("poor_fit", message)], 0 * fit.data, fit.atoms)


@np.errstate(divide="ignore", invalid="ignore")  # identical snapshots leave some levels at 0
def residual_findings(recording: Recording) -> list[Finding]:
    data, atoms = recording.data, recording.atoms
    tests = [_unequal_sensors, _neighbours, _stray_signal]
    if atoms.size:
        tests.append(_gain_errors)
    if recording.in_order and recording.snapshots > 1:
        tests += [_offsets, _correlated_snapshots, _bursts]
    findings: dict[str, Finding] = {}
    for _ in range(MAX_STEPS):
        if len(data) - atoms.shape[1] < 2 or not data.any():
            break
        # No fault is undone perfectly, so a further one needs stronger evidence.
        fit = _fit(recording, data, atoms, LEVEL**3 if findings else LEVEL)
        fault = max(
            (each for test in tests for each in test(fit)), key=lambda f: f.evidence, default=None
        )
        if fault is None or fault.evidence <= 0:
            break
        findings = {finding.kind: finding for finding in fault.findings} | findings
        data, atoms = fault.data, fault.atoms
    return list(reversed(findings.values()))
