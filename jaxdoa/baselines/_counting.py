"""The number of sources for methods that need it first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.baselines._principal import principal_rows
from jaxdoa.model._problem import Problem
from jaxdoa.model._result import Status


class Count(NamedTuple):
    active: Bool[Array, " slots"]  # the first slots, one a source
    status: Int[Array, ""]

    def unless_stopped(self, converged: Bool[Array, ""]) -> Int[Array, ""]:
        return jnp.where(converged, self.status, Status.ITERATION_LIMIT)


def minimum_description_length(
    eigenvalues: Float[Array, " n"], dimension: Array | int, num_snapshots: int
) -> Int[Array, ""]:
    """Wax and Kailath's count from descending eigenvalues, of which `dimension` are real ones.

    Logarithms are summed, as the product of a hundred eigenvalues leaves float32.
    """
    count = jnp.arange(len(eigenvalues), dtype=eigenvalues.dtype)
    real = count < dimension
    rest = jnp.maximum(dimension - count, 1)
    mean = lax.cumsum(jnp.where(real, eigenvalues, 0), reverse=True) / rest
    log_sum = lax.cumsum(jnp.where(real, jnp.log(eigenvalues), 0), reverse=True)
    misfit = num_snapshots * (rest * jnp.log(mean) - log_sum)
    penalty = 0.5 * count * (2 * dimension - count) * jnp.log(float(num_snapshots))
    return jnp.argmin(jnp.where(real, misfit + penalty, jnp.inf))


def count_sources(
    problem: Problem, name: str, values: Float[Array, " n"] | None = None, room: int | None = None
) -> Count:
    """From the eigenvalues of the data, or of subarrays that have `room` dimensions."""
    slots = jnp.arange(problem.slots)
    if problem.count_known:
        return Count(slots >= 0, jnp.asarray(Status.CONVERGED))
    if problem.num_snapshots < problem.size:
        raise ValueError(
            f"Method {name!r} needs the number of sources, and MDL can count them only from at "
            f"least as many snapshots as sensors ({problem.num_snapshots} < {problem.size}). "
            "Give num_sources (--sources), or use 'mp', which counts from any number."
        )
    if values is None:
        values = principal_rows(lax.stop_gradient(problem.data), problem.size)[0]
    values = lax.stop_gradient(jnp.maximum(values, problem.resolution * values.sum()))
    count = minimum_description_length(values, room or problem.live, problem.num_snapshots)
    return Count(slots < count, jnp.where(count > len(slots), Status.SLOTS_FULL, Status.CONVERGED))
