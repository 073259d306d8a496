"""The compiled programs: one for a caller's trace, and those of a plain call on a CPU."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Int

from jaxdoa.front._trial import Task, estimate_trial
from jaxdoa.model._batching import chunk_size, map_in_chunks
from jaxdoa.model._numerics import zeros_as
from jaxdoa.model._problem import Doubt

# They take two fifths off the time to compile these many small loops, and cost no speed.
CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": (
        "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
    ),
}
# XLA's vector library takes longer to start than a small trial's sums take. This leaves it only
# the convolutions, of which there are none.
SMALL_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION"
}


def _estimator(data: Array, leaves: list[Array], structure: Any, task: Task) -> Any:
    array, method, options = jax.tree.unflatten(structure, leaves)
    # Real and complex values mix throughout, which a caller's strict mode would refuse.
    standard = jax.numpy_dtype_promotion("standard")
    steering = standard(array._model)(data.real.dtype, task.plan, task.near_field)

    def estimate(trial: Array, doubt: Doubt | None = None) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return estimate_trial(trial, array, steering, doubt or method, options, task)

    return estimate


@functools.partial(jax.jit, static_argnums=(2, 3))
def whole_batch(data: Array, leaves: list[Array], structure: Any, task: Task) -> Any:
    *batch, sensors, columns = data.shape
    found, _ = map_in_chunks(
        _estimator(data, leaves, structure, task),
        data.reshape(math.prod(batch), sensors, columns),
        chunk_size(sensors * columns),
    )
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), found)


def _one_trial(
    trial: Complex[Array, "sensors columns"],
    doubt: Doubt | None,
    leaves: list[Array],
    structure: Any,
    task: Task,
) -> Any:
    return _estimator(trial, leaves, structure, task)(trial, doubt)


def _first_groups(
    chunk: Complex[Array, "groups lanes sensors columns"],
    count: Int[Array, ""],
    leaves: list[Array],
    structure: Any,
    task: Task,
) -> Any:
    """The chunk's first `count` groups, each vmapped. A new count compiles nothing."""
    estimator = _estimator(chunk, leaves, structure, task)
    group = jax.jit(lambda n: map_in_chunks(estimator, chunk[n], chunk.shape[1]))

    def fill(n: Array, results: Any) -> Any:
        return jax.tree.map(lambda rows, row: rows.at[n].set(row), results, group(n))

    blank = jax.tree.map(
        lambda x: jnp.zeros_like(x, shape=(len(chunk), *x.shape)), zeros_as(group, count)
    )
    return lax.fori_loop(jnp.zeros_like(count), count, fill, blank)


class Programs(NamedTuple):
    one_trial: Any
    first_groups: Any


@functools.cache
def on_cpu(small: bool) -> Programs:
    options: dict[str, Any] = CPU_OPTIONS | (SMALL_OPTIONS if small else {})
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except (ValueError, RuntimeError):  # another release of XLA may not know them
        options = {}
    functions = (_one_trial, _first_groups)
    return Programs(
        *(jax.jit(f, static_argnums=(3, 4), compiler_options=options) for f in functions)
    )
