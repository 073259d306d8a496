"""The finish: a search in white noise, and one in learned noise if the first is in doubt."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdoa.model._fusion import fused
from jaxdoa.model._numerics import choose, only_if
from jaxdoa.model._problem import Doubt, Problem, Solution, Start
from jaxdoa.model._steering import Places
from jaxdoa.refine._doubts import doubted
from jaxdoa.refine._fit import Fit
from jaxdoa.refine._implicit import at_optimum
from jaxdoa.refine._moves import Trial
from jaxdoa.refine._neighbourhood import plain_neighbourhood
from jaxdoa.refine._report import Learned, summarise
from jaxdoa.refine._search import search
from jaxdoa.refine._whitening import white_noise

# Empty slots change no result, but cost as much as full ones. Most scenes get by with this many.
FEW_SLOTS = 5


def _resized(problem: Problem, places: Places, active: Array, slots: int) -> tuple[Places, Array]:
    blank = problem.steering.blank(slots), jnp.zeros(slots, bool)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:slots], (places, active), blank)


@fused
def _judged(
    problem: Problem, fit: Fit, iterations: Array, status: Array
) -> tuple[Solution, Bool[Array, ""]]:
    return summarise(problem, fit, None, iterations, status, True), doubted(problem, fit)


def white_pass(problem: Problem, start: Start, slots: int | None = None) -> Solution:
    """Its `doubt` says whether it needs more than `slots`, or a second pass."""
    slots = slots or len(start.active)
    end = search(problem, Trial(*_resized(problem, start.places, start.active, slots), None))
    solution, raised = _judged(problem, end.best.fit, start.iterations, end.status)
    cramped = end.cramped | start.active[slots:].any()
    seed = _resized(problem, end.seed.places, end.seed.active, len(start.active))
    again = choose(cramped, start, Start(*seed, start.iterations))
    return solution._replace(doubt=Doubt(cramped, raised, again))


def second_pass(problem: Problem, start: Start) -> tuple[Solution, Learned | None]:
    end = search(problem, Trial(start.places, start.active, white_noise(problem)))
    fit, learned, _ = end.best
    return summarise(problem, fit, learned, start.iterations, end.status, True), learned


def finish(
    problem: Problem,
    proposals: tuple[Places, Bool[Array, " slots"]] | None,
    iterations: Int[Array, ""] | int,
) -> Solution:
    """The sources that the data support, from a method's proposals or from none."""
    given, proposals = lax.stop_gradient((problem, proposals))
    # There is one slot more than asked for: it holds the source on trial.
    sources = proposals or (given.steering.blank(1), jnp.zeros(1, bool))
    start = Start(*_resized(given, *sources, given.slots + 1), jnp.asarray(iterations, jnp.int32))
    if problem.put_off:
        roomy = not problem.count_known and problem.slots >= 2 * FEW_SLOTS
        return white_pass(given, start, FEW_SLOTS if roomy else None)
    white = white_pass(given, start)
    doubt = white.doubt
    assert doubt is not None
    plain: Learned | None = (white_noise(given), plain_neighbourhood(white.powers))
    first = white._replace(doubt=None), plain
    return at_optimum(
        problem, *only_if(doubt.raised, lambda: second_pass(given, doubt.start), first)
    )
