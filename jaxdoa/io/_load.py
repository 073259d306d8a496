"""Read a recording from files of any supported format."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxdoa.io._contents import Contents, Setup
from jaxdoa.io._options import Options
from jaxdoa.io._refusal import (
    Refusal,
    check_sample_count,
    describe_shape,
    naming_files,
)
from jaxdoa.io.shaping._blocks import in_blocks
from jaxdoa.io.shaping._gaps import Dead, dead_mask, settled
from jaxdoa.io.shaping._narrowband import band_snapshots, narrow_band
from jaxdoa.io.shaping._series import Series, checked_channels
from jaxdoa.io.shaping._snapshots import Explain, Snapshots, arrange
from jaxdoa.io.shaping._sources import open_sound, open_source

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class Recording(NamedTuple):
    """Snapshots, and how they were read."""

    data: Inexact[np.ndarray, "*frames sensors snapshots"]
    key: str | None
    """The array's name as the file spells it, control characters included."""
    notes: tuple[str, ...]
    frequency: float | None
    """In Hz: where a sound file was analysed, or the SigMF capture frequency."""
    axes_assumed: bool
    """Neither the file nor the caller said which axis holds the sensors."""
    offset: float = 0
    """In Hz, from the centre frequency to the middle of the band that was kept."""
    cautions: tuple[str, ...] = ()
    """Where the snapshots do a time series no justice."""
    rest: Iterator[Inexact[np.ndarray, "sensors snapshots"]] | None = None
    """With `in_blocks`, the blocks of a long recording that follow `data`."""
    setup: Setup = Setup()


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
    """Read snapshots from a NumPy, MATLAB, Octave, HDF5, SigMF, raw I/Q, sound or text file.

    Args:
        path: The file, or a list with one file for each channel.
        key: Which array to take from a file with several, such as "Y" or "run.samples".
            Two names, as in "a,b", are I and Q.
        sensors: The number of sensors. It picks the sensor axis, and raw I/Q needs it.
            Without it, rows are sensors and a vector is one snapshot.
        frequency: Where to take the snapshots of a sound file, in Hz. Other formats ignore it.
        iq_pairs: Whether neighbouring real columns are real and imaginary parts.
            Only needed where the file leaves that open.
        sample_format: The type of raw samples, such as "cf32", "ci16" or "dca1000", if the
            extension does not give it.
        segment_length: How many samples of a sound file make one snapshot.
        axes: A name for each stored axis, such as "frame,chirp,sensor,sample".
        range_cells: Makes these range cells of a radar cube the frames; slice(None) takes all.
        chirp_samples: How many samples each chirp of a DCA1000 capture has.
        dead: Sensors that may hold NaN or empty cells, which become 0; indices or a mask.
        channels: The file's channels that are the sensors, in their order, counted from 0.
        sample_rate: In Hz. With `frequency`, a real matrix is then analysed as a sound file is.
        band: Keeps (low, high) of complex I/Q samples, in Hz from the centre frequency.

    Returns:
        (sensors, snapshots) or (frames, sensors, snapshots), in the file's precision.

    Raises:
        ValueError: The file is damaged, ambiguous or too large. The message gives the remedy.
        OSError: The file is missing or cannot be opened.
    """
    return read_recording(**locals()).data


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
        recording, explain = _read(paths, options)
    sensors, stored = recording.data.shape[-2:]
    marked = dead(sensors) if callable(dead) else dead
    with naming_files(*paths):
        mask = dead_mask(marked, sensors)
        data = settled(recording.data, mask, not options.keeps_time, explain)
    if left_out := stored - data.shape[-1]:
        note = f"{left_out:,} snapshots that are NaN at every sensor were left out."
        recording = recording._replace(data=data, notes=(*recording.notes, note))

    def rest(parts: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        with naming_files(*paths):
            for number, block in enumerate(parts, 1):
                yield settled(block, mask, not options.keeps_time, None, number * stored)

    return recording._replace(rest=recording.rest and rest(recording.rest))


def read_series(paths: Sequence[Path], **given: Any) -> tuple[Series, list[str]] | None:
    """A real time series and notes on it, if the files hold one whose sample rate is known."""
    options = Options(**given)
    with naming_files(*paths):
        options.check()
        if (opened := open_sound(paths, options)) is not None or options.sample_rate is None:
            return opened
        contents = open_source(paths, options)
        if contents.variables[0].kind == "c":
            return None
        found = arrange(contents, options)
        series = _as_series(found.data, options.sample_rate, options.channels)
    return series, [*_notes(contents), *found.notes]


def _read(paths: Sequence[Path], options: Options) -> tuple[Recording, Explain]:
    if (opened := open_sound(paths, options)) is not None:
        series, notes = opened
        check_sample_count((series.length, series.channels))
        data, more, explain, frequency, cautions = narrow_band(series, options)
        return Recording(data, None, (*notes, *more), frequency, False, 0, cautions), explain
    contents = open_source(paths, options)
    if blocks := in_blocks(contents, options):
        found = Snapshots(next(blocks.parts), [blocks.note])
    else:
        found = _narrowed(arrange(contents, options), options.sample_rate or contents.rate, options)
    stated = options.sensors, options.sample_rate, options.axes, contents.sensor_axis, contents.axes
    recording = Recording(
        found.data,
        contents.variables[0].name,
        (*_notes(contents), *found.notes),
        found.frequency or contents.frequency,
        all(each is None for each in stated),
        0 if options.band is None else sum(options.band) / 2,
        found.cautions,
        blocks.parts if blocks else None,
        _chosen_setup(contents, options),
    )
    return recording, found.explain


def _chosen_setup(contents: Contents, options: Options) -> Setup:
    setup = contents.setup
    if contents.variables[0].kind != "c":  # sound, say, whose speed no file states
        return setup._replace(positions=None)
    if setup.positions is None or options.channels is None:
        return setup
    return setup._replace(positions=setup.positions[list(options.channels)])


def _notes(contents: Contents) -> list[str]:
    return [f"Read as {contents.format_name}.", *contents.notes]


def _as_series(data: np.ndarray, rate: float, channels: Sequence[int] | None) -> Series:
    if data.ndim != 2 or data.shape[1] == 1:
        raise Refusal(
            f"the data are {describe_shape(data.shape)}; a time series is channels x samples"
        )
    return Series(data.T, rate, channels)


def _narrowed(found: Snapshots, rate: float | None, options: Options) -> Snapshots:
    """The chosen channels, and the chosen frequency or band."""
    data, notes = found.data, found.notes
    if options.sample_rate and data.dtype.kind != "c":
        narrow = narrow_band(_as_series(data, options.sample_rate, options.channels), options)
        return narrow._replace(notes=[*notes, *narrow.notes])
    if options.channels is not None:
        data = data[..., checked_channels(options.channels, data.shape[-2]), :]
        found = Snapshots(data, notes)
    if options.band is None:
        if options.sample_rate:
            raise Refusal("complex samples use sample_rate (--sample-rate) only with band (--band)")
        return found
    if rate is None or data.dtype.kind != "c":
        raise Refusal("band (--band) is in Hz, so give sample_rate (--sample-rate) too")
    low, high = options.band
    note = f"Snapshots are the band from {low:g} to {high:g} Hz off the centre frequency."
    return Snapshots(band_snapshots(data, (low, high), rate), [*notes, note])
