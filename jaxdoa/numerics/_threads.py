"""A plain call's work, shared among a CPU's cores."""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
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
