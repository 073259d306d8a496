"""From a recording and the flags that describe its array to an estimate."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxdoa.cli._groups import ArrayOptions
from jaxdoa.front import _inputs
from jaxdoa.front._covariance import estimate_from_covariance, square_root
from jaxdoa.front._estimate import estimate
from jaxdoa.io._load import Recording
from jaxdoa.model._array import ULA
from jaxdoa.model._result import Estimate


def array_from_flags(recording: Recording, gains: np.ndarray | None, flags: ArrayOptions) -> ULA:
    sensors = recording.data.shape[-2]
    common: dict[str, Any] = {"phase_sign": flags.phase_sign, "gains": gains}
    if flags.pitch is None and flags.wave_speed is None:
        return ULA(sensors, 0.5 if flags.spacing is None else flags.spacing, **common)
    if flags.spacing is not None:
        raise ValueError("Give either --spacing, or --pitch, --frequency and --wave-speed.")
    frequency = recording.frequency if flags.frequency is None else flags.frequency
    physical: dict[str, Any] = {
        "pitch": flags.pitch,
        "frequency": frequency,
        "wave_speed": flags.wave_speed,
    }
    missing = [f"--{name.replace('_', '-')}" for name, value in physical.items() if value is None]
    if missing:
        raise ValueError(
            f"Physical units also need {' and '.join(missing)}; add, or use --spacing."
        )
    return ULA.from_physical(sensors, **physical, **common)


def estimate_recording(
    data: np.ndarray, array: ULA, covariance_snapshots: int | None, **options: Any
) -> Estimate:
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
    return found._replace(
        powers=found.powers.astype(float) * unit,
        noise_variance=found.noise_variance.astype(float) * unit,
    )


def advise_on_axes(recording: Recording, results: list[dict[str, Any]]) -> None:
    """A transposed file fills every slot with false sources, and more slots would not help."""
    full = [result for result in results if result["status"] == "slots_full"]
    if recording.axes_assumed and (advice := _inputs.transposed_advice(recording.data, bool(full))):
        warnings.warn(advice, stacklevel=1)
        for result in full:
            result["message"] = advice


def picture(
    data: np.ndarray, found: Estimate, array: ULA, covariance_snapshots: int | None, title: str
) -> Any:
    from jaxdoa import plot

    if data.ndim == 3:
        return plot.frames(found, title=title)
    columns = (
        data if covariance_snapshots is None else square_root(data, covariance_snapshots, array)
    )
    return plot.spectrum(columns, found, array, title=title)
