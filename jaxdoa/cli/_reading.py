"""From files and the flags that describe them to samples. JAX is not needed yet."""

import functools
import math
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxdoa.cli._groups import UNKNOWN_SPEED, ArrayOptions, FileOptions
from jaxdoa.cli._shared import number_list
from jaxdoa.io._load import Recording, read_recording
from jaxdoa.io.formats._sigmf import companions
from jaxdoa.io.sensors._gains import read_gains
from jaxdoa.io.sensors._positions import read_positions

MAX_ASSUMED_SENSORS = 2**13


def files_read(files: Sequence[Path], array: ArrayOptions) -> list[Path]:
    """Those that were named, and those that they lead to."""
    named = [*files, *filter(None, (array.gains, array.positions, array.table, array.combiner))]
    return [each for path in named for each in (path, *companions(path))]


def with_sensors(reading: FileOptions, array: ArrayOptions) -> FileOptions:
    """The array tells how many sensors there are, if no flag does."""
    unstated = (reading.sensors, reading.channels, array.combiner) == (None,) * 3
    if unstated and array.positions is not None:
        reading = reading._replace(sensors=len(read_positions(array.positions)))
    if unstated and array.shape is not None:
        reading = reading._replace(sensors=math.prod(rows_and_columns(array.shape)))
    return reading


def read_files(
    files: Sequence[Path], reading: FileOptions, array: ArrayOptions, **more: bool
) -> tuple[Recording, Complex[np.ndarray, " sensors"] | None]:
    reading = with_sensors(reading, array)
    given = load_arguments(reading) | {"frequency": array.frequency} | more
    recording, gains = with_gains(lambda dead: read_recording(files, **given, dead=dead), array)
    _check_sensor_axis(recording, str(files[0]))
    return recording, gains


def with_gains(
    read: Callable[[Any], Recording], array: ArrayOptions
) -> tuple[Recording, Complex[np.ndarray, " sensors"] | None]:
    """A recording, and the gains that --gains and --dead give. A dead sensor may hold NaN."""
    if array.wave_speed is UNKNOWN_SPEED:
        raise ValueError(
            "--wave-speed unknown is for real wideband signals: a sound file or --sample-rate, and "
            "no --frequency."
        )
    listed = [] if array.dead is None else number_list("--dead", array.dead, int)
    notes: list[str] = []

    @functools.cache
    def gains_for(sensors: int) -> Complex[np.ndarray, " sensors"]:
        if array.gains is None:
            return np.ones(sensors, complex)
        return read_gains(array.gains, sensors, notes)

    recording = read(lambda sensors: [*listed, *np.flatnonzero(gains_for(sensors) == 0)])
    for message in recording.cautions:
        warnings.warn(message, stacklevel=1)
    is_placed = recording.setup.positions is not None or recording.setup.spacing is not None
    if (
        array.frequency is not None
        and (array.spacing, array.pitch, array.wave_speed, array.table) == (None,) * 4
        and not (is_placed and (array.positions, array.shape) == (None, None))
    ):
        warnings.warn(
            "--frequency alone leaves the positions in wavelengths; for metres, add --wave-speed."
            if array.positions
            else "--frequency alone does not set the spacing, so half a wavelength is assumed; "
            "add --pitch and --wave-speed, or --spacing.",
            stacklevel=1,
        )
    if not set(listed) <= set(range(sensors := recording.data.shape[-2])):
        raise ValueError(f"--dead is {array.dead}; list sensors from 0 to {sensors - 1}.")
    gains = None
    if array.gains is not None or array.dead is not None:
        gains = gains_for(recording.data.shape[-2])
        gains[listed] = 0
    if array.positions is not None and array.combiner is None:
        in_metres = array.wave_speed is not None
        read_positions(array.positions, recording.data.shape[-2], notes, in_metres)
    return recording._replace(notes=(*recording.notes, *notes)), gains


def _check_sensor_axis(recording: Recording, name: str) -> None:
    """So many rows are more likely snapshots, and taken as sensors they can fill the memory."""
    rows, columns = recording.data.shape[-2:]
    if recording.axes_assumed and rows > max(MAX_ASSUMED_SENSORS, columns):
        other = f"give --sensors {columns}" if columns > 1 else "name a file for each channel"
        raise ValueError(
            f"{name}: the data are {rows} x {columns}, which gives {rows:,} sensors. If those are "
            f"snapshots, {other}; if the array is that large, give --sensors {rows}."
        )


def load_arguments(reading: FileOptions) -> dict[str, Any]:
    listed = None if reading.channels is None else number_list("--channels", reading.channels, int)
    return reading._asdict() | {"range_cells": _cells(reading.range_cells), "channels": listed}


def rows_and_columns(text: str) -> tuple[int, int]:
    if (match := re.fullmatch(r"\s*([1-9]\d*)\s*[xX\u00d7,]\s*([1-9]\d*)\s*", text)) is None:
        raise ValueError(f"--shape takes ROWSxCOLS, as 8x16; not {text!r}.")
    return int(match[1]), int(match[2])


def _cells(text: str | None) -> slice | None:
    if text is None:
        return None
    if text.lower() == "all":
        return slice(None)
    if (match := re.fullmatch(r"(\d+)(?:-(\d+))?", text)) is None:
        raise ValueError(f"--range-cells takes all, a cell as 12 or a span as 10-40; not {text!r}.")
    return slice(int(match[1]), int(match[2] or match[1]) + 1)
