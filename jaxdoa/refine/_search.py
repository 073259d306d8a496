"""From a first set of sources to the final one: polish, drop what is noise, add what hid."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxdoa.model._kernel import Frequencies
from jaxdoa.model._numerics import abs2, choose
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.model._result import Status
from jaxdoa.refine._basis import fold, unfold
from jaxdoa.refine._detection import at_points, interpolated_peaks, periodogram, significant
from jaxdoa.refine._fit import Fit, blank_fit, noise_energy, polish, summarise
from jaxdoa.refine._lookahead import look_ahead
from jaxdoa.refine._phantoms import find_phantoms

OVERSAMPLING = 2
MAX_REFUSALS = 4
# A residual peak understates what a joint refit gains, so it is tried a little below the mark.
PEAK_ALLOWANCE = 1.15
DOUBLED = 0.6  # the correlation of steering vectors half a bin apart
SWAP_SHARE = 0.35  # of the weakest source's energy, above which a peak may replace it


class _Search(NamedTuple):
    trial: Frequencies
    trial_active: Bool[Array, " slots"]
    tested: Bool[Array, " slots"]  # added here, by a likelihood ratio test
    best: Fit
    best_converged: Bool[Array, ""]
    proven: Bool[Array, " slots"]  # of true close pairs, which need no second trial
    peaks: Float[Array, " points"]  # of the best fit's residual
    peak_offsets: Float[Array, " points"]
    tried: Int[Array, ""]  # the point of the peak on trial
    refused: Bool[Array, " points"]
    refusals: Int[Array, ""]
    overflowed: Bool[Array, ""]
    rounds: Int[Array, ""]
    done: Bool[Array, ""]


def _weakest(fit: Fit, among: Bool[Array, " slots"]) -> Bool[Array, " slots"]:
    return among & (jnp.arange(len(among)) == jnp.argmin(jnp.where(among, fit.losses, jnp.inf)))


def _doubled(fit: Fit, tested: Bool[Array, " slots"]) -> Bool[Array, " slots"]:
    """Sources of the first set that have drifted together, and may be one source twice."""
    untested = fit.active & ~tested
    others = untested[None, :] & ~jnp.eye(len(tested), dtype=bool)
    return untested & (others & (abs2(fit.gram) > DOUBLED**2)).any(1)


def _surplus(problem: Problem, fit: Fit, doubtful: Bool[Array, " slots"]) -> Bool[Array, " slots"]:
    """The sources to drop before a fit may compete."""
    drop = _weakest(fit, jnp.where(doubtful.any(), doubtful, fit.active))
    drop &= doubtful.any() | (fit.sources > problem.slots)
    if problem.count_known:
        return drop
    faint = fit.active & ~significant(problem, fit.losses, fit.cost, fit.sources)
    # Faint neighbours may stand in for each other, so of those only one goes at a time.
    noise = _weakest(fit, faint) | (
        faint & (fit.inflation < 1.1) & (4 * fit.sources < problem.live)
    )
    return jnp.where(faint.any() & ~doubtful.any(), noise, drop)


def _improves(problem: Problem, fit: Fit, best: Fit) -> Bool[Array, ""]:
    gain = best.cost - fit.cost
    margin = 0.1 * noise_energy(problem, fit.cost, fit.sources) / problem.num_snapshots
    lower = gain > margin + 1e-6 * fit.cost + problem.resolution * problem.data.size
    more = fit.sources > best.sources
    if problem.count_known:
        better = more | (lower & (fit.sources == best.sources))
    else:
        better = jnp.where(more, significant(problem, gain, fit.cost, fit.sources), lower)
    return better | ~jnp.isfinite(best.cost)


def _round(problem: Problem, data: Inexact[Array, "rows sensors"], search: _Search) -> _Search:
    fit, converged = polish(problem, data, search.trial, search.trial_active)
    peaks, offsets = interpolated_peaks(periodogram(problem, unfold(fit.residual), OVERSAMPLING))
    gain = jnp.where(jnp.isfinite(search.best.cost), search.best.cost - fit.cost, 0)
    phantoms, proven = find_phantoms(problem, fit, peaks, gain, search.proven, search.refusals > 0)
    phantoms &= search.refusals < MAX_REFUSALS  # in the end, a given count must be met
    doubled = _doubled(fit, search.tested)
    surplus = _surplus(problem, fit, jnp.where(doubled.any(), doubled, phantoms))
    competes = ~surplus.any()
    accepted = competes & _improves(problem, fit, search.best)
    rejected = competes & ~accepted
    best, converged, proven, peaks, offsets = choose(
        accepted,
        (fit, converged, proven, peaks, offsets),
        (search.best, search.best_converged, search.proven, search.peaks, search.peak_offsets),
    )

    points = jnp.arange(len(peaks), dtype=jnp.int32)
    distance = abs((points - search.tried + len(peaks) // 2) % len(peaks) - len(peaks) // 2)
    refusals = search.refusals + rejected
    refused = search.refused | (rejected & (distance <= 1))
    if problem.count_known:
        visible = problem.sees(points.astype(peaks.dtype) / OVERSAMPLING, 0.5)
        heights = jnp.where(visible, jnp.where(refused, 0, peaks), -1)
    else:
        heights = jnp.where(refused, 0, peaks)
    point = jnp.argmax(heights).astype(jnp.int32)
    height = heights[point]

    full = best.sources >= problem.slots
    hopeful = PEAK_ALLOWANCE * height
    stands_out = significant(problem, hopeful, best.cost - height, best.sources + 1)
    may_swap = height > SWAP_SHARE * jnp.where(best.active, best.losses, jnp.inf).min()
    may_swap &= ~rejected
    if problem.count_known:
        worth_trying = (~full | may_swap) & (height > problem.resolution * problem.data.size)
    else:
        worth_trying = stands_out & (~full | may_swap) & (refusals < MAX_REFUSALS)

    free_slot = jnp.arange(len(fit.active)) == jnp.argmin(best.active)
    candidate = at_points(point[None], offsets[point][None], OVERSAMPLING, problem.size)
    widened = best.frequencies.with_slot(free_slot, candidate)
    return _Search(
        trial=choose(competes, widened, fit.frequencies),
        trial_active=jnp.where(competes, best.active | free_slot, fit.active & ~surplus),
        tested=search.tested | (competes & free_slot),
        # Without its double, a fit starts afresh; a true partner comes back through the test.
        best=best._replace(cost=jnp.where(doubled.any(), jnp.inf, best.cost)),
        best_converged=converged,
        proven=proven,
        peaks=peaks,
        peak_offsets=offsets,
        tried=jnp.where(competes, point, search.tried),
        refused=refused,
        refusals=refusals,
        overflowed=full & stands_out & (not problem.count_known),
        rounds=search.rounds + 1,
        done=competes & ~worth_trying,
    )


def search_sources(
    problem: Problem, start: Frequencies, active: Bool[Array, " slots"], iterations: Array
) -> Solution:
    """The least-squares sources, in one slot more than asked for: it holds the one on trial."""
    start, active = look_ahead(problem, start, active)
    start = Frequencies(jnp.pad(start.bins, (0, 1)), jnp.pad(start.offsets, (0, 1)))
    active = jnp.pad(active, (0, 1))
    blank = blank_fit(problem, start, jnp.zeros_like(active))
    zero = jnp.zeros_like(blank.cost, jnp.int32)
    flat = jnp.zeros_like(blank.cost, shape=OVERSAMPLING * problem.size)
    first = _Search(
        trial=start,
        trial_active=active,
        tested=blank.active,
        best=blank,
        best_converged=zero > 0,
        proven=blank.active,
        peaks=flat,
        peak_offsets=flat,
        tried=zero,
        refused=flat > 0,
        refusals=zero,
        overflowed=zero > 0,
        rounds=zero,
        done=zero > 0,
    )
    data = fold(problem)
    max_rounds = 4 * (problem.slots + MAX_REFUSALS)
    last = lax.while_loop(
        lambda search: ~search.done & (search.rounds < max_rounds),
        lambda search: _round(problem, data, search),
        first,
    )
    status = jnp.where(last.done & last.best_converged, Status.CONVERGED, Status.ITERATION_LIMIT)
    status = jnp.where(last.overflowed, Status.SLOTS_FULL, status)
    return summarise(problem, last.best, iterations, status)
