"""Newtonized orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdoa.baselines._peaks import visible_heights
from jaxdoa.model._kernel import from_bins
from jaxdoa.model._method import Method, size_option
from jaxdoa.model._numerics import choose, energy
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.model._result import Status
from jaxdoa.refine._basis import fold, unfold
from jaxdoa.refine._detection import at_points, interpolated_peaks, periodogram, significant
from jaxdoa.refine._fit import Fit, blank_fit, polish, summarise
from jaxdoa.refine._implicit import at_optimum
from jaxdoa.refine._phantoms import CANCELLING


class _Pursuit(NamedTuple):
    fit: Fit
    status: Int[Array, ""]
    done: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class NOMP(Method):
    """Method "nomp": add the residual's highest peak, refit all sources jointly, and repeat.

    Args:
        oversampling: grid points a bin in the search for the peak.
    """

    name: ClassVar[str] = "nomp"
    oversampling: int = size_option(4, 2)

    def _solve(self, problem: Problem) -> Solution:
        return at_optimum(problem, self._pursue(lax.stop_gradient(problem)))

    def _pursue(self, problem: Problem) -> Solution:
        data = fold(problem)
        total = energy(data)

        def add_source(pursuit: _Pursuit) -> _Pursuit:
            fit = pursuit.fit
            power = periodogram(problem, unfold(fit.residual), self.oversampling)
            heights, offsets = interpolated_peaks(power)
            point = jnp.argmax(
                visible_heights(problem, heights) if problem.count_known else heights
            )
            height = heights[point]
            slot = jnp.arange(problem.slots) == fit.sources
            peak = at_points(point[None], offsets[point][None], self.oversampling, problem.size)
            start = fit.frequencies.with_slot(slot, peak)

            def refit() -> _Pursuit:
                wider, converged = polish(problem, data, start, fit.active | slot)
                status = jnp.where(converged, Status.CONVERGED, Status.ITERATION_LIMIT)
                grown = _Pursuit(wider, status.astype(jnp.int32), pursuit.done)
                if problem.count_known:
                    return grown._replace(done=wider.sources == problem.slots)
                cancels = wider.energies.sum() > CANCELLING * (total - wider.cost)
                return choose(cancels, pursuit._replace(done=cancels), grown)

            if problem.count_known:
                return refit()
            wanted = significant(problem, height, fit.cost - height, fit.sources + 1)
            status = jnp.where(wanted, Status.SLOTS_FULL, pursuit.status)
            return lax.cond(
                wanted & slot.any(), refit, lambda: _Pursuit(fit, status, ~pursuit.done)
            )

        zeros = jnp.zeros_like(total, shape=problem.slots)
        empty = blank_fit(problem, from_bins(zeros, problem.size), zeros > 0)
        empty = empty._replace(residual=data, cost=total, inflation=zeros + 1)
        first = _Pursuit(empty, jnp.zeros_like(total, jnp.int32), total < 0)
        fit, status, _ = lax.while_loop(lambda pursuit: ~pursuit.done, add_source, first)
        return summarise(problem, fit, fit.sources, status)
