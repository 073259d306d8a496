"""Maximum likelihood for the sensors' errors and all recordings' directions together.

The signals are projected out, and each Gauss-Newton step eliminates the directions recording by
recording, which leaves one small system in the errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxdoa.calibration._model import Basis, Errors, Manifold, Sources
from jaxdoa.numerics._tails import LEVEL, sum_limit

MAX_STEPS = 50
TOLERANCE = 0.01  # of the log likelihood; one standard error of one parameter is 0.5
LONGEST_STEP = 0.5  # radians RMS over the sensors, by which a step may turn a wave
LEAST_NOISE = 1e-12  # of a recording's power: the rounding of float32 samples
SINGULAR = 1e-10  # of the largest curvature


class Take(NamedTuple):
    """A recording that holds sources."""

    root: Complex[np.ndarray, "sensors columns"]  # of Y Y^H, for samples of unit mean power
    length: int
    sources: Sources


class Fit(NamedTuple):
    errors: Errors
    takes: Sequence[Take]
    covariance: Float[np.ndarray, "columns columns"] | None  # on the basis; None if it is singular
    exact: bool = False  # the sources' signatures fit as well as the noise allows


class Projection(NamedTuple):
    response: Complex[np.ndarray, "sensors sources"]
    inverse: Complex[np.ndarray, "sources sensors"]
    signals: Complex[np.ndarray, "sources columns"]
    residual: Complex[np.ndarray, "sensors columns"]

    @classmethod
    def of(cls, manifold: Manifold, errors: Errors, take: Take) -> "Projection":
        response = manifold.response(errors, take.sources)
        inverse = np.linalg.pinv(response, rtol=1e-6)
        signals = inverse @ take.root
        return cls(response, inverse, signals, take.root - response @ signals)

    @property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.residual) ** 2)

    @property
    def misfit_of_signatures(self) -> float:
        """The part that follows the sources' own signals, as any fault of the model does."""
        return float(np.linalg.norm(self.residual @ np.linalg.qr(self.signals.conj().T)[0]) ** 2)


class _Equations(NamedTuple):
    """One recording's normal equations, with its directions eliminated."""

    curvature: Float[np.ndarray, "errors errors"]
    descent: Float[np.ndarray, " errors"]
    own_step: Float[np.ndarray, " steps"]  # of the directions, if the errors stood still
    following: Float[np.ndarray, "steps errors"]  # how they follow a step of the errors


def _equations(manifold: Manifold, errors: Errors, sources: Sources, at: Projection) -> _Equations:
    sensors, kinds = len(at.response), len(errors)
    outside = np.eye(sensors) - at.response @ at.inverse
    powers, matched = at.signals.conj() @ at.signals.T, at.residual @ at.signals.conj().T
    by_errors = (manifold.by_errors(errors, sources) * at.response).reshape(kinds * sensors, -1)
    by_steps = manifold.by_directions(errors, sources) * at.response
    steps = len(by_steps)
    slopes = by_steps.transpose(1, 0, 2).reshape(sensors, -1)
    aside, heard = outside @ slopes, by_errors.conj() @ powers

    curvature = (np.tile(outside, (kinds, kinds)) * (heard @ by_errors.T)).real
    descent = (by_errors.conj() * np.tile(matched, (kinds, 1))).real.sum(1)
    mixed = (np.tile(aside, (kinds, 1)) * np.tile(heard, (1, steps))).real
    own = np.linalg.pinv((slopes.conj().T @ aside * np.tile(powers, (steps, steps))).real, 1e-10)
    own_step = own @ (slopes.conj() * np.tile(matched, (1, steps))).real.sum(0)
    following = -own @ mixed.T
    return _Equations(
        curvature + mixed @ following, descent - mixed @ own_step, own_step, following
    )


def freedoms(manifold: Manifold, takes: Sequence[Take]) -> Float[np.ndarray, " takes"]:
    """The complex samples that each recording's signals and directions leave to its residual."""
    counts = np.array([len(take.sources.units) for take in takes])
    spare = (len(manifold.gains) - counts) * [take.length for take in takes]
    return np.maximum(spare - manifold.blind * min(manifold.rank, 2) * counts / 2, 0.5)


def _stepped(manifold: Manifold, errors: Errors, take: Take, step: np.ndarray) -> Take:
    steps = step.reshape(-1, len(take.sources.units))
    turns = (manifold.by_directions(errors, take.sources).imag * steps[:, None, :]).sum(0).std(0)
    steps = steps / np.maximum(turns / LONGEST_STEP, 1)
    return take._replace(sources=manifold.moved(take.sources, steps))


def fitted(manifold: Manifold, errors: Errors, takes: Sequence[Take], basis: Basis) -> Fit:
    """The optimum that `errors` reach along the columns of `basis`."""
    spare = freedoms(manifold, takes)
    now = [Projection.of(manifold, errors, take) for take in takes]
    for _ in range(MAX_STEPS):
        # Each recording has its own noise, which takes in what the model lacks. None counts as
        # quieter than the median, as the errors could fit one short recording exactly.
        noise = np.array([each.misfit for each in now]) / spare
        weights = 1 / np.maximum(noise, max(np.median(noise), LEAST_NOISE))
        curvature, descents, directions = np.zeros((errors.size,) * 2), [], []
        for weight, take, at in zip(weights, takes, now, strict=True):
            own = _equations(manifold, errors, take.sources, at)
            curvature += weight * own.curvature
            descents.append(weight * own.descent)
            directions.append((own.own_step, own.following))
        values, vectors = np.linalg.eigh(basis.T @ curvature @ basis)
        # A ridge of one inverse square radian holds what the data do not.
        inverse = vectors / (np.maximum(values, SINGULAR * values[-1]) + 1) @ vectors.T
        pulls = np.array(descents) @ basis @ inverse
        step, cost = basis @ pulls.sum(0), weights @ (noise * spare)
        step /= max(abs(step).max(), 1)
        for share in 0.25 ** np.arange(5):
            new_errors = errors + share * step.reshape(errors.shape)
            new_takes = [
                _stepped(manifold, errors, take, share * (own_step + following @ step))
                for take, (own_step, following) in zip(takes, directions, strict=True)
            ]
            new = [Projection.of(manifold, new_errors, take) for take in new_takes]
            if (fall := cost - weights @ [each.misfit for each in new]) > 0:
                errors, takes, now = new_errors, new_takes, new
                break
        if fall < TOLERANCE:
            break

    signatures = [take._replace(length=min(take.length, len(take.sources.units))) for take in takes]
    left = freedoms(manifold, signatures).sum() - basis.shape[1] / 2
    if left < 1 or values[0] <= SINGULAR * values[-1]:
        return Fit(errors, takes, None)
    # The Cramér-Rao bound holds in white noise. What the model lacks, such as multipath, shows in
    # the misfit of the signatures and in how the recordings disagree.
    level = weights @ [each.misfit_of_signatures for each in now] / left
    bound = level * vectors / (2 * values) @ vectors.T
    jackknife = pulls.T @ pulls * (len(takes) / max(len(takes) - 1, 1))
    exact = level < sum_limit(LEVEL, 1, 1 / left)
    return Fit(errors, takes, max(bound, jackknife, key=np.trace), exact)
