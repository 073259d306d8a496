"""Derivatives of a least-squares solution, from its optimality condition and not its search."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdoa.arrays._bent import BENDS, Bent, BentPlaces
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.numerics._algebra import matmul, positive_inverse
from jaxdoa.numerics._compiling import promoting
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
    active, parameters = solution.active, problem.steering.parameters + (BENDS if learned else 0)
    noise = learned and learned.noise
    start = BentPlaces(solution.places, *learned[2:]) if learned else solution.places

    def model(problem: Problem) -> Problem:
        return (
            dataclasses.replace(problem, steering=Bent.of(problem.steering)) if learned else problem
        )

    def fitted(problem: Problem, step: Array) -> Fit:
        problem = model(problem)
        places = problem.steering.moved(start, step.reshape(parameters, -1).T)
        data = problem.data if noise is None else whitened_data(problem, noise)
        return evaluate(problem, data, noise, places, active)

    def summary(problem: Problem, step: Array) -> Solution:
        fit = fitted(problem, step)
        return summarise(
            model(problem), fit, learned, solution.iterations, solution.status, learned is not None
        )

    # The descent is zero at the solution and stays zero as the data move. A source with no
    # energy, like an empty slot, has no curvature and is held still.
    still = jnp.zeros(len(active) * parameters, solution.powers.dtype)
    with promoting():
        moves = jnp.tile(active & (solution.powers > problem.resolution), parameters)
        moves &= fitted(problem, still).moves
        hessian = -jax.jacfwd(lambda step: fitted(problem, step).descent)(still)
        hessian = jnp.where(moves[:, None] & moves[None, :], hessian, jnp.diag(~moves))
        _, push = jax.jvp(lambda p: fitted(p, still).descent, (problem,), (tangents[0],))
        shift = matmul(positive_inverse((hessian + hessian.T) / 2), jnp.where(moves, push, 0))
        return solution, jax.jvp(summary, (problem, still), (tangents[0], shift))[1]
