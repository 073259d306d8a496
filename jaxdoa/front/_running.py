"""How a call runs. A plain one on a CPU goes a chunk at a time, on all cores."""

import concurrent.futures
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array

from jaxdoa.front._programs import on_cpu, whole_batch
from jaxdoa.front._trial import Options, Task
from jaxdoa.model._checks import is_traced
from jaxdoa.model._method import Method
from jaxdoa.model._problem import Doubt, Start
from jaxdoa.model._sensors import Sensors

SMALL_SAMPLES = 5120  # a trial; up to here its stages are fused
CHUNK_SAMPLES, CHUNK_TRIALS = 2**18, 128  # enough to hide the cost of a dispatch
Settings = tuple[Sensors, Method | None, Options]
_compiled: set[tuple[Any, ...]] = set()


def _flat(settings: Settings, dtype: Any) -> tuple[list[Any], Any]:
    array, method, options = settings
    return jax.tree.flatten((array._centred(), method and method._as_arrays(dtype), options))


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


def is_plain(data: Any) -> bool:
    """Whether the call is under no transformation, with its data in this host's memory."""
    with core.take_current_trace() as trace:
        if type(trace).__name__ != "EvalTrace":
            return False
    if isinstance(data, np.ndarray):
        return jax.default_backend() == "cpu"
    return not is_traced(data) and [device.platform for device in data.devices()] == ["cpu"]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_threads(work: Callable[[Any], Any], items: Sequence[Any], threads: int | None) -> list[Any]:
    if len(items) < 2 or (workers := min(threads or _cores(), len(items))) < 2:
        return list(map(work, items))
    double = jax.config.read("jax_enable_x64")

    def in_context(item: Any) -> Any:
        with jax.enable_x64(double):  # a `with` block's setting is its own thread's alone
            return work(item)

    pool = concurrent.futures.ThreadPoolExecutor(workers)
    try:
        return list(pool.map(in_context, items))
    finally:
        pool.shutdown(cancel_futures=True)


class _Call:
    """A plain call. What most trials never need is left to programs of their own."""

    def __init__(self, data: np.ndarray, settings: Settings, task: Task) -> None:
        self.shape, self.dtype, samples = data.shape[-2:], data.dtype, math.prod(data.shape[-2:])
        self.capacity = max(1, min(CHUNK_TRIALS, CHUNK_SAMPLES // samples))
        self.programs, self.task = on_cpu(samples <= SMALL_SAMPLES), task._replace(put_off=True)
        self.settings, self.first = settings, _flattened(settings, data)

    def _resumed(self, trial: np.ndarray, start: Start, second_pass: bool) -> Any:
        array, _, options = self.settings
        task = self.task._replace(second_pass=second_pass)
        return self.programs.one_trial(
            trial, start, *_flattened((array, None, options), trial), task
        )

    def _concluded(self, trial: np.ndarray, found: Any, doubt: Doubt | None) -> Any:
        if doubt and np.asarray(doubt.cramped):
            found, doubt = self._resumed(trial, doubt.start, False)
        if doubt and np.asarray(doubt.raised):
            found, _ = self._resumed(trial, doubt.start, True)
        return found

    def one(self, trial: np.ndarray) -> Any:
        return self._concluded(trial, *self.programs.one_trial(trial, None, *self.first, self.task))

    def _arguments(self, trials: np.ndarray) -> tuple[Any, ...]:
        chunk = trials
        if len(trials) < self.capacity:
            chunk = np.zeros((self.capacity, *self.shape), self.dtype)
            chunk[: len(trials)] = trials
        return chunk, np.int32(len(trials)), *self.first, self.task

    def chunk(self, trials: np.ndarray) -> Any:
        results = self.programs.first_trials(*self._arguments(trials))
        found, doubts = jax.tree.map(lambda x: np.array(x)[: len(trials)], results)
        for n in np.flatnonzero(doubts.cramped | doubts.raised) if doubts else ():
            better = self._concluded(trials[n], None, jax.tree.map(lambda x, n=n: x[n], doubts))
            for rows, row in zip(jax.tree.leaves(found), jax.tree.leaves(better), strict=True):
                rows[n] = row
        return found

    def compile_once(self, threads: int | None) -> None:
        """The second pass beside the first: even white noise needs it in a few trials of 1000."""
        key = (self.shape, self.dtype, self.first[1], self.task)
        if key in _compiled:
            return
        silence = np.zeros((1, *self.shape), self.dtype)
        doubts = self.programs.first_trials.eval_shape(*self._arguments(silence))[1]
        doubt = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), doubts)
        jobs = [lambda: self.chunk(silence), lambda: self._resumed(silence[0], doubt.start, True)]
        _in_threads(lambda job: job(), jobs[: 1 + bool(doubts)], threads)
        _compiled.add(key)


def run(data: Any, settings: Settings, task: Task, threads: int | None) -> Any:
    if not (data.size and is_plain(data)):
        return whole_batch(data, *_flattened(settings, data), task)
    call = _Call(data, settings, task)
    if data.ndim == 2:
        return call.one(data)
    call.compile_once(threads)
    trials, size = np.asarray(data).reshape(-1, *call.shape), call.capacity
    parts = _in_threads(call.chunk, np.split(trials, range(size, len(trials), size)), threads)
    batch = data.shape[:-2]
    return jax.device_put(
        jax.tree.map(lambda *x: np.concatenate(x).reshape(*batch, *x[0].shape[1:]), *parts)
    )
