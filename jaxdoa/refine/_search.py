"""From a first set of sources to the final one, by adding and dropping one test at a time.

A round settles a trial set and then does one of three things. It drops what fails its test; or it
keeps the set, if that beats the best so far, and adds the residual's highest peak; or it ends.
The first pass takes the noise as white. Only if its residual rejects that does a second pass run,
which learns the noise anew in every round.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.model._numerics import abs2, choose, energy, loop, matmul, only_if, positive_inverse
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.model._result import Status
from jaxdoa.model._steering import Places, highest_peaks, take, with_slot
from jaxdoa.refine import _whiteness, _whitening
from jaxdoa.refine._chance import allowed, coloured_chance, white_chance
from jaxdoa.refine._fit import Fit, at_the_sensors, blank_fit, noise_energy
from jaxdoa.refine._implicit import at_optimum
from jaxdoa.refine._neighbourhood import cancelling, plain_neighbourhood, unresolved
from jaxdoa.refine._report import summarise
from jaxdoa.refine._settle import Settled, settle

# These only choose what is worth a trial. Tests decide what stays.
HOPEFUL = 1.15  # a peak understates what a joint refit gains, by up to the scan's scalloping
RIVAL = 0.35  # of the weakest source's loss, above which a peak may come to replace it
MAX_HIDDEN = 10  # sources that may mask each other; one of them then holds a tenth of the residual
MAX_SPLITS = 8
NULL = 0.03  # of its peak, that one wave leaves a beamwidth away; a hump of noise leaves more
# A fit that fills over half of the sensors leaves too little to test. It is believed if its
# weakest independent signal is this many times the noise, a gap that coloured noise seldom has.
GAP = 3.0


class _Search(NamedTuple):
    places: Places  # of the set on trial
    active: Bool[Array, " slots"]
    noise: _whitening.Noise
    retries: Int[Array, ""]
    unsure: Bool[Array, ""]
    best: Settled
    seed: tuple[Places, Bool[Array, " slots"]]  # for a second pass: the last modest set kept
    failures: Int[Array, ""]  # sources added past a failed test
    overflowed: Bool[Array, ""]
    rounds: Int[Array, ""]
    done: Bool[Array, ""]


def _highest_peak(problem: Problem, fit: Fit, noise: _whitening.Noise) -> tuple[Places, Array]:
    """The residual's best new source, and what it would gain beside the others."""
    power = _whitening.scan(problem, noise, fit.residual)
    place, height = highest_peaks(problem.steering, power, 1, problem.count_known)
    cross = matmul(fit.atoms.conj(), problem.weighted(problem.steering.atoms(place)).T)
    taken = (cross.conj() * matmul(fit.gram_inverse, cross)).real.sum() / problem.size**2
    return place, height[0] / jnp.clip(1 - taken, 0.05, 1)


def _past_the_filter(problem: Problem, best: Settled) -> tuple[tuple, Bool[Array, ""]]:
    """The best set with the plain residual's peak, and whether that has a single wave's null."""
    fit, noise, steering = best.fit, best.noise, problem.steering
    rows = problem.weighted(at_the_sensors(problem, fit, noise)[1] * noise.scales[None, :] ** 2)
    peak, height = highest_peaks(steering, steering.scan(rows), 1, problem.count_known)
    sides = jnp.zeros((2, steering.parameters), height.dtype).at[:, 0].set(jnp.array([-1, 1]))
    beside = steering.atoms(steering.moved(take(peak, jnp.zeros(2, jnp.int32)), sides))
    sharp = energy(matmul(beside.conj(), rows.T), 1).min() < NULL * problem.size * height[0]
    slot = jnp.arange(len(fit.active)) == jnp.argmin(fit.active)
    widened = with_slot(fit.places, slot, peak), fit.active | slot
    return (*widened, _whitening.white_noise(problem)), sharp


def _split(problem: Problem, best: Settled, number: Array) -> tuple[tuple, Bool[Array, ""]]:
    """The weakest source moved to halve one of a cluster, and whether there is such a one left."""
    fit, steering, slots = best.fit, problem.steering, jnp.arange(len(best.fit.active))
    weakest = slots == jnp.argmin(jnp.where(fit.active, fit.least_losses, jnp.inf))
    crowding = fit.energies * jnp.diagonal(fit.gram).real / (fit.least_losses + 1e-30)
    crowding = jnp.where(fit.active & ~weakest, crowding, 0)
    chosen = jnp.argsort(-crowding)[number]
    apart = 0.25 * (1.0 * weakest - (slots == chosen)).astype(fit.cost.dtype)
    places = with_slot(fit.places, weakest, take(fit.places, chosen[None]))
    places = steering.moved(places, jnp.tile(apart[:, None], (1, steering.parameters)))
    return (places, fit.active, best.noise), (crowding[chosen] > 0) & (crowding.max() > 1.1) & (
        number < fit.sources - 1
    )


def _chances(problem: Problem, trial: Settled, losses: Array, white: Array, second: Array) -> Array:
    """Each source's log chance under the learned noise, given that under white noise."""
    fit, noise = trial.fit, trial.noise

    def coloured() -> Float[Array, " slots"]:
        shares = abs2(fit.amplitudes) / (energy(fit.amplitudes, 1)[:, None] + 1e-30)
        gains = shares * (losses / noise.loading)[:, None]
        chances = coloured_chance(
            problem, gains, noise.loadings, _whiteness.spare_sensors(problem, fit)
        )
        return jnp.where(jnp.isfinite(white), chances, jnp.inf)

    chances = jnp.maximum(only_if(noise.over_snapshots, coloured, white), trial.around.chance)
    return jnp.where(second & unresolved(problem, fit), jnp.inf, chances)


def _surplus(problem: Problem, fit: Fit, weakness: Array, doubtful: Array) -> Bool[Array, " slots"]:
    """The weakest doubtful source, and with it all that no other source could stand in for."""
    among = jnp.where(doubtful.any(), doubtful, fit.active & (fit.sources > problem.slots))
    weakest = among & (jnp.arange(len(among)) == jnp.argmax(jnp.where(among, weakness, -jnp.inf)))
    alone = fit.inflation * jnp.diagonal(fit.gram).real < 1.1
    return weakest | (doubtful & alone & (4 * fit.sources < problem.live))


def _slight(problem: Problem, fit: Fit) -> Bool[Array, " slots"]:
    """Sources under half the noise in their beam. A slight tilt of its spectrum yields such."""
    noise = noise_energy(problem, fit) * problem.num_snapshots
    return fit.active & (fit.losses < 1.5 * noise) & (not problem.count_known)


def _round(problem: Problem, second: Bool[Array, ""], search: _Search) -> _Search:
    best = search.best.fit
    trial, gain = settle(problem, search.places, search.active, search.noise, best, second)
    fit, level = trial.fit, noise_energy(problem, trial.fit)
    peak, height = _highest_peak(problem, fit, trial.noise)
    opening, added = ~jnp.isfinite(best.cost), fit.sources - best.sources
    new, grown = fit.active & ~best.active, ~opening & (added > 0)

    # The first set has passed no likelihood ratio test, so it is held to Wald's stricter one.
    losses = jnp.where(
        opening | (fit.sources > problem.slots) | problem.count_known, fit.least_losses, fit.losses
    )
    losses = jnp.where(new & grown & (added == 1), jnp.minimum(fit.losses, gain), losses)
    mean = level * problem.num_snapshots
    hoped = mean + HOPEFUL * (height - mean)
    ones = jnp.ones_like(losses)
    *_, together, next_one = white = white_chance(
        problem,
        jnp.append(losses, jnp.stack([gain, hoped])),
        jnp.append(ones * fit.cost, jnp.stack([fit.cost, fit.cost - height])),
        fit.sources + jnp.append(0 * ones, jnp.arange(2)),
        jnp.append(ones, jnp.stack([jnp.maximum(added, 1), 1])),
    )
    chances = _chances(problem, trial, losses, white[:-2], second)
    faint = fit.active & (chances >= allowed(problem))
    if problem.count_known:
        failed, doubtful = jnp.asarray(False), fit.active & (fit.losses <= problem.floor)
    else:
        failed = grown & jnp.where(added == 1, (faint & new).any(), together >= allowed(problem))
        doubtful = faint
    doubtful |= opening & (trial.around.companion | (second & _slight(problem, fit)))
    weakness = jnp.where(second, jnp.minimum(chances, 1e30), -fit.least_losses)
    surplus = _surplus(problem, fit, weakness, doubtful) & ~failed

    lower = gain > 0.1 * level + 1e-6 * fit.cost + problem.floor  # a tenth of a unit of likelihood
    better = opening | grown | (lower & ((added == 0) | (not problem.count_known)))
    kept = ~failed & ~surplus.any() & better

    weakest = jnp.where(fit.active, fit.least_losses, jnp.inf).min()
    stands_out = (next_one < allowed(problem)) | second
    if problem.count_known:
        wanted = kept & ((fit.sources < problem.slots) | stands_out | (height > RIVAL * weakest))
    else:
        identifiable = 2 * fit.sources + 2 < problem.live + problem.num_snapshots
        masked = (MAX_HIDDEN * height > fit.cost) & identifiable & (fit.sources < problem.slots)
        # A residual that is nothing beside the sources hides none like them.
        masked &= failed | (MAX_HIDDEN * fit.cost > weakest) | ~fit.active.any()
        wanted = (kept & stands_out) | ((kept | failed) & masked & ~second)
    wanted &= (height > problem.floor) & (kept | (search.failures < MAX_HIDDEN))

    modest = ~cancelling(fit).any() & ((3 * fit.sources <= problem.live + 2) | problem.count_known)
    slot = wanted & (jnp.arange(len(fit.active)) == jnp.argmin(fit.active))
    full = (fit.sources > problem.slots) & ~failed & ~doubtful.any()
    onward = with_slot(fit.places, slot, peak), (fit.active & ~surplus) | slot, trial.noise
    done = ~wanted & ~surplus.any()
    again = done & second & (search.retries == 0) & (search.best.noise.reflections != 0).any()
    onward, again = only_if(again, lambda: _past_the_filter(problem, search.best), (onward, again))
    retries = jnp.where(kept, 0, search.retries)
    unsure = jnp.where(
        kept, (white[:-2] * 1 >= allowed(problem)).any(where=fit.active) | stands_out, search.unsure
    )
    winner = choose(kept, trial, search.best)
    if problem.count_known:
        splits = done & ~second & unsure & (retries < MAX_SPLITS)
        onward, splits = only_if(splits, lambda: _split(problem, winner, retries), (onward, splits))
        again |= splits
    return _Search(
        *onward,
        retries=retries + again,
        unsure=unsure,
        best=winner,
        seed=choose(kept & (modest | opening), (fit.places, fit.active), search.seed),
        # A look ahead that had to be pruned is not taken up again.
        failures=jnp.where(kept, 0, search.failures + jnp.where(failed, 1, MAX_HIDDEN)),
        overflowed=search.overflowed | (full & (not problem.count_known)),
        rounds=search.rounds + 1,
        done=done & ~again,
    )


def _crowded(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """Whether the sources may have soaked up coloured noise, and left no trace of it."""

    def weakest_signal() -> Float[Array, ""]:
        padding = jnp.diag(jnp.where(fit.active, 1e-6 * fit.energies, 1))
        own = 1 / (jnp.diagonal(positive_inverse(fit.overlap + padding)).real * fit.inflation)
        return jnp.where(fit.active, own, jnp.inf).min()

    many = (2 * fit.sources > problem.live) & (not problem.count_known)
    noise = noise_energy(problem, fit) * problem.num_snapshots
    return many & (only_if(many, weakest_signal, noise) < GAP * noise)


def _doubted(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """Whether the white fit needs a second pass."""
    chances = jnp.stack(_whiteness.whiteness(problem, fit))
    coloured = _whiteness.testable(problem, fit) & (chances.min() < _whiteness.LEVEL)
    distorted = coloured & cancelling(fit).any()
    if not problem.count_known:
        distorted |= unresolved(problem, fit).any()
    soaked = (_crowded(problem, fit) | (_slight(problem, fit).sum() > 1)) & (
        fit.cost > problem.floor
    )
    return distorted | (problem.learn_noise & (coloured | soaked))


def _search(problem: Problem, places: Places, active: Bool[Array, " slots"]) -> _Search:
    blank, white = blank_fit(problem, places, active & False), _whitening.white_noise(problem)
    no, zero = jnp.asarray(False), jnp.int32(0)
    nothing = Settled(blank, white, plain_neighbourhood(blank), no)
    first = _Search(
        places, active, white, zero, no, nothing, (places, active & False), zero, no, zero, no
    )
    max_rounds = 4 * (problem.slots + MAX_HIDDEN)

    def one_pass(carry: tuple[_Search, Array, Array]) -> tuple[_Search, Array, Array]:
        start, second, _ = carry
        end = loop(
            lambda search: ~search.done & (search.rounds < max_rounds),
            lambda search: _round(problem, second, search),
            first._replace(places=start.seed[0], active=start.seed[1]),
            problem.data,
        )
        return end, ~no, _doubted(problem, end.best.fit) & ~second

    opening = first._replace(seed=(places, active))
    return loop(lambda carry: carry[2], one_pass, (opening, no, ~no), problem.data)[0]


def finish(
    problem: Problem, start: tuple[Places, Bool[Array, " slots"]] | None, iterations: Array | int
) -> Solution:
    """The sources that the data support, from a method's proposals or from none.

    There is one slot more than asked for: it holds the source on trial.
    """
    given = lax.stop_gradient(problem)
    places, active = given.steering.blank(given.slots + 1), jnp.zeros(given.slots + 1, bool)
    if start is not None:
        places, active = jax.tree.map(
            lambda blank, first: jnp.concatenate([first, blank[-1:]]),
            (places, active),
            lax.stop_gradient(start),
        )
    search = _search(given, places, active)
    fit, noise, around, converged = search.best
    status = jnp.where(search.done & converged, Status.CONVERGED, Status.ITERATION_LIMIT)
    status = jnp.where(search.overflowed & (fit.sources == given.slots), Status.SLOTS_FULL, status)
    solution = summarise(given, fit, (noise, around), jnp.asarray(iterations), status)
    return at_optimum(problem, solution, (noise, around))
