"""What the tests of the residual share. A fault is a model of the residual's covariance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoa.diagnosis._recording import Finding, Matrix, Recording, f_test, outside, power, span

# Long recordings make any fault significant. Below this size none is worth a user's time.
LEAST_RATIO = 1.12  # half a decibel


class Fitted(NamedTuple):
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


class Fault(NamedTuple):
    evidence: float  # the log likelihood ratio
    findings: list[Finding]
    data: Matrix
    atoms: Matrix


def fitted(recording: Recording, data: Matrix, atoms: Matrix, level: float) -> Fitted:
    basis = span(atoms)
    residual = outside(basis, data)
    each = power(residual) / (len(data) - basis.shape[1])
    filled = np.c_[residual, basis * each**0.5]
    return Fitted(recording, data, atoms, level, data - residual, residual, filled)


def evidence_of(shares: Float[np.ndarray, " groups"], counts: np.ndarray | float) -> float:
    """For groups of `counts` samples having their own variances, given their mean energies."""
    counts = np.broadcast_to(counts, shares.shape)
    return float(-(counts * np.log(shares / np.average(shares, weights=counts) + 1e-300)).sum())


def louder(levels: Float[np.ndarray, " 2"], counts: np.ndarray, level: float) -> float:
    """The evidence that the first of two mean energies is the larger; 0 if an F test doubts it."""
    return evidence_of(levels, counts) if f_test(levels[0] / levels[1], *counts) < level else 0


def louder_along(fit: Fitted, waveforms: Matrix) -> tuple[float, float, Matrix]:
    """An F test of some waveforms against the rest: evidence, ratio, and the data evened out."""
    counts = np.array([waveforms.shape[1], fit.recording.snapshots - waveforms.shape[1]])
    rest = power(outside(waveforms, fit.residual.T))
    levels = np.array([power(fit.residual) - rest, rest]) / counts + 1e-300
    ratio, evidence = levels[0] / levels[1], louder(levels, fit.spare * counts, fit.level)
    if ratio < LEAST_RATIO or not evidence:
        return 0, ratio, fit.data
    _, sizes, turn = np.linalg.svd(fit.residual @ waveforms.conj(), full_matrices=False)
    excess = 1 - np.minimum(levels[1] ** 0.5 / (sizes + 1e-300), 1)
    turn = turn @ waveforms.T
    return evidence, ratio, fit.data - fit.data @ turn.conj().T * excess @ turn
