"""The time-frequency cells in which a sound sets in, and how well each fits a wave.

A cell holds one source's wave or else reverberation, which comes from everywhere. Only its
direction in sensor space counts, and that follows a complex angular Gaussian law. So a quiet talker
counts as much as a loud one. The constants were set on simulated rooms.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.numerics._algebra import abs2, energy, matmul, positive_inverse, safe_sqrt
from jaxdoa.numerics._control import loop
from jaxdoa.numerics._lapack import cholesky
from jaxdoa.wideband._sky import Sky
from jaxdoa.wideband._sources import group_sums
from jaxdoa.wideband._spectra import SPANS, Spectra
from jaxdoa.wideband._stacks import diagonal, dots, identity, inverse, product, summed, trace

GAIN_ERRORS = 0.01  # the share of power that is white at the least, as sensors differ
PURITY = 5.0  # a wave's power over all else in its cell
LOG_SHARE = math.log(0.1)  # a cell's prior odds of holding one given wave
RELAXATION = 1.5  # a step of expectation-maximisation falls short; up to 2 times it is safe
DRIFT = 0.25  # of the direction cosines, for a unit of the cells' power that is not the wave's
MOST_CELLS = 100  # past this many, more of them only repeat the same echoes' errors
GROUPS = 8  # of bins, wide enough for the errors that echoes cause to be independent

Odds = Float[Array, "spans bins"]  # logarithms, against reverberation


class Cells(NamedTuple):
    values: Complex[Array, "sensors spans bins"]  # times `precision`, and of unit length under it
    weights: Float[Array, "spans bins"]
    precision: Complex[Array, "sensors sensors bins"]  # of the reverberation and the noise

    def holding(self, values: Complex[Array, "sensors spans bins"]) -> "Cells":
        whitened = product(self.precision, values)
        lengths = summed((whitened * values.conj()).real)
        return self._replace(values=whitened * lax.rsqrt(lengths + 1e-30)[None])

    def odds(self, atoms: Complex[Array, "n sensors bins"]) -> Float[Array, "n spans bins"]:
        lengths = dots(product(atoms, self.precision), atoms.conj())
        matches = abs2(product(atoms.conj(), self.values)) / lengths[:, None]
        return _odds(matches, len(self.values))


def _odds(match: Array, sensors: int) -> Array:
    """For a cell whose squared cosine to the wave is `match`."""
    ratio = PURITY * sensors
    best = LOG_SHARE + (sensors - 1) * math.log1p(ratio)
    return best - sensors * jnp.log(1 + ratio * jnp.maximum(1 - match, 0))


def _diffuse(sky: Sky) -> Float[Array, "sensors sensors bins"]:
    """The coherence of sound that comes from all directions alike."""
    positions = sky.steering.positions
    gaps = safe_sqrt(energy(positions[:, None] - positions[None, :], 2))
    return jnp.sinc(2 * gaps[:, :, None] * (sky.bins / sky.highest)[None, None, :])


def onset_cells(sky: Sky, spectra: Spectra) -> Cells:
    """For a `sky` that is thinned to the onsets' bins."""
    values, rises = spectra.onsets
    used, covariances, sensors = spectra.used[None, ::2], spectra.covariances[..., ::2], len(values)
    weights = jnp.where(used, (1 - 1 / jnp.maximum(rises, 1)) ** 2, 0)
    # In a room all sensors hear the same level, so a difference is one of gain.
    levels = jnp.where(used, diagonal(covariances), 0).sum(1)
    values *= lax.rsqrt(levels + 1e-6)[:, None, None]
    # The harmonic mean of the eigenvalues is near the white noise's share.
    white = identity(covariances)
    noise = sensors / trace(inverse(covariances + 1e-4 * white))
    precision = inverse(_diffuse(sky) + (GAIN_ERRORS + noise)[None, None, :] * white)
    return Cells(values, weights, precision).holding(values)


def diffuse_cells(sky: Sky, cells: Cells) -> Cells:
    """A fixed draw of cells with no source in them, to compare with."""
    coherence = _diffuse(sky)
    root = cholesky((coherence + 1e-3 * identity(coherence)).transpose(2, 0, 1))
    draws = np.random.default_rng(0).normal(size=(2, len(coherence), SPANS // 2, len(sky.bins)))
    return cells.holding(product(root.transpose(1, 2, 0), lax.complex(*draws.astype(root.dtype))))


class Cluster(NamedTuple):
    place: Float[Array, " coordinates"]
    covariance: Float[Array, "parameters parameters"]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def _ascent(sky: Sky, cells: Cells, place: Array, rivals: Odds) -> tuple[Array, Array]:
    """A step of expectation-maximisation, and the place's covariance from the bins' scatter."""
    sensors = len(cells.values)
    leads, slopes = sky.with_slopes(place[None])
    atom = sky.atoms(leads)
    rows = jnp.concatenate([atom, slopes[0][:, :, None] * sky.turned(atom)])
    gram = product(product(rows.conj(), cells.precision), rows.swapaxes(0, 1))
    length = gram[0, 0].real[None, None, :]
    along = gram[1:, :1] / length
    bend = (gram[1:, 1:] / length - along * along.conj().swapaxes(0, 1)).real
    heard = product(rows.conj(), cells.values) * lax.rsqrt(length)
    aside = heard[1:] - along * heard[:1]
    match = abs2(heard[0])

    belongs = jax.nn.sigmoid(_odds(match, sensors) - rivals)
    pull = sensors / (1 / (PURITY * sensors) + jnp.maximum(1 - match, 0))
    votes = cells.weights * belongs * pull
    gradients = 2 * (heard[:1].conj() * aside).real
    scores = (votes[None] * gradients).sum(1)
    stiffness = 2 * bend * (votes * match).sum(0)[None, None, :]
    upper = stiffness.sum(2) + 1e-6 * identity(bend)[..., 0]
    inverted = positive_inverse(upper)

    # Cells join and leave as the place moves, so the likelihood is flatter than `upper`.
    loose = gradients**2 * (pull * (1 - belongs + 1 / sensors))[None] + 2 * abs2(aside)
    firm = jnp.clip(1 - (votes[None] * loose).sum(1).sum(1) / jnp.diagonal(upper), 0.1, 1)
    shifts = matmul(inverted, group_sums(scores[None], trace(stiffness)[None], GROUPS)[0])
    # Student's law for so few groups, and the model's own variance, lest they agree by luck.
    covariance = matmul(shifts, shifts.T) * GROUPS / (GROUPS - 3) / (firm[:, None] * firm[None, :])
    counted = (cells.weights * belongs).sum()
    covariance += inverted * lax.rsqrt(firm[:, None] * firm[None, :]) * (1 + counted / MOST_CELLS)
    if sky.layout.plan.rank < 3:
        # Echoes from off the array's line or plane all pull the same way, towards its normal.
        impurity = (cells.weights * belongs * (1 - match)).sum() / (counted + 1e-6)
        drift = (DRIFT * impurity * place * sky.steering.scales).at[sky.layout.plan.rank :].set(0)
        covariance += drift[:, None] * drift[None, :]
    return matmul(inverted, scores.sum(1, keepdims=True))[:, 0], covariance


def climb(sky: Sky, cells: Cells, place: Array, rivals: Odds, steps: int) -> Cluster:
    """The nearest place at which a wave explains most cells, against the odds of all else."""

    def step(now: Cluster) -> Cluster:
        move, covariance = _ascent(sky, cells, now.place, rivals)
        place, settled = sky.stepped(now.place[None], RELAXATION * move[None], covariance[None])
        return Cluster(place[0], covariance, now.steps + 1, settled)

    spread = jnp.zeros((sky.steering.parameters,) * 2, place.dtype)
    first = Cluster(place, spread, jnp.zeros((), jnp.int32), jnp.zeros((), bool))
    return loop(lambda now: ~now.converged & (now.steps < steps), step, first, rivals)
