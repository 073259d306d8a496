"""From a first set of sources to the final one, by adding and dropping one test at a time.

A round settles a trial set and judges it. It drops what fails its test; or it keeps the set, if
that beats the best so far, and adds the residual's highest peak; or it ends. The same search runs
in white noise and in noise that every round learns anew.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.model._fusion import fused
from jaxdoa.model._numerics import abs2, adjoint, choose, energy, keep_if, loop, matmul, only_if
from jaxdoa.model._problem import Problem
from jaxdoa.model._result import Status
from jaxdoa.model._steering import Places
from jaxdoa.refine import _moves as moves
from jaxdoa.refine._chance import allowed, coloured_chance, white_chance
from jaxdoa.refine._doubts import modest, suspect
from jaxdoa.refine._fit import Fit, noise_energy
from jaxdoa.refine._moves import Trial
from jaxdoa.refine._neighbourhood import unresolved
from jaxdoa.refine._settle import Settled, settle, unsettled
from jaxdoa.refine._whiteness import spare_sensors
from jaxdoa.refine._whitening import Noise

# These only choose what gets a trial.
HOPEFUL = 1.15  # a peak understates what a joint refit gains, by up to the scan's scalloping
RIVAL = 0.35  # of the weakest source's loss, above which a peak may come to replace it
FEW_ROWS = 32
PATIENCE = 10  # fruitless trials in a row. So many sources may mask each other, or be split.


class _Search(NamedTuple):
    trial: Trial
    best: Settled
    seed: Trial  # the last modest set that was kept
    patience: Int[Array, ""]  # the fruitless trials that are left
    overflowed: Bool[Array, ""]
    cramped: Bool[Array, ""]
    rounds: Int[Array, ""]
    done: Bool[Array, ""]


class Outcome(NamedTuple):
    best: Settled
    status: Int[Array, ""]
    seed: Trial  # for a search in learned noise
    cramped: Bool[Array, ""]  # it stopped for want of the slots that it was not given


class _Verdict(NamedTuple):
    surplus: Bool[Array, " slots"]  # to be dropped
    failed: Bool[Array, ""]  # what was added is no more than noise
    kept: Bool[Array, ""]
    faint: Bool[Array, ""]  # some source is not significant
    peak_stands_out: Bool[Array, ""]


def _in_learned_noise(problem: Problem, now: Settled, losses: Array, white: Array) -> Array:
    """Each source's log chance, from that in white noise: the least favourable of its tests."""
    assert now.learned is not None
    fit, (noise, around) = now.fit, now.learned

    def coloured() -> Float[Array, " slots"]:
        shares = abs2(fit.amplitudes) / (energy(fit.amplitudes, 1)[:, None] + 1e-30)
        gains = shares * (losses / noise.loading)[:, None]
        chances = coloured_chance(problem, gains, noise.loadings, spare_sensors(problem, fit))
        return jnp.where(jnp.isfinite(white), chances, jnp.inf)

    chances = jnp.maximum(only_if(noise.over_snapshots, coloured, white), around.chance)
    return jnp.where(unresolved(problem, fit), 1e30, jnp.minimum(chances, 1e30))


def _judge(problem: Problem, now: Settled, best: Fit, gain: Array, height: Array) -> _Verdict:
    """`gain` is over the best set, and `height` is what the residual's peak would add."""
    fit, level = now.fit, noise_energy(problem, now.fit)
    opening, added = ~jnp.isfinite(best.cost), fit.sources - best.sources
    new, grown = fit.active & ~best.active, ~opening & (added > 0)

    # Sources that have passed no likelihood ratio test are held to Wald's stricter one.
    untested = opening | (fit.sources > problem.slots) | problem.count_known
    losses = jnp.where(untested, fit.least_losses, fit.losses)
    if not problem.count_known:
        losses = jnp.where(new & grown & (added == 1), jnp.minimum(fit.losses, gain), losses)
    mean, ones = level * problem.num_snapshots, jnp.ones_like(losses)
    # Each source, all that were added together, and the peak: one call compiles once.
    white = white_chance(
        problem,
        gain=jnp.append(losses, jnp.stack([gain, mean + HOPEFUL * (height - mean)])),
        cost=jnp.append(ones * fit.cost, jnp.stack([fit.cost, fit.cost - height])),
        count=fit.sources + jnp.append(0 * ones, jnp.arange(2)),
        added=jnp.append(ones, jnp.stack([jnp.maximum(added, 1), 1])),
    )
    chances, weakness = white[:-2], -fit.least_losses
    if now.learned is not None:
        chances = _in_learned_noise(problem, now, losses, chances)
        # Whitening evens the sources out, but among significant ones the strongest are wanted.
        strengths = (abs2(fit.amplitudes) / now.learned[0].loadings[None, :]).sum(1) / fit.crowding
        weakness = jnp.where(
            chances >= allowed(problem), 1 + chances - allowed(problem), -strengths
        )
    faint = fit.active & (chances >= allowed(problem))

    if problem.count_known:
        failed, doubtful = jnp.asarray(False), fit.active & (fit.losses <= problem.floor)
    else:
        failed = grown & jnp.where(added == 1, (faint & new).any(), white[-2] >= allowed(problem))
        doubtful = faint
    if now.learned is not None:
        # What the white pass found beside a source, or barely, has to come back by its own test.
        # With the count given, that takes a sign of distortion: a cluster is hard to find again.
        around = now.learned[1]
        beside = around.companion & ((around.ratio > 1) | (not problem.count_known))
        doubtful |= opening & (beside | suspect(problem, fit))
    surplus = moves.surplus(problem, fit, weakness, doubtful) & ~failed

    lower = gain > 0.1 * level + 1e-6 * fit.cost + problem.floor  # a tenth of a unit of likelihood
    better = opening | grown | (lower & ((added == 0) | (not problem.count_known)))
    kept = ~failed & ~surplus.any() & better
    return _Verdict(surplus, failed, kept, faint.any(), white[-1] < allowed(problem))


def _may_be_masked(problem: Problem, fit: Fit, height: Array, failed: Array) -> Bool[Array, ""]:
    """Whether the residual could be a few sources, each of which passes the others off as noise."""
    weakest = jnp.where(fit.active, fit.least_losses, jnp.inf).min()
    identifiable = 2 * fit.sources + 2 < problem.live + problem.num_snapshots
    # A residual that is nothing beside the sources hides none like them.
    sizeable = failed | (PATIENCE * fit.cost > weakest) | ~fit.active.any()
    return (PATIENCE * height > fit.cost) & identifiable & sizeable & (fit.sources < problem.slots)


def _peak_if_it_can_matter(problem: Problem, fit: Fit, noise: Noise | None) -> tuple[Places, Array]:
    """With the count given and met, a new source must outweigh an old one. None can gain more than
    the residual's largest eigenvalue, and with few rows a bound on that is cheaper than a scan."""
    if noise is not None or not problem.count_known or len(fit.residual) > FEW_ROWS:
        return moves.highest_peak(problem, fit, noise)
    most = jnp.sqrt(energy(matmul(fit.residual, adjoint(fit.residual))))
    matters = (fit.sources < problem.slots) | (
        2 * most > jnp.where(fit.active, fit.least_losses, jnp.inf).min()
    )
    nothing = problem.steering.blank(1), jnp.zeros_like(most)
    return only_if(matters, lambda: moves.highest_peak(problem, fit, None), nothing)


def _round(problem: Problem, search: _Search) -> _Search:
    now, gain = settle(problem, search.trial, search.best.fit)
    fit, noise = now.fit, now.learned and now.learned[0]
    peak, height = _peak_if_it_can_matter(problem, fit, noise)
    surplus, failed, kept, faint, stands_out = _judge(problem, now, search.best.fit, gain, height)
    best, seed = keep_if(kept, now, search.best), search.seed

    if noise is not None:
        hides = (noise.reflections != 0).any() | (
            noise.over_snapshots & (fit.sources == problem.slots)
        )
        wanted, allowance = kept, hides.astype(jnp.int32)
    elif problem.count_known:
        weakest = jnp.where(fit.active, fit.least_losses, jnp.inf).min()
        wanted = kept & ((fit.sources < problem.slots) | stands_out | (height > RIVAL * weakest))
        allowance = (faint | stands_out) * jnp.minimum(2 * fit.sources - 2, PATIENCE)
    else:
        ahead = (kept | (failed & (search.patience > 0))) & _may_be_masked(
            problem, fit, height, failed
        )
        wanted, allowance = (kept & stands_out) | ahead, jnp.int32(PATIENCE)
    wanted &= height > problem.floor
    pruned = Trial(fit.places, fit.active & ~surplus, noise)
    trial, going = choose(wanted, moves.widened(fit, peak, noise), pruned), wanted | surplus.any()
    patience = jnp.where(kept, allowance, search.patience)

    if noise is not None or problem.count_known:

        def last_resort() -> tuple[Trial, Array]:
            if best.learned is not None:
                return moves.past_the_filter(problem, best.fit, best.learned[0])
            return moves.split(
                problem, best.fit, jnp.minimum(2 * best.fit.sources - 2, PATIENCE) - patience
            )

        stuck = ~going & (patience > 0)
        trial, going = only_if(stuck, last_resort, (trial, going))
        patience -= stuck
    else:
        # A look ahead that had to be pruned is not taken up again.
        patience = jnp.where(kept | failed, patience - failed, 0)
    if noise is None:
        seed = choose(
            kept & (modest(problem, fit) | ~jnp.isfinite(search.best.fit.cost)), pruned, seed
        )
    overflowed = search.overflowed | ((fit.sources > problem.slots) & ~failed & ~faint)
    cramped = wanted & fit.active.all() & (len(fit.active) <= problem.slots)
    done = ~going | cramped
    return _Search(trial, best, seed, patience, overflowed, cramped, search.rounds + 1, done)


@fused
def search(problem: Problem, start: Trial) -> Outcome:
    no, zero = jnp.asarray(False), jnp.int32(0)
    first = _Search(start, unsettled(problem, start), start, zero, no, no, zero, no)
    most_rounds = 4 * (problem.slots + 2 * PATIENCE)
    end = loop(
        lambda search: ~search.done & (search.rounds < most_rounds),
        lambda search: _round(problem, search),
        first,
        problem.data,
    )
    status = jnp.where(end.done & end.best.converged, Status.CONVERGED, Status.ITERATION_LIMIT)
    full = end.overflowed & (end.best.fit.sources == problem.slots) & (not problem.count_known)
    status = jnp.where(full, Status.SLOTS_FULL, status).astype(jnp.int32)
    return Outcome(end.best, status, end.seed, end.cramped)
