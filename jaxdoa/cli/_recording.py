"""From a recording and its array to an estimate."""

import dataclasses
import itertools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.cli import _long
from jaxdoa.cli._reading import MAX_ASSUMED_SENSORS
from jaxdoa.diagnosis._diagnose import findings_in
from jaxdoa.front import _inputs
from jaxdoa.front._compression import square_root
from jaxdoa.front._covariance import estimate_from_covariance
from jaxdoa.front._estimate import estimate
from jaxdoa.front._method_file import resolve_method
from jaxdoa.front._mistakes import transposed_advice, warn_of_likely_mistakes
from jaxdoa.front._visibilities import with_diagonal
from jaxdoa.io._load import Recording
from jaxdoa.model._result import Directions, Estimate

Found = Estimate | Directions


class Gathered(NamedTuple):
    """What the estimator gets."""

    data: np.ndarray
    averaged: int | None = None  # how many snapshots they stand for, if they are not snapshots
    is_summed: bool = False  # whether they are then what `summed_up` gives, or a covariance


def gathered(
    recording: Recording, array: Sensors, covariance_snapshots: int | None, method: str
) -> Gathered:
    if recording.rest is None:
        return Gathered(recording.data, covariance_snapshots)
    blocks = itertools.chain([recording.data], recording.rest)
    if resolve_method(method)._per_snapshot:
        return Gathered(np.hstack(list(blocks)))
    warn_of_likely_mistakes(recording.data, array)
    columns, count = _long.summed_up(blocks, array)
    return Gathered(columns.astype(np.result_type(recording.data, np.complex64)), count, True)


def estimate_recording(given: Gathered, array: Sensors, **options: Any) -> Found:
    """An estimate of NumPy arrays, computed in the file's precision, with powers in float64."""
    data, averaged, is_summed = given
    # Single-precision samples of 1e25 are fine, but their powers are not.
    peak = float(np.max(abs(data), where=np.isfinite(data), initial=0))
    scale = 1.0 if _inputs.is_double(data) or peak == 0 or 1e-12 < peak < 1e12 else peak
    data = data if scale == 1 else data / scale
    with jax.enable_x64(_inputs.is_double(data)):
        if averaged is None:
            found, unit = estimate(data, array, **options), scale**2
        elif is_summed:
            found, unit = (
                _long.estimate_summed(data, array, snapshots=averaged, **options),
                scale**2,
            )
        else:
            found = estimate_from_covariance(data, averaged, array, **options)
            unit = scale
        found = jax.device_get(found)
    levels = {
        name: getattr(found, name).astype(float) * unit for name in ("powers", "noise_variance")
    }
    return (
        found._replace(**levels)
        if isinstance(found, Estimate)
        else dataclasses.replace(found, **levels)
    )


def as_columns(given: Gathered, array: Sensors) -> np.ndarray:
    data, averaged, is_summed = given
    if averaged is None:
        return data
    if is_summed:
        return _long.root_of(data)
    return square_root(with_diagonal(data, averaged, array), averaged, array)


def findings_by_frame(
    data: np.ndarray, found: Found, array: Sensors, covariance_snapshots: int | None
) -> list[list[dict[str, str]]]:
    columns = as_columns(Gathered(data, covariance_snapshots), array)
    if data.ndim == 2:
        columns, found = jax.tree.map(lambda x: x[None], (columns, found))
    frames = (jax.tree.map(lambda x, n=n: x[n], (columns, found)) for n in range(len(columns)))
    return [
        list(map(dataclasses.asdict, findings_in(frame[0], frame[1], array, covariance_snapshots)))
        for frame in frames
    ]


def advise_on_axes(recording: Recording, results: list[dict[str, Any]]) -> None:
    """A transposed file fills every slot with false sources, and more slots would not help."""
    full = [result for result in results if result["status"] == "slots_full"]
    could_be = recording.axes_assumed and recording.data.shape[-1] <= MAX_ASSUMED_SENSORS
    if not could_be:
        return
    data = recording.data[(0,) * (recording.data.ndim - 2)]
    if not full and results[0]["sources"]:  # DC offsets look like a wave along the columns
        data = data - data.mean(1, keepdims=True)
    if advice := transposed_advice(data, bool(full)):
        warnings.warn(advice, stacklevel=1)
        for result in full:
            result["message"] = advice
