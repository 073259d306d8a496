"""The two-stage DFT method of Cao, Liu, Gao and Zhang (2017)."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from jaxdoa.arrays._steering import is_peak
from jaxdoa.baselines._counting import count_sources
from jaxdoa.baselines._peaks import climb
from jaxdoa.model._method import Method
from jaxdoa.model._problem import Problem, Solution, line_of
from jaxdoa.refine._report import describe

OVERSAMPLING = 4


@dataclasses.dataclass(frozen=True)
class DFT(Method):
    """Method "dft": the periodogram's highest bins, each moved to the maximum around it.

    Newton steps stand in for the original's grid of offsets. They reach what an infinitely fine
    grid would, in less time.
    """

    name: ClassVar[str] = "dft"

    def _solve(self, problem: Problem) -> Solution:
        line, rows = line_of(problem, self.name), problem.weighted(problem.data)
        count = count_sources(problem, self.name)
        fine = line.scan(lax.stop_gradient(rows), OVERSAMPLING)
        coarse = fine[::OVERSAMPLING]
        index = jnp.arange(len(coarse), dtype=jnp.int32)[:, None]
        visible = line.sees(line.on_grid(index, 0 * coarse[:, None], coarse.shape))
        heights, bins = lax.top_k(jnp.where(visible & is_peak(coarse), coarse, 0), problem.slots)
        around = jnp.arange(-OVERSAMPLING // 2, OVERSAMPLING // 2 + 1, dtype=jnp.int32)
        best = jnp.argmax(fine[(OVERSAMPLING * bins[:, None] + around[None, :]) % len(fine)], 1)
        points = (OVERSAMPLING * bins + around[best])[:, None]
        start = line.on_grid(points, jnp.zeros_like(heights[:, None]), fine.shape)
        found = climb(line, rows, start, 0.5 / OVERSAMPLING)
        return describe(problem, found, count.active & (heights > 0), status=count.status)
