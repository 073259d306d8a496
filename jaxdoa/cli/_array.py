"""The array of a recording: what the flags say, and else what its file says."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxdoa.arrays._combined import Combined
from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._measured import MeasuredArray
from jaxdoa.arrays._rectangle import URA
from jaxdoa.arrays._sensor_array import SensorArray
from jaxdoa.cli._groups import ArrayOptions
from jaxdoa.cli._reading import rows_and_columns
from jaxdoa.cli._results import geometry_words
from jaxdoa.io._contents import Setup
from jaxdoa.io._load import Recording
from jaxdoa.io.sensors._positions import read_positions
from jaxdoa.io.sensors._responses import load_responses, read_combiner
from jaxdoa.radar._chirps import LIGHT

_CHECK_AXIS = "check that they belong together, and pick the recording's axis with --sensors"
EVENNESS = 1e-3  # of the pitch, within which antennas are a uniform line


def array_of(
    recording: Recording, gains: np.ndarray | None, flags: ArrayOptions
) -> tuple[Any, list[str]]:
    """With notes on what was taken from the file."""
    channels = recording.data.shape[-2]
    if flags.combiner is None:
        return _elements(recording, channels, gains, flags)
    matrix = read_combiner(flags.combiner)
    if len(matrix) != channels:
        transposed = matrix.shape[1] == channels
        raise ValueError(
            f"The combiner {flags.combiner} is {len(matrix)} x {matrix.shape[1]}, but the "
            f"recording has {channels} channels; "
            + ("transpose it" if transposed else _CHECK_AXIS)
            + "."
        )
    array, notes = _elements(recording._replace(setup=Setup()), matrix.shape[1], None, flags)
    with _naming(flags.combiner):
        return array.through(matrix, gains=gains), notes


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"In {path}: {error}") from None


def _measured(path: Path, sensors: int, gains: np.ndarray | None, flags: ArrayOptions) -> Any:
    if {flags.shape, flags.positions, flags.spacing, flags.pitch, flags.phase_sign} != {None}:
        raise ValueError("--table describes the array; leave out its geometry and --phase-sign.")
    table = load_responses(path)
    if table.responses.shape[1] != sensors:
        raise ValueError(
            f"The table {path} has {table.responses.shape[1]} sensors, but the "
            f"{'combiner' if flags.combiner else 'recording'} has {sensors}; {_CHECK_AXIS}."
        )
    with _naming(path):
        return MeasuredArray(*table, gains=gains)


def array_words(array: Any) -> str:
    """For a heading."""
    if isinstance(array, Combined):
        return f"combined from {array.array.num_sensors}, {array_words(array.array)}"
    if isinstance(array, MeasuredArray):
        return "as in the table"
    return f"{geometry_words(getattr(array, 'spacing', None))}, phase sign {array.phase_sign:+d}"


def _elements(
    recording: Recording, sensors: int, gains: np.ndarray | None, flags: ArrayOptions
) -> tuple[Any, list[str]]:
    if flags.table is not None:
        return _measured(flags.table, sensors, gains, flags), []
    flags, positions, notes = _with_the_files(flags, recording)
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
        positions = read_positions(flags.positions, sensors)
    if positions is not None:
        kind, layout, plain = SensorArray, positions, {}
    else:
        kind, layout = (
            (ULA, sensors) if flags.shape is None else (URA, rows_and_columns(flags.shape))
        )
        plain = {"spacing": 0.5 if flags.spacing is None else flags.spacing}
        physical = {"pitch": flags.pitch, **physical}
    if flags.pitch is None and flags.wave_speed is None:
        return kind(layout, **plain, **common), notes
    if flags.spacing is not None:
        raise ValueError("Give either --spacing, or --pitch, --frequency and --wave-speed.")
    missing = [f"--{name.replace('_', '-')}" for name, value in physical.items() if value is None]
    if missing:
        raise ValueError(
            f"Physical units also need {' and '.join(missing)}; add, or give wavelengths."
        )
    return kind.from_physical(layout, **physical, **common), notes


def _with_the_files(
    flags: ArrayOptions, recording: Recording
) -> tuple[ArrayOptions, np.ndarray | None, list[str]]:
    """The flags that the file fills in, its positions if they are no uniform line, and notes."""
    sign, spacing, positions = recording.setup
    notes, is_spaced = [], (flags.spacing, flags.pitch) != (None, None)
    if flags.positions is not None or flags.shape is not None:
        spacing = positions = None
    if positions is not None:
        if pitch := _pitch_along_y(positions):
            sign, positions = int(np.sign(pitch)), None
        if is_spaced:
            positions = None
        else:
            flags = _in_metres(flags._replace(pitch=abs(pitch) or None), recording)
            notes.append(
                f"The array is the file's geometry, for waves of {flags.wave_speed:.4g} m/s."
            )
    if spacing is not None and not is_spaced and flags.wave_speed is None:
        flags = flags._replace(spacing=spacing)
        notes.append("The spacing is the file's.")
    if sign is not None and flags.phase_sign is None:
        flags = flags._replace(phase_sign=sign)
        notes.append("The phase sign follows from the file.")
    return flags, positions, notes


def _pitch_along_y(positions: np.ndarray) -> float:
    """The step from each sensor to the next, if they lie as a `ULA` does; else 0."""
    pitch = float(positions[-1, 1] - positions[0, 1]) / (len(positions) - 1)
    line = positions[0] + np.outer(range(len(positions)), [0, pitch, 0])
    return pitch if abs(positions - line).max() <= EVENNESS * abs(pitch) else 0.0


def _in_metres(flags: ArrayOptions, recording: Recording) -> ArrayOptions:
    if flags.frequency is None and recording.frequency is None:
        raise ValueError(
            "The file gives its geometry in metres, but no single frequency; give --frequency, or "
            "--spacing for a line."
        )
    return flags._replace(wave_speed=LIGHT) if flags.wave_speed is None else flags
