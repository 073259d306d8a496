"""A noise model as the filter that whitens it: (over sensors) x (over snapshots)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, matmul

MAX_ORDER = 4  # of the autoregression along each axis of the sensors' layout
Rows = Complex[Array, "rows sensors"]


class Noise(NamedTuple):
    scales: Float[Array, " sensors"]  # the reciprocal of each sensor's noise amplitude
    reflections: Complex[Array, " stages"]  # of a lattice filter between neighbours
    mixing: Complex[Array, "rows rows"]  # whitens over snapshots
    loadings: Float[Array, " rows"]  # see `coloured_chance`; 1 where the mixing learned nothing
    loading: Float[Array, ""]
    snapshots: Float[Array, ""]  # how many independent ones the residual is worth
    quiet_snapshots: Float[Array, ""]  # the same without the data's strong waveforms
    over_sensors: Bool[Array, ""]
    over_snapshots: Bool[Array, ""]


def stages(layout: tuple[int, ...]) -> list[tuple[int, int]]:
    """The filter's stages as (axis, lag). A lag needs a few times as many sensors to be learned."""
    orders = [min(MAX_ORDER // len(layout), size // 4) for size in layout]
    return [(axis, lag) for axis, order in enumerate(orders) for lag in range(1, order + 1)]


def white_noise(problem: Problem) -> Noise:
    real, (rows, size) = problem.resolution.dtype, problem.data.shape
    return Noise(
        scales=jnp.ones(size, real),
        reflections=jnp.zeros(len(stages(problem.steering.layout)), problem.data.dtype),
        mixing=jnp.eye(rows, dtype=problem.data.dtype),
        loadings=jnp.ones(rows, real),
        loading=jnp.ones((), real),
        snapshots=jnp.asarray(problem.num_snapshots, real),
        quiet_snapshots=jnp.asarray(problem.num_snapshots, real),
        over_sensors=jnp.asarray(False),
        over_snapshots=jnp.asarray(False),
    )


def delayed(rows: Array, layout: tuple[int, ...], axis: int, lag: int = 1) -> Array:
    """Each sensor's neighbour `lag` places back along an axis; 0 where it has none."""
    edges = [(0, 0, 0)] + [(lag, -lag, 0) if n == axis else (0, 0, 0) for n in range(len(layout))]
    grid = rows.reshape(len(rows), *layout)
    return lax.pad(grid, jnp.zeros((), rows.dtype), edges).reshape(rows.shape)


def live_row(problem: Problem) -> Bool[Array, "1 sensors"]:
    return (
        jnp.ones((1, problem.size), bool) if problem.weights is None else problem.weights[None] > 0
    )


def lagged_products(problem: Problem, first: Rows, second: Rows) -> tuple[Array, Array]:
    """For each stage, the sum of `first` times the conjugate of `second` delayed, and how many
    pairs of working sensors it is over."""
    layout, alive = problem.steering.layout, live_row(problem)
    # With the rows laid end to end, a delay is a shift, and one small loop serves all stages.
    shifts = [lag * math.prod(layout[axis + 1 :]) for axis, lag in stages(layout)]
    pairs = [alive & delayed(alive, layout, axis, -lag) for axis, lag in stages(layout)]
    paired = jnp.asarray(pairs, problem.resolution.dtype).reshape(-1, problem.size)
    line = jnp.concatenate([first.ravel(), jnp.zeros_like(first[0])])

    def products(shift: Array) -> Complex[Array, " sensors"]:
        later = lax.dynamic_slice_in_dim(line, shift, first.size).reshape(first.shape)
        return (later * second.conj()).sum(0)

    return (lax.map(products, jnp.asarray(shifts, jnp.int32)) * paired).sum(1), paired.sum(1)


def lattice(problem: Problem, rows: Rows, reflection_of: object) -> tuple[Rows, Array]:
    """Run the lattice filter, asking `reflection_of(stage, forward, backward)` for each stage.

    A stage acts where all the sensors that it spans exist and work. Elsewhere the shorter
    prediction stands, which is exact at the array's ends.
    """
    layout, used = problem.steering.layout, []
    for stage, (axis, lag) in enumerate(stages(layout)):
        if lag == 1:
            backward, spans = rows, live_row(problem)
        spans = spans & delayed(spans, layout, axis)
        backward = jnp.where(spans, delayed(backward, layout, axis), 0)
        reflection = reflection_of(stage, jnp.where(spans, rows, 0), backward)  # type: ignore[operator]
        gain = jnp.where(spans, lax.rsqrt(1 - abs2(reflection)), 1)
        rows, backward = (
            gain * (rows - reflection * backward),
            gain * (backward - reflection.conj() * rows),
        )
        used.append(reflection)
    return rows, jnp.asarray(used, rows.dtype)


def _filtered(problem: Problem, noise: Noise, rows: Rows) -> Rows:
    scaled = rows * noise.scales[None, :]
    return lattice(problem, scaled, lambda stage, *_: noise.reflections[stage])[0]


def over_sensors(problem: Problem, noise: Noise | None, rows: Rows) -> Rows:
    if noise is None:
        return rows
    return lax.cond(noise.over_sensors, lambda x: _filtered(problem, noise, x), lambda x: x, rows)


def whitened_data(problem: Problem, noise: Noise) -> Rows:
    return over_sensors(problem, noise, matmul(noise.mixing, problem.data))


def scan(problem: Problem, noise: Noise | None, residual: Rows) -> Float[Array, "*grid"]:
    """The energy that one whitened source would explain of a whitened residual."""
    if noise is None:
        return problem.steering.scan(problem.weighted(residual))

    def adjoint(noise: Noise, rows: Rows) -> Rows:
        transposed = jax.linear_transpose(lambda x: _filtered(problem, noise, x), rows)
        return transposed(rows.conj())[0].conj()

    def response(power: Array) -> Array:
        # The last sensor has the whole filter behind it, and the first has none.
        probe = jnp.zeros_like(residual[:1]).at[0, -1].set(1)
        taps = adjoint(noise._replace(scales=jnp.ones_like(noise.scales)), probe)
        return power / (problem.steering.scan(taps) * problem.size + 1 / problem.size)

    rows = lax.cond(noise.over_sensors, lambda x: adjoint(noise, x), lambda x: x, residual)
    power = problem.steering.scan(problem.weighted(rows))
    return lax.cond(noise.over_sensors, response, lambda x: x, power)
