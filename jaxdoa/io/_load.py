"""Read a recording from files of any supported format."""

import numbers
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact

from jaxdoa.io._axes import plan_layout
from jaxdoa.io._contents import Contents
from jaxdoa.io._cube import read_cube
from jaxdoa.io._gains import read_gains
from jaxdoa.io._options import Options
from jaxdoa.io._refusal import MAX_SAMPLES, MAX_SENSORS, Refusal, naming_files, plain
from jaxdoa.io._samples import as_inexact
from jaxdoa.io._sources import open_source

__all__ = ["MAX_SAMPLES", "MAX_SENSORS", "Recording", "load", "read_gains", "read_recording"]

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Dead = Sequence[int] | np.ndarray
_Explain = Callable[[int, int], str] | None


class Recording(NamedTuple):
    """Snapshots, and how they were read."""

    data: Inexact[np.ndarray, "*frames sensors snapshots"]
    key: str | None
    """The array's name as the file spells it, control characters included."""
    notes: tuple[str, ...]
    frequency: float | None
    """In Hz: where a WAV file was analysed, or the SigMF capture frequency."""
    axes_assumed: bool
    """Neither the file nor the caller said which axis holds the sensors."""


def load(
    path: Paths,
    *,
    key: str | None = None,
    sensors: int | None = None,
    frequency: float | None = None,
    iq_pairs: bool | None = None,
    sample_format: str | None = None,
    segment_length: int | None = None,
    axes: str | Sequence[str] | None = None,
    range_cells: slice | None = None,
    chirp_samples: int | None = None,
    dead: Dead | None = None,
) -> Inexact[np.ndarray, "*frames sensors snapshots"]:
    """Read snapshots from a NumPy, MATLAB, Octave, HDF5, SigMF, raw I/Q, WAV or text file.

    Args:
        path: The file, or a list with one file for each channel.
        key: Which array to take from a file with several, such as "Y" or "run.samples".
            Two names, as in "a,b", are I and Q.
        sensors: The number of sensors. It picks the sensor axis, and raw I/Q needs it.
            Without it, rows are sensors and a vector is one snapshot.
        frequency: Where to take the snapshots of a WAV file, in Hz. Other formats ignore it.
        iq_pairs: Whether neighbouring real columns are real and imaginary parts.
            Only needed where the file leaves that open.
        sample_format: The type of raw samples, such as "cf32", "ci16" or "dca1000", if the
            extension does not give it.
        segment_length: How many samples of a WAV file make one snapshot.
        axes: A name for each stored axis, such as "frame,chirp,sensor,sample".
        range_cells: Makes these range cells of a radar cube the frames; slice(None) takes all.
        chirp_samples: How many samples each chirp of a DCA1000 capture has.
        dead: Sensors that may hold NaN or empty cells, which become 0; indices or a mask.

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
        axes=axes,
        range_cells=range_cells,
        chirp_samples=chirp_samples,
        dead=dead,
    ).data


def read_recording(
    path: Paths, *, dead: Dead | Callable[[int], Dead] | None = None, **given: Any
) -> Recording:
    """Like `load`, and also say how it was read. `dead` may be a function of the sensor count."""
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(each) for each in path]
    if not paths:
        raise ValueError("The list of files is empty; name one, or one for each channel.")
    options = Options(**given)
    with naming_files(*paths):
        options.check()
        contents = open_source(paths, options)
        data, notes, explain = _arrange(contents, options)
    marked = dead(data.shape[-2]) if callable(dead) else dead
    with naming_files(*paths):
        _settle_non_finite(data, _dead_mask(marked, data.shape[-2]), explain)
    stated = (options.sensors, options.axes, contents.sensor_axis, contents.axes)
    return Recording(
        data,
        contents.variables[0].name,
        (f"Read as {contents.format_name}.", *contents.notes, *notes),
        contents.frequency,
        all(each is None for each in stated),
    )


def _arrange(
    contents: Contents, options: Options
) -> tuple[Inexact[np.ndarray, "*frames sensors snapshots"], list[str], _Explain]:
    """The samples, notes on their axes, and the reader's `explain` by sensor and snapshot."""
    variable, stored_explain = contents.variables[0], contents.explain
    if (axes := contents.axes or options.axis_names) is not None:
        return *read_cube(variable, axes, options.sensors, options.range_cells), None
    if options.range_cells is not None:
        raise Refusal("range_cells (--range-cells) needs the axes' names; give axes (--axes)")
    layout = plan_layout(variable.shape, options.sensors, contents.sensor_axis)
    data = as_inexact(variable.read().reshape(layout.shape).transpose(layout.order))
    notes = ["Channels are sensors." if contents.has_channels else layout.note]
    if stored_explain is not None and (layout.order == (1, 0) or layout.shape != variable.shape):
        return data, notes, lambda sensor, snapshot: stored_explain(snapshot, sensor)
    return data, notes, stored_explain


def _dead_mask(dead: Dead | None, sensors: int) -> Bool[np.ndarray, " sensors"]:
    marks = np.ravel([] if dead is None else dead)
    if marks.dtype == bool and len(marks) == sensors:
        return marks
    if not all(isinstance(at, numbers.Integral) and 0 <= int(at) < sensors for at in marks):
        raise Refusal(
            f"dead (--dead) is {plain(marks.tolist())}; list sensors from 0 to {sensors - 1}"
        )
    return np.isin(np.arange(sensors), marks)


def _settle_non_finite(
    data: Inexact[np.ndarray, "*frames sensors snapshots"],
    dead: Bool[np.ndarray, " sensors"],
    explain: _Explain,
) -> None:
    """A bad frame passes as long as there is a good one, since it spoils no other."""
    finite = np.isfinite(data)
    if dead.any():
        data[~finite & dead[:, None]] = 0
        finite[..., dead, :] = True
    if finite.all(axis=(-2, -1)).any():
        return
    index = tuple(map(int, np.unravel_index(finite.argmin(), data.shape)))
    if explain is None:
        axes = ("frame", "sensor", "snapshot")[-data.ndim :]
        place = ", ".join(f"{axis} {at}" for axis, at in zip(axes, index, strict=True))
        extent = ", and every frame has such a value" if data.ndim == 3 else ""
        fault = f"{place} (from 0) is not finite (NaN or infinity){extent}; remove or replace it"
    else:
        fault = explain(*index)
    raise Refusal(f"{fault}, or if sensor {index[-2]} is dead, say so with dead (--dead)")
