"""Samples from a pipe, as they come: a WAV stream, or raw interleaved ones."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from jaxdoa.io._options import Options
from jaxdoa.io._refusal import DAMAGED, Refusal, check_channels, plain, warn
from jaxdoa.io.formats._raw import parse_sample_format
from jaxdoa.io.formats._wav import is_wav, read_header
from jaxdoa.io.shaping._series import Block, checked_channels

PIECE_BYTES = 2**16
BACKLOG_BYTES = 2**25  # two minutes of 8 channels at 16 kHz
_MAX_HEADER_BYTES = 2**24


class Pipe:
    """Read by a thread, since a recorder drops what is not fetched while the estimator compiles."""

    def __init__(self, source: IO[bytes]) -> None:
        self._held, self._ended, self._room = bytearray(), False, BACKLOG_BYTES
        self._error: OSError | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._fetch, args=(source,), daemon=True).start()

    def _fetch(self, source: IO[bytes]) -> None:
        read: Callable[[int], bytes] = source.read
        with contextlib.suppress(OSError):  # a buffered read would hold its lock as Python exits
            read = functools.partial(os.read, source.fileno())
        try:
            while not self._ended and (piece := read(PIECE_BYTES)):
                with self._changed:
                    self._held += piece
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: len(self._held) < self._room)
        except OSError as error:
            self._error = error
        self.stop()

    def peek(self, count: int) -> bytes:
        """It waits for `count` bytes, and gives fewer only at the end."""
        with self._changed:
            self._room = max(self._room, count)
            self._changed.notify_all()
            self._changed.wait_for(lambda: len(self._held) >= count or self._ended)
            if self._error is not None and len(self._held) < count:
                raise self._error
            return bytes(self._held[:count])

    def read(self, count: int) -> bytes:
        data = self.peek(count)
        with self._changed:
            del self._held[: len(data)]
            self._changed.notify_all()
        return data

    def stop(self) -> None:
        """End after what has come so far."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()


def has_samples(pipe: Pipe, options: Options) -> bool:
    """Whether a `Stream` can read it. Other formats must be saved first."""
    is_raw = parse_sample_format(options.sample_format or "") is not None
    return is_raw or is_wav(pipe.peek(12))


class Stream:
    """Like a `Series` of unknown length."""

    length = None

    def __init__(self, pipe: Pipe, options: Options) -> None:
        self._pipe, raw = pipe, parse_sample_format(options.sample_format or "")
        self.header, self._left, self.rate = b"", np.inf, options.sample_rate
        self._decode: Callable[[np.ndarray], Block]
        if is_wav(pipe.peek(12)):
            stored = self._open_wav(options)
        elif raw is None or options.sensors is None:
            raise Refusal(
                "frames are read from a WAV stream or from raw samples; for those give "
                "--sample-format, such as ri16 or cf32, and --sensors"
            )
        else:
            stored, self._width = options.sensors, options.sensors * raw.itemsize
            self._decode = lambda data: raw.decode(data.view(raw.component), stored)
            self.notes = [f"Read as raw interleaved {plain(options.sample_format)}."]
        self.is_complex = raw is not None and raw.is_complex
        self.chosen = checked_channels(options.channels, stored)
        self.channels = len(self.chosen)

    def _open_wav(self, options: Options) -> int:
        """Gives the number of channels."""

        def read(count: int) -> bytes:
            self.header += (data := self._pipe.read(count))
            if len(self.header) > _MAX_HEADER_BYTES:
                raise Refusal(f"no samples follow the WAV header: {DAMAGED}")
            return data

        if options.sample_format is not None:
            raise Refusal("the stream has a header; leave out --sample-format")
        wav, size, _ = header = read_header(read)
        if wav is None:
            raise Refusal("the samples are coded; send them as PCM or float WAV")
        check_channels(wav.channels, options.sensors)
        if options.sample_rate not in (None, wav.rate):
            raise Refusal(f"the stream says {wav.rate} Hz; leave out --sample-rate")
        self._left, self._decode = np.inf if header.is_open_ended else size, wav.decode
        self.rate, self._width = wav.rate, wav.width * wav.channels
        self.notes = [f"Read as WAV at {wav.rate} Hz."]
        return wav.channels

    def pieces(self, count: int) -> Iterator[bytes]:
        """The bytes of `count` instants at a time; the last piece may have fewer."""
        while data := self._pipe.read(int(min(count * self._width, self._left))):
            self._left -= len(data)
            if spare := len(data) % self._width:
                warn(
                    f"The stream ended amid a sample, so its last {spare} bytes were left out. If "
                    "it was not cut off, check the sample format and the number of channels."
                )
            if len(data) > spare:
                yield data[: len(data) - spare]

    def blocks(self, count: int) -> Iterator[Block]:
        for data in self.pieces(count):
            yield self._decode(np.frombuffer(data, np.uint8))[:, self.chosen]


def save(pipe: Pipe, options: Options, path: Path) -> None:
    """Copy it all to a file, but for a last sample that is cut. Ctrl-C ends the recording."""
    stream = Stream(pipe, options) if has_samples(pipe, options) else None
    with path.open("wb") as file:
        if stream and (header := stream.header):  # with no sizes, as it may end early
            file.write(header[:4] + bytes(4) + header[8:-4] + bytes(4))

        def copy() -> None:
            whole = iter(lambda: pipe.read(PIECE_BYTES), b"")
            file.writelines(stream.pieces(1024) if stream else whole)

        try:
            copy()
        except KeyboardInterrupt:
            pipe.stop()
            copy()
