"""The front door: check, batch, and run the compiled estimator."""

import functools
import math
from typing import Any

import jax
from jaxtyping import Array, ArrayLike

from jaxdoa.front import _inputs
from jaxdoa.front._method_file import resolve_method
from jaxdoa.front._trial import Options, Task, estimate_trial
from jaxdoa.model._batching import chunk_size, map_in_chunks
from jaxdoa.model._checks import one_of, real_number
from jaxdoa.model._method import Method
from jaxdoa.model._result import Directions, Estimate
from jaxdoa.model._sensors import Sensors, live_sensors


def estimate(
    snapshots: ArrayLike,
    array: Sensors | None = None,
    *,
    num_sources: int | None = None,
    max_sources: int | None = None,
    method: str | Method = "mp",
    false_alarm: float = 0.01,
    noise: str = "learned",
    near_field: bool = False,
) -> Any:
    """Find the directions from which signals reach an array.

    It compiles once a shape, and works inside `jit`, `vmap`, `grad` and `jvp`. Wrong shapes and
    options raise. A fault in one trial's values sets that trial's status and spoils no other.

    Args:
        snapshots: (..., sensors, snapshots); leading axes are trials. A vector is one snapshot.
        array: a `ULA`, `URA` or `SensorArray`; by default a half-wave line with phase sign -1.
        num_sources: the number of sources, if known.
        max_sources: the most to report when it is not; by default 16, or one less than the sensors.
        method: a name, a method object, or the path of a file from `save_method`.
        false_alarm: the chance that noise alone yields a source, when they are counted.
        noise: "learned" takes all that the waves leave over as noise of unknown colour across
            sensors and snapshots; "white" takes it as white. Only "mp" with its finish learns.
        near_field: also find each source's distance.

    Returns:
        An `Estimate` for a `ULA` in the far field, and else `Directions`.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ULA(64)
    >>> scene = jaxdoa.simulate(jax.random.key(0), array, np.radians([-20, 35]), 10, snr_db=10)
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
    task = Task(data.shape[-1], slots, num_sources is not None, near_field=near_field)
    return run_task(data, array, method, checked_options(false_alarm, noise), task)


def checked_options(false_alarm: float, noise: str) -> Options:
    one_of("noise", noise, ("learned", "white"))
    return Options(real_number("false_alarm", false_alarm, 0, 1), noise == "learned")


def run_task(
    data: Any, array: Sensors, method: Any, options: Options, task: Task
) -> Estimate | Directions:
    data = _inputs.as_complex(data)
    real = "float32" if data.dtype.itemsize == 8 else "float64"
    method = resolve_method(method)
    one_of("near_field", task.near_field, (False, True))
    if task.near_field:
        _inputs.check_near_field(array)
    else:
        array = array if array.wavelength is None else array._with(wavelength=None)
    general = task.near_field or not array._is_lattice
    task = task._replace(
        has_dead=live_sensors(array) < array.num_sensors, plan=array._plan() if general else None
    )
    try:
        leaves, structure = _settings_on_device(array, method, options, real)
    except TypeError:  # traced values have no hash
        leaves, structure = _settings(array, method, options, real)
    return _compiled(data, leaves, structure, task)


def _settings(
    array: Sensors, method: Method, options: Options, dtype: str
) -> tuple[list[Any], Any]:
    return jax.tree.flatten((array._centred(), method._as_arrays(dtype), options))


@functools.lru_cache(maxsize=64)
def _settings_on_device(*settings: Any) -> tuple[list[Array], Any]:
    """Copying a dozen small values anew would take as long as estimating one trial."""
    leaves, structure = _settings(*settings)
    with jax.ensure_compile_time_eval():
        return jax.device_put(leaves), structure


@functools.partial(jax.jit, static_argnums=(2, 3))
def _compiled(
    data: Array, leaves: list[Array], structure: Any, task: Task
) -> Estimate | Directions:
    array, method, options = jax.tree.unflatten(structure, leaves)
    *batch, sensors, columns = data.shape
    # Real and complex values mix throughout, which a caller's strict mode would refuse.
    with jax.numpy_dtype_promotion("standard"):
        steering = array._model(data.real.dtype, task.plan, task.near_field)
        found = map_in_chunks(
            lambda trial: estimate_trial(trial, array, steering, method, options, task),
            data.reshape(math.prod(batch), sensors, columns),
            chunk_size(sensors * columns),
        )
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), found)
