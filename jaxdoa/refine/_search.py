"""The search: one round fits a trial set, scores it, and picks the next. It is straight code.

The round has two sizes. The brief one has few slots of plane waves, and gives up where it would
need more. The thorough one has all slots, one more for a source to compete in, and bends.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._bent import Bent, straight, with_bends
from jaxdoa.arrays._steering import joined, take
from jaxdoa.model._problem import Problem, Start
from jaxdoa.model._result import Status
from jaxdoa.numerics._algebra import epsilon
from jaxdoa.numerics._control import choose, once, zeros_as
from jaxdoa.refine import _moves as moves
from jaxdoa.refine._chance import freedom
from jaxdoa.refine._fit import MAX_STEP, Sources, descend
from jaxdoa.refine._moves import PATIENCE, Agenda
from jaxdoa.refine._report import Report, left_out, report
from jaxdoa.refine._score import score
from jaxdoa.refine._split import MOST, Split
from jaxdoa.refine._survey import survey

FEW_SLOTS = 5  # empty slots cost as much as full ones, and most scenes get by with this many
MARGIN = 0.1  # of log likelihood; a set that gains less is the same one, found again
MOST_AGE = 12  # rounds for one set to settle in; float64 gets three times as many


class Size(NamedTuple):
    slots: int
    head: int  # the most strong columns
    steps: int  # evaluations in a round
    rounds: int  # the most; what the brief pass has not ended by then, it leaves
    thorough: bool

    @classmethod
    def of(cls, slots: int, count_known: bool, thorough: bool) -> "Size":
        if thorough:
            head = slots + 4  # an offset, a burst and a sensor beside the sources
            return cls(slots + 1, head, 4, 8 * (slots + 1 + MOST_AGE), True)
        slots = slots if count_known else min(slots, FEW_SLOTS)
        return cls(slots, slots + 1, 2, 2 * (slots + MOST_AGE), False)

    def model(self, problem: Problem) -> Problem:
        bent = self.thorough and not isinstance(problem.steering, Bent)
        return (
            dataclasses.replace(problem, steering=with_bends(problem.steering)) if bent else problem
        )


class Trial(NamedTuple):
    sources: Sources
    patience: Int[Array, ""]  # how many more sources may be added to it, though none pays yet
    radius: Float[Array, ""]  # of its next step
    age: Int[Array, ""]


class Best(NamedTuple):
    report: Report
    scores: Float[Array, " 2"]  # the score, and that of least squares
    agenda: Agenda


class Search(NamedTuple):
    trial: Trial
    best: Best
    overfull: Bool[Array, ""]  # more sources pay than there are slots, so the strongest are wanted
    rounds: Int[Array, ""]


@functools.partial(jax.jit, static_argnums=2)
def _judged(problem: Problem, split: Split, size: Size, trial: Trial, overfull: Array) -> tuple:
    """The trial set after its steps: as a would-be best one, and all that the choice needs."""
    descent = descend(problem, split, trial.sources, trial.radius, size.steps)
    fit = descent.fit._replace(places=descent.ahead(problem))
    seen = survey(problem, split, fit, descent.spread, overfull)
    settled = descent.settled(seen.noise.raised(seen.looks)[: size.slots])
    verdict, left = score(problem, split, fit, seen), left_out(problem, split, fit, seen)
    lost = (left > MOST) & (split.looks > 0)
    peaks = moves.best_peaks(problem, split, fit, seen, verdict, left, overfull)
    now = Best(
        report(problem, split, fit, seen, settled, verdict.loud, lost),
        jnp.stack([verdict.score, verdict.squares]) + descent.promise,
        moves.agenda(problem, split, fit, seen, verdict, peaks, lost, size.thorough),
    )
    return now, descent, settled, fit, seen.energies[: size.slots], verdict, peaks


def _afresh(sources: Sources, patience: Array | int, like: Array) -> Trial:
    zero = jnp.zeros_like(like, jnp.int32, shape=())
    return Trial(sources, zero + patience, jnp.full_like(like, MAX_STEP, shape=()), zero)


def begin(problem: Problem, split: Split, size: Size, start: Start) -> Search:
    problem, places = size.model(problem), start.places
    places = straight(places, problem.floor) if isinstance(problem.steering, Bent) else places
    blank = problem.steering.blank(size.slots), jnp.zeros(size.slots, bool)
    sources = jax.tree.map(lambda x: x[: size.slots], joined((places, start.active), blank))
    trial = _afresh(Sources(*sources), PATIENCE // 2, problem.floor)
    best = zeros_as(lambda: _judged(problem, split, size, trial, trial.age > 0)[0])
    nothing = best.agenda._replace(patience=best.agenda.patience - 1)
    return Search(
        trial, Best(best.report, best.scores - jnp.inf, nothing), trial.age > 0, trial.age
    )


def one_round(problem: Problem, split: Split, size: Size, search: Search) -> tuple[Search, Array]:
    """Also says whether another is needed."""
    problem, (trial, best, overfull, rounds) = size.model(problem), search
    now, descent, settled, fit, energies, verdict, peaks = _judged(
        problem, split, size, trial, overfull
    )
    worths = verdict.worths[: size.slots]
    here, count, first = Sources(fit.places, fit.active), fit.order, jnp.isinf(best.scores[0])

    # A set stands if each source pays its price. With the count given, it stands if it has that.
    void = fit.active & (energies < problem.floor)
    unpaid = void | (fit.active & (worths < 0))
    surplus = count > problem.slots
    short = problem.count_known & (count < problem.slots) & peaks.real[0] & ~void.any()
    failing = void if problem.count_known else unpaid
    stands = ~(failing.any() | surplus | short)
    stands &= problem.count_known | (now.scores[0] > 0) | (count == 0)
    gain = jnp.where(overfull, now.scores[1] - best.scores[1], now.scores[0] - best.scores[0])
    better = stands & (gain > MARGIN)

    # Only a set that may be reported needs to settle all the way. One that is not to grow is given
    # up if steps like its next would not catch up with the best in time.
    patient = trial.age < MOST_AGE * (1 if epsilon(gain) > 1e-10 else 3)
    behind = (trial.patience == 0) & ~overfull & ~short & ~surplus
    behind = jnp.where(behind, best.scores[0] - verdict.hope, 0)
    worthwhile = descent.promise > jnp.maximum(5 * MARGIN, behind / (size.steps * MOST_AGE))
    outgrown = peaks.hopeful[0] & (peaks.masked[0] > MOST) & (count < problem.slots)
    settled |= outgrown & (descent.promise < MARGIN)
    stay = patient & jnp.where(better, ~settled, worthwhile)
    overfull |= surplus & ~unpaid.any() & ~stay
    better, stay, overfull, short, stands = once(better & ~stay, stay, overfull, short, stands)
    kept = choose(better | (first & ~surplus), now, best)
    scores, agenda = choose(better, now[1:], best[1:])

    # A set that does not stand gets a further source if one may be masked, else loses its worst.
    hiding = jnp.maximum(peaks.masked[0], peaks.hopeful[0] / 2) * trial.patience > 1
    hiding &= first | (gain < MARGIN) | peaks.sizeable | peaks.hopeful[0]
    hiding &= freedom(problem, count + 1) > 1
    wants = ~better & (short | (hiding & (not problem.count_known)))
    add = wants & ~fit.active.all()
    promising = verdict.hope > best.scores[0] + 10 * MARGIN
    wants, add, drop = once(wants, add, ~add & ~stands & (promising | surplus | void.any()))
    worst = moves.first(
        -jnp.where(void | (overfull & surplus), energies - fit.left.size, worths), fit.active
    )
    # Others that fail go with it, unless they nearly fill the array and so fail by each other.
    alone = (fit.crowding < moves.ALONE) & (4 * count < problem.live)
    alone |= first & (2 * count <= problem.live)
    narrower = Sources(fit.places, fit.active & ~worst & ~(failing & alone))
    wider = moves.widened(here, take(peaks.places, jnp.arange(1)))

    # Else the best set's next move is due.
    due, waiting = jnp.argmax(agenda.patience >= 0), agenda.patience.max() >= 0
    follow = choose(
        add,
        (wider, trial.patience - ~(short | peaks.sizeable | peaks.hopeful[0])),
        (narrower, 0 * trial.patience),
    )
    sources, patience = choose(add | drop, follow, take((agenda.sets, agenda.patience), due))
    again = Trial(here, trial.patience, descent.radius, trial.age + 1)
    trial, busy = choose(stay, again, _afresh(sources, patience, gain)), stay | add | drop
    agenda = agenda._replace(
        patience=jnp.where(~busy & (jnp.arange(len(agenda.patience)) == due), -1, agenda.patience),
        cramped=agenda.cramped | (wants & ~add & ~stay & (peaks.sizeable | peaks.hopeful[0])),
    )
    going, rounds = busy | waiting, rounds + 1
    late = going & (rounds >= size.rounds)
    search = Search(trial, Best(kept.report, scores, agenda), overfull, jnp.where(late, -1, rounds))
    return search, going & ~late


def outcome(problem: Problem, search: Search) -> tuple[Report, Bool[Array, ""]]:
    """The best set, and whether a thorough search might find a better one."""
    found, late = search.best.report, search.rounds < 0
    status = jnp.where(late, Status.ITERATION_LIMIT, found.solution.status)
    status = jnp.where(search.overfull & (not problem.count_known), Status.SLOTS_FULL, status)
    solution = found.solution._replace(status=status.astype(jnp.int32))
    return found._replace(solution=solution), search.best.agenda.cramped | late
