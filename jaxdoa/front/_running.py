"""How a call runs. A plain one on a CPU goes a chunk at a time, on all cores."""

import concurrent.futures
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxdoa.front._inputs import is_plain
from jaxdoa.front._programs import on_cpu, whole_batch
from jaxdoa.front._trial import Options, Task
from jaxdoa.model._method import Method
from jaxdoa.model._problem import Doubt, Start
from jaxdoa.model._sensors import Sensors

SMALL_SAMPLES = 5120  # a trial; up to here its stages are fused
# Handing a chunk to XLA's threads and back takes as long as a dozen small trials.
LEAST_SAMPLES, CHUNK_SAMPLES, CHUNK_TRIALS = 2**14, 2**20, 512
SLOW_TRIALS = 32  # a chunk, for methods that take milliseconds: Ctrl-C waits for it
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


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_threads(work: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    if (workers := min(threads, len(items))) < 2:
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
        most = CHUNK_TRIALS if settings[1] and settings[1]._fusable else SLOW_TRIALS
        self.capacity = max(1, min(most, CHUNK_SAMPLES // samples))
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

    def _chunk(self, trials: np.ndarray) -> Any:
        results = self.programs.first_trials(*self._arguments(trials))
        return jax.tree.map(lambda x: np.asarray(x)[: len(trials)], results)

    def batch(self, trials: np.ndarray, threads: int) -> Any:
        self._compile_once(threads)
        threads = min(threads, -(-trials.size // LEAST_SAMPLES))
        rounds = -(-len(trials) // (threads * self.capacity))
        chunks = np.array_split(trials, min(threads * rounds, len(trials)))
        parts = _in_threads(self._chunk, chunks, threads)
        found, doubts = jax.tree.map(lambda *each: np.concatenate(each), *parts)

        def conclude(n: int) -> None:
            better = self._concluded(trials[n], None, jax.tree.map(lambda x: x[n], doubts))
            for rows, row in zip(jax.tree.leaves(found), jax.tree.leaves(better), strict=True):
                rows[n] = row

        if doubts:
            _in_threads(conclude, np.flatnonzero(doubts.cramped | doubts.raised).tolist(), threads)
        return found

    def _compile_once(self, threads: int) -> None:
        """The second pass beside the first: even white noise needs it in a few trials of 1000."""
        key = (self.shape, self.dtype, self.first[1], self.task)
        if key in _compiled:
            return
        silence = np.zeros((1, *self.shape), self.dtype)
        doubts = self.programs.first_trials.eval_shape(*self._arguments(silence))[1]
        doubt = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), doubts)
        jobs = [lambda: self._chunk(silence), lambda: self._resumed(silence[0], doubt.start, True)]
        _in_threads(lambda job: job(), jobs[: 1 + bool(doubts)], threads)
        _compiled.add(key)


def run(data: Any, settings: Settings, task: Task, threads: int | None) -> Any:
    if not (data.size and is_plain(data)):
        return whole_batch(data, *_flattened(settings, data), task)
    call = _Call(data, settings, task)
    if data.ndim == 2:
        return call.one(data)
    found = call.batch(np.asarray(data).reshape(-1, *call.shape), threads or _cores())
    return jax.device_put(jax.tree.map(lambda x: x.reshape(*data.shape[:-2], *x.shape[1:]), found))
