"""From recordings and any known angles to a calibrated array, and to how well that fits."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.calibration._calibrate import (
    DOUBTFUL_AGREEMENT,
    LEAST_AGREEMENT,
    Calibration,
    calibration,
)
from jaxdoa.io._load import Recording


class Take(NamedTuple):
    """A recording, or a frame of one, with its source's angle if that is known."""

    name: str
    data: Complex[np.ndarray, "sensors snapshots"]
    degrees: float | None


def label_takes(
    names: Sequence[str], recordings: Sequence[Recording], degrees: Sequence[float]
) -> list[Take]:
    """There is an angle for each recording, or for each frame, or one for all, or none."""
    for name, recording in zip(names, recordings, strict=True):
        sensors, first = recording.data.shape[-2], recordings[0].data.shape[-2]
        if sensors != first:
            raise ValueError(
                f"{name} has {sensors} sensors and {names[0]} has {first}; use recordings of one "
                "array, and give --sensors if one is transposed."
            )
        if recording.frequency != recordings[0].frequency:
            raise ValueError(f"{name} and {names[0]} differ in frequency; calibrate each apart.")
        if recording.data.dtype.kind != "c" or not np.isfinite(recording.data).all():
            raise ValueError(f"{name}: calibrating needs complex (I/Q) samples, all finite.")
    arrays = [recording.data for recording in recordings]
    if len(degrees) in (1, len(arrays)):
        joined = [np.hstack(list(data)) if data.ndim == 3 else data for data in arrays]
        return list(map(Take, names, joined, np.resize(degrees, len(arrays)).tolist()))
    frames = [
        (f"{name}, frame {at}" if data.ndim == 3 else name, frame)
        for name, data in zip(names, arrays, strict=True)
        for at, frame in enumerate(data if data.ndim == 3 else [data])
    ]
    if not degrees:
        return [Take(name, data, None) for name, data in frames]
    if len(frames) != len(degrees):
        or_frames = f" or {len(frames)} frames" * (len(frames) != len(arrays))
        raise ValueError(
            f"--angles has {len(degrees)} angles for {len(arrays)} recordings{or_frames}; "
            "give one for each."
        )
    return [Take(name, data, angle) for (name, data), angle in zip(frames, degrees, strict=True)]


def fit_array(
    takes: Sequence[Take], nominal: Sensors, elevations: Sequence[float], positions: bool
) -> tuple[Calibration, list[dict[str, Any]]]:
    """With the share of each take's power that its waves explain, before and after."""
    live = np.ones(nominal.num_sensors, bool) if nominal.gains is None else nominal.gains != 0
    for take in takes:
        if not take.data[live].any():
            raise ValueError(f"{take.name}: every sample is zero; leave it out.")
    angles = _known_angles(takes, nominal, elevations)
    with jax.enable_x64(angles is not None):
        result = calibration([take.data for take in takes], angles, nominal, None, positions)
    if angles is not None:
        _check_agreement(takes, result.shares.after, result.shares.best)
    if silent := np.flatnonzero((result.array.gains == 0) & live).tolist():
        warnings.warn(f"Sensors {silent} hold only zeros, and were marked as dead.", stacklevel=1)
    shares = zip(takes, *(each.tolist() for each in result.shares), strict=True)
    return result, [
        {
            "name": take.name,
            "angle_deg": take.degrees,
            "num_sources": count,
            "fit_before": was,
            "fit_after": now,
        }
        for take, count, was, now, _ in shares
    ]


def _known_angles(
    takes: Sequence[Take], nominal: Sensors, elevations: Sequence[float]
) -> Float[np.ndarray, "takes *pair"] | None:
    degrees = [take.degrees for take in takes if take.degrees is not None]
    if not degrees:
        if any(elevations):
            raise ValueError("--elevations go with --angles; give both, or neither.")
        return None
    if isinstance(nominal, ULA) and not all(abs(angle) <= 90 for angle in degrees):
        raise ValueError(f"--angles must lie within +-90 degrees of broadside, unlike {degrees}.")
    if len(elevations) not in (1, len(takes)) or (isinstance(nominal, ULA) and any(elevations)):
        raise ValueError(
            "--elevations needs --shape or --positions, and one value or one an angle."
        )
    if isinstance(nominal, ULA):
        return np.radians(degrees)
    return np.radians(np.stack([degrees, np.resize(elevations, len(takes))], 1))


def _check_agreement(
    takes: Sequence[Take], after: Float[np.ndarray, " takes"], best: Float[np.ndarray, " takes"]
) -> None:
    at = int(np.argmin(after / best))
    fault = (
        f"{takes[at].name}: a wave from {takes[at].degrees:g} degrees explains only "
        f"{after[at]:.0%} of the power even with the best gains; "
    )
    causes = "check --angles and their order, --phase-sign and the spacing."
    if after[at] < LEAST_AGREEMENT * best[at]:
        raise ValueError(fault + causes)
    if after[at] < DOUBTFUL_AGREEMENT * best[at]:
        warnings.warn(fault + causes, stacklevel=1)
    elif after.max() < LEAST_AGREEMENT:
        warnings.warn(fault + "record one strong source, and check --sensors.", stacklevel=1)
