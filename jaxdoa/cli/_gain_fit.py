"""From recordings and their angles to gains, and to how well those fit."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._sensors import Sensors, with_gains
from jaxdoa.front._calibration import calibrate
from jaxdoa.io._load import Recording

# Shares of the best fit that any one response gives. Right angles reach nearly all of it.
_LEAST_AGREEMENT, _DOUBTFUL_AGREEMENT = 0.5, 0.9


class Take(NamedTuple):
    """A recording, or a frame of one, with its source's angle."""

    name: str
    data: Complex[np.ndarray, "sensors snapshots"]
    degrees: float


def label_takes(
    names: Sequence[str], recordings: Sequence[Recording], degrees: Sequence[float]
) -> list[Take]:
    """There is an angle for each recording, or for each frame, or one for all."""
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
    if len(frames) != len(degrees):
        or_frames = f" or {len(frames)} frames" * (len(frames) != len(arrays))
        raise ValueError(
            f"--angles has {len(degrees)} angles for {len(arrays)} recordings{or_frames}; "
            "give one for each."
        )
    return [Take(name, data, angle) for (name, data), angle in zip(frames, degrees, strict=True)]


def fit_gains(
    takes: Sequence[Take], nominal: Sensors, elevations: Sequence[float]
) -> tuple[Complex[np.ndarray, " sensors"], list[dict[str, Any]]]:
    """The gains, and the share of each take's power that its wave explains before and after."""
    start = np.ones(nominal.num_sensors) if nominal.gains is None else np.asarray(nominal.gains)
    data = _stack([np.where(start[:, None] != 0, take.data, 0) for take in takes])
    for take, samples in zip(takes, data, strict=True):
        if not samples.any():
            raise ValueError(f"{take.name}: every sample is zero; leave it out.")
    degrees = [take.degrees for take in takes]
    if isinstance(nominal, ULA) and not all(abs(angle) <= 90 for angle in degrees):
        raise ValueError(f"--angles must lie within +-90 degrees of broadside, unlike {degrees}.")
    angles = np.radians(degrees)
    if len(elevations) not in (1, len(takes)) or (isinstance(nominal, ULA) and any(elevations)):
        raise ValueError(
            "--elevations needs --shape or --positions, and one value or one an angle."
        )
    if not isinstance(nominal, ULA):
        angles = np.stack([angles, np.radians(np.resize(elevations, len(takes)))], 1)
    with jax.enable_x64(True):
        gains = np.asarray(calibrate(data, angles, nominal).gains)
        waves = np.asarray(with_gains(nominal, None).steering(angles)).T
    before, after = (_share_explained(data, waves * each) for each in (start, gains))
    best = np.linalg.norm(data, 2, axis=(1, 2)) ** 2 / np.linalg.norm(data, axis=(1, 2)) ** 2
    _check_agreement(takes, after, best)
    if silent := np.flatnonzero((gains == 0) & (start != 0)).tolist():
        warnings.warn(f"Sensors {silent} hold only zeros, and were marked as dead.", stacklevel=1)
    return gains, [
        {"name": take.name, "angle_deg": take.degrees, "fit_before": was, "fit_after": now}
        for take, was, now in zip(takes, before.tolist(), after.tolist(), strict=True)
    ]


def _stack(
    recordings: Sequence[Complex[np.ndarray, "sensors _"]],
) -> Complex[np.ndarray, "takes sensors columns"]:
    """Only Y Y^H matters to the fit, so long recordings shrink and short ones gain zeros."""
    peak = max(float(abs(data).max()) for data in recordings) or 1.0
    roots = [
        np.transpose(np.linalg.qr(data.T.astype(complex) / peak, mode="r")) for data in recordings
    ]
    width = max(root.shape[1] for root in roots)
    return np.stack([np.pad(root, ((0, 0), (0, width - root.shape[1]))) for root in roots])


def _share_explained(
    data: Complex[np.ndarray, "takes sensors columns"],
    responses: Complex[np.ndarray, "takes sensors"],
) -> Float[np.ndarray, " takes"]:
    along = np.linalg.norm(np.einsum("tm,tmc->tc", responses.conj(), data), axis=1)
    return (along / np.linalg.norm(responses, axis=1) / np.linalg.norm(data, axis=(1, 2))) ** 2


def _check_agreement(
    takes: Sequence[Take], after: Float[np.ndarray, " takes"], best: Float[np.ndarray, " takes"]
) -> None:
    at = int(np.argmin(after / best))
    fault = (
        f"{takes[at].name}: a wave from {takes[at].degrees:g} degrees explains only "
        f"{after[at]:.0%} of the power even with the best gains; "
    )
    causes = "check --angles and their order, --phase-sign and the spacing."
    if after[at] < _LEAST_AGREEMENT * best[at]:
        raise ValueError(fault + causes)
    if after[at] < _DOUBTFUL_AGREEMENT * best[at]:
        warnings.warn(fault + causes, stacklevel=1)
    elif after.max() < _LEAST_AGREEMENT:
        warnings.warn(fault + "record one strong source, and check --sensors.", stacklevel=1)
