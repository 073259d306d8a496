"""How a call runs. A plain one on a CPU shares its batch among the cores, in parts of one shape."""

import functools
import math
import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front._programs import one_pass, whole_batch
from jaxdoa.front._trial import Options, Progress, Task, passes_of
from jaxdoa.model._method import Method
from jaxdoa.numerics._placement import is_plain
from jaxdoa.numerics._threads import cores, in_threads

# Handing a part to another thread and back takes as long as a dozen small trials.
LEAST_SAMPLES, PART_SAMPLES, PART_TRIALS = 2**14, 2**20, 512
SLOW_TRIALS = 32  # at once, where a trial can take milliseconds: Ctrl-C waits for them
SEARCHED = 200  # trials, of which one is likely to need the second pass even in white noise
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


def _filled_up(rows: np.ndarray, capacity: int) -> np.ndarray:
    if len(rows) == capacity:
        return rows
    filled = np.zeros((capacity, *rows.shape[1:]), rows.dtype)
    filled[: len(rows)] = rows
    return filled


def run(data: Any, settings: Settings, task: Task, threads: int | None) -> Any:
    leaves, structure = _flattened(settings, data)
    if not (data.size and is_plain(data)):
        return whole_batch(data, leaves, structure, task)
    device = data.device if isinstance(data, jax.Array) and data.committed else None
    method, room = settings[1], max(1, PART_SAMPLES // math.prod(data.shape[-2:]))
    capacity, few = (min(room, each) for each in (PART_TRIALS, SLOW_TRIALS))
    capacity = capacity if method._lockstep else few

    def in_one_shape(number: int, trials: np.ndarray, start: Any, size: int) -> Progress:
        trials, start, wanted = jax.tree.map(
            lambda rows: _filled_up(rows, size), (trials, start, np.ones(len(trials), bool))
        )
        inputs = jax.device_put((trials, wanted, start), device)
        progress = one_pass(*inputs, leaves, structure, task, number)
        return jax.tree.map(lambda x: np.array(x)[: wanted.sum()], progress)

    def finished(trials: np.ndarray, first: Progress) -> Any:
        found, start, unfinished, _ = first
        for number in range(1, passes_of(method, task)):
            waiting = np.flatnonzero(unfinished)
            for rows in (waiting[n : n + few] for n in range(0, len(waiting), few)):
                own = jax.tree.map(operator.itemgetter(rows), start)
                later = in_one_shape(number, trials[rows], own, few)
                for old, new in zip(*map(jax.tree.leaves, (found, later.found)), strict=True):
                    old[rows] = new
                unfinished[rows] = later.unfinished
        return found

    def in_passes(trials: np.ndarray) -> Any:
        return finished(trials, in_one_shape(0, trials, None, capacity))

    def compile_side_by_side(trials: np.ndarray) -> None:
        start = None
        for number, size in enumerate((capacity, few)):
            inputs = jax.tree.map(
                lambda x, size=size: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype),
                (trials, np.ones(1, bool), start),
            )
            start = one_pass.prepare(*inputs, leaves, structure, task, number).start

    if data.ndim == 2:
        with jax.transfer_guard_host_to_device("allow"):  # `device_put` takes as long as the trial
            first = one_pass(data, None, None, leaves, structure, task, 0)
        if not np.asarray(first.unfinished):
            return first.found
        parts = [finished(*jax.tree.map(lambda x: np.array(x)[None], (data, first)))]
    else:
        trials = np.asarray(data).reshape(-1, *data.shape[-2:])
        threads = min(threads or cores(), -(-trials.size // LEAST_SAMPLES))
        count = min(threads * -(-len(trials) // (threads * capacity)), len(trials))
        if threads > 1 and len(trials) >= SEARCHED and device is None and method._finished:
            compile_side_by_side(trials)
        parts = in_threads(in_passes, np.array_split(trials, count), threads)
    found = jax.tree.map(lambda *each: np.concatenate(each), *parts)
    found = jax.tree.map(lambda x: x.reshape((*data.shape[:-2], *x.shape[1:])), found)
    return jax.device_put(found, device)
