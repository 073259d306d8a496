"""Maxima of a beam pattern, for the methods that read their angles off one."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.model._kernel import Frequencies, atoms, positions
from jaxdoa.model._numerics import abs2, matmul
from jaxdoa.model._problem import Problem


def visible_heights(problem: Problem, heights: Float[Array, " points"]) -> Float[Array, " points"]:
    """Heights on a grid round the circle, with -1 where no direction exists."""
    frequencies = jnp.arange(len(heights), dtype=heights.dtype) * (problem.size / len(heights))
    return jnp.where(problem.sees(frequencies, 0.5), heights, -1)


def highest(
    problem: Problem, heights: Float[Array, " points"]
) -> tuple[Int[Array, " slots"], Bool[Array, " slots"]]:
    """The points of the highest visible peaks, and which of them exist."""
    values, points = lax.top_k(visible_heights(problem, heights), problem.slots)
    return points, values > 0


def climb(
    rows: Complex[Array, "rows subarray"], start: Frequencies, size: int, max_step: float
) -> Frequencies:
    """Newton steps from each start to the nearest maximum of the rows' summed beam power."""
    length = rows.shape[1]
    rate = 2j * jnp.pi * (length / size) * positions(length, start.offsets.dtype)[None, :]

    def newton(_: int, frequencies: Frequencies) -> Frequencies:
        beams = atoms(frequencies, size)[:, :length].conj()
        value, slope, bend = (matmul(b, rows.T) for b in (beams, beams * rate, beams * rate**2))
        gradient = (value.conj() * slope).real.sum(1)
        curvature = -(abs2(slope) + (value.conj() * bend).real).sum(1)
        step = jnp.where(curvature > 0, gradient / jnp.where(curvature > 0, curvature, 1), 0)
        return frequencies.moved(jnp.clip(step, -max_step, max_step), size)

    return lax.fori_loop(0, 3, newton, start)
