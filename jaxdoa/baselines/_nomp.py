"""Newtonized orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdoa.arrays._steering import highest_peaks, with_slot
from jaxdoa.baselines._peaks import affordable
from jaxdoa.model._method import Method, size_option
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.model._result import Status
from jaxdoa.numerics._algebra import energy
from jaxdoa.numerics._control import choose, loop
from jaxdoa.refine._chance import significant
from jaxdoa.refine._fit import Fit, Sources, empty_fit, polish
from jaxdoa.refine._implicit import at_optimum
from jaxdoa.refine._report import summarise

# Sources whose energies add up to this many times what they explain are fitting the array's errors.
CANCELLING = 1.3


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
    _lockstep: ClassVar[bool] = True
    oversampling: int = size_option(4, 2)

    def _solve(self, problem: Problem) -> Solution:
        return at_optimum(problem, self._pursue(lax.stop_gradient(problem)))

    def _pursue(self, problem: Problem) -> Solution:
        data, steering = problem.data, problem.steering
        total = energy(data)

        def add_source(pursuit: _Pursuit) -> _Pursuit:
            fit = pursuit.fit
            power = steering.scan(
                problem.weighted(fit.residual), affordable(steering, self.oversampling)
            )
            peak, (height,), _ = highest_peaks(steering, power, 1, problem.count_known)
            slot = jnp.arange(problem.slots) == fit.order
            start = with_slot(fit.places, slot, peak)

            def refit() -> _Pursuit:
                wider, converged = polish(problem, Sources(start, fit.active | slot))
                status = jnp.where(converged, Status.CONVERGED, Status.ITERATION_LIMIT)
                grown = _Pursuit(wider, status.astype(jnp.int32), pursuit.done)
                if problem.count_known:
                    return grown._replace(done=wider.order == problem.slots)
                cancels = energy(wider.amplitudes) * problem.size > CANCELLING * (
                    total - wider.cost
                )
                return choose(cancels, pursuit._replace(done=cancels), grown)

            if problem.count_known:
                return refit()
            wanted = significant(problem, height, fit.cost - height, fit.order + 1)
            status = jnp.where(wanted, Status.SLOTS_FULL, pursuit.status)
            return lax.cond(
                wanted & slot.any(), refit, lambda: _Pursuit(fit, status, ~pursuit.done)
            )

        first = _Pursuit(empty_fit(problem), jnp.int32(0), jnp.asarray(False))
        fit, status, _ = loop(lambda pursuit: ~pursuit.done, add_source, first, data)
        return summarise(problem, fit, fit.order, status)
