"""The front door for a covariance matrix."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front import _inputs
from jaxdoa.front._compression import square_root
from jaxdoa.front._estimate import checked_options, run_task, task_for
from jaxdoa.front._mistakes import warn_of_likely_mistakes
from jaxdoa.front._visibilities import ASSUMED, with_diagonal
from jaxdoa.model._method import Method
from jaxdoa.model._problem import Timing
from jaxdoa.numerics._checks import is_traced, whole_number


def estimate_from_covariance(
    covariance: ArrayLike,
    num_snapshots: int,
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
    """`estimate` from the sample covariance `Y @ Y.conj().T / num_snapshots`.

    Args:
        covariance: (..., sensors, sensors), Hermitian and positive semidefinite. A diagonal of
            zeros, as in visibilities, is filled in with a warning, but not under `jit` or `vmap`.
        num_snapshots: how many were averaged; it sets the error bars and the detection threshold.

    The other arguments are those of `estimate`.

    >>> import jaxdoa
    >>> steering = np.asarray(jaxdoa.ULA(10).steering(np.radians([-25.0, 30.0])))
    >>> found = estimate_from_covariance(steering @ steering.conj().T + np.eye(10), 200)
    >>> [round(angle, 2) for angle in found.degrees[: found.num_sources].tolist()]
    [-25.0, 30.0]
    """
    matrices = _inputs.as_numbers(covariance, "covariance")
    num_snapshots = whole_number("num_snapshots", num_snapshots, 1)
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(
            f"A covariance must be square, (..., sensors, sensors), not {matrices.shape}. "
            "Snapshots go to estimate (leave out --covariance)."
        )
    array = _inputs.matching_array(matrices.shape, array)
    task = task_for(array, method, num_snapshots, num_sources, max_sources, near_field)
    given, matrices = matrices, with_diagonal(matrices, num_snapshots, array)
    if matrices is not given and not is_traced(given):
        warnings.warn(ASSUMED, stacklevel=2)
    warn_of_likely_mistakes(matrices, array, is_covariance=True)
    columns = square_root(matrices, num_snapshots, array)
    if _inputs.is_double(matrices):
        rounding = 1e-12
    else:
        rounding = 4 * float(np.finfo(np.float32).eps)
        columns = columns.astype(np.complex64)
    timing = [(0, 0)] * (columns.ndim - 1) + [(0, len(Timing._fields))]
    columns = (jnp if is_traced(columns) else np).pad(columns, timing)
    task = task._replace(least_resolution=rounding, timed=True)
    return run_task(columns, array, method, checked_options(false_alarm, noise), task, threads)
