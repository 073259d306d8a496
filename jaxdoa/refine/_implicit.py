"""Derivatives of a least-squares solution, from its optimality condition and not its search."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdoa.model._numerics import matmul
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.refine._fit import Fit, evaluate
from jaxdoa.refine._report import Learned, summarise
from jaxdoa.refine._whitening import whitened_data


@jax.custom_jvp
def at_optimum(problem: Problem, solution: Solution, learned: Learned | None) -> Solution:
    """Return `solution`, found on data with stopped gradients, as a function of `problem`.

    The count and the learned noise are held as they are.
    """
    return solution


@at_optimum.defjvp
def _at_optimum_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    problem, solution, learned = primals[0], at_optimum(*primals), primals[2]
    active, parameters = solution.active, problem.steering.parameters
    noise = None if learned is None else learned[0]

    def fitted(problem: Problem, step: Array) -> Fit:
        places = problem.steering.moved(solution.places, step.reshape(parameters, -1).T)
        data = problem.data if noise is None else whitened_data(problem, noise)
        return evaluate(problem, data, noise, places, active)

    def summary(problem: Problem, step: Array) -> Solution:
        fit = fitted(problem, step)
        return summarise(
            problem, fit, learned, solution.iterations, solution.status, learned is not None
        )

    # The descent is zero at the solution and stays zero as the data move. A source with no
    # energy, like an empty slot, has no curvature and is held still.
    moves = jnp.tile(active & (solution.powers > problem.resolution), parameters)
    still = jnp.zeros(moves.shape, solution.powers.dtype)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        hessian = -jax.jacfwd(lambda step: fitted(problem, step).descent)(still)
        hessian = jnp.where(moves[:, None] & moves[None, :], hessian, jnp.diag(~moves))
        _, push = jax.jvp(lambda p: fitted(p, still).descent, (problem,), (tangents[0],))
        shift = matmul(jnp.linalg.inv(hessian), jnp.where(moves, push, 0))
        return solution, jax.jvp(summary, (problem, still), (tangents[0], shift))[1]
