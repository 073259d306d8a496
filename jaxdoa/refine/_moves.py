"""Sets of sources that are worth a trial. Nothing here decides what stays; tests do that."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.model._numerics import energy, largest, matmul
from jaxdoa.model._problem import Problem
from jaxdoa.model._steering import Places, highest_peaks, take, with_slot
from jaxdoa.refine import _whitening
from jaxdoa.refine._fit import Fit, at_the_sensors
from jaxdoa.refine._whitening import Noise

ALONE = 1.1  # the inflation of a source that no other could stand in for
NULL = 0.03  # of its peak, that one wave leaves a beamwidth away; a hump of noise leaves more
HALF_GAP = 0.25  # beamwidths, of a source that is split in two


class Trial(NamedTuple):
    places: Places
    active: Bool[Array, " slots"]
    noise: Noise | None  # None in the white pass


def _first(values: Float[Array, " slots"], among: Bool[Array, " slots"]) -> Bool[Array, " slots"]:
    return among & (jnp.arange(len(among)) == jnp.argmax(jnp.where(among, values, -jnp.inf)))


def widened(fit: Fit, place: Places, noise: Noise | None) -> Trial:
    slot = jnp.arange(len(fit.active)) == jnp.argmin(fit.active)
    return Trial(with_slot(fit.places, slot, place), fit.active | slot, noise)


def highest_peak(problem: Problem, fit: Fit, noise: Noise | None) -> tuple[Places, Array]:
    """The residual's best new source, and about what it would gain beside the others."""
    power = _whitening.scan(problem, noise, fit.residual)
    place, height = highest_peaks(problem.steering, power, 1, problem.count_known)
    if noise is not None:
        return place, height[0]
    cross = (fit.atoms.conj() * problem.weighted(problem.steering.atoms(place))).sum(1)
    taken = (cross.conj()[:, None] * fit.gram_inverse * cross[None, :]).real.sum() / float(
        problem.size**2
    )
    return place, height[0] / jnp.clip(1 - taken, 0.05, 1)


def surplus(problem: Problem, fit: Fit, weakness: Array, doubtful: Array) -> Bool[Array, " slots"]:
    """The weakest that is doubtful or one too many, and all doubtful ones that stand alone."""
    among = jnp.where(doubtful.any(), doubtful, fit.active & (fit.sources > problem.slots))
    alone = (fit.crowding < ALONE) & (4 * fit.sources < problem.live)
    return _first(weakness, among) | (doubtful & alone)


def past_the_filter(problem: Problem, fit: Fit, noise: Noise) -> tuple[Trial, Bool[Array, ""]]:
    """The whitening can flatten or notch out a strong source that is not in the fit yet.

    This adds the plain residual's peak, with the noise to be learned afresh, and says whether the
    peak has a single wave's null beside it.
    """
    steering = problem.steering
    rows = problem.weighted(at_the_sensors(problem, fit, noise)[1] * noise.scales[None, :] ** 2)
    rows /= jnp.sqrt(noise.loadings)[:, None]
    peak, height = highest_peaks(steering, steering.scan(rows), 1, problem.count_known)
    sides = jnp.zeros((2, steering.parameters), height.dtype).at[:, 0].set(jnp.array([-1, 1]))
    beside = steering.atoms(steering.moved(take(peak, jnp.zeros(2, jnp.int32)), sides))
    sharp = energy(matmul(beside.conj(), rows.T), 1).min() < NULL * problem.size * height[0]
    return widened(fit, peak, _whitening.white_noise(problem)), sharp


def split(problem: Problem, fit: Fit, rank: Int[Array, ""]) -> tuple[Trial, Bool[Array, ""]]:
    """A cluster can hold a source that leaves no peak, as its neighbours have closed over it.

    This moves the weakest source to halve the `rank`th most crowded one, and says whether there
    is a cluster at all. A second lap over the sources takes the weakest with the others held still.
    """
    lap, rank = jnp.divmod(rank, jnp.maximum(fit.sources - 1, 1))
    weakest = _first(-jnp.where(lap == 0, fit.least_losses, fit.losses), fit.active)
    crowding = fit.crowding * fit.losses / (fit.least_losses + 1e-30)
    crowding = jnp.where(fit.active & ~weakest, crowding, 0)
    chosen = largest(crowding, len(crowding))[rank]
    apart = HALF_GAP * (1.0 * weakest - (jnp.arange(len(weakest)) == chosen))
    step = jnp.tile(apart[:, None], (1, fit.parameters)).astype(fit.cost.dtype)
    places = with_slot(fit.places, weakest, take(fit.places, chosen[None]))
    return Trial(problem.steering.moved(places, step), fit.active, None), crowding.max() > ALONE
