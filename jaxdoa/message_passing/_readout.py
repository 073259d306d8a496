"""From blocks to sources, which the paper leaves open."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._kernel import Frequencies, phasor, wrap_sign
from jaxdoa.arrays._steering import take
from jaxdoa.message_passing._drivers import Blocks, Progress
from jaxdoa.model._problem import Problem
from jaxdoa.model._result import Status
from jaxdoa.numerics._algebra import largest, matmul
from jaxdoa.refine._chance import significant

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
    steering, slots = problem.steering, problem.slots
    energies = blocks.energies
    if visible_only:
        energies = jnp.where(steering.sees(steering.moved(blocks.frequencies, 0.0)), energies, 0)
    order = largest(energies, min(len(energies), 3 * slots + 2))
    energies, frequencies = energies[order], take(blocks.frequencies, order)
    lines = [(frequencies.along(axis), size) for axis, size in enumerate(steering.grid(1))]

    # A source between two bins splits over their blocks: the stronger absorbs the weaker.
    gaps = jnp.stack([line.gaps(size) for line, size in lines])
    rank = jnp.arange(len(energies))
    stronger = rank[None, :] < rank[:, None]
    near = (abs(gaps) < MERGE_DISTANCE).all(0)
    absorbs = near & ~stronger
    merged = jnp.where((near & stronger).any(1), 0, jnp.where(absorbs, energies[None, :], 0).sum(1))
    amplitudes = blocks.amplitudes[order]
    in_step = jnp.where(absorbs, matmul(amplitudes, amplitudes.T), 0)
    for line, size in lines:
        turns = line.bins[:, None] - line.bins[None, :] + size // 2
        in_step *= wrap_sign(turns, size).astype(in_step.dtype)
    frequencies = steering.moved(frequencies, -jnp.stack([centre(in_step, g) for g in gaps], 1))

    # The taps leave out a source's far sidelobes, and other blocks pick them up.
    sidelobes, in_line = merged[None, :], (abs(gaps) < 1) & (abs(gaps) >= 1).any(0)[None]
    for axis, size in enumerate(steering.grid(1)):
        off_grid = phasor(frequencies.offsets[None, :, axis] / 2).imag
        away = size * phasor(jnp.maximum(abs(gaps[axis]), 2) / (2 * size)).imag
        sidelobes *= jnp.where(in_line[axis], 1, (off_grid / away) ** 2)
    leaked = jnp.where(stronger, sidelobes, 0).sum(1)
    noise = jnp.broadcast_to(blocks.noise_energy, blocks.energies.shape)[order] * (problem.live - 1)
    credible = significant(problem, merged - LEAK_MARGIN * leaked, noise, jnp.ones_like(noise[0]))
    chosen = largest(jnp.where(credible, merged + merged.max(), merged), min(slots, len(merged)))
    return Sources(
        take(frequencies, chosen), merged[chosen] > 0, credible[chosen], credible.sum() > slots
    )


def unrefined(
    problem: Problem, blocks: Blocks, progress: Progress
) -> tuple[Frequencies, Bool[Array, " slots"], Int[Array, ""]]:
    """The messages' own answer: places, which of them hold a source, and the status."""
    sources = read_sources(problem, blocks, visible_only=True)
    status = jnp.where(progress.converged, Status.CONVERGED, Status.ITERATION_LIMIT)
    if problem.count_known:
        return sources.frequencies, sources.present, status
    status = jnp.where(sources.overflowed, Status.SLOTS_FULL, status)
    return sources.frequencies, sources.credible, status
