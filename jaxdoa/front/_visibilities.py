"""A covariance whose diagonal was not measured, such as an interferometer's visibilities.

Any constant would make it positive, but the diagonal is what tells noise from sources. So the
waves' share of it comes from their low rank, and the noise from the scatter that they leave in the
other entries: noise of variance s gives each of those a variance of s^2 / snapshots.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front._compression import TOLERANCE
from jaxdoa.front._mistakes import is_hermitian
from jaxdoa.numerics._checks import is_traced

ASSUMED = (
    "The covariance's diagonal is zero, so it was taken as not measured. It was filled in from the "
    "other entries, assuming equal noise at every sensor and far fewer sources than sensors. "
    "The noise level, and so the count and the error bars, rest on that and on the number of "
    "snapshots."
)
_LEAST_SENSORS = 4  # with fewer, one wave and noise have as many unknowns as there are entries
_STEPS = 50  # Newton's method takes about five for each rank that it passes
_DOUBT = 0.05  # the chance that the noise is stronger than it is taken to be


def with_diagonal(matrices: Any, num_snapshots: int, array: Sensors) -> Any:
    """The same object if no diagonal is missing. Traced matrices that lack one become NaN."""
    xp: Any = jnp if is_traced(matrices) else np
    entries = xp.asarray(matrices)
    is_blank = (xp.nan_to_num(entries.diagonal(0, -2, -1)) == 0).all(-1)
    if xp is np and not is_blank.any():
        return matrices
    others = xp.where(np.eye(entries.shape[-1], dtype=bool), 0, entries)
    lacks = is_blank & (others != 0).any((-2, -1))
    if xp is jnp:
        return jnp.where(lacks[..., None, None], jnp.nan, matrices)
    filled, is_changed = entries.astype(np.result_type(entries, np.float32)), False
    is_live = np.asarray(1 if array.gains is None or is_traced(array.gains) else array.gains) != 0
    for trial in map(tuple, np.argwhere(lacks)):
        live = np.flatnonzero(is_live & np.nan_to_num(others[trial]).any(0))
        block = others[trial][np.ix_(live, live)]
        if block.any() and np.isfinite(block).all() and is_hermitian(block, TOLERANCE):
            filled[trial], is_changed = 0, True
            filled[trial][np.ix_(live, live)] = _completed(block, num_snapshots)
    return filled if is_changed else matrices


def _completed(
    visibilities: Inexact[np.ndarray, "sensors sensors"], num_snapshots: int
) -> Inexact[np.ndarray, "sensors sensors"]:
    size, scale = len(visibilities), abs(visibilities).max()
    if size < _LEAST_SENSORS:
        raise ValueError(
            f"The covariance's diagonal is zero, and {size} working sensors are too few to fill it "
            "in from the other entries; put each sensor's power there."
        )
    visibilities = visibilities.astype(np.result_type(visibilities, float)) / scale
    waves, noise = _fitted(visibilities, 0, num_snapshots)
    if rank := _above_a_gap(np.linalg.eigvalsh(visibilities)):
        # The missing diagonal makes gaps too, so that rank has to earn its place.
        many, less = _fitted(visibilities, rank, num_snapshots)
        waves, noise = (many, less) if 4 * less < noise else (waves, noise)
    values, vectors = np.linalg.eigh(waves + noise * np.eye(size))
    values[: max(size - num_snapshots, 0)] = 0
    return scale * (vectors * np.maximum(values, 0)) @ vectors.conj().T


def _fitted(
    waves: Inexact[np.ndarray, "sensors sensors"], rank: int, num_snapshots: int
) -> tuple[Inexact[np.ndarray, "sensors sensors"], float]:
    """With the diagonal of at least `rank` waves; and an upper bound on the noise's variance."""
    from scipy.special import chdtri

    size = len(waves)
    for _ in range(_STEPS):
        values, vectors = np.linalg.eigh(waves)
        rank, previous = max(rank, _above_the_noise(values)), rank
        rest, basis = values[: size - rank], vectors[:, : size - rank]
        level, freedom = rest.mean(), len(rest) ** 2 - size
        # Each pattern along the diagonal changes what lies outside the waves' subspace on its own.
        weights, patterns = np.linalg.eigh(abs(basis @ basis.conj().T) ** 2 + 1e-9 * np.eye(size))
        sizes = patterns.T @ abs(basis) ** 2 @ (rest - level) / weights
        gains = sizes**2 * weights
        scatter = max(((rest - level) ** 2).sum() - gains.sum(), 0)
        # The diagonal stays even, but for patterns that stand two deviations out of the scatter.
        is_seen = gains > 4 * scatter / freedom + 1e-28
        waves = waves - np.diag(level + patterns @ (sizes * is_seen))
        if rank == previous and not is_seen.any():
            break
    return waves, np.sqrt(num_snapshots * scatter / chdtri(freedom, 1 - _DOUBT))


def _above_the_noise(values: Float[np.ndarray, " rising"]) -> int:
    """Eigenvalues of noise lie as far above their middle as below it. Twice as far is a wave."""
    half = (len(values) - 1) // 2
    return min(int((values > 3 * values[half] - 2 * values[0]).sum()), half)


def _above_a_gap(values: Float[np.ndarray, " rising"]) -> int:
    """Where waves are the majority, the noise is a cluster that is narrower than the gap above it.

    It must hold enough entries to pay for the diagonal, and half as many again.
    """
    size = len(values)
    clusters = range(int((1.5 * size) ** 0.5) + 1, size // 2 + 1)
    return next((size - n for n in clusters if values[n] > 2 * values[n - 1] - values[0]), 0)
