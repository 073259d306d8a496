"""What the messages need to answer with no finish: noise levels, and error bars."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdoa.arrays._kernel import Frequencies
from jaxdoa.message_passing._columns import Whitened, in_unit_noise
from jaxdoa.message_passing._readout import Sources
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.numerics._algebra import matmul
from jaxdoa.numerics._sweeps import positive_inverse, whitener
from jaxdoa.numerics._tails import KNOWN, LEVEL, ratio_chance, unevenness
from jaxdoa.refine._fit import evaluate, loaded, spare
from jaxdoa.refine._report import Blur, summarise
from jaxdoa.refine._search import Size
from jaxdoa.refine._split import Split
from jaxdoa.refine._split import split as split_columns

# Of a strong column. The taps leave out some thirty times as much, so less is no noise to them.
LEAST_LEFT = 1e-3


def whole_split(problem: Problem) -> tuple[Problem, Split]:
    """With the derivative of every column, since each gets a weight of its own."""
    problem, split = split_columns(problem, len(problem.data), differentiable=True)
    head = Size.of(problem.slots, problem.count_known, thorough=True).head
    return problem, split._replace(strong=split.strong[:head])


def in_noise_left(problem: Problem, split: Split, sources: Sources) -> Whitened:
    """Each column in the noise that these sources leave of it, if John's test finds that uneven.

    An offset as strong as the sources is shared by all strong columns, so they are decorrelated.
    """
    fit = evaluate(
        problem, split, problem.steering.moved(sources.frequencies, 0.0), sources.credible
    )
    rows, columns, head = spare(problem, fit.order), len(fit.left), split.head
    levels = fit.left / rows + problem.floor
    usual, freedom = unevenness(
        0 * rows + max(columns, 2), columns * jnp.maximum(rows, problem.looks)
    )
    uneven = ratio_chance(jnp.var(levels / levels.mean()) / usual, freedom, KNOWN) < LEVEL

    loading = 2 * split.rank * fit.noise + rows * problem.floor + LEAST_LEFT * split.values[:head]
    root = whitener(loaded(split, fit.scatter, loading, rows)) * split.strong[None, :]
    is_strong = jnp.pad(split.strong > 0, (0, columns - head))[:, None]
    strong = jnp.pad(matmul(root, problem.data[:head]), ((0, columns - head), (0, 0)))
    own = jnp.where(is_strong, strong * jnp.sqrt(rows), problem.data * lax.rsqrt(levels)[:, None])
    data = jnp.where(problem.learn_noise & uneven, own, problem.data * lax.rsqrt(levels.mean()))
    return in_unit_noise(dataclasses.replace(problem, data=data))


def with_own_bars(
    problem: Problem,
    split: Split,
    places: Frequencies,
    active: Bool[Array, " slots"],
    iterations: Int[Array, ""],
    status: Int[Array, ""],
) -> Solution:
    """The optimum's covariance in the noise along each source, plus the square of the way there.

    An efficient estimate's error is uncorrelated with its distance from any other, so the two add.
    """
    fit = evaluate(problem, split, problem.steering.moved(places, 0.0), active)
    spread, ones = positive_inverse(fit.curvature), jnp.ones_like(fit.leak)
    blur = Blur(jnp.zeros_like(active), ones, KNOWN * ones)
    solution = summarise(problem, fit, iterations, status, split, blur)
    way = matmul(spread, fit.descent).reshape(-1, len(active)).T
    return solution._replace(covariances=solution.covariances + way[:, :, None] * way[:, None, :])
