"""Derivatives of a least-squares solution, from its optimality condition and not its search."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdoa.model._numerics import matmul
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.refine._basis import fold
from jaxdoa.refine._fit import evaluate, summarise


@jax.custom_jvp
def at_optimum(problem: Problem, solution: Solution) -> Solution:
    """Return `solution`, found on data with stopped gradients, as a function of `problem`."""
    return solution


@at_optimum.defjvp
def _at_optimum_jvp(
    primals: tuple[Problem, Solution], tangents: tuple[Problem, Solution]
) -> tuple[Solution, Solution]:
    problem, solution = primals[0], at_optimum(*primals)
    found, active = solution.frequencies, solution.active

    def descent(problem: Problem, offsets: Array) -> Array:
        return evaluate(problem, fold(problem), found._replace(offsets=offsets), active).descent

    def summary(problem: Problem, offsets: Array) -> Solution:
        fit = evaluate(problem, fold(problem), found._replace(offsets=offsets), active)
        return summarise(problem, fit, solution.iterations, solution.status)

    # The descent is zero at the solution and stays zero as the data move. A source with no
    # energy, like an empty slot, has no curvature and is held still.
    moves = active & (solution.powers > problem.resolution)
    hessian = -jax.jacfwd(descent, argnums=1)(problem, found.offsets)
    hessian = jnp.where(moves[:, None] & moves[None, :], hessian, jnp.diag(~moves))
    _, push = jax.jvp(lambda p: descent(p, found.offsets), (problem,), (tangents[0],))
    shift = matmul(jnp.linalg.inv(hessian), jnp.where(moves, push, 0))
    return solution, jax.jvp(summary, (problem, found.offsets), (tangents[0], shift))[1]
