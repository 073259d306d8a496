"""The checks in their order."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxdoa.arrays._geometry import path_differences, unit_vectors
from jaxdoa.arrays._sensor_array import checked_positions
from jaxdoa.arrays._sensors import combined_gains
from jaxdoa.arrays._slowness import spanned_axes
from jaxdoa.diagnosis._channels import dead_finding
from jaxdoa.diagnosis._diagnose import MAX_SAMPLES
from jaxdoa.diagnosis._recording import Finding
from jaxdoa.diagnosis.wideband import _channels
from jaxdoa.diagnosis.wideband._delays import PerSensor, Wave, clearest_wave, coherence_of
from jaxdoa.diagnosis.wideband._geometry import SIGMAS, Setting, geometry_findings, shared_positions
from jaxdoa.front._inputs import as_numbers
from jaxdoa.model._result import Status
from jaxdoa.numerics._checks import real_number
from jaxdoa.wideband._channels import check_shape
from jaxdoa.wideband._layout import diameter
from jaxdoa.wideband._result import WidebandDirections

CLEAR = 0.2  # the agreement between sensors from which one source shows their delays
NORMAL = 0.02  # radians off a flat array's normal


def diagnose_wideband(
    signals: ArrayLike,
    found: WidebandDirections,
    positions: ArrayLike,
    *,
    sample_rate: float,
    wave_speed: float | None,
    gains: ArrayLike | None = None,
    dead: Sequence[int] | ArrayLike | None = None,
) -> list[Finding]:
    """Say what is wrong with the set-up of one recording, given what `estimate_wideband` found.

    The other arguments are those that it was given. One broadband source shows each sensor's own
    delay, and so the order of channels, the scale or the sensor that does not fit. It runs in
    NumPy, and so not under `jit`.
    """
    data, metres = np.asarray(as_numbers(signals, "signals")), checked_positions(positions)
    check_shape(data.shape, len(metres))
    if not isinstance(found, WidebandDirections):
        kind = type(found).__name__
        raise TypeError(f"found must be what estimate_wideband returned, not {kind}.")
    if data.ndim != 2 or np.ndim(found.powers) != 1:
        raise ValueError(
            "diagnose_wideband takes one recording, (sensors, samples), with its own estimate. "
            "From a batch, pick trial n with jax.tree.map(lambda x: x[n], found)."
        )
    sample_rate = real_number("sample_rate", sample_rate, 0)
    wave_speed = None if wave_speed is None else real_number("wave_speed", wave_speed, 0)
    responses = combined_gains(len(data), gains, dead)
    numbers = np.arange(len(data)) if responses is None else np.flatnonzero(responses)
    if (faulty := ~np.isfinite(data).all(1)[numbers]).any():
        sensor = numbers[faulty][0]
        message = f"Sensor {sensor} holds NaN or infinity. Mend the data, or declare it dead."
        return [Finding("poor_fit", message)]

    found, raw = jax.device_get(found), _loudest(data, numbers)
    if not np.ptp(raw.real, axis=1).any():
        return [Finding("dead_sensor", "Every channel is silent. Check the recorder and the file.")]
    raw = raw / abs(raw).max()
    real = raw.real if responses is None else _corrected(raw, responses[numbers])
    live = ~_channels.mute(real)
    findings = [dead_finding(numbers[~live])] if not live.all() else []
    numbers, real = numbers[live], real[live]
    findings += [*_channels.clipping(raw.real[live], numbers), *_channels.copies(real, numbers)]
    if len(numbers) > 1 and np.ptp(metres[numbers], axis=0).any():
        findings += _from_delays(real, found, metres, numbers, sample_rate, wave_speed)
    if found.common_power:
        findings.append(_channels.no_direction(float(found.common_power)))
    if not findings and found.status == Status.UNEXPLAINED:
        findings.append(Finding("poor_fit", Status.UNEXPLAINED.message))
    return findings


def _loudest(data: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Of a long recording, one stretch."""
    length = MAX_SAMPLES // len(numbers)
    starts = [*range(0, data.shape[1] - length, length // 2), max(data.shape[1] - length, 0)]
    start = max(starts, key=lambda at: data[numbers[0], at : at + length].std(dtype=complex).real)
    return data[numbers, start : start + length].astype(np.result_type(data, float))


def _corrected(signals: np.ndarray, gains: np.ndarray) -> Float[np.ndarray, "sensors samples"]:
    return np.fft.irfft(np.fft.rfft(signals.real) / gains[:, None], signals.shape[1])


def _expected(
    found: Any, positions: np.ndarray, sample_rate: float, speed: float | None
) -> list[PerSensor]:
    """The leads of the strongest sources, in samples."""
    count = min(int(found.num_sources), 3)
    units = unit_vectors(found.azimuth[:count], found.elevation[:count], np)
    paths = path_differences(positions - positions.mean(0), units, 1 / found.distance[:count], np)
    return list(paths * sample_rate * (1 / speed if speed else found.slowness[:count, None]))


def _from_delays(
    signals: np.ndarray,
    found: Any,
    metres: np.ndarray,
    numbers: np.ndarray,
    sample_rate: float,
    wave_speed: float | None,
) -> Iterator[Finding]:
    positions = metres[numbers]
    expected = _expected(found, positions, sample_rate, wave_speed)
    stated = diameter(positions) * sample_rate / wave_speed if wave_speed else 0
    crossing = max([stated, *map(np.ptp, expected)])
    # An automatic band is cut short for an array that seems too large to scan.
    vast = stated * found.band[1] / sample_rate > 32
    band = np.array([found.band[0], sample_rate / 2 if vast else found.band[1]], float)
    coherence = coherence_of(signals, sample_rate, crossing, band)
    wave = clearest_wave(coherence, expected) if coherence.pitch else None
    agreement = coherence.agreement(wave) if wave else np.zeros(1)
    clear = np.median(agreement) > max(CLEAR, 2 * SIGMAS * coherence.chance)
    # Sensors may truly stand together, and then they hear a source at once.
    phases = wave.leads * coherence.pitch if wave and clear else np.arange(len(numbers))
    shared = shared_positions(positions, numbers)
    pasted = [finding for one, other, finding in shared if abs(phases[one] - phases[other]) > 0.02]
    yield from pasted
    if not clear or not wave:
        return
    if (deaf := _channels.deaf(agreement, coherence.chance)).any():
        yield dead_finding(numbers[deaf])
        coherence, expected = coherence.keeping(~deaf), [leads[~deaf] for leads in expected]
        wave, positions, numbers = (
            clearest_wave(coherence, expected),
            positions[~deaf],
            numbers[~deaf],
        )
    setting = Setting(coherence, wave, positions, numbers, len(metres), sample_rate, wave_speed)
    if not any(setting.admits(Wave(leads, np.ones_like(leads))) for leads in expected):
        yield from _channels.inverted(setting)
    geometry = list(geometry_findings(setting, expected))
    yield from (each for each in geometry if not pasted or each.kind == "misplaced_sensor")
    if not geometry and not found.common_power:
        flat = len(spanned_axes(positions)[1]) == 2
        on_the_normal = flat and any(np.ptp(leads) < NORMAL * stated for leads in expected)
        yield from _channels.common_signal(setting, on_the_normal)
