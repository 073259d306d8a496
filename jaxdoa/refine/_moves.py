"""Moves: the sets near a fit that may score higher. Nothing here decides what stays."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._bent import Bent, BentPlaces
from jaxdoa.arrays._steering import Places, highest_peaks, joined, take, with_slot
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, diagonal, energy, largest, matmul
from jaxdoa.refine._chance import plain_price
from jaxdoa.refine._fit import Fit, Sources, spare
from jaxdoa.refine._score import Verdict
from jaxdoa.refine._split import GAP, Split
from jaxdoa.refine._starts import FEW_SENSORS
from jaxdoa.refine._survey import ALONE, DISTINCT, ECHOES, SLIGHT, Survey
from jaxdoa.refine.covariance._fields import can_hide_a_field, may_be_a_field
from jaxdoa.refine.patches._glance import is_humped, may_be_patchy

PATIENCE = 8  # so many sources may hide each other, each holding that share of the residual
TRIES = 3  # peaks that are tried, as the highest may lead to a false optimum
HOPEFUL = 1.1  # a peak understates what a joint fit gains, by up to the scan's scalloping
RIVAL = 0.5  # of the weakest source's gain, above which a peak may come to replace it
CROWDED = 3.0  # the crowding of sources a third of a beamwidth apart
MAIN_LOBE = 2.0  # beamwidths, of a wave with the strongest taper
# Beamwidths of curvature to each side, which on a line reaches 1/130 of the Rayleigh distance.
# Midway between two of the points, a wave loses 30%.
DEPTH, CURVATURES = 8.0, 25
BROADENING = math.sqrt(15)  # the half width of a beam on a line, for each beamwidth of curvature
Slots = Bool[Array, " slots"]


class Agenda(NamedTuple):
    """Sets to try, in order."""

    sets: Sources  # with a leading axis of moves
    patience: Int[Array, " moves"]  # for each, or -1 where it is not wanted
    cramped: Bool[Array, ""]  # a move is wanted that needs more slots, or bends


class Peaks(NamedTuple):
    """The best new sources first."""

    places: Places
    real: Bool[Array, " tries"]  # above rounding error
    hopeful: Bool[Array, " tries"]  # may pay its price, or with the count given replace a source
    masked: Float[Array, " tries"]  # its share of a residual that is more than noise, else 0
    sizeable: Bool[Array, ""]  # the first is no mere error of the array


def first(values: Float[Array, " slots"], among: Slots) -> Slots:
    return among & (jnp.arange(len(among)) == jnp.argmax(jnp.where(among, values, -jnp.inf)))


def widened(sources: Sources, place: Places) -> Sources:
    slot = first(0.0 * sources.active, ~sources.active)
    return Sources(with_slot(sources.places, slot, place), sources.active | slot)


def best_peaks(
    problem: Problem,
    split: Split,
    fit: Fit,
    seen: Survey,
    verdict: Verdict,
    left: Array,
    by_energy: Array,
) -> Peaks:
    slots, rows = len(fit.active), spare(problem, fit.order)
    gains, prices, energies = (x[slots:] for x in (verdict.gains, verdict.prices, seen.energies))
    hopeful = HOPEFUL * gains > prices
    if problem.count_known:
        weakest = jnp.where(fit.active, verdict.gains[:slots], jnp.inf).min()
        hopeful = (RIVAL * gains > prices) | (gains > RIVAL * weakest)
    strong, weak = (x[slots:] / (1 + x[slots:]) for x in (seen.strong, seen.weak))
    # Under a hump of noise, only a peak that stands clear of the hump.
    level = seen.noise.raised(seen.looks)[slots:]
    above = rows * weak > jnp.where(level > 1, GAP * level, 1 + 4 / jnp.sqrt(split.looks + 1e-9))
    # A hump that is no colour may be close sources, if the snapshots are too few to show them all.
    # One whose waves begin to crowd is left for a patch; with very few snapshots, one of many.
    if problem.steering.has_patches and 1 < problem.num_snapshots < 2 * PATIENCE:
        hidden = jnp.maximum(fit.order, problem.num_snapshots) < PATIENCE
        hidden |= fit.crowding.max() < DISTINCT
        hidden &= (2 * weak * PATIENCE > 1) & is_humped(problem, split, seen)
        above, weak = above | hidden, weak * (1 + hidden)
    above, hopeful = above | seen.pointed, hopeful | seen.pointed
    strong = jnp.where(verdict.loud, strong - (split.rank - 1) / rows, 0)
    masked = jnp.maximum(strong, jnp.where(above, weak, 0))

    real = energies > problem.floor
    hiding = real & (masked * PATIENCE > 1)
    merit = jnp.where(hopeful | hiding, 1e4 + gains, jnp.minimum(gains - prices, 0))
    # The weak columns' noise blurs the gains, so of those that hide the largest share goes first.
    # With the count given, a peak that pays has the better claim to a slot.
    claimed = problem.count_known & (HOPEFUL * gains > prices).any()
    merit = jnp.where(first(masked, hiding & ~claimed), jnp.inf, merit)
    merit = jnp.where(by_energy, energies, merit)
    best = largest(jnp.where(real, merit, -jnp.inf), min(TRIES, len(real)))
    # One snapshot has no strong signature to leave out, only a peak that is more than noise.
    sure = (gains[best[0]] > plain_price(problem)) & (fit.cost > SLIGHT * split.values.sum())
    sizeable = jnp.where(split.looks > 0, left > SLIGHT, sure) | above[best[0]]
    hopeful = real & (hopeful | by_energy)
    return Peaks(take(seen.peaks, best), real[best], hopeful[best], (masked * real)[best], sizeable)


def _followers(problem: Problem, fit: Fit) -> tuple[Bool[Array, "slots slots"], Array]:
    """Whether the column's source is weaker than the row's and shares its waveform; their gaps."""
    overlap = matmul(fit.amplitudes.conj(), fit.amplitudes.T)
    own = diagonal(overlap).real
    shared = 2 * abs2(overlap) > own[:, None] * own[None, :]
    gaps = jnp.sqrt((problem.steering.gaps(fit.places, fit.places) ** 2).sum(0))
    return shared & (own[None, :] < own[:, None]), gaps


def _curved(problem: Problem, signature: Array, place: BentPlaces) -> BentPlaces:
    """The curved wave that holds most of a signature, from a scan at each curvature."""
    steering, real = problem.steering, place.bends.dtype
    assert isinstance(steering, Bent)
    curvatures = jnp.linspace(-1, 1, CURVATURES, dtype=real) * jnp.minimum(steering.depth, DEPTH)
    bends = jnp.stack([curvatures, 0 * curvatures], 1)
    places = take(place, jnp.zeros(CURVATURES, jnp.int32))._replace(bends=bends)
    rows = problem.weighted(signature[None, :] * steering.envelopes(places).conj())
    powers = steering.beams(rows, jnp.eye(CURVATURES, dtype=real))
    best = jnp.argmax(powers.max(1))
    peak = highest_peaks(steering, powers[best].reshape(steering.grid()), 1, problem.count_known)
    # The aperture that a wave sees, and so its curvature's effect, shrinks towards the horizon.
    facing, found = (jnp.maximum(1 - steering.reach(x) ** 2, 0.1) for x in (place, peak.places))
    bends = bends[best][None] * (facing / found)[:, None] ** (1 / len(steering.periodic))
    return BentPlaces(peak.places.plane, bends, ~peak.places.free)


def _bends(
    problem: Problem,
    split: Split,
    fit: Fit,
    seen: Survey,
    suspects: Slots,
    stray: Array,
    lost: Array,
) -> tuple[Sources, Slots]:
    """For each slot, the set with that source bent and without the waves that it takes in.

    The most distorted source starts at its best curvature. If there is none, or a signature is
    `lost`, an empty slot takes the best curved wave of the strong waveform that is astray.
    """
    slots, (follows, gaps) = len(fit.active), _followers(problem, fit)
    focus = first(-seen.distortion[:slots], suspects)
    at, astray = jnp.argmax(focus), stray & (lost | ~focus.any())
    focus = jnp.where(astray, first(0.0 * focus, ~fit.active), focus)
    family = fit.active & (follows[at] | follows[:, at]) | focus
    shares = jnp.where(family, matmul(fit.amplitudes, fit.weighted[at].conj()), 0)
    signature = matmul(fit.weighted[at].conj(), fit.residual) + matmul(shares, fit.atoms)
    loudest = jnp.argmax((fit.left / split.values)[: split.head] * split.strong)
    signature = jnp.where(astray, fit.residual[loudest], signature)
    near = take(joined(fit.places, seen.peaks), jnp.where(astray, -ECHOES, at)[None])
    curved = _curved(problem, signature / jnp.sqrt(energy(signature) + 1e-30), near)

    apart = jnp.sqrt((problem.steering.gaps(curved, fit.places) ** 2).sum(0))[0]
    inside = family & ~astray & (apart < MAIN_LOBE + BROADENING * abs(curved.bends[0, 0]))
    focus &= astray | inside[at]  # else the scan found another source
    taken = jnp.where(focus[:, None], inside[None, :], follows & (gaps < MAIN_LOBE))

    def bent(slot: Slots, taken: Slots) -> Sources:
        places = fit.places._replace(free=fit.places.free | slot[:, None])
        return Sources(with_slot(places, slot & focus, curved), fit.active & ~taken | slot)

    return jax.vmap(bent)(jnp.eye(slots, dtype=bool), taken), suspects | focus


def _straightened(problem: Problem, fit: Fit, slot: Slots, halves: bool) -> Sources:
    """With that source a plane wave, or two that are half a beamwidth apart."""
    places = fit.places
    if isinstance(places, BentPlaces):
        keep = ~slot[:, None]
        places = BentPlaces(places.plane, places.bends * keep, places.free & keep)
    if not halves:
        return Sources(places, fit.active)
    wider = widened(Sources(places, fit.active), take(places, jnp.argmax(slot)[None]))
    sides = (1.0 * slot - (wider.active & ~fit.active)).astype(fit.left.dtype) / 4
    step = jnp.tile(sides[:, None], (1, problem.steering.parameters))
    return Sources(problem.steering.moved(wider.places, step), wider.active)


def agenda(
    problem: Problem,
    split: Split,
    fit: Fit,
    seen: Survey,
    verdict: Verdict,
    peaks: Peaks,
    unexplained: Array,
    thorough: bool,
) -> Agenda:
    """Merge, bend, add, straighten and split. Unless `thorough`, only merge and add."""
    slots, here, roomy = len(fit.active), Sources(fit.places, fit.active), ~fit.active.all()
    crowding = jnp.where(fit.active, fit.crowding, 0)
    tries = np.arange(len(peaks.real))
    hiding = peaks.masked * PATIENCE > 1
    adding = peaks.hopeful | (hiding & ((tries == 0) | peaks.sizeable))
    doubtful = adding.any() | (fit.active & (verdict.worths[:slots] < 0)).any()
    doubtful |= (fit.active & seen.unresolved).any() | (not problem.count_known)

    # Waves that lean on each other, or that nearly fill the array, may be one too many.
    overfull = (2 * fit.order > problem.live) & (fit.order > split.rank)
    merging = ((crowding.max() > CROWDED) | overfull) & doubtful
    spared = first(crowding, fit.active)
    merged = jax.tree.map(lambda x: x[None], Sources(fit.places, fit.active & ~spared))
    added = jax.vmap(lambda n: widened(here, take(peaks.places, n[None])))(tries)

    follows, gaps = _followers(problem, fit)
    distorted = seen.distortion < -plain_price(problem)
    leading = (follows & (gaps < MAIN_LOBE)).any(1) & doubtful
    suspects = fit.active & (distorted[:slots] | leading)
    stray = unexplained | (distorted[slots:].any() & verdict.loud)
    splitting = (crowding > ALONE) & doubtful & problem.count_known
    moves: list[tuple[Sources, Array, Any]] = [(merged, merging[None], 0)]
    moves += [(added, adding & roomy, np.where(tries == 0, PATIENCE, 0))]
    bent, each = jnp.zeros_like(fit.active), jnp.eye(slots, dtype=bool)
    if isinstance(fit.places, BentPlaces):
        bent = fit.places.free[:, 0] & fit.active
        # A bend that leaves its wave distorted may stand in the way of a cluster of plane ones.
        planes = jax.vmap(lambda n: _straightened(problem, fit, n, False))(each)
        moves.insert(1, (planes, bent, PATIENCE * distorted[:slots]))
    if thorough:
        halves = jax.vmap(lambda n: _straightened(problem, fit, n, True))(each)
        moves += [(halves, (splitting | bent) & roomy, 0)]
    if isinstance(fit.places, BentPlaces):
        # A given count is one of plane waves until those have failed.
        bends = *_bends(problem, split, fit, seen, suspects & ~bent, stray, unexplained), 0
        moves.insert(len(moves) if problem.count_known else 1, bends)

    cramped = ~roomy & (peaks.hopeful.any() | (hiding[0] & peaks.sizeable))
    cramped |= verdict.loud & (split.rank == 1) & (problem.live < FEW_SENSORS)
    if not thorough and problem.steering.has_patches:
        cramped |= may_be_patchy(problem, split, fit, seen)
    if not thorough and can_hide_a_field(problem):
        cramped |= may_be_a_field(problem, fit)
    return Agenda(
        joined(*(sets for sets, *_ in moves)),
        jnp.concatenate([jnp.where(wanted, wait, -1) for _, wanted, wait in moves], dtype="int32"),
        cramped | suspects.any() | stray | splitting.any(),
    )
