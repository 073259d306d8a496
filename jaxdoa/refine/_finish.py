"""The finish, in passes. Each gives an answer, and says whether the next one is needed.

The first fits the proposals in white noise and certifies the fit. The second searches among few
sources, and a third, where there are many slots, among all.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoa.arrays._bent import Bent, straight
from jaxdoa.arrays._steering import Places
from jaxdoa.model._problem import Problem, Solution, Start
from jaxdoa.model._result import Status
from jaxdoa.numerics._algebra import adjoint, energy, matmul
from jaxdoa.numerics._control import choose, loop, only_if
from jaxdoa.numerics._tails import LEVEL
from jaxdoa.refine import _moves as moves
from jaxdoa.refine._chance import significant
from jaxdoa.refine._crowded import can_crowd
from jaxdoa.refine._fit import Fit, blank_fit, polish
from jaxdoa.refine._report import Learned, sharp, summarise
from jaxdoa.refine._search import search
from jaxdoa.refine._settle import Trial
from jaxdoa.refine._signatures import DISTORTION, relations
from jaxdoa.refine._waveforms import waveforms_of
from jaxdoa.refine._whiteness import spare_sensors, testable, whiteness
from jaxdoa.refine._whitening import white_noise

# Empty slots change no result, but cost as much as full ones. Most scenes get by with this many.
FEW_SLOTS = 5
BRIEF_STEPS = 8  # a fit that takes more is left to the search


class Pass(NamedTuple):
    solution: Solution
    learned: Learned  # what a derivative holds still
    start: Start | None  # for the second pass
    unfinished: Bool[Array, ""]


def first_slots(slots: int, count_known: bool) -> int:
    """A pass of its own is worth compiling only if it halves the slots."""
    return slots if count_known or slots < 2 * FEW_SLOTS else FEW_SLOTS


def _resized(tree: Any, slots: int) -> Any:
    """Slots cut off, or filled up with zeros."""
    return jax.tree.map(
        lambda x: jnp.pad(x[:slots], [(0, max(slots - len(x), 0))] + [(0, 0)] * (x.ndim - 1)), tree
    )


def _in_slots(problem: Problem, places: Places, active: Array, slots: int) -> moves.Set:
    blank = problem.steering.blank(slots), jnp.zeros(slots, bool)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:slots], (places, active), blank)


def _widened(problem: Problem, solution: Solution, learned: Learned) -> tuple[Solution, Learned]:
    """Every pass answers in the same shapes: one slot more than asked for."""
    slots = problem.slots + 1
    places, active = _in_slots(problem, solution.places, solution.active, slots)
    covariances, powers = _resized((solution.covariances, solution.powers), slots)
    blur, bends, free = _resized(learned[1:], slots)
    solution = solution._replace(
        places=places, active=active, covariances=covariances, powers=powers
    )
    return solution, Learned(learned.noise, blur, bends, free)


def _echoing(problem: Problem, fit: Fit) -> Bool[Array, " slots"]:
    """Sources that are significant only by what they share with stronger ones' waveforms."""
    ties = relations(problem, fit)
    own = fit.losses * (1 - jnp.where(ties.weaker, ties.shared, 0).sum(1))
    return (
        fit.active & ~significant(problem, own, fit.cost, fit.sources) & (problem.num_snapshots > 1)
    )


def _certified(problem: Problem, fit: Fit, height: Array) -> Bool[Array, ""]:
    """Whether the search would find nothing to add, drop, bend or learn."""
    white = ~testable(problem, fit) | (jnp.stack(whiteness(problem, fit)).min() > LEVEL)
    white &= (spare_sensors(problem, fit) > 1) | (problem.num_snapshots == 1)
    stand = (significant(problem, fit.least_losses, fit.cost, fit.sources) | ~fit.active).all()
    complete = ~moves.stands_out(problem, fit, height)
    if problem.count_known:
        complete &= (fit.sources == problem.slots) & ~moves.is_rival(fit, height)
        return white & stand & complete
    slight = fit.losses < DISTORTION * fit.energies.max()
    doubtful = relations(problem, fit).family.any(1) | (slight & _echoing(problem, fit))
    masked = moves.may_be_masked(problem, fit, height / fit.cost, problem.num_snapshots)
    masked &= moves.sizeable(fit) & (problem.num_snapshots < moves.PATIENCE)
    if can_crowd(problem):
        # Sources that fill nearly all dimensions look white, but for the least eigenvalues.
        def more_waveforms() -> Bool[Array, ""]:
            strict = dataclasses.replace(problem, false_alarm=math.exp(LEVEL) + 0 * fit.cost)
            return waveforms_of(strict, problem.data, problem.live).strong.sum() > fit.sources

        masked |= only_if(white & moves.sizeable(fit), more_waveforms, masked)
    return white & stand & complete & ~doubtful.any() & ~masked


def _height_if_it_can_matter(problem: Problem, fit: Fit) -> Float[Array, ""]:
    """With the count given, a new source must rival an old one. None can gain more than the
    residual's largest eigenvalue, and with few rows a bound on that is cheaper than a scan."""
    if not problem.count_known:
        return moves.highest_peak(problem, fit, None)[1]
    most = jnp.sqrt(energy(matmul(fit.residual, adjoint(fit.residual))))
    return only_if(
        moves.is_rival(fit, 2 * moves.RIVAL * most),
        lambda: moves.highest_peak(problem, fit, None)[1],
        0 * most,
    )


def first_pass(problem: Problem, start: Start) -> Pass:
    """Where the proposals cannot be complete, it adds the highest peaks one after another."""
    slots = first_slots(problem.slots, problem.count_known)
    # The messages' sparsity prior prunes a source that is weaker than the noise in its beam.
    pursue = not len(start.active) or problem.num_snapshots > moves.MANY_SNAPSHOTS

    def add_peak(carry: tuple) -> tuple:
        places, active = carry[0]
        fit, converged = polish(problem, problem.data, None, places, active, BRIEF_STEPS)
        peak, height = moves.highest_peak(problem, fit, None)
        wanted = moves.stands_out(problem, fit, height) | problem.count_known
        # An echo may be an error of the array, which is for the search to say.
        echoed = _echoing(problem, fit).any()
        # Peaks can tile a hump of noise, so the search starts from the proposals if there are any.
        seed = choose(echoed | start.active.any(), carry[2], (fit.places, fit.active))
        going = wanted & ~fit.active.all() & ~echoed
        return moves.widened(fit, peak), going, seed, fit, converged, height

    sources = _in_slots(problem, start.places, start.active, slots)
    if pursue:
        fit, yes = blank_fit(problem, *sources), jnp.asarray(True)
        first = sources, yes, sources, fit, yes, fit.cost
        seed, fit, converged, height = loop(lambda c: c[1], add_peak, first, problem.data)[2:]
    else:
        fit, converged = polish(problem, problem.data, None, *sources, BRIEF_STEPS)
        height = _height_if_it_can_matter(problem, fit)
        seed = fit.places, fit.active
    solution = summarise(problem, fit, None, start.iterations, Status.CONVERGED, True)
    plane = straight(fit.places, fit.cost)
    return Pass(
        *_widened(
            problem, solution, Learned(white_noise(problem), sharp(fit.energies), *plane[1:])
        ),
        Start(*seed, start.iterations),
        ~(converged & _certified(problem, fit, height)),
    )


def searching_pass(problem: Problem, start: Start, slots: int) -> Pass:
    """With all slots it has one more, in which a further source can compete."""
    slots += slots == problem.slots
    places, active = _in_slots(problem, start.places, start.active, slots)
    model, bends = problem, problem.size > 3
    if bends:
        model = dataclasses.replace(problem, steering=Bent.of(problem.steering))
        places = straight(places, problem.floor)
    best, status, cramped = search(model, Trial(places, active, white_noise(problem)))
    fit, noise = best.settled[:2]
    bent = fit.places if bends else straight(fit.places, fit.cost)
    learned = Learned(noise, best.blur, *bent[1:])
    solution = summarise(model, fit, learned, start.iterations, status, True)
    return Pass(*_widened(problem, solution, learned), None, cramped)
