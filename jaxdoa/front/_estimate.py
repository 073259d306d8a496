"""The front door: check, batch, and run the compiled estimator."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxdoa.arrays._coarray import identifiable
from jaxdoa.arrays._sensors import Sensors, live_sensors
from jaxdoa.front import _inputs
from jaxdoa.front._compression import compressed_on_host
from jaxdoa.front._mending import needs_mending
from jaxdoa.front._method_file import resolve_method
from jaxdoa.front._mistakes import warn_of_likely_mistakes
from jaxdoa.front._running import run
from jaxdoa.front._trial import Options, Task
from jaxdoa.model._method import Method
from jaxdoa.model._result import Directions, Estimate
from jaxdoa.numerics._checks import one_of, real_number, whole_number
from jaxdoa.numerics._placement import is_plain

LONG = 2**15  # samples a trial, from which NumPy compresses faster than the compiled program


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
    threads: int | None = None,
) -> Any:
    """Find the directions from which signals reach an array.

    It compiles once a shape, and works inside `jit`, `vmap`, `grad` and `jvp`. Wrong shapes and
    options raise. A fault in one trial's values sets that trial's status and spoils no other.

    Args:
        snapshots: (..., sensors, snapshots); leading axes are trials. A vector is one snapshot.
        array: a `ULA`, `URA`, `SensorArray` or `MeasuredArray`, or one of them `through` a
            combiner; by default a half-wave line with phase sign -1.
        num_sources: the number of sources, if known.
        max_sources: the most to report when it is not; by default 16, or as many as the array can
            identify: one less than the sensors, or more on a sparse array.
        method: a name, a method object, or the path of a file from `save_method`.
        false_alarm: the chance that noise alone yields a source, when they are counted.
        noise: "learned" takes all that the waves leave over as noise of unknown colour across
            sensors and snapshots; "white" takes it as white. Only "mp" learns.
        near_field: also find each source's distance.
        threads: the most CPU threads that share a batch; by default one a core.

    Returns:
        An `Estimate` for a `ULA` in the far field, and else `Directions`.

    >>> import jax, jaxdoa
    >>> array = jaxdoa.ULA(64)
    >>> scene = jaxdoa.simulate(jax.random.key(0), array, np.radians([-20, 35]), 10, snr_db=10)
    >>> found = estimate(scene.snapshots)
    >>> [round(angle) for angle in found.degrees[: found.num_sources].tolist()]
    [-20, 35]
    """
    data, array = _inputs.checked_snapshots(snapshots, array)
    method = resolve_method(method)
    task = task_for(array, method, data.shape[-1], num_sources, max_sources, near_field)
    warn_of_likely_mistakes(data, array)
    return run_task(data, array, method, checked_options(false_alarm, noise), task, threads)


def task_for(
    array: Sensors,
    method: str | Method,
    snapshots: int,
    num_sources: int | None,
    max_sources: int | None,
    near_field: bool,
) -> Task:
    """A sparse array has room for more sources than the search takes, given a full covariance."""
    most = live_sensors(array) - 1
    wanted = _inputs.asked_slots(num_sources, max_sources, _inputs.DEFAULT_SLOTS)
    sparse = wanted >= most and snapshots >= 2 * array.num_sensors and not near_field
    room = identifiable(array) if sparse and resolve_method(method)._finished else most
    slots = _inputs.slot_count(array, num_sources, max_sources, room)
    task = Task(snapshots, slots, num_sources is not None, near_field=near_field)
    return task._replace(searched=most if room > most else 0)


def checked_options(false_alarm: float, noise: str) -> Options:
    one_of("noise", noise, ("learned", "white"))
    return Options(real_number("false_alarm", false_alarm, 0, 1), noise == "learned")


def run_task(
    data: Any, array: Sensors, method: Any, options: Options, task: Task, threads: int | None
) -> Estimate | Directions:
    threads = None if threads is None else whole_number("threads", threads, 1)
    method = resolve_method(method)
    sensors, columns = data.shape[-2:]
    long = columns > 2 * sensors and sensors * columns > LONG and not method._per_snapshot
    # A covariance has lost the samples that could be mended.
    if long and is_plain(data) and not (method._finished and needs_mending(data, array)):
        device = data.device if getattr(data, "committed", False) else None
        data, task = compressed_on_host(np.asarray(data), array), task._replace(timed=True)
        data = data if device is None else jax.device_put(_inputs.as_complex(data), device)
    data = _inputs.as_complex(data)
    one_of("near_field", task.near_field, (False, True))
    if task.near_field:
        _inputs.check_near_field(array)
    else:
        array = array if array.wavelength is None else array._with(wavelength=None)
    general = task.near_field or not array._is_lattice
    task = task._replace(
        has_dead=live_sensors(array) < array.num_sensors, plan=array._plan() if general else None
    )
    return run(data, (array, method, options), task, threads)
