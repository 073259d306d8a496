"""A noise model as the filter that whitens it: (over sensors) x (over snapshots)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, matmul

MAX_ORDER = 4  # of the autoregression along each axis of the sensors' layout
Rows = Complex[Array, "rows sensors"]


class Noise(NamedTuple):
    scales: Float[Array, " sensors"]  # the reciprocal of each sensor's noise amplitude
    reflections: Complex[Array, " stages"]  # of a lattice filter between neighbours
    taps: Complex[Array, "delays sensors"]  # the same filter, multiplied out
    mixing: Complex[Array, "rows rows"]  # whitens over snapshots
    loadings: Float[Array, " rows"]  # see `coloured_chance`; 1 where the mixing learned nothing
    loading: Float[Array, ""]
    snapshots: Float[Array, ""]  # how many independent ones the residual is worth
    quiet_snapshots: Float[Array, ""]  # the same without the data's strong waveforms
    over_sensors: Bool[Array, ""]
    over_snapshots: Bool[Array, ""]


def _orders(layout: tuple[int, ...]) -> list[int]:
    """A lag needs a few times as many sensors to be learned."""
    return [min(MAX_ORDER // len(layout), size // 4) for size in layout]


def stages(layout: tuple[int, ...]) -> list[tuple[int, int]]:
    """The filter's stages as (axis, lag)."""
    return [(axis, n + 1) for axis, order in enumerate(_orders(layout)) for n in range(order)]


def _delays(layout: tuple[int, ...]) -> Int[np.ndarray, "delays axes"]:
    return np.array(list(np.ndindex(*np.add(_orders(layout), 1))))


def _strides(layout: tuple[int, ...]) -> list[int]:
    return [math.prod(layout[axis + 1 :]) for axis in range(len(layout))]


def white_noise(problem: Problem) -> Noise:
    real, (rows, size) = problem.resolution.dtype, problem.data.shape
    return Noise(
        scales=jnp.ones(size, real),
        reflections=jnp.zeros(len(stages(problem.steering.layout)), problem.data.dtype),
        taps=jnp.zeros((len(_delays(problem.steering.layout)), size), problem.data.dtype)
        .at[0]
        .set(1),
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
    shifts = [lag * _strides(layout)[axis] for axis, lag in stages(layout)]
    pairs = [alive & delayed(alive, layout, axis, -lag) for axis, lag in stages(layout)]
    paired = jnp.asarray(pairs, problem.resolution.dtype).reshape(-1, problem.size)
    line = jnp.concatenate([first.ravel(), jnp.zeros_like(first[0])])

    def products(shift: Array) -> Complex[Array, " sensors"]:
        later = lax.dynamic_slice_in_dim(line, shift, first.size).reshape(first.shape)
        return (later * second.conj()).sum(0)

    return (lax.map(products, jnp.asarray(shifts, jnp.int32)) * paired).sum(1), paired.sum(1)


def lattice(
    problem: Problem, rows: Rows, reflection_of: Callable[[Rows, Rows, Array], Array]
) -> tuple[Complex[Array, " stages"], Complex[Array, "delays sensors"]]:
    """A filter's reflections and taps, from `reflection_of(forward, backward, error)` by stage.

    A stage acts where all the sensors that it spans exist and work. Elsewhere the shorter
    prediction stands, which is exact at the array's ends.
    """
    layout, count = problem.steering.layout, len(rows)
    # Combs with one tooth in each sensor's reach go through the filter too, and show its taps.
    delays, places = _delays(layout), np.indices(layout).reshape(len(layout), 1, -1)
    teeth = np.ravel_multi_index(tuple(places - delays.T[:, :, None]), delays[-1] + 1, "wrap")
    combs = jnp.asarray(teeth[:1] == np.arange(len(delays))[:, None], rows.dtype)
    plan = np.array(stages(layout), np.int32).reshape(-1, 2)
    spans: list[Array] = []
    for axis, lag in stages(layout):
        shorter = live_row(problem) if lag == 1 else spans[-1]
        spans.append(shorter & delayed(shorter, layout, axis))

    def stage(carry: tuple, step: tuple) -> tuple[tuple, Array]:
        (forward, backward, error), (acts, stride, first) = carry, step
        backward = jnp.pad(jnp.where(first, forward, backward), ((0, 0), (problem.size, 0)))
        backward = lax.dynamic_slice_in_dim(backward, problem.size - stride, problem.size, 1)
        backward = jnp.where(acts, backward, 0)
        reflection = reflection_of(jnp.where(acts, forward, 0)[:count], backward[:count], error)
        gain = jnp.where(acts, lax.rsqrt(1 - abs2(reflection)), 1)
        ahead, behind = forward - reflection * backward, backward - reflection.conj() * forward
        return (gain * ahead, gain * behind, error * (1 - abs2(reflection))), reflection

    acts = jnp.asarray(spans, bool).reshape(-1, 1, problem.size)
    rows = jnp.concatenate([rows, combs])
    (rows, _, _), reflections = lax.scan(
        stage,
        (rows, rows, jnp.ones_like(rows.real, shape=())),
        (acts, np.take(_strides(layout), plan[:, 0]), plan[:, 1] == 1),
    )
    return reflections, rows[count + teeth, np.arange(problem.size)[None, :]]


def _filtered(problem: Problem, noise: Noise, rows: Rows) -> Rows:
    shifts = _delays(problem.steering.layout) @ _strides(problem.steering.layout)
    padded = jnp.pad(rows * noise.scales[None], ((0, 0), (shifts[-1], 0)))
    earlier = (padded[:, shifts[-1] - shift :][:, : problem.size] for shift in shifts)
    return sum(taps[None] * each for taps, each in zip(noise.taps, earlier, strict=True))  # type: ignore[return-value]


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

    def coloured(residual: Rows) -> Array:
        transposed = jax.linear_transpose(lambda x: _filtered(problem, noise, x), residual[:1])
        # The last sensor has the whole filter behind it, and the first has none.
        probe = jnp.zeros_like(residual[:1]).at[0, -1].set(1)
        rows = jnp.concatenate([probe, residual]).conj()[:, None]
        rows = jax.vmap(transposed)(rows)[0][:, 0].conj()
        response = problem.steering.scan(rows[:1] / noise.scales[None]) * problem.size
        return scan(problem, None, rows[1:]) / (response + 1 / problem.size)

    return lax.cond(noise.over_sensors, coloured, lambda rows: scan(problem, None, rows), residual)
