"""From blocks to sources, which the paper leaves open."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdoa.message_passing._drivers import Blocks, Progress
from jaxdoa.model._kernel import Frequencies, wrap_sign
from jaxdoa.model._numerics import matmul
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.model._result import Status
from jaxdoa.refine._detection import significant
from jaxdoa.refine._fit import describe

MERGE_DISTANCE = 0.7  # bins
LEAK_MARGIN = 3.0


class Sources(NamedTuple):
    """Strongest first."""

    frequencies: Frequencies
    present: Bool[Array, " slots"]
    credible: Bool[Array, " slots"]  # above the noise, and above what stronger sources leak
    overflowed: Bool[Array, ""]


def noise_floor(power: Float[Array, " bins"], num_snapshots: int) -> Float[Array, ""]:
    """The noise in one bin from the periodogram's geometric mean, which few sources barely move."""
    # The mean logarithm of a gamma variable lies this far below the logarithm of its mean.
    bias = 1 / (2 * num_snapshots) + 1 / (12 * num_snapshots**2)
    return jnp.exp(jnp.log(power + 1e-12).mean() + bias)


def centre(in_step: Float[Array, "n blocks"], gaps: Float[Array, "n blocks"]) -> Float[Array, " n"]:
    """The centre of a source's parts: each weighs as much as its signal is in step with it."""
    whole = jnp.maximum(in_step.sum(1), 0.5 * abs(in_step).sum(1))
    return (in_step * gaps).sum(1) / (whole + 1e-12)


def read_sources(problem: Problem, blocks: Blocks, visible_only: bool) -> Sources:
    size, slots = problem.size, problem.slots
    energies = blocks.energies
    if visible_only:
        energies = jnp.where(problem.sees(blocks.frequencies.total(), 0.5), energies, 0)
    energies, order = lax.top_k(energies, min(len(energies), 3 * slots + 2))
    frequencies = blocks.frequencies.take(order)

    # A source between two bins splits over their blocks: the stronger absorbs the weaker.
    gaps = frequencies.gaps(size)
    rank = jnp.arange(len(energies))
    stronger = rank[None, :] < rank[:, None]
    near = abs(gaps) < MERGE_DISTANCE
    absorbs = near & ~stronger
    merged = jnp.where((near & stronger).any(1), 0, jnp.where(absorbs, energies[None, :], 0).sum(1))
    amplitudes = blocks.amplitudes[order]
    in_step = matmul(amplitudes, amplitudes.T)
    turns = frequencies.bins[:, None] - frequencies.bins[None, :] + size // 2
    in_step *= jnp.where(absorbs, wrap_sign(turns, size), 0).astype(in_step.dtype)
    frequencies = frequencies.moved(-centre(in_step, gaps), size)

    # The taps leave out a source's far sidelobes, and other blocks pick them up.
    off_grid = merged * jnp.sin(jnp.pi * frequencies.offsets) ** 2
    sidelobes = off_grid[None, :] / (size * jnp.sin(jnp.pi / size * jnp.maximum(abs(gaps), 2))) ** 2
    leaked = jnp.where(stronger, sidelobes, 0).sum(1)
    credible = significant(
        problem, merged - LEAK_MARGIN * leaked, blocks.noise_energy * (problem.live - 1), rank[1]
    )
    _, chosen = lax.top_k(jnp.where(credible, merged + merged.max(), merged), slots)
    return Sources(
        frequencies.take(chosen), merged[chosen] > 0, credible[chosen], credible.sum() > slots
    )


def unrefined_solution(problem: Problem, blocks: Blocks, progress: Progress) -> Solution:
    """The messages' own angles. Only powers, noise and error bars use the exact model."""
    sources = read_sources(problem, blocks, visible_only=True)
    status = jnp.where(progress.converged, Status.CONVERGED, Status.ITERATION_LIMIT)
    if problem.count_known:
        return describe(problem, sources.frequencies, sources.present, progress.iterations, status)
    status = jnp.where(sources.overflowed, Status.SLOTS_FULL, status)
    return describe(problem, sources.frequencies, sources.credible, progress.iterations, status)
