"""From a recording and the flags that describe its array to an estimate."""

import dataclasses
import itertools
import warnings
from typing import Any

import jax
import numpy as np

from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._rectangle import URA
from jaxdoa.arrays._sensor_array import SensorArray
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.cli._groups import ArrayOptions
from jaxdoa.cli._reading import rows_and_columns
from jaxdoa.diagnosis._diagnose import findings_in
from jaxdoa.front import _inputs
from jaxdoa.front._compression import sample_covariance, square_root
from jaxdoa.front._covariance import estimate_from_covariance
from jaxdoa.front._estimate import estimate
from jaxdoa.front._method_file import resolve_method
from jaxdoa.front._mistakes import transposed_advice
from jaxdoa.front._visibilities import with_diagonal
from jaxdoa.io._load import Recording
from jaxdoa.io.sensors._positions import read_positions
from jaxdoa.model._result import Directions, Estimate

Found = Estimate | Directions


def array_from_flags(recording: Recording, gains: np.ndarray | None, flags: ArrayOptions) -> Any:
    sensors = recording.data.shape[-2]
    common: dict[str, Any] = {"gains": gains}
    if flags.phase_sign is not None:
        common["phase_sign"] = flags.phase_sign
    frequency = recording.frequency if flags.frequency is None else flags.frequency
    frequency = None if frequency is None else frequency + recording.offset
    physical: dict[str, Any] = {"frequency": frequency, "wave_speed": flags.wave_speed}
    kind: Any
    layout: Any
    if flags.positions is not None:
        if (flags.shape, flags.spacing, flags.pitch) != (None,) * 3:
            raise ValueError(
                "--positions places the sensors; leave out --shape, --spacing and --pitch."
            )
        kind, layout, plain = SensorArray, read_positions(flags.positions, sensors), {}
    else:
        kind, layout = (
            (ULA, sensors) if flags.shape is None else (URA, rows_and_columns(flags.shape))
        )
        plain = {"spacing": 0.5 if flags.spacing is None else flags.spacing}
        physical = {"pitch": flags.pitch, **physical}
    if flags.pitch is None and flags.wave_speed is None:
        return kind(layout, **plain, **common)
    if flags.spacing is not None:
        raise ValueError("Give either --spacing, or --pitch, --frequency and --wave-speed.")
    missing = [f"--{name.replace('_', '-')}" for name, value in physical.items() if value is None]
    if missing:
        raise ValueError(
            f"Physical units also need {' and '.join(missing)}; add, or give wavelengths."
        )
    return kind.from_physical(layout, **physical, **common)


def gathered(
    recording: Recording, covariance_snapshots: int | None, method: str
) -> tuple[np.ndarray, int | None]:
    """The data, and how many snapshots they average if they are a covariance."""
    if recording.rest is None:
        return recording.data, covariance_snapshots
    blocks = itertools.chain([recording.data], recording.rest)
    if resolve_method(method)._per_snapshot:
        return np.hstack(list(blocks)), None
    return sample_covariance(blocks)


def estimate_recording(
    data: np.ndarray, array: Sensors, covariance_snapshots: int | None, **options: Any
) -> Found:
    """An estimate of NumPy arrays, computed in the file's precision, with powers in float64."""
    # Single-precision samples of 1e25 are fine, but their powers are not.
    peak = float(np.max(abs(data), where=np.isfinite(data), initial=0))
    scale = 1.0 if _inputs.is_double(data) or peak == 0 or 1e-12 < peak < 1e12 else peak
    data = data if scale == 1 else data / scale
    with jax.enable_x64(_inputs.is_double(data)):
        if covariance_snapshots is None:
            found, unit = estimate(data, array, **options), scale**2
        else:
            found = estimate_from_covariance(data, covariance_snapshots, array, **options)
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


def as_columns(data: np.ndarray, array: Sensors, covariance_snapshots: int | None) -> np.ndarray:
    if covariance_snapshots is None:
        return data
    whole = with_diagonal(data, covariance_snapshots, array)
    return square_root(whole, covariance_snapshots, array)


def findings_by_frame(
    data: np.ndarray, found: Found, array: Sensors, covariance_snapshots: int | None
) -> list[list[dict[str, str]]]:
    columns = as_columns(data, array, covariance_snapshots)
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
    if recording.axes_assumed and (advice := transposed_advice(recording.data, bool(full))):
        warnings.warn(advice, stacklevel=1)
        for result in full:
            result["message"] = advice
