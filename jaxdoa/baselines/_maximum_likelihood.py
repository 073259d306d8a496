"""Deterministic maximum likelihood by alternating projection (Ziskind and Wax, 1988)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._steering import highest_peaks, take, with_slot
from jaxdoa.baselines._counting import count_sources
from jaxdoa.baselines._peaks import affordable
from jaxdoa.model._method import Method, size_option
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.numerics._algebra import energy, matmul
from jaxdoa.numerics._control import choose, loop
from jaxdoa.refine._fit import Fit, Sources, empty_fit, evaluate, polish
from jaxdoa.refine._implicit import at_optimum
from jaxdoa.refine._report import summarise
from jaxdoa.refine._split import white


class _Alternation(NamedTuple):
    fit: Fit
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    fruitless: Int[Array, ""]  # steps since the last gain


@dataclasses.dataclass(frozen=True)
class MaximumLikelihood(Method):
    """Method "ml": move one source at a time to its best direction, then polish all jointly.

    Args:
        oversampling: grid points a bin in each search.
        starts: independent searches, each with another of the highest peaks as its first source.
        max_sweeps: over all the sources, in each search.
    """

    name: ClassVar[str] = "ml"
    oversampling: int = size_option(8, 2)
    starts: int = size_option(3, 1)
    max_sweeps: int = size_option(10, 2)

    def _solve(self, problem: Problem) -> Solution:
        given = lax.stop_gradient(problem)
        count = count_sources(given, self.name)
        sources = count.active.sum(dtype=jnp.int32)
        ends = lax.map(
            lambda start: self._alternate(given, sources, start), jnp.arange(self.starts)
        )
        best = jnp.argmin(ends.fit.left.sum(1))
        fit = jax.tree.map(lambda field: field[best], ends.fit)
        status = count.unless_stopped(ends.converged[best] & (ends.fruitless[best] >= sources))
        return at_optimum(problem, summarise(given, fit, ends.steps[best], status))

    def _gains(self, problem: Problem, fit: Fit, others: Array) -> Float[Array, "*grid"]:
        """What one more source would explain at each grid point, beside the `others`."""
        rest = evaluate(problem, white(problem), fit.places, others)
        values, vectors = jnp.linalg.eigh(rest.gram_inverse)
        root = vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :]
        explained, taken = (
            problem.steering.scan(
                problem.weighted(rows), affordable(problem.steering, self.oversampling)
            )
            for rows in (rest.residual, matmul(root.T, rest.atoms))
        )
        return explained / jnp.maximum(1 - taken, 1e-2)

    def _alternate(self, problem: Problem, sources: Array, start: Array) -> _Alternation:
        data, steering = problem.data, problem.steering
        total = energy(data)

        def move_one(state: _Alternation) -> _Alternation:
            slot = jnp.arange(problem.slots) == state.steps % sources
            gains = self._gains(problem, state.fit, state.fit.active & ~slot)
            peaks = highest_peaks(steering, gains, min(self.starts, gains.size), visible_only=True)
            rank = jnp.where((state.steps == 0) & (peaks.heights[start] > 0), start, 0)
            moved = with_slot(state.fit.places, slot, take(peaks.places, rank[None]))
            fit, converged = polish(problem, Sources(moved, state.fit.active | slot))
            margin = 1e-5 * fit.cost + problem.resolution * total
            gained = (state.steps < sources) | (fit.cost < state.fit.cost - margin)
            kept = choose(gained, (fit, converged), (state.fit, state.converged))
            return _Alternation(*kept, state.steps + 1, jnp.where(gained, 0, state.fruitless + 1))

        zero = jnp.int32(0)
        return loop(
            lambda state: (state.fruitless < sources) & (state.steps < self.max_sweeps * sources),
            move_one,
            _Alternation(empty_fit(problem), zero == 0, zero, zero),
            data,
        )
