"""What the recordings settle: which errors to learn, how well, and what to record if too few."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxdoa.arrays._ambiguity import LOBE
from jaxdoa.calibration._joint import Fit, Projection, Take, fitted, freedoms
from jaxdoa.calibration._model import Basis, Errors, Freedom, Manifold
from jaxdoa.numerics._tails import LEVEL, sum_limit

# The largest standard error that is worth having, in radians or nepers. It is 10 degrees, 1.5 dB
# or 0.03 wavelengths, as good as many arrays are with no calibration.
LOOSEST = np.radians(10)
ROUNDING = 1e-4  # of an amplitude, in float32 samples and their phases


class Settled(NamedTuple):
    errors: Errors
    takes: Sequence[Take]
    std: Float[np.ndarray, " kinds"]  # RMS over the sensors
    exact: bool
    shown: list[str]  # which of the faint errors were learned


def _std(manifold: Manifold, fit: Fit, basis: Basis) -> Float[np.ndarray, " kinds"]:
    """A sensor counts as far as it hears."""
    if fit.covariance is None:
        return np.full(len(fit.errors), np.inf)
    variances = (basis @ fit.covariance * basis).sum(1).reshape(fit.errors.shape)
    powers = abs(manifold.gains) ** 2 * np.exp(2 * fit.errors[0])
    return np.sqrt(variances @ powers / powers.sum())


def _stands(manifold: Manifold, fit: Fit, basis: Basis, added: Basis) -> bool:
    """Whether the last columns of the basis are settled, and differ from nominal (Wald's test)."""
    if fit.covariance is None or _std(manifold, fit, basis).max() > LOOSEST:
        return False
    own = fit.covariance[-added.shape[1] :, -added.shape[1] :]
    by_chance = sum_limit(LEVEL, np.trace(own), 2 * (own**2).sum())
    return ((added.T @ fit.errors.ravel()) ** 2).sum() > by_chance


def settled(manifold: Manifold, errors: Errors, takes: Sequence[Take], freedom: Freedom) -> Settled:
    """The plain errors, and as many of the faint ones as stand."""
    basis, shown = freedom.plain, list[str]()
    fit = fitted(manifold, (basis @ (basis.T @ errors.ravel())).reshape(errors.shape), takes, basis)
    for name, added in freedom.faint.items():
        wider, takes = np.c_[basis, added], fit.takes
        if name == "slope":
            manifold = manifold._replace(on_sphere=True)
            takes = [take._replace(sources=manifold.lifted(take.sources)) for take in takes]
        trial = fitted(manifold, fit.errors, takes, wider)
        if not _stands(manifold, trial, wider, added):
            break
        fit, basis, shown = trial, wider, [*shown, name]
    return Settled(fit.errors, fit.takes, _std(manifold, fit, basis), fit.exact, shown)


def _signal_subspace(
    manifold: Manifold, errors: Errors, take: Take
) -> Complex[np.ndarray, "sensors rank"]:
    """Of the fitted waves, as far as it stands above the largest singular value of the noise."""
    at = Projection.of(manifold, errors, take)
    vectors, sizes, _ = np.linalg.svd(at.response @ at.signals, full_matrices=False)
    noise = at.misfit / freedoms(manifold, [take])[0]
    edge = noise**0.5 * (len(vectors) ** 0.5 + take.length**0.5)
    return vectors[:, sizes > max(edge, ROUNDING * sizes[0])]


def _lack_of_variety(manifold: Manifold, fit: Settled) -> str | None:
    """Gains can make a plane wave of any one spatial signature, be it a wave and its echoes.

    So a scene that never changes needs two signatures at least, and one for each source.
    """
    subspaces = [_signal_subspace(manifold, fit.errors, take) for take in fit.takes]
    pooled, rank = np.hstack(subspaces), max(each.shape[1] for each in subspaces)
    if not rank:
        return "no source well above the noise"
    usual = np.linalg.svd(pooled, full_matrices=False)[0][:, :rank]
    if (np.linalg.norm(usual.conj().T @ pooled, axis=0) ** 2 < LOBE).any():
        return None
    if rank == 1:
        return "one source in one place"
    coherent = np.median([len(take.sources.units) for take in fit.takes]) > rank
    return "one scene that does not change" if coherent else None


def check_settled(manifold: Manifold, fit: Settled) -> None:
    what = "gains and positions" if manifold.shifts else "gains"
    wide = "in azimuth and in elevation" if manifold.rank > 1 else "over the field of view"
    advice = (
        f"Record one or two strong sources at a time, in ten or more directions spread {wide}, "
        "or turn the array between recordings."
    )
    if manifold.blind and (lack := _lack_of_variety(manifold, fit)):
        raise ValueError(
            f"The recordings hold {lack}, which cannot settle the {what}. {advice} Or give the "
            "sources' angles."
        )
    if fit.std.max() > LOOSEST:
        off = f"{np.degrees(fit.std.max()):.0f} degrees" if fit.std.max() < 1 else "any amount"
        raise ValueError(
            f"The recordings do not settle the {what}: a sensor's phase could be off by {off}. "
            + advice
        )
