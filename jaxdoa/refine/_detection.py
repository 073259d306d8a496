"""Whether a source is more than noise, and where the residual hides one."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.model._kernel import Frequencies
from jaxdoa.model._numerics import energy
from jaxdoa.model._problem import Problem


def significant(
    problem: Problem, gain: Float[Array, "*shape"], cost: Float[Array, ""], count: Int[Array, ""]
) -> Bool[Array, "*shape"]:
    """Whether the `count`th source, which explains `gain` and leaves `cost`, beats noise.

    In white noise the share gain / (gain + cost) is a beta process over frequency. Rice's formula
    gives how often it crosses a level; Stirling's series keeps that accurate in float32.
    """
    snapshots = problem.num_snapshots
    used = count.astype(cost.dtype)
    freedom = snapshots * (problem.live - used) - (used - 1) / 2
    spare = jnp.maximum(freedom, 1)
    floor = problem.resolution * problem.data.size
    excess = jnp.maximum(gain / jnp.maximum(cost, 1e-6 * floor) * spare / snapshots - 1, 0)
    mean_share = snapshots / (snapshots + spare)
    span = jnp.clip(2 * problem.visible, 1, problem.size)
    log_crossings = (
        jnp.log(span)
        + 0.5 * math.log((1 - problem.size**-2) / 6)
        - 1 / (12 * snapshots)
        - 0.5 * jnp.log1p(-mean_share)
        + (snapshots - 0.5) * jnp.log1p(excess)
        - (snapshots + spare - 1) * jnp.log1p(excess * mean_share)
    )
    allowed = jnp.log(-jnp.log1p(-problem.false_alarm))
    return (log_crossings < allowed) & (excess > 0) & (gain > floor) & (freedom >= 1)


def periodogram(
    problem: Problem, rows: Complex[Array, "rows sensors"], oversampling: int
) -> Float[Array, " points"]:
    """The energy that one source would explain, at every 1/oversampling of a bin."""
    points = oversampling * problem.size
    return energy(jnp.fft.ifft(problem.weighted(rows), points), 0) * (points * oversampling)


def is_peak(power: Float[Array, " points"]) -> Bool[Array, " points"]:
    return (power > jnp.roll(power, 1)) & (power >= jnp.roll(power, -1))


def interpolated_peaks(power: Float[Array, " points"]) -> tuple[Array, Array]:
    """Heights and offsets (in points) of a spectrum's circular maxima; height 0 elsewhere."""
    left, right = jnp.roll(power, 1), jnp.roll(power, -1)
    low, middle, high = jnp.sqrt(left), jnp.sqrt(power), jnp.sqrt(right)
    bend = jnp.maximum(2 * middle - low - high, 1e-3 * middle + 1e-30)
    offsets = jnp.clip(0.5 * (high - low) / bend, -0.5, 0.5)
    return jnp.where(is_peak(power), (middle + 0.25 * (high - low) * offsets) ** 2, 0), offsets


def at_points(
    points: Int[Array, " n"], offsets: Float[Array, " n"], oversampling: int, size: int
) -> Frequencies:
    fraction = ((points % oversampling).astype(offsets.dtype) + offsets) / oversampling
    return Frequencies((points // oversampling).astype(jnp.int32), fraction).moved(0.0, size)
