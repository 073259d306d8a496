"""From a first set of sources to the final one, by adding and dropping one test at a time.

A round settles a trial set, decides on it, and chooses the next trial. A brief search gives up
where a thorough one would go on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._bent import Bent
from jaxdoa.model._problem import Problem
from jaxdoa.model._result import Status
from jaxdoa.numerics._control import choose, loop, only_if
from jaxdoa.refine import _moves as moves
from jaxdoa.refine._crowded import can_crowd, is_crowded, uncorrelated_start
from jaxdoa.refine._decision import Decision, Ranked, decide, with_bends
from jaxdoa.refine._fit import noise_energy, unmixed
from jaxdoa.refine._moves import PATIENCE
from jaxdoa.refine._report import sharp
from jaxdoa.refine._settle import Trial, settle, unsettled
from jaxdoa.refine._signatures import DISTORTION, LEAST_SPARE
from jaxdoa.refine._waveforms import WIDE_GAP, Waveforms, unexplained, waveforms_of

# These only limit the work.
BRIEF_ROUNDS, BRIEF_STEPS, STEPS = 6, 8, 48
RETRIES = 3  # further peaks, where the highest may have led to a false optimum
CLUSTER = 5  # waves that are added untested beside a distorted one


class _Search(NamedTuple):
    trial: Trial
    best: Ranked
    tried: Bool[Array, " slots"]  # for a bend
    patience: Int[Array, ""]  # the fruitless trials that are left
    retry: Int[Array, ""]  # the further peaks that were tried since a set was kept
    retries: Int[Array, ""]  # and that may be
    overflow: Float[Array, ""]  # the beam's noise times this was dropped for want of a slot
    rounds: Int[Array, ""]
    done: Bool[Array, ""]
    gave_up: Bool[Array, ""]


class Outcome(NamedTuple):
    best: Ranked
    status: Int[Array, ""]
    gave_up: Bool[Array, ""]


def _going_on(
    search: _Search, decision: Decision, wanted: Array, wider: Trial, given_up: Array
) -> _Search:
    return search._replace(
        trial=choose(wanted, wider, decision.changed),
        tried=search.tried & ~wanted,
        done=~wanted & ~decision.again,
        gave_up=given_up,
    )


def _next_given(problem: Problem, search: _Search, decision: Decision, curious: Array) -> _Search:
    """With the count given: one more source to compete for a slot, then a cluster split anew."""
    (fit, noise), kept, best = decision.now.settled[:2], decision.kept, search.best.settled
    peak, height = moves.highest_peak(problem, fit, noise)
    hopeful = moves.stands_out(problem, fit, height, noise)
    wanted = kept & (hopeful | moves.is_rival(fit, height) | curious)
    wanted |= (best.fit.sources < problem.slots) & (kept | (fit.sources < problem.slots))
    wanted &= ~decision.again & (height > problem.floor)
    wider = Trial(*moves.widened(fit, peak), noise)
    search = _going_on(search, decision, wanted, wider, jnp.asarray(False))

    splits = jnp.minimum(2 * best.fit.sources - 2, PATIENCE)
    patience = jnp.where(kept, (decision.faint.any() | hopeful) * splits, search.patience)
    halved, cluster = moves.split(problem, best.fit, splits - patience)
    stuck = search.done & (patience > 0) & cluster
    return search._replace(
        trial=choose(stuck, Trial(*halved, best.noise), search.trial),
        patience=patience - stuck,
        done=search.done & ~stuck,
        gave_up=stuck,
    )


def _next_counting(
    problem: Problem, search: _Search, decision: Decision, curious: Array, thorough: bool
) -> _Search:
    """The highest peak; after a failure, more sources untested, or another peak in its place."""
    settled, best, plain = decision.now.settled, search.best.settled, decision.plain
    kept, failed, new, verdict = decision.kept, decision.failed, decision.new, decision.verdict
    fit, looking = settled.fit, failed & (search.patience > 0)
    # The waves of a cluster hide each other until all are fitted.
    cluster = looking & (verdict.raised & verdict.related & new).any() & (search.retry == 0)
    cluster &= (new.sum() < CLUSTER) & (fit.sources < problem.slots)

    # A failure beside a distorted source says nothing of the rest of the sky. On few sensors, one
    # that is too large for a distortion may be a false optimum.
    masking = failed & (PATIENCE * jnp.where(new, fit.losses, 0).max() > fit.cost)
    large = 2 * jnp.where(new, plain.losses, 0).max() > DISTORTION * plain.energies.max()
    large &= (problem.live <= LEAST_SPARE) & settled.noise.over_snapshots
    retries = jnp.where(large, RETRIES, ~masking & (verdict.raised.any() | ~failed))
    retries = jnp.where(search.retry == 0, retries, search.retries)
    retrying = ~kept & ~decision.again & ~cluster & (search.retry < retries)
    retry = jnp.where(kept, 0, search.retry + retrying)

    base = choose(retrying, best, settled) if thorough else settled
    rank = retry * retrying if thorough else None
    peak, height = moves.highest_peak(problem, base.fit, base.noise, rank)
    hopeful = moves.stands_out(problem, base.fit, height, base.noise)
    masked = (looking | (kept & moves.sizeable(plain))) & moves.may_be_masked(problem, fit, height)
    ahead = ((masked & (best.noise.snapshots < PATIENCE)) | cluster) & ~retrying
    wanted = kept & (hopeful | curious)
    if thorough:
        wanted |= ahead | (retrying & (hopeful | large | (retries > 1)))
    wanted &= height > problem.floor
    given_up = (wanted & base.fit.active.all()) | (ahead & ~wanted) | retrying
    wider = Trial(*moves.widened(base.fit, peak), base.noise)
    # A look ahead that had to be pruned is not taken up again.
    patience = jnp.where(decision.surplus.any(), 0, search.patience - failed)
    return _going_on(search, decision, wanted, wider, given_up)._replace(
        patience=jnp.where(kept, PATIENCE, patience), retry=retry, retries=retries
    )


def _round(problem: Problem, waveforms: Waveforms, search: _Search, thorough: bool) -> _Search:
    settled = settle(problem, waveforms, search.trial, STEPS if thorough else BRIEF_STEPS)
    decision, fit = decide(problem, waveforms, settled, search.best), settled.fit
    verdict, curious = decision.verdict, jnp.asarray(False)
    if isinstance(problem.steering, Bent):
        untried = verdict.shaped & ~search.tried & ~(decision.failed & (decision.new.sum() > 1))
        untried &= (fit.sources >= problem.slots) | (not problem.count_known)
        # A lone wave waits for one more peak, which may show that it is a pair.
        shaped = untried & (verdict.related | ~decision.kept)
        decision, curious = with_bends(problem, decision, shaped), (untried & ~shaped).any()
        search = search._replace(tried=search.tried | shaped)
    crowded_out = (fit.sources > problem.slots) & ~decision.failed & ~decision.faint.any()
    # With few snapshots, noise alone reaches several times its mean.
    beam = noise_energy(problem, fit) * (problem.num_snapshots + 2) + problem.floor
    weakest = jnp.where(fit.active, fit.losses, jnp.inf).min() / beam
    search = search._replace(
        best=choose(decision.kept, decision.now, search.best),
        overflow=jnp.where(crowded_out, weakest, search.overflow),
        rounds=search.rounds + 1,
    )
    if problem.count_known:
        search = _next_given(problem, search, decision, curious)
    else:
        search = _next_counting(problem, search, decision, curious, thorough)
    may_bend = (verdict.shaped & verdict.raised & decision.surplus).any()
    gave_up = (search.gave_up | may_bend | (search.done & search.best.shaped)) & (not thorough)
    return search._replace(done=search.done | gave_up, gave_up=gave_up)


def search(problem: Problem, start: Trial, thorough: bool) -> Outcome:
    waveforms = waveforms_of(problem, problem.data, problem.live)
    crowded, slots = is_crowded(problem, waveforms), len(start.active)
    if thorough and can_crowd(problem):
        afresh = only_if(crowded, lambda: uncorrelated_start(problem, waveforms, slots), start[:2])
        start = Trial(*afresh, start.noise)
    none, zero, skipped = start.active & False, jnp.int32(0), crowded & (not thorough)
    blank = unsettled(problem, start._replace(active=none))
    nothing = Ranked(blank, sharp(blank.first_losses), zero, blank.first_cost, blank.converged)
    most_rounds = 4 * (problem.slots + 2 * PATIENCE) if thorough else BRIEF_ROUNDS
    end = loop(
        lambda search: ~search.done & (search.rounds < most_rounds),
        lambda search: _round(problem, waveforms, search, thorough),
        _Search(start, nothing, none, zero, zero, zero, 0 * problem.floor, zero, skipped, skipped),
        problem.data,
    )
    fit, noise, converged = end.best.settled[:3]
    status = jnp.where(end.done & converged, Status.CONVERGED, Status.ITERATION_LIMIT)
    full = (end.overflow > 0) & (fit.sources == problem.slots)
    left_out = unexplained(problem, waveforms, unmixed(fit, noise), noise)
    status = jnp.where(left_out | (full & (end.overflow > WIDE_GAP)), Status.UNEXPLAINED, status)
    status = jnp.where(full & (not problem.count_known), Status.SLOTS_FULL, status)
    gave_up = end.gave_up | ~end.done | ~converged | (left_out & ~full)
    return Outcome(end.best, status.astype(jnp.int32), gave_up)
