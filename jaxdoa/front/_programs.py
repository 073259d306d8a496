"""The compiled programs: one for a caller's trace, and those of a plain call on a CPU."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jaxtyping import Array, Complex, Int

from jaxdoa.front._trial import Task, estimate_trial
from jaxdoa.model._batching import chunk_size, map_in_chunks
from jaxdoa.model._fusion import FUSING, fused, zeros_as
from jaxdoa.model._problem import Start

# Fusing leans on XLA's insides, which abort the process when they disagree. So it is kept to the
# releases that the tests have run on.
FUSING_RELEASES = ("0.10.",)
# They take two fifths off the time to compile these many small loops, and cost no speed.
LOOP_PASSES = "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": LOOP_PASSES}
# A small trial's sums are too short to be split up, spread over threads or handed to XLA's vector
# library. That is left only the convolutions, of which there are none.
SMALL_OPTIONS = {
    "xla_disable_hlo_passes": f"{LOOP_PASSES},tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION",
    "xla_cpu_prefer_vector_width": 512,
}


def _estimator(data: Array, leaves: list[Array], structure: Any, task: Task) -> Any:
    array, method, options = jax.tree.unflatten(structure, leaves)
    # Real and complex values mix throughout, which a caller's strict mode would refuse.
    standard = jax.numpy_dtype_promotion("standard")
    steering = standard(array._model)(data.real.dtype, task.plan, task.near_field)

    def estimate(trial: Array, start: Start | None = None) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return estimate_trial(trial, array, steering, start or method, options, task)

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
    start: Start | None,
    leaves: list[Array],
    structure: Any,
    task: Task,
) -> Any:
    return _estimator(trial, leaves, structure, task)(trial, start)


def _first_trials(
    chunk: Complex[Array, "trials sensors columns"],
    count: Int[Array, ""],
    leaves: list[Array],
    structure: Any,
    task: Task,
) -> Any:
    """The chunk's first `count` trials, one by one. A new count compiles nothing."""
    estimator = _estimator(chunk, leaves, structure, task)
    trial = jax.jit(lambda n: estimator(chunk[n]))

    def fill(n: Array, results: Any) -> Any:
        return jax.tree.map(lambda rows, row: rows.at[n].set(row), results, trial(n))

    blank = jax.tree.map(
        lambda x: jnp.zeros_like(x, shape=(len(chunk), *x.shape)), zeros_as(trial, count)
    )

    def all_trials() -> Any:
        return lax.fori_loop(jnp.zeros_like(count), count, fill, blank)

    # One routine is a fifth faster than one a stage, but it compiles on one core.
    method = jax.tree.unflatten(structure, leaves)[1]
    return fused(all_trials)() if method._fusable else all_trials()


class Programs(NamedTuple):
    one_trial: Any
    first_trials: Any


@functools.cache
def on_cpu(small: bool) -> Programs:
    options: dict[str, Any] = CPU_OPTIONS | (SMALL_OPTIONS if small else {})
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except (ValueError, RuntimeError):  # another release of XLA may not know them
        options = {}
    fusing = small and bool(options) and jaxlib.__version__.startswith(FUSING_RELEASES)

    def compiled(function: Any) -> Any:
        @functools.wraps(function)
        def traced(*arguments: Any) -> Any:
            with FUSING(fusing):
                return function(*arguments)

        return jax.jit(traced, static_argnums=(3, 4), compiler_options=options)

    return Programs(compiled(_one_trial), compiled(_first_trials))
