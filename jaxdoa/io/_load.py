"""Read a recording, or sensor gains, from a file of any supported format."""

import math
import numbers
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact

from jaxdoa.io._axes import plan_layout
from jaxdoa.io._contents import Variable, choose_variable, list_variables
from jaxdoa.io._formats import Options, detect_format, open_contents
from jaxdoa.io._refusal import (
    MAX_SAMPLES,
    MAX_SENSORS,
    MIN_SENSORS,
    Refusal,
    check_sample_count,
    describe_shape,
    naming_file,
    plain,
)
from jaxdoa.io._samples import as_inexact, join_parts

__all__ = ["MAX_SAMPLES", "MAX_SENSORS", "Recording", "load", "read_gains", "read_recording"]

_CHANNEL_FORMATS = ("sigmf", "raw", "wav")


class Recording(NamedTuple):
    """Snapshots, and how they were read."""

    data: Inexact[np.ndarray, "*frames sensors snapshots"]
    key: str | None
    """The array's name as the file spells it, control characters included."""
    notes: tuple[str, ...]
    frequency: float | None
    """In Hz: where a WAV file was analysed, or the SigMF capture frequency."""


def load(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    sensors: int | None = None,
    frequency: float | None = None,
    iq_pairs: bool | None = None,
    sample_format: str | None = None,
    segment_length: int | None = None,
) -> Inexact[np.ndarray, "*frames sensors snapshots"]:
    """Read snapshots from a NumPy, MATLAB, HDF5, SigMF, raw I/Q, WAV or text file.

    Args:
        path: The file.
        key: Which array to take from a file with several, such as "Y" or "run.samples".
        sensors: The number of sensors. It picks the sensor axis, and raw I/Q needs it.
            Without it, rows are sensors and a vector is one snapshot.
        frequency: Where to take the snapshots of a WAV file, in Hz. Other formats ignore it.
        iq_pairs: Whether neighbouring real columns are real and imaginary parts.
            Only needed where the file leaves that open.
        sample_format: The type of raw samples, such as "cf32" or "ci16", if the extension
            does not give it.
        segment_length: How many samples of a WAV file make one snapshot.

    Returns:
        (sensors, snapshots) or (frames, sensors, snapshots), in the file's precision.

    Raises:
        ValueError: The file is damaged, ambiguous or too large. The message gives the remedy.
        OSError: The file is missing or cannot be opened.
    """
    return read_recording(
        path,
        key=key,
        sensors=sensors,
        frequency=frequency,
        iq_pairs=iq_pairs,
        sample_format=sample_format,
        segment_length=segment_length,
    ).data


def read_recording(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    sensors: int | None = None,
    frequency: float | None = None,
    iq_pairs: bool | None = None,
    sample_format: str | None = None,
    segment_length: int | None = None,
) -> Recording:
    """Like `load`, and also say how the file was read."""
    path = Path(path)
    options = Options(sensors, frequency, iq_pairs, sample_format, segment_length)
    with naming_file(path), np.errstate(all="ignore"):
        _check_options(options, key)
        file_format = detect_format(path, sample_format)
        contents = open_contents(path, file_format, options)
        variable = choose_variable(contents.variables, key)
        _check_holds_samples(variable)
        notes = [f"Read as {contents.format_name}.", *contents.notes]
        if variable.name is not None:
            notes.append(f"Took the array '{plain(variable.name)}'.")
        if file_format in _CHANNEL_FORMATS:
            if iq_pairs:
                raise Refusal("this format states its samples; leave out iq_pairs (--iq-pairs)")
        elif file_format != "text" and _holds_pairs(variable, iq_pairs):
            variable = _join_pairs(variable)
            notes.append("The last axis holds I/Q pairs.")
        layout = plan_layout(variable.shape, sensors, contents.columns_are_sensors)
        notes.append("Channels are sensors." if file_format in _CHANNEL_FORMATS else layout.note)
        data = as_inexact(variable.read().reshape(layout.shape).transpose(layout.order))
        _check_finite(data)
    return Recording(data, variable.name, tuple(notes), contents.frequency)


def read_gains(path: str | os.PathLike[str], sensors: int) -> Complex[np.ndarray, " sensors"]:
    """Read one complex gain for each sensor. A gain of 0, or False, marks a dead sensor."""
    path = Path(path)
    with naming_file(path), np.errstate(all="ignore"):
        file_format = detect_format(path)
        if file_format == "wav":
            raise Refusal("a WAV file cannot hold gains; save them as .npy, .mat or text")
        contents = open_contents(path, file_format, Options(sensors, for_gains=True))
        variable = _choose_gains(list(contents.variables), sensors)
        gains = variable.read().astype(np.complex128).reshape(sensors)
        if not (finite := np.isfinite(gains)).all():
            raise Refusal(
                f"the gain of sensor {finite.argmin()} (from 0) is not finite; "
                "write 0 for a dead sensor"
            )
        if not gains.any():
            raise Refusal("every gain is 0, which marks every sensor dead; write 1 for a live one")
    return gains


def _choose_gains(variables: list[Variable], sensors: int) -> Variable:
    if len(variables) == 1 and variables[0].kind == "O":
        variables[0].read()
    vectors = [v for v in variables if sensors in v.shape and math.prod(v.shape) == sensors]
    if len(vectors) == 1:
        return vectors[0]
    if vectors:
        raise Refusal(f"several arrays could be the gains: {list_variables(vectors)}; keep one")
    found = describe_shape(variables[0].shape) if len(variables) == 1 else list_variables(variables)
    raise Refusal(
        f"expected {sensors} gains but found {found}; save one real or complex gain for each "
        "sensor (in text, two columns need the header re,im)"
    )


def _check_options(options: Options, key: str | None) -> None:
    def is_whole(value: object, least: int, most: int) -> bool:
        return isinstance(value, numbers.Integral) and least <= int(value) <= most

    checks = (
        ("key", key, isinstance(key, str), "a name"),
        ("sample_format", options.sample_format, isinstance(options.sample_format, str), "a name"),
        ("frequency", options.frequency, isinstance(options.frequency, numbers.Real), "a number"),
        ("iq_pairs", options.iq_pairs, isinstance(options.iq_pairs, bool), "True or False"),
        (
            "sensors",
            options.sensors,
            is_whole(options.sensors, MIN_SENSORS, MAX_SENSORS),
            f"a whole number from {MIN_SENSORS} to {MAX_SENSORS:,}",
        ),
        (
            "segment_length",
            options.segment_length,
            is_whole(options.segment_length, 1, MAX_SAMPLES),
            "a positive whole number of samples",
        ),
    )
    for name, value, valid, expected in checks:
        if value is not None and not valid:
            flag = name.replace("_", "-")
            raise Refusal(f"{name} (--{flag}) is {plain(repr(value))}; it must be {expected}")


def _check_holds_samples(variable: Variable) -> None:
    if variable.kind == "O":
        variable.read()  # refuses, with the reader's own reason
    if variable.kind == "b":
        raise Refusal("the array holds true/false values; save the samples as numbers")
    check_sample_count(variable.shape)


def _holds_pairs(variable: Variable, iq_pairs: bool | None) -> bool:
    shape = describe_shape(variable.shape)
    is_real = variable.kind != "c" and variable.shape != ()
    if iq_pairs is None and is_real and variable.shape[2:][-1:] == (2,):
        raise Refusal(
            f"the last axis of the real {shape} array could be I and Q; say whether it is with "
            "iq_pairs=True (--iq-pairs) or iq_pairs=False (--no-iq-pairs)"
        )
    if iq_pairs and not (is_real and variable.shape[-1] % 2 == 0):
        raise Refusal(
            f"I/Q pairs need a real array with an even last axis, which this one ({shape}) is "
            "not; leave out iq_pairs (--iq-pairs)"
        )
    return bool(iq_pairs)


def _join_pairs(variable: Variable) -> Variable:
    *leading, last = variable.shape
    shape = tuple(leading) if last == 2 else (*leading, last // 2)

    def read() -> Complex[np.ndarray, "..."]:
        values = variable.read()
        return join_parts(values[..., ::2], values[..., 1::2]).reshape(shape)

    return Variable(variable.name, shape, "c", read)


def _check_finite(data: Inexact[np.ndarray, "*frames sensors snapshots"]) -> None:
    """A bad frame passes as long as there is a good one, since it spoils no other."""
    finite = np.isfinite(data)
    if finite.all(axis=(-2, -1)).any():
        return
    index = np.unravel_index(finite.argmin(), data.shape)
    axes = ("frame", "sensor", "snapshot")[-data.ndim :]
    place = ", ".join(f"{axis} {at}" for axis, at in zip(axes, index, strict=True))
    extent = ", and every frame has such a value" if data.ndim == 3 else ""
    raise Refusal(f"{place} (from 0) is not finite (NaN or infinity){extent}; remove or replace it")
