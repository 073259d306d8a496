"""The checks in their order."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.diagnosis import _channels, _mismatch, _near, _noise, _receiver, _spread, _waves
from jaxdoa.diagnosis._faults import Fault, Fitted, fitted
from jaxdoa.diagnosis._recording import LEVEL, Finding, Recording, power
from jaxdoa.diagnosis._repairs import repaired
from jaxdoa.front import _inputs
from jaxdoa.model._result import Directions, Estimate, azimuths_of

MAX_SAMPLES = 2**21  # of a longer recording, only the start is looked at
ROUNDING = 1e-8  # of the data's energy; float32 angles leave this much of a noise-free wave
MAX_FAULTS = 8  # that are undone in turn
Test = Callable[[Fitted], Iterator[Fault]]


def diagnose(
    snapshots: ArrayLike, found: Estimate | Directions, array: Sensors | None = None
) -> list[Finding]:
    """Say what is wrong with one recording, given what `estimate` found in it.

    Each finding has a `kind`, and a `message` with the evidence and the remedy. About 1% of clean
    recordings get one. It does not run under `jit`.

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


def _by_strength(found: Estimate | Directions, values: Any) -> np.ndarray:
    """A result that was made without these values has zeros."""
    order = _strongest_first(found)
    return np.zeros(len(order)) if values is None else np.asarray(values, float)[order]


def _recording(data: np.ndarray, found: Any, array: Any, averaged: int | None) -> Recording:
    found = jax.device_get(found)
    order = _strongest_first(found)
    if isinstance(found, Estimate):
        azimuth, elevation, distance = found.angles, 0 * found.angles, np.inf + found.powers
    else:
        azimuth, elevation, distance = found.azimuth, found.elevation, found.distance
    positions, extra = np.zeros((len(data), 3)), data[:, :0]
    if array._alike:
        positions = np.asarray(array._positions(), float)
    else:  # its sources are known by their responses alone
        curvatures = array._unit / distance[order] if np.isfinite(distance).any() else None
        extra = np.asarray(array._response(np.c_[azimuth, elevation][order], curvatures), complex)
        order = order[:0]
    gains = np.ones(len(data), complex) if array.gains is None else np.asarray(array.gains)
    mirrored = array.phase_sign < 0
    return Recording(
        data=data.conj() if mirrored else data,
        snapshots=averaged or data.shape[1],
        in_order=averaged is None,
        numbers=np.arange(len(data)),
        positions=positions - positions.mean(0),
        gains=(gains.conj() if mirrored else gains) / abs(gains).max(),
        layout=array._layout,
        spacings=tuple(np.atleast_1d(array.spacing).tolist()) if array._is_lattice else None,
        unit=array.wavelength,
        units=unit_vectors(azimuth[order].astype(float), elevation[order].astype(float), np),
        curvatures=array._unit / distance[order].astype(float)
        + _by_strength(found, found.curvature)[: len(order)],
        extra=extra.conj() if mirrored else extra,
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
    columns = columns[:, : max(len(columns), MAX_SAMPLES // len(columns))].astype(complex)
    if array.gains is not None:
        columns[np.asarray(array.gains) == 0] = 0
    if (faulty := np.flatnonzero(~np.isfinite(columns).all(1))).size:
        message = f"Sensor {faulty[0]} holds NaN or infinity. Mend the data, or declare it dead."
        return [Finding("poor_fit", message)]
    if not columns.any():
        return [Finding("dead_sensor", "Every sample is zero. Check the receiver and the file.")]
    columns /= abs(columns).max()
    recording = _recording(columns, found, array, averaged)
    if len(recording.data) < 2 or (not array._alike and _exact(recording)):
        return [*_channels.clipping(recording)]
    if not array._alike:
        repairs = repaired(columns, array, averaged is not None)[2]
        tests = [each for each in _tests(recording) if each is not _noise.neighbours]
        return [*_channels.clipping(recording), *(repairs or _residual_findings(recording, tests))]
    bars, spreads = _cosine_bars(found), _by_strength(found, found.spread)
    far = np.isinf(_by_strength(found, getattr(found, "distance", np.inf + found.powers)))
    if _exact(recording):
        bent = far & (recording.curvatures != 0)
        return [*_waves.aliasing(recording, bars), *_near.near_field(recording, bent)[1]]
    findings = [*_channels.clipping(recording)]
    columns, array, repairs = repaired(columns, array, averaged is not None)
    if repairs:
        findings, recording = findings + repairs, _recording(columns, found, array, averaged)
    elif not spreads.any():
        recording, image, kept = _receiver.iq_image(recording)
        findings, bars, spreads, far = findings + image, bars[kept], spreads[kept], far[kept]
        if step := _receiver.phase_step(recording):  # its false sources would get findings
            return findings + step

    def widened(recording: Recording) -> tuple[Recording, list[Finding]]:
        recording, patches = _spread.patches(recording, spreads)
        recording, near = _near.near_field(recording, far & (spreads == 0))
        return recording, near + patches

    # A curved or spread wave hides a dead sensor, and a dead sensor spoils the distance.
    whole, sources = widened(recording)
    if (spreads.any() or not _exact(whole)) and (dead := _channels.dead_sensors(whole)).any():
        findings.append(_channels.dead_finding(recording.numbers[dead]))
        recording = recording.keeping(~dead)
        if len(recording.data) < 2:
            return findings
        whole, sources = widened(recording)
    findings, recording = [*findings, *_waves.aliasing(recording, bars), *sources], whole
    if repairs:  # the samples that were filled in have no noise, which the other tests would blame
        return findings + _residual_findings(recording, [_noise.unequal_sensors])
    for check in (_waves.beyond_endfire, *[_spread.spread_sources] * (not spreads.any())):
        if not _exact(recording):
            recording, more = check(recording)
            findings += more
    # What wide sources leave of the sky is too little to tell one fault from another.
    if _exact(recording) or 2 * recording.extra.shape[1] > len(recording.data):
        return findings
    findings += _residual_findings(recording, _tests(recording))
    if not findings and _waves.leftover_wave(recording) is not None:
        message = (
            "A further wave stands out of the noise. Ask for more sources, or let them be counted."
        )
        findings.append(Finding("poor_fit", message))
    return findings


def _tests(recording: Recording) -> list[Test]:
    tests: list[Test] = [_noise.unequal_sensors, _noise.neighbours, _mismatch.stray_signal]
    if recording.atoms.size:
        tests.append(_mismatch.gain_errors)
    if recording.in_order and recording.snapshots > 1:
        tests += [_mismatch.offsets, _noise.correlated_snapshots, _noise.bursts]
    return tests


@np.errstate(divide="ignore", invalid="ignore")  # identical snapshots leave some levels at 0
def _residual_findings(recording: Recording, tests: list[Test]) -> list[Finding]:
    """The likeliest fault is reported and undone, and all are tested again, so that one fault does
    not pass for another."""
    data, atoms = recording.data, recording.atoms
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
        findings = {finding.kind: finding for finding in fault.findings} | findings
        data, atoms = fault.data, fault.atoms
    return list(reversed(findings.values()))
