"""How a call runs. A plain one on a CPU shares its batch among the cores, in parts of one shape."""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front._inputs import is_plain
from jaxdoa.front._programs import one_pass, whole_batch
from jaxdoa.front._trial import Options, Task, passes_of
from jaxdoa.model._method import Method

# Handing a part to another thread and back takes as long as a dozen small trials.
LEAST_SAMPLES, PART_SAMPLES, PART_TRIALS = 2**14, 2**20, 512
SLOW_TRIALS = 32  # a part, for methods that take milliseconds: Ctrl-C waits for it
Settings = tuple[Sensors, Method, Options]


def _flat(settings: Settings, dtype: Any) -> tuple[list[Any], Any]:
    array, method, options = settings
    return jax.tree.flatten((array._centred(), method._as_arrays(dtype), options))


@functools.lru_cache(maxsize=64)
def _flat_on_device(settings: Settings, dtype: Any, *also: Any) -> tuple[list[Array], Any]:
    """Copying a dozen small values anew would take as long as estimating one trial.

    `also` is what else the result depends on: arrays compare equal whatever their wavelength.
    """
    leaves, structure = _flat(settings, dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(leaves), structure


def _flattened(settings: Settings, data: Any) -> tuple[list[Any], Any]:
    dtype = np.finfo(data.dtype).dtype
    try:
        return _flat_on_device(
            settings, dtype, jax.config.read("jax_enable_x64"), settings[0].wavelength
        )
    except TypeError:  # traced values have no hash
        return _flat(settings, dtype)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_threads(work: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """A `with` block's settings hold in its own thread alone, so under one no other is used."""
    if (workers := min(threads, len(items))) < 2:
        return list(map(work, items))
    double = jax.config.read("jax_enable_x64")

    def in_precision(job: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(double):
            return job(*arguments)

    pool = concurrent.futures.ThreadPoolExecutor(workers)
    try:
        if pool.submit(in_precision, _contexts).result() != _contexts():
            return list(map(work, items))
        return list(pool.map(functools.partial(in_precision, work), items))
    finally:
        pool.shutdown(cancel_futures=True)


def _contexts() -> tuple[Any, ...]:
    return jax.config.values, jax.sharding.get_abstract_mesh()


def run(data: Any, settings: Settings, task: Task, threads: int | None) -> Any:
    leaves, structure = _flattened(settings, data)
    if not (data.size and is_plain(data)):
        return whole_batch(data, leaves, structure, task)
    device = data.device if isinstance(data, jax.Array) and data.committed else None

    def in_passes(trials: Any, wanted: Any) -> Any:
        trials, wanted = jax.device_put((trials, wanted), device)
        progress: Any = None
        for number in range(passes_of(settings[1])):
            progress = one_pass(trials, wanted, progress, leaves, structure, task, number)
            if not np.asarray(progress.unfinished).any():
                break
            wanted = None if wanted is None else progress.unfinished
        return progress.found

    if data.ndim == 2:
        return in_passes(data, None)
    trials = np.asarray(data).reshape(-1, *data.shape[-2:])
    most = PART_TRIALS if settings[1]._lockstep else SLOW_TRIALS
    capacity = max(1, min(most, PART_SAMPLES // trials[0].size))

    def in_one_shape(part: np.ndarray) -> Any:
        padded = part
        if len(part) < capacity:
            padded = np.zeros((capacity, *part.shape[1:]), part.dtype)
            padded[: len(part)] = part
        found = in_passes(padded, np.arange(capacity) < len(part))
        return jax.tree.map(lambda x: np.asarray(x)[: len(part)], found)

    threads = min(threads or _cores(), -(-trials.size // LEAST_SAMPLES))
    rounds = -(-len(trials) // (threads * capacity))
    parts = _in_threads(
        in_one_shape, np.array_split(trials, min(threads * rounds, len(trials))), threads
    )
    found = jax.tree.map(lambda *each: np.concatenate(each), *parts)
    found = jax.tree.map(lambda x: x.reshape(*data.shape[:-2], *x.shape[1:]), found)
    return jax.device_put(found, device)
