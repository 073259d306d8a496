"""The two-stage DFT method of Cao, Liu, Gao and Zhang (2017)."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from jaxdoa.baselines._counting import count_sources
from jaxdoa.baselines._peaks import climb, highest
from jaxdoa.model._method import Method
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.refine._detection import at_points, is_peak, periodogram
from jaxdoa.refine._fit import describe

OVERSAMPLING = 4


@dataclasses.dataclass(frozen=True)
class DFT(Method):
    """Method "dft": the periodogram's highest bins, each moved to the maximum around it.

    Newton steps stand in for the original's grid of offsets. They reach what an infinitely fine
    grid would, in less time.
    """

    name: ClassVar[str] = "dft"

    def _solve(self, problem: Problem) -> Solution:
        count = count_sources(problem, self.name)
        fine = periodogram(problem, lax.stop_gradient(problem.data), OVERSAMPLING)
        coarse = fine[::OVERSAMPLING]
        bins, exist = highest(problem, jnp.where(is_peak(coarse), coarse, 0))
        around = jnp.arange(-OVERSAMPLING // 2, OVERSAMPLING // 2 + 1, dtype=jnp.int32)
        best = jnp.argmax(fine[(OVERSAMPLING * bins[:, None] + around[None, :]) % len(fine)], 1)
        points = OVERSAMPLING * bins + around[best]
        start = at_points(points, jnp.zeros_like(fine[bins]), OVERSAMPLING, problem.size)
        found = climb(problem.weighted(problem.data), start, problem.size, 0.5 / OVERSAMPLING)
        return describe(problem, found, count.active & exist, status=count.status)
