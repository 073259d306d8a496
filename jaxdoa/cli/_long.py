"""A recording too long to hold, summed up as `estimate` sums up one that it holds."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front._compression import sample_covariance, square_root
from jaxdoa.front._estimate import checked_options, run_task, task_for
from jaxdoa.model._problem import Timing

Columns = Complex[np.ndarray, "sensors columns"]


def summed_up(blocks: Iterable[np.ndarray], array: Sensors) -> tuple[Columns, int]:
    """The root of the covariance and then the `Timing`, and the number of snapshots.

    A covariance alone would not tell a DC offset or a burst from a source.
    """
    size = array.num_sensors
    live = 1 if array.gains is None else np.asarray(array.gains) != 0
    total, loudest, lagged, last = np.zeros((4, size), complex)

    def timed() -> Iterator[np.ndarray]:
        nonlocal total, loudest, lagged, last
        for block in filter(np.size, blocks):
            rows = np.vstack([last, block.T * live])
            total, last = total + rows[1:].sum(0), rows[-1]
            lagged = lagged + np.einsum("ts,ts->s", rows[1:], rows[:-1].conj())
            loudest = max(loudest, rows[np.linalg.norm(rows, axis=1).argmax()], key=np.linalg.norm)
            yield block

    covariance, count = sample_covariance(timed())
    timing = np.stack([total / count**0.5, loudest, np.sqrt(abs(lagged))], 1)  # as `timing_rows`
    root = square_root(covariance, count, array)
    return np.hstack([root, timing * min(size / count, 1) ** 0.5]), count


def root_of(columns: Columns) -> Columns:
    return columns[:, : -len(Timing._fields)]


def estimate_summed(
    columns: Columns,
    array: Sensors,
    *,
    snapshots: int,
    num_sources: int | None,
    max_sources: int | None,
    method: str,
    false_alarm: float,
    noise: str,
    near_field: bool,
) -> Any:
    task = task_for(array, method, snapshots, num_sources, max_sources, near_field)._replace(
        timed=True
    )
    return run_task(columns, array, method, checked_options(false_alarm, noise), task, None)
