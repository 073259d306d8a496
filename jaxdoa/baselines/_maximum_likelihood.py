"""Deterministic maximum likelihood by alternating projection (Ziskind and Wax, 1988)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.baselines._counting import count_sources
from jaxdoa.baselines._peaks import visible_heights
from jaxdoa.model._kernel import atoms, from_bins
from jaxdoa.model._method import Method, size_option
from jaxdoa.model._numerics import choose, energy, matmul, positive_inverse
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.refine._basis import fold
from jaxdoa.refine._detection import at_points, is_peak, periodogram
from jaxdoa.refine._fit import Fit, blank_fit, polish, summarise
from jaxdoa.refine._implicit import at_optimum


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
        best = jnp.argmin(ends.fit.cost)
        fit = jax.tree.map(lambda field: field[best], ends.fit)
        status = count.unless_stopped(ends.converged[best] & (ends.fruitless[best] >= sources))
        return at_optimum(problem, summarise(given, fit, ends.steps[best], status))

    def _gains(self, problem: Problem, fit: Fit, others: Array) -> Float[Array, " points"]:
        """What one more source would explain at each grid point, beside the `others`."""
        size, points = problem.size, self.oversampling * problem.size
        rows = jnp.where(others[:, None], problem.weighted(atoms(fit.frequencies, size)), 0)
        ridge = jnp.diag(jnp.where(others, 1e-6, 1).astype(rows.dtype))
        inverse = positive_inverse(matmul(rows.conj(), rows.T) / size + ridge)
        amplitudes = matmul(inverse, matmul(rows.conj(), problem.data.T)) / size
        residual = problem.data - matmul(amplitudes.T, rows)
        overlaps = jnp.fft.ifft(problem.weighted(rows), points).conj() * self.oversampling
        outside = 1 - (overlaps.conj() * matmul(inverse, overlaps)).real.sum(0)
        gains = periodogram(problem, residual, self.oversampling) / jnp.maximum(outside, 1e-2)
        return visible_heights(problem, jnp.where(is_peak(gains), gains, 0))

    def _alternate(self, problem: Problem, sources: Array, start: Array) -> _Alternation:
        data = fold(problem)
        total = energy(data)

        def move_one(state: _Alternation) -> _Alternation:
            slot = jnp.arange(problem.slots) == state.steps % sources
            gains = self._gains(problem, state.fit, state.fit.active & ~slot)
            values, points = lax.top_k(gains, min(self.starts, len(gains)))
            rank = jnp.where((state.steps == 0) & (values[start] > 0), start, 0)
            peak = at_points(points[rank][None], 0 * total[None], self.oversampling, problem.size)
            moved = state.fit.frequencies.with_slot(slot, peak)
            fit, converged = polish(problem, data, moved, state.fit.active | slot)
            margin = 1e-5 * fit.cost + problem.resolution * total
            gained = (state.steps < sources) | (fit.cost < state.fit.cost - margin)
            kept = choose(gained, (fit, converged), (state.fit, state.converged))
            return _Alternation(*kept, state.steps + 1, jnp.where(gained, 0, state.fruitless + 1))

        zeros = jnp.zeros_like(total, shape=problem.slots)
        empty = blank_fit(problem, from_bins(zeros, problem.size), zeros > 0)._replace(cost=total)
        zero = jnp.zeros_like(total, jnp.int32)
        return lax.while_loop(
            lambda state: (state.fruitless < sources) & (state.steps < self.max_sweeps * sources),
            move_one,
            _Alternation(empty, zero == 0, zero, zero),
        )
