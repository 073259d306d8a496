"""What `estimate` reports on: a recording of any kind, whole or in frames."""

import json
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxdoa.cli._results import Fields, Result
from jaxdoa.cli._terminal import one_line

Block = np.ndarray  # (time, channels)
MOST_WARNINGS = 20  # of frames, whose wording may differ each time


class Subject:
    """`results` is run through once. The other methods may follow."""

    fields: Fields
    hidden: Fields = ()  # how the names of those that a table leaves out begin
    slots: int  # the most sources that a result may have
    framed: bool
    total: int | None = None  # of frames that take a while, if it is known
    sound_rate: float | None = None

    def results(self) -> Iterator[Result]:
        raise NotImplementedError

    def described(self) -> dict[str, Any]:
        """The fields of the JSON object that are not results, `input` among them."""
        raise NotImplementedError

    def heading(self, first: Result, count: int) -> str:
        raise NotImplementedError

    def picture(self, found: Any, times: np.ndarray, title: str) -> Any:
        """Of the results in `found`, which has a leading axis of frames."""
        raise NotImplementedError

    def write_signals(self, path: Path, wanted: Iterable[Any], channels: int) -> None:
        """`wanted` has the places of each result's channels."""
        raise NotImplementedError

    def title(self) -> str:
        read_as = self.described()["input"]
        return one_line(": ".join(filter(None, (Path(read_as["file"]).name, read_as.get("key")))))


class Spool:
    """Results in a scratch file, so that no recording outgrows the memory."""

    def __init__(self, results: Iterable[Result] = ()) -> None:
        self._file, self.count = tempfile.TemporaryFile("w+", encoding="utf-8"), 0  # noqa: SIM115
        for result in results:
            self.add(result)

    def add(self, result: Result) -> None:
        self._file.write(json.dumps(result) + "\n")
        self.count += 1

    def keeping(self, results: Iterable[Result]) -> Iterator[Result]:
        for result in results:
            self.add(result)
            yield result

    def __iter__(self) -> Iterator[Result]:
        self._file.seek(0)
        return map(json.loads, self._file)

    def __del__(self) -> None:
        self._file.close()


def rejoined(blocks: Iterable[Block], length: int) -> Iterator[Block]:
    """The same samples, `length` at a time; the last block may be shorter."""
    held: list[Block] = []
    for block in blocks:
        held.append(block)
        if sum(map(len, held)) >= length:
            whole = np.concatenate(held) if len(held) > 1 else block
            stop = len(whole) // length * length
            yield from (whole[start : start + length] for start in range(0, stop, length))
            held = [whole[stop:]] if stop < len(whole) else []
    if held:
        yield np.concatenate(held)


class Frames:
    """Cuts samples into frames. A rest of half a frame or more gets one that overlaps the last."""

    def __init__(
        self, blocks: Callable[[int], Iterable[Block]], rate: float, seconds: float
    ) -> None:
        self.blocks, self.rate, self.samples, self.notes = blocks, rate, 0, list[str]()
        self.length = max(round(min(seconds * rate, sys.maxsize)), 1)

    def __iter__(self) -> Iterator[tuple[Result, Block]]:
        """When each frame was, and its samples."""
        frame, self.samples, self.notes = None, 0, []
        for block in rejoined(self.blocks(self.length), self.length):
            self.samples += len(block)
            if frame is None:
                self.length = len(block)
            elif 2 * len(block) < self.length:
                self.notes.append(f"The last {len(block) / self.rate:.3g} s fill no frame.")
                return
            elif len(block) < self.length:
                self.notes.append("The last frame overlaps the one before.")
                block = np.concatenate([frame[len(block) :], block])
            frame = block
            yield when((self.samples - self.length) / self.rate, self.samples / self.rate), frame
        if frame is None:
            raise ValueError("There are no samples; check what sends them.")

    def results(self, estimate: Callable[[Block], Result]) -> Iterator[Result]:
        """A warning is given once, however many frames raise it."""
        seen: set[str] = set()
        for times, block in self:
            with warnings.catch_warnings(record=True) as caught:
                result = estimate(block)
            for message in (str(each.message) for each in caught):
                if message not in seen and len(seen) < MOST_WARNINGS:
                    seen.add(message)
                    warnings.warn(message, stacklevel=1)
            yield times | result


def when(start: float, end: float) -> Result:
    return {"start_s": start, "time_s": (start + end) / 2, "end_s": end}
