"""The finish: a search in white noise, and one in learned noise if the first is in doubt."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdoa.model._numerics import only_if
from jaxdoa.model._problem import Doubt, Problem, Solution
from jaxdoa.model._steering import Places
from jaxdoa.refine._doubts import doubted
from jaxdoa.refine._implicit import at_optimum
from jaxdoa.refine._moves import Trial
from jaxdoa.refine._neighbourhood import plain_neighbourhood
from jaxdoa.refine._report import Learned, summarise
from jaxdoa.refine._search import search
from jaxdoa.refine._whitening import white_noise


def _second_pass(problem: Problem, doubt: Doubt) -> tuple[Solution, Learned | None]:
    best, status, _ = search(problem, Trial(doubt.places, doubt.active, white_noise(problem)))
    return summarise(problem, best.fit, best.learned, doubt.iterations, status, True), best.learned


def reconsider(problem: Problem, doubt: Doubt) -> Solution:
    """The second pass alone, for a caller that put it off."""
    return _second_pass(problem, doubt)[0]


def finish(
    problem: Problem,
    start: tuple[Places, Bool[Array, " slots"]] | None,
    iterations: Int[Array, ""] | int,
) -> Solution:
    """The sources that the data support, from a method's proposals or from none."""
    given, iterations = lax.stop_gradient(problem), jnp.asarray(iterations, jnp.int32)
    first = given.steering.blank(given.slots + 1), jnp.zeros(given.slots + 1, bool)
    if start is not None:
        start = lax.stop_gradient(start)
        first = jax.tree.map(lambda blank, own: jnp.concatenate([own, blank[-1:]]), first, start)
    white, status, seed = search(given, Trial(*first, None))
    solution = summarise(given, white.fit, None, iterations, status, True)
    doubt = Doubt(doubted(given, white.fit), seed.places, seed.active, iterations)
    if problem.put_off:
        return solution._replace(doubt=doubt)
    plain: Learned | None = (white_noise(given), plain_neighbourhood(white.fit))
    solution, learned = only_if(doubt.raised, lambda: _second_pass(given, doubt), (solution, plain))
    return at_optimum(problem, solution, learned)
