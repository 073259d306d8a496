"""The front door: check, batch, and run the compiled estimator."""

import functools
import math
from typing import Any

import jax
from jaxtyping import Array, ArrayLike

from jaxdoa.front import _inputs
from jaxdoa.front._method_file import resolve_method
from jaxdoa.front._trial import Task, estimate_trial
from jaxdoa.model._array import ULA, live_sensors
from jaxdoa.model._batching import chunk_size, map_in_chunks
from jaxdoa.model._checks import real_number
from jaxdoa.model._method import Method
from jaxdoa.model._result import Estimate


def estimate(
    snapshots: ArrayLike,
    array: ULA | None = None,
    *,
    num_sources: int | None = None,
    max_sources: int | None = None,
    method: str | Method = "mp",
    false_alarm: float = 0.01,
) -> Estimate:
    """Find the directions from which signals reach a uniform linear array.

    It compiles once a shape, and works inside `jit`, `vmap`, `grad` and `jvp`. Wrong shapes and
    options raise. A fault in one trial's values sets that trial's status and spoils no other.

    Args:
        snapshots: (..., sensors, snapshots); leading axes are trials. A vector is one snapshot.
        array: the sensors; by default at half-wave spacing, with phase sign -1.
        num_sources: the number of sources, if known.
        max_sources: the most to report when it is not; by default 16, or one less than the sensors.
        method: a name, a method object, or the path of a file from `save_method`.
        false_alarm: the chance that noise alone yields a source, when they are counted.

    >>> import jaxdoa, numpy as np
    >>> scene = jaxdoa.simulate(jax.random.key(0), ULA(64), np.radians([-20, 35]), 10, snr_db=10)
    >>> found = estimate(scene.snapshots)
    >>> [round(angle) for angle in found.degrees[: found.num_sources].tolist()]
    [-20, 35]
    """
    data = _inputs.as_numbers(snapshots, "snapshots")
    if data.ndim == 0:
        raise ValueError("snapshots is one number; give an array of shape (sensors, snapshots).")
    if data.ndim == 1:
        data = data[:, None]
    array = _inputs.matching_array(data.shape, array)
    slots = _inputs.slot_count(array, num_sources, max_sources)
    _inputs.warn_of_likely_mistakes(data, array)
    task = Task(data.shape[-1], slots, num_sources is not None)
    return run_task(data, array, method, false_alarm, task)


def run_task(data: Any, array: ULA, method: Any, false_alarm: float, task: Task) -> Estimate:
    false_alarm = real_number("false_alarm", false_alarm, 0, 1)
    task = task._replace(has_dead=live_sensors(array) < array.num_sensors)
    data = _inputs.as_complex(data)
    real = "float32" if data.dtype.itemsize == 8 else "float64"
    method = resolve_method(method)
    try:
        leaves, structure = _settings_on_device(array, method, false_alarm, real)
    except TypeError:  # traced values have no hash
        leaves, structure = _settings(array, method, false_alarm, real)
    return _compiled(data, leaves, structure, task)


def _settings(array: ULA, method: Method, false_alarm: float, dtype: str) -> tuple[list[Any], Any]:
    return jax.tree.flatten((array, method._as_arrays(dtype), false_alarm))


@functools.lru_cache(maxsize=64)
def _settings_on_device(*settings: Any) -> tuple[list[Array], Any]:
    """Copying a dozen small values anew would take as long as estimating one trial."""
    leaves, structure = _settings(*settings)
    with jax.ensure_compile_time_eval():
        return jax.device_put(leaves), structure


@functools.partial(jax.jit, static_argnums=(2, 3))
def _compiled(data: Array, leaves: list[Array], structure: Any, task: Task) -> Estimate:
    array, method, false_alarm = jax.tree.unflatten(structure, leaves)
    *batch, sensors, columns = data.shape
    # Real and complex values mix throughout, which a caller's strict mode would refuse.
    with jax.numpy_dtype_promotion("standard"):
        found = map_in_chunks(
            lambda trial: estimate_trial(trial, array, method, false_alarm, task),
            data.reshape(math.prod(batch), sensors, columns),
            chunk_size(sensors * columns),
        )
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), found)
