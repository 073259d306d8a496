"""The checks in their order."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.diagnosis import _channels, _mismatch, _near, _noise, _receiver, _spread, _waves
from jaxdoa.diagnosis._faults import fitted
from jaxdoa.diagnosis._recording import LEVEL, Finding, Recording, power
from jaxdoa.front import _inputs
from jaxdoa.model._result import Directions, Estimate, azimuths_of, spread_of

MAX_SAMPLES = 2**21  # of a longer recording, only the start is looked at
ROUNDING = 1e-8  # of the data's energy; float32 angles leave this much of a noise-free wave
MAX_FAULTS = 8  # that are undone in turn
Check = Callable[[Recording], tuple[Recording, list[Finding]]]


def diagnose(
    snapshots: ArrayLike, found: Estimate | Directions, array: Sensors | None = None
) -> list[Finding]:
    """Say what is wrong with one recording, given what `estimate` found in it.

    Each finding has a `kind`, and a `message` with the evidence and the remedy. About 1% of clean
    recordings get one. It runs in NumPy, and so not under `jit`.

    >>> import jaxdoa
    >>> scene = jaxdoa.simulate(jax.random.key(0), jaxdoa.ULA(64), [0.3], 10, 20, dc_offset=3)
    >>> [each.kind for each in diagnose(scene.snapshots, jaxdoa.estimate(scene.snapshots))]
    ['dc_offset']
    """
    data, sensors = _inputs.checked_snapshots(snapshots, array)
    if not isinstance(found, Estimate | Directions):
        raise TypeError(f"found must be what estimate returned, not {type(found).__name__}.")
    if data.ndim != 2 or np.ndim(found.powers) != 1:
        raise ValueError(
            "diagnose takes one recording, (sensors, snapshots), with its own estimate. From a "
            "batch, pick trial n with jax.tree.map(lambda x: x[n], found)."
        )
    return findings_in(np.asarray(data), found, sensors, None)


def _strongest_first(found: Estimate | Directions) -> np.ndarray:
    return np.argsort(-np.asarray(found.powers)[: int(found.num_sources)])


def _recording(data: np.ndarray, found: Any, array: Any, averaged: int | None) -> Recording:
    found = jax.device_get(found)
    order = _strongest_first(found)
    if isinstance(found, Estimate):
        azimuth, elevation, distance = found.angles, 0 * found.angles, np.inf + found.powers
    else:
        azimuth, elevation, distance = found.azimuth, found.elevation, found.distance
    positions = np.asarray(array._positions(), float)
    gains = np.ones(len(data), complex) if array.gains is None else np.asarray(array.gains)
    mirrored = array.phase_sign < 0
    return Recording(
        data=data.conj() if mirrored else data,
        scale=1,
        snapshots=averaged or data.shape[1],
        in_order=averaged is None,
        numbers=np.arange(len(data)),
        positions=positions - positions.mean(0),
        gains=(gains.conj() if mirrored else gains) / abs(gains).max(),
        layout=array._layout,
        spacings=tuple(np.atleast_1d(array.spacing).tolist()) if array._is_lattice else None,
        unit=array.wavelength,
        units=unit_vectors(azimuth[order].astype(float), elevation[order].astype(float), np),
        curvatures=array._unit / distance[order].astype(float),
        extra=data[:, :0],
    ).keeping(gains != 0)


def _cosine_bars(found: Estimate | Directions) -> np.ndarray:
    """The error bars of the direction cosines across the array, strongest source first."""
    angles, std = map(np.asarray, azimuths_of(found))
    return (std * np.maximum(abs(np.cos(angles)), std / 2))[_strongest_first(found)]


def _exact(recording: Recording) -> bool:
    return power(recording.residual) < ROUNDING * power(recording.data)


def findings_in(
    columns: np.ndarray, found: Any, array: Sensors, averaged: int | None
) -> list[Finding]:
    """`averaged` is the number of snapshots, if the columns are the root of their covariance."""
    columns = columns[:, : max(len(columns), MAX_SAMPLES // len(columns))]
    recording = _recording(columns.astype(complex), found, array, averaged)
    if not np.isfinite(recording.data).all():
        faulty = recording.numbers[~np.isfinite(recording.data).all(1)]
        message = f"Sensor {faulty[0]} holds NaN or infinity. Mend the data, or declare it dead."
        return [Finding("poor_fit", message)]
    if not recording.data.any():
        return [Finding("dead_sensor", "Every sample is zero. Check the receiver and the file.")]
    scale = abs(recording.data).max()
    recording = recording._replace(data=recording.data / scale, scale=scale)

    if len(recording.data) < 2:
        return [*_channels.clipping(recording)]
    bars = _cosine_bars(found)
    if _exact(recording):
        return [*_waves.aliasing(recording, bars)]
    findings = [*_channels.clipping(recording)]
    if damaged := [*_receiver.repairs(recording)]:  # every other test would blame the damage anew
        return findings + damaged
    spreads = np.asarray(spread_of(found))[_strongest_first(found)]
    widened: Check = _near.near_field
    checks: list[Check] = [_waves.beyond_endfire]
    if spreads.any():
        widened = functools.partial(_spread.patches, spreads=spreads)
    else:
        recording, image = _receiver.iq_image(recording)
        findings += image
        if step := _receiver.phase_step(recording):  # its false sources would get findings
            return findings + step
        checks.append(_spread.spread_sources)
    # A curved or spread wave hides a dead sensor, and a dead sensor spoils the distance.
    mended, near = widened(recording)
    if not _exact(mended) and (dead := _channels.dead_sensors(mended)).any():
        findings.append(_channels.dead_finding(recording.numbers[dead]))
        recording = recording.keeping(~dead)
        if len(recording.data) < 2:
            return findings
        mended, near = widened(recording)
    findings += [*_waves.aliasing(recording, bars), *near]
    recording = mended
    for check in checks:
        if not _exact(recording):
            recording, more = check(recording)
            findings += more
    if _exact(recording):
        return findings
    findings += _residual_findings(recording)
    if not findings and _waves.leftover_wave(recording) is not None:
        message = (
            "A further wave stands out of the noise. Ask for more sources, or let them be counted."
        )
        findings.append(Finding("poor_fit", message))
    return findings


@np.errstate(divide="ignore", invalid="ignore")  # identical snapshots leave some levels at 0
def _residual_findings(recording: Recording) -> list[Finding]:
    """The likeliest fault is reported and undone, and all are tested again, so that one fault does
    not pass for another."""
    data, atoms = recording.data, recording.atoms
    tests = [_noise.unequal_sensors, _noise.neighbours, _mismatch.stray_signal]
    if atoms.size:
        tests.append(_mismatch.gain_errors)
    if recording.in_order and recording.snapshots > 1:
        tests += [_mismatch.offsets, _noise.correlated_snapshots, _noise.bursts]
    findings: dict[str, Finding] = {}
    for _ in range(MAX_FAULTS):
        if len(data) - atoms.shape[1] < 2 or not data.any():
            break
        # No fault is undone perfectly, so a further one needs stronger evidence.
        fit = fitted(recording, data, atoms, LEVEL**3 if findings else LEVEL)
        fault = max(
            (each for test in tests for each in test(fit)), key=lambda f: f.evidence, default=None
        )
        if fault is None or fault.evidence <= 0:
            break
        if fault.vague:  # only now, as the fit is slow
            fault = _noise.as_a_hump(fit, fault)
        findings = {finding.kind: finding for finding in fault.findings} | findings
        data, atoms = fault.data, fault.atoms
    return list(reversed(findings.values()))
