"""From files or standard input, and the flags, to the subject of a report."""

import contextlib
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jaxdoa.cli._groups import ArrayOptions, FileOptions
from jaxdoa.cli._reading import load_arguments, read_files, with_gains, with_sensors
from jaxdoa.front._limits import MAX_SAMPLES
from jaxdoa.io import _stream
from jaxdoa.io._load import Recording, read_series
from jaxdoa.io._options import Options
from jaxdoa.io._refusal import Refusal
from jaxdoa.io.formats._raw import parse_sample_format
from jaxdoa.io.shaping._narrowband import band_snapshots, narrow_band
from jaxdoa.io.shaping._series import Series

STANDARD_INPUT = Path("-")
_FRAME_USES = (
    "--frame cuts a file of real signals with no --frequency, a matrix of I/Q samples with "
    "--sample-rate, or standard input. For a 3-D file it is the time from frame to frame."
)


class Request(NamedTuple):
    names: Sequence[Path]  # as the user gave them
    geometry: ArrayOptions
    reading: FileOptions
    covariance: int | None
    frame: float | None
    wants_signals: bool
    options: dict[str, Any]  # of `estimate`


@contextlib.contextmanager
def naming(name: Path) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise ValueError(f"{name}: {refusal}.") from None
    except ValueError as error:
        raise ValueError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None


def _listener(series: Any, notes: Sequence[str], request: Request) -> Any:
    options, geometry, reading = dict(request.options), request.geometry, request.reading
    given = {
        "method": options.pop("method") != "mp",
        "false-alarm": options.pop("false_alarm") != 0.01,
        "noise": options.pop("noise") != "learned",
        "covariance": request.covariance is not None,
        "spacing": geometry.spacing is not None,
        "table": geometry.table is not None,
        "combiner": geometry.combiner is not None,
        "segment-length": reading.segment_length is not None,
    }
    if flags := [f"--{name}" for name, is_given in given.items() if is_given]:
        raise ValueError(
            f"Wideband sound takes no {' or '.join(flags)}; leave that out and give --pitch or "
            "--positions, or give --frequency for narrow-band snapshots."
        )
    from jaxdoa.cli._sound import Listener

    raw = parse_sample_format(reading.sample_format or request.names[0].suffix[1:])
    full_scale = 2.0 ** (8 * raw.component.itemsize - 1) if raw and raw.component.kind != "f" else 1
    with naming(request.names[0]):
        arguments = request.names, geometry, request.frame, full_scale
        return Listener(series, notes, *arguments, band=reading.band, **options)


def _sampled(blocks: Any, rate: float, first: Recording, gains: Any, request: Request) -> Any:
    """Narrow-band frames of I/Q samples, or of real ones at one frequency."""
    from jaxdoa.cli._snapshots import SampledSnapshots
    from jaxdoa.cli._subject import Frames

    band, frequency = request.reading.band, request.geometry.frequency

    def narrowed(block: np.ndarray) -> np.ndarray:
        if block.dtype.kind == "c":
            return block.T if band is None else band_snapshots(block.T, band, rate)
        options = Options(
            frequency=frequency, segment_length=request.reading.segment_length, band=band
        )
        snapshots = narrow_band(Series(block.astype(np.float32), rate, None), options)
        for message in snapshots.cautions:
            warnings.warn(message, stacklevel=1)
        return snapshots.data

    first = first._replace(offset=0 if band is None else sum(band) / 2)
    frames = Frames(blocks, rate, request.frame)  # type: ignore[arg-type]
    if frames.length * len(first.data) > MAX_SAMPLES:
        raise ValueError("A frame is too long to take at once; give a shorter --frame.")
    arguments = first, gains, request.names, request.geometry, request.options
    return SampledSnapshots(frames, narrowed, *arguments)


def _of_files(files: Sequence[Path], request: Request) -> Any:
    geometry, reading, covariance = request.geometry, request.reading, request.covariance
    if geometry.frequency is None and (heard := read_series(files, **load_arguments(reading))):
        return _listener(*heard, request)
    if covariance is not None and request.wants_signals:
        raise ValueError(
            "A covariance holds no signals; leave out --signals, or give the snapshots."
        )
    rate = None if request.frame is None else reading.sample_rate
    if rate is not None:
        if read_series(files, **load_arguments(reading)):
            raise ValueError(_FRAME_USES)
        reading = reading._replace(sample_rate=None, band=None)  # they apply to each frame

    def read() -> tuple[Recording, Any]:
        return read_files(
            files, reading, geometry, in_blocks=covariance is None, keeps_time=rate is not None
        )

    recording, gains = read()

    from jaxdoa.cli._snapshots import Snapshots, blocks_of

    seconds = request.frame
    if seconds is None or (recording.data.ndim == 3 and rate is None):
        arguments = request.names, geometry, request.options, covariance, seconds
        return Snapshots(recording, gains, *arguments, lambda: read()[0])
    if rate is None or covariance is not None or recording.data.ndim == 3:
        raise ValueError(_FRAME_USES)
    unread = [recording]

    def blocks(_: int) -> Iterator[np.ndarray]:
        return (block.T for block in blocks_of(unread.pop() if unread else read()[0]))

    return _sampled(blocks, rate, recording, gains, request)


class _Replayed:
    """A stream that keeps its samples in a file, and gives them again from there."""

    def __init__(self, stream: _stream.Stream, file: IO[bytes]) -> None:
        self._stream, self._file, self._count = stream, file, 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def blocks(self, count: int) -> Iterator[np.ndarray]:
        if self._count:
            self._file.seek(0)
            yield from (np.load(self._file) for _ in range(self._count))
            return
        for block in self._stream.blocks(count):
            np.save(self._file, block)
            self._count += 1
            yield block


def _of_stream(pipe: _stream.Pipe, options: Options, kept: IO[bytes], request: Request) -> Any:
    with naming(STANDARD_INPUT):
        stream: Any = _stream.Stream(pipe, options)
    if stream.rate is None:
        raise ValueError("--frame is in seconds, so raw samples need --sample-rate.")
    if request.wants_signals:
        stream = _Replayed(stream, kept)
    if not stream.is_complex and request.geometry.frequency is None:
        return _listener(stream, stream.notes, request)
    if request.covariance is not None:
        raise ValueError("A stream in frames holds samples; leave out --covariance.")
    like = Recording(np.zeros((stream.channels, 0)), None, tuple(stream.notes), None, False)
    return _sampled(
        stream.blocks, stream.rate, *with_gains(lambda _: like, request.geometry), request
    )


@contextlib.contextmanager
def opened(request: Request) -> Iterator[tuple[Any, bool]]:
    """The subject, and whether its frames come live."""
    if STANDARD_INPUT not in request.names:
        yield _of_files(request.names, request), False
        return
    if len(request.names) > 1:
        raise ValueError("Standard input (-) holds all the channels; name no file beside it.")
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("Nothing is piped in; send samples, as in `arecord | jaxdoa estimate -`.")
    reading = with_sensors(request.reading, request.geometry)
    pipe, options = _stream.Pipe(sys.stdin.buffer), Options(**load_arguments(reading))
    with naming(STANDARD_INPUT):
        options.check()
        if not pipe.peek(1):
            raise ValueError("Standard input is empty; check what sends the samples.")
    if request.frame is not None:
        with tempfile.TemporaryFile() as kept:  # which has no name, so not even a kill leaves it
            yield _of_stream(pipe, options, kept, request), True
        return
    with tempfile.TemporaryDirectory(prefix="jaxdoa-") as folder:
        path = Path(folder) / "input"
        with naming(STANDARD_INPUT):
            _stream.save(pipe, options, path)
        try:
            subject = _of_files([path], request)
        except ValueError as error:
            raise ValueError(str(error).replace(str(path), "-")) from None
        yield subject, False
