"""Sets of sources that are worth a trial. Nothing here decides what stays; tests do that."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._steering import Places, highest_peaks, take, with_slot
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import (
    COUNTED,
    abs2,
    adjoint,
    energy,
    largest,
    matmul,
    positive_inverse,
    positive_root,
    quantile,
)
from jaxdoa.numerics._control import branch, choose, only_if
from jaxdoa.numerics._tails import LEVEL, ratio_chance
from jaxdoa.refine._chance import allowed, white_chance
from jaxdoa.refine._fit import Fit, at_the_sensors, noise_energy, unmixed
from jaxdoa.refine._settle import Trial
from jaxdoa.refine._signatures import REACH
from jaxdoa.refine._waveforms import WIDE_GAP, Waveforms
from jaxdoa.refine._whitening import Noise, Rows, scan, white_noise

HOPEFUL = 1.15  # a peak understates what a joint refit gains, by up to the scan's scalloping
RIVAL = 0.35  # of the weakest source's loss, above which a peak may come to replace it
PATIENCE = 10  # fruitless trials in a row. So many sources may mask each other, or be split.
ALONE = 1.1  # the inflation of a source that no other could stand in for
HALF_GAP = 0.25  # beamwidths, of a source that is split in two
FEW_SENSORS = 12  # up to here the sidelobes of a ring or a sparse array reach half its beam
MANY_SNAPSHOTS = 20  # with more, a source weaker than the noise in its beam can be significant
Set = tuple[Places, Bool[Array, " slots"]]


def _first(values: Float[Array, " slots"], among: Bool[Array, " slots"]) -> Bool[Array, " slots"]:
    return among & (jnp.arange(len(among)) == jnp.argmax(jnp.where(among, values, -jnp.inf)))


def widened(fit: Fit, place: Places) -> Set:
    slot = jnp.arange(len(fit.active)) == jnp.argmin(fit.active)
    return with_slot(fit.places, slot, place), fit.active | slot


def highest_peak(
    problem: Problem, fit: Fit, noise: Noise | None, retry: Int[Array, ""] | None = None
) -> tuple[Places, Float[Array, ""]]:
    """A residual's best new source, and about what it would gain beside the others.

    A retry takes the next one, and first those that lie out of the reach of every source.
    """
    power, crowded = scan(problem, noise, fit.residual), 3 * fit.sources >= problem.live
    crowded |= problem.size <= FEW_SENSORS
    if 3 * len(fit.active) >= problem.size or problem.size <= FEW_SENSORS:
        # The sources then take a good part of beams far from their own.
        def beside_the_others() -> Array:
            basis = matmul(positive_root(fit.gram_inverse / problem.size).conj(), fit.atoms)
            return power / jnp.clip(1 - scan(problem, noise, basis), 0.02, 1)

        power = only_if(crowded, beside_the_others, power)
    count = 1 if retry is None else min(power.size, PATIENCE)
    place, height = highest_peaks(problem.steering, power, count, problem.count_known)
    if retry is not None:
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), place, fit.places)
        near = (problem.steering.gaps(both)[:count, count:] < REACH) & fit.active[None, :]
        rank = jnp.arange(count)
        later = jnp.where(rank == 0, -1, rank + count * (near.any(1) | (height <= 0)))
        place, height = take((place, height), jnp.argsort(later)[retry][None])
    cross = (fit.atoms.conj() * problem.weighted(problem.steering.plane_waves(place)[0])).sum(1)
    taken = (cross.conj()[:, None] * fit.gram_inverse * cross[None, :]).real.sum()
    taken = jnp.where(crowded, 0, taken / abs2(jnp.asarray(problem.size, taken.dtype)))
    return place, height[0] / jnp.clip(1 - taken, 0.05, 1)


def stands_out(
    problem: Problem, fit: Fit, height: Array, noise: Noise | None = None
) -> Bool[Array, ""]:
    """Whether a peak may prove significant once it is fitted."""
    mean = noise_energy(problem, fit) * problem.num_snapshots
    gain = mean + HOPEFUL * (height - mean)
    hopeful = white_chance(problem, gain, fit.cost - height, fit.sources + 1) < allowed(problem)
    if noise is None:
        return hopeful
    # Whitening cuts a waveform down to the loading, however strong; a wave holds much of that.
    return hopeful | (noise.over_snapshots & (height - mean > RIVAL * noise.loading))


class Candidate(NamedTuple):
    place: Places
    height: Float[Array, ""]
    hopeful: Bool[Array, ""]
    absorbed: Bool[Array, ""]  # the learned colour holds a wave, which may be another one


def _sharpest(problem: Problem, residual: Rows) -> tuple[Places, Array, Bool[Array, ""]]:
    """The highest peak that is one wave and no hump, its share, and whether there is one.

    That is an F test of its beam against the beam's slopes, beside the other peaks. It must also
    stand WIDE_GAP times as far over the noise floor, if there are snapshots enough to show one.
    """
    count, snapshots = min(max(problem.size // 4, 1), PATIENCE), problem.num_snapshots
    power = scan(problem, None, residual)
    places, heights = highest_peaks(problem.steering, power, count, problem.count_known)
    waves = problem.weighted(problem.steering.plane_waves(places)) * (heights > 0)[None, :, None]
    atoms, slopes = waves[0], waves[1:].reshape(-1, problem.size)
    inverse = positive_inverse(matmul(atoms, adjoint(atoms)) + jnp.diag(heights <= 0))
    duals = matmul(inverse, atoms)
    beams = jnp.concatenate([duals, slopes - matmul(matmul(slopes, adjoint(duals)), atoms)])
    heard = energy(matmul(residual, adjoint(beams)), 0) / (energy(beams, 1) + 1e-30)
    gains, beside = heard[:count], heard[count:].reshape(-1, count).mean(0)
    beams = power.ravel()[:: -(-power.size // COUNTED)]
    floor = quantile(beams, jnp.int32(len(beams)), 0.25) if snapshots > MANY_SNAPSHOTS else 0
    sharp = (gains - floor > WIDE_GAP * (beside - floor)) & (gains > RIVAL * gains.max())
    chances = ratio_chance(gains / (beside + 1e-30), snapshots, snapshots * (len(waves) - 1))
    sharp &= chances + math.log(count) < LEVEL
    best = jnp.argmax(gains * sharp)
    return take(places, best[None]), gains[best] / energy(residual), sharp.any()


def next_source(
    problem: Problem, waveforms: Waveforms, fit: Fit, noise: Noise, retry: Array | None = None
) -> Candidate:
    """An autoregression can take in a whole wave. So a sharp peak under it competes with the
    `highest_peak`. Strong waveforms are turned down for that, as one alone has only sharp peaks."""
    place, height = highest_peak(problem, fit, noise, retry)
    found = Candidate(place, height, stands_out(problem, fit, height, noise), jnp.asarray(False))

    def under_the_colour() -> Candidate:
        residual = at_the_sensors(problem, unmixed(fit, noise))[1]
        top, share, sharp = _sharpest(problem, matmul(waveforms.capped(waveforms.edge), residual))
        better = sharp & ((share * fit.cost > height) | ~found.hopeful)
        return Candidate(*choose(better, (top, share * fit.cost, better), found[:3]), sharp)

    first = retry is None or retry == 0
    return only_if((noise.reflections != 0).any() & first, under_the_colour, found)


def with_candidate(problem: Problem, fit: Fit, noise: Noise, candidate: Candidate) -> Trial:
    """A colour that holds a wave is learned anew, as it would fill that wave's hole with itself."""
    noise = branch(candidate.absorbed, white_noise(problem), noise)
    return Trial(*widened(fit, candidate.place), noise)


def is_rival(fit: Fit, height: Array) -> Bool[Array, ""]:
    return height > RIVAL * jnp.where(fit.active, fit.least_losses, jnp.inf).min()


def may_be_masked(
    problem: Problem, fit: Fit, share: Array, waveforms: Array | int
) -> Bool[Array, ""]:
    """Whether a residual, of which one wave holds `share`, could be a few that hide each other.

    They can be told apart only up to half the sum of the sensors and the `waveforms` in the data.
    """
    identifiable = 2 * fit.sources + 2 < problem.live + waveforms
    return (PATIENCE * share > 1) & identifiable & (fit.sources < problem.slots)


def sizeable(fit: Fit) -> Bool[Array, ""]:
    """A residual that is nothing beside the sources hides none like them."""
    weakest = jnp.where(fit.active, fit.least_losses, jnp.inf).min()
    return (PATIENCE * fit.cost > weakest) | ~fit.active.any()


def surplus(problem: Problem, fit: Fit, weakness: Array, doubtful: Array) -> Bool[Array, " slots"]:
    """The weakest that is doubtful or one too many, and all doubtful ones that stand alone."""
    among = jnp.where(doubtful.any(), doubtful, fit.active & (fit.sources > problem.slots))
    alone = (fit.crowding < ALONE) & (4 * fit.sources < problem.live)
    return _first(weakness, among) | (doubtful & alone)


def split(problem: Problem, fit: Fit, rank: Int[Array, ""]) -> tuple[Set, Bool[Array, ""]]:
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
    return (problem.steering.moved(places, step), fit.active), crowding.max() > ALONE
