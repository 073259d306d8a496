"""The array of a recording: what the flags say, and else what its file says."""

from typing import Any

import numpy as np

from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._rectangle import URA
from jaxdoa.arrays._sensor_array import SensorArray
from jaxdoa.cli._groups import ArrayOptions
from jaxdoa.cli._reading import rows_and_columns
from jaxdoa.io._load import Recording
from jaxdoa.io.sensors._positions import read_positions

LIGHT = 299_792_458.0  # m/s
EVENNESS = 1e-3  # of the pitch, within which antennas are a uniform line


def array_of(
    recording: Recording, gains: np.ndarray | None, flags: ArrayOptions
) -> tuple[Any, list[str]]:
    """With notes on what was taken from the file."""
    sensors = recording.data.shape[-2]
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
