"""Read a recording from files of any supported format."""

import numbers
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact

from jaxdoa.io._contents import Contents
from jaxdoa.io._options import Options
from jaxdoa.io._refusal import (
    MAX_SAMPLES,
    MAX_SENSORS,
    Refusal,
    check_sample_count,
    describe_shape,
    naming_files,
    plain,
)
from jaxdoa.io._samples import as_inexact
from jaxdoa.io.formats._detect import detect_format
from jaxdoa.io.sensors._gains import read_gains
from jaxdoa.io.shaping._axes import plan_layout
from jaxdoa.io.shaping._blocks import in_blocks
from jaxdoa.io.shaping._cube import read_cube
from jaxdoa.io.shaping._narrowband import narrow_band, wav_series
from jaxdoa.io.shaping._offset_band import band_snapshots
from jaxdoa.io.shaping._series import Series, checked_channels
from jaxdoa.io.shaping._sources import in_channel_order, open_source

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
    offset: float = 0
    """In Hz, from the centre frequency to the middle of the band that was kept."""
    cautions: tuple[str, ...] = ()
    """Where the snapshots do a time series no justice."""
    rest: Iterator[Inexact[np.ndarray, "sensors snapshots"]] | None = None
    """With `in_blocks`, the blocks of a long recording that follow `data`."""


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
    channels: Sequence[int] | None = None,
    sample_rate: float | None = None,
    band: Sequence[float] | None = None,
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
        channels: The file's channels that are the sensors, in their order, counted from 0.
        sample_rate: In Hz. With `frequency`, a real matrix is then analysed as a WAV file is.
        band: Keeps (low, high) of complex I/Q samples, in Hz from the centre frequency.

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
        channels=channels,
        sample_rate=sample_rate,
        band=band,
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
        if blocks := in_blocks(contents, options):
            data, notes, explain = next(blocks.parts), [blocks.note], None
        else:
            data, notes, explain = _arrange(contents, _for_time_series(contents, options))
            if not contents.format_name.startswith("WAV"):
                data, contents = _narrowed(data, contents._replace(explain=explain), options)
                explain = contents.explain
    marked = dead(data.shape[-2]) if callable(dead) else dead
    with naming_files(*paths):
        mask = _dead_mask(marked, data.shape[-2])
        _settle_non_finite(data, mask, explain)

    def rest(parts: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        with naming_files(*paths):
            for number, block in enumerate(parts, 1):
                _settle_non_finite(block, mask, None, number * data.shape[1])
                yield block

    stated = (
        options.sensors,
        options.sample_rate,
        options.axes,
        contents.sensor_axis,
        contents.axes,
    )
    return Recording(
        data,
        contents.variables[0].name,
        (f"Read as {contents.format_name}.", *contents.notes, *notes),
        contents.frequency,
        all(each is None for each in stated),
        0 if options.band is None else sum(options.band) / 2,
        contents.cautions,
        rest(blocks.parts) if blocks else None,
    )


def read_series(paths: Sequence[Path], **given: Any) -> tuple[Series, list[str]] | None:
    """A real time series and notes on it, if the files hold one whose sample rate is known."""
    options = Options(**given)
    with naming_files(*paths):
        options.check()
        if all(detect_format(path, options.sample_format) == "wav" for path in paths):
            ordered, notes = in_channel_order(paths)
            series, more = wav_series(ordered, options)
            return series, [f"Read as WAV at {series.rate} Hz.", *more, *notes]
        if options.sample_rate is None:
            return None
        contents = open_source(paths, options)
        if contents.variables[0].kind == "c":
            return None
        data, notes, _ = _arrange(contents, _for_time_series(contents, options))
        series = _as_series(data, options.sample_rate, options.channels)
    return series, [f"Read as {contents.format_name}.", *contents.notes, *notes]


def _for_time_series(contents: Contents, options: Options) -> Options:
    """A time series has more samples than channels, whichever way it is stored."""
    shape = contents.variables[0].shape
    if options.sample_rate and len(shape) == 2 and min(shape) > 1 and not contents.has_channels:
        return options._replace(sensors=options.sensors or min(shape))
    return options


def _as_series(data: np.ndarray, rate: float, channels: Sequence[int] | None) -> Series:
    if data.ndim != 2 or data.shape[1] == 1:
        raise Refusal(
            f"the data are {describe_shape(data.shape)}; a time series is channels x samples"
        )
    return Series(data.T, rate, channels)


def _narrowed(
    data: np.ndarray, contents: Contents, options: Options
) -> tuple[np.ndarray, Contents]:
    """The chosen channels, and the chosen frequency or band. The WAV reader does this itself."""
    rate = options.sample_rate or contents.rate
    if options.sample_rate and data.dtype.kind != "c":
        narrow = narrow_band(_as_series(data, options.sample_rate, options.channels), options)
        notes = (*contents.notes, *narrow.notes)
        whole = narrow._replace(format_name=contents.format_name, variables=contents.variables)
        return narrow.variables[0].read().T, whole._replace(notes=notes, explain=None)
    if options.channels is not None:
        data = data[..., checked_channels(options.channels, data.shape[-2]), :]
        contents = contents._replace(explain=None)
    if options.band is None:
        if options.sample_rate:
            raise Refusal("complex samples use sample_rate (--sample-rate) only with band (--band)")
        return data, contents
    if rate is None or data.dtype.kind != "c":
        raise Refusal("band (--band) is in Hz, so give sample_rate (--sample-rate) too")
    low, high = options.band
    note = f"Snapshots are the band from {low:g} to {high:g} Hz off the centre frequency."
    contents = contents._replace(notes=(*contents.notes, note), explain=None)
    return band_snapshots(data, (low, high), rate), contents


def _arrange(
    contents: Contents, options: Options
) -> tuple[Inexact[np.ndarray, "*frames sensors snapshots"], list[str], _Explain]:
    """The samples, notes on their axes, and the reader's `explain` by sensor and snapshot."""
    variable, stored_explain = contents.variables[0], contents.explain
    check_sample_count(variable.shape)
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
    first_snapshot: int = 0,
) -> None:
    """A bad frame passes as long as there is a good one, since it spoils no other."""
    finite = np.isfinite(data)
    if dead.any():
        data[~finite & dead[:, None]] = 0
        finite[..., dead, :] = True
    if finite.all(axis=(-2, -1)).any():
        return
    index = tuple(map(int, np.unravel_index(finite.argmin(), data.shape)))
    index = (*index[:-1], first_snapshot + index[-1])
    if explain is None:
        axes = ("frame", "sensor", "snapshot")[-data.ndim :]
        place = ", ".join(f"{axis} {at}" for axis, at in zip(axes, index, strict=True))
        extent = ", and every frame has such a value" if data.ndim == 3 else ""
        fault = f"{place} (from 0) is not finite (NaN or infinity){extent}; remove or replace it"
    else:
        fault = explain(*index)
    raise Refusal(f"{fault}, or if sensor {index[-2]} is dead, say so with dead (--dead)")
