"""From a first set of sources to the final one, by adding and dropping one test at a time.

A round settles a trial set, decides on it, and chooses the next trial. A search in fewer slots
than the problem has ends where it would need more, and says so.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._bent import Bent
from jaxdoa.model._problem import Problem
from jaxdoa.model._result import Status
from jaxdoa.numerics._control import branch, loop, only_if
from jaxdoa.refine import _moves as moves
from jaxdoa.refine._crowded import can_crowd, is_crowded, uncorrelated_start
from jaxdoa.refine._decision import Decision, Ranked, decide, with_bends
from jaxdoa.refine._fit import noise_energy, unmixed
from jaxdoa.refine._moves import PATIENCE
from jaxdoa.refine._pairs import best_pair, can_pair
from jaxdoa.refine._report import sharp
from jaxdoa.refine._settle import Trial, settle, unsettled
from jaxdoa.refine._signatures import DISTORTION, LEAST_SPARE
from jaxdoa.refine._waveforms import WIDE_GAP, Waveforms, unexplained, waveforms_of

# These only limit the work.
RETRIES = 3  # further peaks, where the highest may have led to a false optimum
CLUSTER = 5  # waves that are added untested beside a distorted one


class _Search(NamedTuple):
    trial: Trial
    best: Ranked
    tried: Bool[Array, " slots"]  # for a bend
    patience: Int[Array, ""]  # the fruitless trials that are left
    gathered: Bool[Array, ""]  # the trial has waves that the best set's colour held
    retry: Int[Array, ""]  # the further peaks that were tried since a set was kept
    retries: Int[Array, ""]  # and that may be
    overflow: Float[Array, ""]  # the beam's noise times this was dropped for want of a slot
    rounds: Int[Array, ""]
    done: Bool[Array, ""]
    cramped: Bool[Array, ""]


class Outcome(NamedTuple):
    best: Ranked
    status: Int[Array, ""]
    cramped: Bool[Array, ""]


def _going_on(search: _Search, decision: Decision, wanted: Array, wider: Trial) -> _Search:
    return search._replace(
        trial=branch(wanted, wider, decision.changed),
        tried=search.tried & ~(wanted & decision.kept),
        done=~wanted & ~decision.again,
    )


def _next_given(
    problem: Problem, waveforms: Waveforms, search: _Search, decision: Decision, curious: Array
) -> _Search:
    """With the count given: one more source to compete for a slot, then a cluster split anew."""
    (fit, noise), kept, best = decision.now.settled[:2], decision.kept, search.best.settled
    _, height, hopeful, _ = candidate = moves.next_source(problem, waveforms, fit, noise)
    wanted = kept & (hopeful | moves.is_rival(fit, height) | curious)
    wanted |= (best.fit.sources < problem.slots) & (kept | (fit.sources < problem.slots))
    wanted &= ~decision.again & (height > problem.floor)
    wider = moves.with_candidate(problem, fit, noise, candidate)
    search = _going_on(search, decision, wanted, wider)

    splits = jnp.minimum(2 * best.fit.sources - 2, PATIENCE)
    patience = jnp.where(kept, (decision.faint.any() | hopeful) * splits, search.patience)
    halved, cluster = moves.split(problem, best.fit, splits - patience)
    stuck = search.done & (patience > 0) & cluster
    return search._replace(
        trial=branch(stuck, Trial(*halved, best.noise), search.trial),
        patience=patience - stuck,
        done=search.done & ~stuck,
    )


def _in_a_cluster(problem: Problem, decision: Decision) -> Bool[Array, ""]:
    """Whether the new waves lie beside another, and explain more than an array's errors would."""
    plain, verdict, new = decision.plain, decision.verdict, decision.new
    large = decision.gain > jnp.minimum(DISTORTION * plain.losses.max(), plain.cost / 2)
    room = (new.sum() < CLUSTER) & (plain.sources < problem.slots)
    return large & room & (verdict.raised & verdict.related & new).any()


def _retries(problem: Problem, decision: Decision) -> Int[Array, ""]:
    """A failure beside a distorted source says nothing of the rest of the sky. On few sensors, one
    that is too large for a distortion may be a false optimum."""
    (fit, noise), plain, new = decision.now.settled[:2], decision.plain, decision.new
    masking = decision.failed & (PATIENCE * jnp.where(new, fit.losses, 0).max() > fit.cost)
    # A failed bend has no new wave, which could gain all that is left.
    gain = jnp.where(new.any(), jnp.where(new, plain.losses, 0).max(), plain.cost)
    large = 2 * gain > DISTORTION * plain.energies.max()
    large &= (problem.live <= LEAST_SPARE) & noise.over_snapshots
    return jnp.where(large, RETRIES, ~masking & (decision.verdict.raised.any() | ~decision.failed))


def _next_counting(
    problem: Problem, waveforms: Waveforms, search: _Search, decision: Decision, curious: Array
) -> _Search:
    """The highest peak; after a failure, more sources untested, or another peak in its place."""
    settled, best = decision.now.settled, search.best.settled
    kept, failed, new, fit = decision.kept, decision.failed, decision.new, settled.fit
    looking, lost = failed & (search.patience > 0), ~kept & ~decision.again
    # The waves of a cluster hide each other until all are fitted.
    cluster = looking & _in_a_cluster(problem, decision) & (search.retry == 0)
    # A bend that left the beams beside it loud hands back to the plane waves that it interrupted.
    resumed = lost & ~failed & (search.tried & decision.verdict.raised).any()
    resumed &= search.patience == PATIENCE
    retries = jnp.where(search.retry == 0, _retries(problem, decision), search.retries)
    retrying = lost & ~cluster & ~resumed & (search.retry < retries)
    retry = jnp.where(kept, 0, search.retry + retrying)

    base = branch(retrying | resumed, best, settled)
    _, height, hopeful, absorbed = candidate = moves.next_source(
        problem, waveforms, base.fit, base.noise, retry * retrying
    )
    masked = (looking & ~best.noise.over_snapshots) | ((looking | kept) & search.best.sizeable)
    # Whitening turns down the waveform of waves that hide each other, but not what they explain.
    share = jnp.maximum(height / fit.cost, failed * decision.gain / decision.plain.cost)
    rank = jnp.minimum(best.noise.snapshots + best.fit.sources, problem.num_snapshots)
    masked &= moves.may_be_masked(problem, fit, share, rank)
    masked &= best.noise.snapshots < PATIENCE
    wanted = jnp.where(retrying, hopeful | (retries > 1), masked | cluster | resumed)
    # No verdict holds while the colour holds a wave.
    undecided = search.gathered & (search.patience > 0) & (failed | decision.surplus.any())
    gathering = absorbed & (kept | undecided) & ~retrying & (fit.sources <= problem.slots)
    wanted = (wanted | gathering | (kept & (hopeful | curious))) & (height > problem.floor)
    # A look ahead that had to be pruned is not taken up again.
    pruned = decision.surplus.any() & (new.sum() > 1) & ~gathering
    patience = jnp.where(pruned, 0, search.patience - (failed | resumed | gathering))
    wider = moves.with_candidate(problem, base.fit, base.noise, candidate)
    afresh = retrying & (retries > 1)
    if can_pair(problem):
        paired = afresh & (retry == 1)
        pair = only_if(paired, lambda: best_pair(problem, unmixed(*best[:2])), wider[:2])
        wider = Trial(*pair, wider.noise)
    # A retry may find a pair again that a bend has replaced, and must face that bend again.
    search = search._replace(tried=search.tried & ~afresh)
    return _going_on(search, decision, wanted, wider)._replace(
        patience=jnp.where(kept, PATIENCE, patience),
        gathered=gathering | (search.gathered & decision.again & ~kept),
        retry=retry,
        retries=retries,
        cramped=wanted & base.fit.active.all() & (len(new) < problem.slots),
    )


def _round(problem: Problem, waveforms: Waveforms, search: _Search) -> _Search:
    settled = settle(problem, waveforms, search.trial)
    decision, fit = decide(problem, waveforms, settled, search.best, search.gathered), settled.fit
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
        best=branch(decision.kept, decision.now, search.best),
        overflow=jnp.where(crowded_out, weakest, search.overflow),
        rounds=search.rounds + 1,
    )
    choose_next = _next_given if problem.count_known else _next_counting
    return choose_next(problem, waveforms, search, decision, curious)


def search(problem: Problem, start: Trial) -> Outcome:
    waveforms = waveforms_of(problem, problem.data, problem.live)
    crowded, slots = is_crowded(problem, waveforms), len(start.active)
    narrow = slots < problem.slots
    if can_crowd(problem) and not narrow:
        afresh = only_if(crowded, lambda: uncorrelated_start(problem, waveforms, slots), start[:2])
        start = Trial(*afresh, start.noise)
    none, zero, no = start.active & False, jnp.int32(0), jnp.asarray(False)
    blank = unsettled(problem, start._replace(active=none))
    nothing = Ranked(blank, sharp(blank.first_losses), zero, blank.first_cost, no)
    most_rounds = 4 * (problem.slots + 2 * PATIENCE)
    cramped = (crowded | (start.active.all() & (waveforms.strong.sum() > slots))) & narrow
    end = loop(
        lambda search: ~search.done & ~search.cramped & (search.rounds < most_rounds),
        lambda search: _round(problem, waveforms, search),
        _Search(start, nothing, none, zero, no, zero, zero, 0 * problem.floor, zero, no, cramped),
        problem.data,
    )
    fit, noise, converged = end.best.settled[:3]
    status = jnp.where(end.done & converged, Status.CONVERGED, Status.ITERATION_LIMIT)
    full = (end.overflow > 0) & (fit.sources == problem.slots)
    left_out = unexplained(problem, waveforms, unmixed(fit, noise), noise)
    status = jnp.where(left_out | (full & (end.overflow > WIDE_GAP)), Status.UNEXPLAINED, status)
    status = jnp.where(full & (not problem.count_known), Status.SLOTS_FULL, status)
    return Outcome(end.best, status.astype(jnp.int32), (end.cramped | left_out) & narrow)
