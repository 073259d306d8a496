"""`jaxdoa estimate` on narrow-band snapshots: a recording, a file of frames, or I/Q in frames."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdoa.arrays._line import ULA
from jaxdoa.cli import _recording, _results
from jaxdoa.cli._array import array_of, array_words
from jaxdoa.cli._groups import ArrayOptions
from jaxdoa.cli._results import Result
from jaxdoa.cli._subject import Block, Frames, Subject, when
from jaxdoa.front import _inputs
from jaxdoa.front._estimate import task_for
from jaxdoa.io._load import Recording
from jaxdoa.io._signals import write_signals
from jaxdoa.separation._snapshots import separate


class Snapshots(Subject):
    """A recording that is estimated in one call. `reopen` reads a long one again."""

    def __init__(
        self,
        recording: Recording,
        gains: np.ndarray | None,
        files: Sequence[Path],
        flags: ArrayOptions,
        options: dict[str, Any],
        covariance: int | None = None,
        seconds: float | None = None,
        reopen: Callable[[], Recording] | None = None,
    ) -> None:
        self._files, self._flags, self._options = files, flags, options
        self._covariance, self._seconds, self._reopen = covariance, seconds, reopen
        array, notes = array_of(recording, gains, flags)
        self._array, self._recording = array, recording._replace(notes=(*recording.notes, *notes))
        self.framed = recording.data.ndim == 3
        on_a_line = isinstance(array, ULA) and not options["near_field"]
        self.fields = _results.LINE_FIELDS if on_a_line else _results.SPACE_FIELDS
        self.hidden = ("elevation",) * (array._azimuth_alone and not array._alike)
        counts = options["num_sources"], options["max_sources"], options["near_field"]
        self.slots = task_for(array, options["method"], sys.maxsize, *counts).slots

    def _estimated(self, recording: Recording) -> list[Result]:
        array, flags = self._array, self._flags
        self._given = _recording.gathered(
            recording, array, self._covariance, self._options["method"]
        )
        self._found = _recording.estimate_recording(self._given, array, **self._options)
        results = _results.frame_results(self._found)
        by_frame = _recording.findings_by_frame(
            recording.data, self._found, array, self._covariance
        )
        for result, findings in zip(results, by_frame, strict=True):
            result["findings"] = findings
        stated = self._covariance, flags.gains, flags.shape, flags.positions
        if array._alike and all(each is None for each in stated):
            _recording.advise_on_axes(recording, results)
        return results

    def results(self) -> Iterator[Result]:
        step = self._seconds
        for index, result in enumerate(self._estimated(self._recording)):
            yield result if step is None else when(index * step, (index + 1) * step) | result

    def _notes(self) -> list[str]:
        return list(self._recording.notes)

    def described(self) -> dict[str, Any]:
        array, positions = self._array, self._flags.positions
        unit = "m" if array.wavelength else "wavelengths"
        read_as = {
            "file": str(self._files[0]),
            "files": list(map(str, self._files)),
            "key": self._recording.key,
            "sensors": array.num_sensors,
            "snapshots": self._given.averaged or self._given.data.shape[-1],
            "covariance": self._covariance is not None,
            "spacing": getattr(array, "spacing", None),
            "shape": getattr(array, "shape", None),
            "positions": positions and str(positions),
            "distance_unit": unit if self._options["near_field"] else None,
            "phase_sign": array.phase_sign,
            "dead": [] if array.gains is None else (array.gains == 0).nonzero()[0].tolist(),
            "notes": self._notes(),
        }
        return {name: self._options[name] for name in ("method", "noise")} | {"input": read_as}

    def heading(self, first: Result, count: int) -> str:
        read_as = self.described()["input"]
        snapshots, unit = read_as["snapshots"], read_as["distance_unit"]
        parts = [
            f"{count} frames" * self.framed,
            f"M = {read_as['sensors']} sensors",
            read_as["shape"] and "{} x {}".format(*read_as["shape"]),
            f"{len(read_as['dead'])} dead" * bool(read_as["dead"]),
            "covariance of " * read_as["covariance"]
            + f"T = {snapshots} snapshot{'s' * (snapshots > 1)}",
            array_words(self._array),
            unit and f"distances in {unit}",
        ]
        return ", ".join(filter(None, parts))

    def picture(self, found: Any, times: np.ndarray, title: str) -> Any:
        from jaxdoa import plot

        if self.framed:
            return plot.frames(self._found, title=title)
        columns = _recording.as_columns(self._given, self._array)
        in_space = plot.focus if self._options["near_field"] else plot.sky
        on_a_line = self._array._azimuth_alone and not self._options["near_field"]
        draw: Any = plot.spectrum if on_a_line else in_space
        return draw(columns, self._found, self._array, title=title)

    def _pieces(self) -> Iterable[np.ndarray]:
        recording = self._recording
        if recording.rest is None or self._reopen is None:
            return recording.data if self.framed else [recording.data]
        return blocks_of(self._reopen())

    def write_signals(self, path: Path, wanted: Iterable[Any], channels: int) -> None:
        def separated(data: np.ndarray, places: Any) -> np.ndarray:
            with jax.enable_x64(_inputs.is_double(data)):
                outputs = np.asarray(separate(data, places, self._array))
            return outputs[None] if self.framed else outputs

        each = wanted if self.framed else itertools.cycle(wanted)
        blocks = (
            separated(data, places) for places, data in zip(each, self._pieces(), strict=False)
        )
        write_signals(path, blocks, axis=0 if self.framed else -1)


def blocks_of(recording: Recording) -> Iterator[np.ndarray]:
    return itertools.chain([recording.data], recording.rest or ())


class SampledSnapshots(Snapshots):
    """Samples in time, each frame of which `narrowed` turns into (sensors, snapshots)."""

    def __init__(
        self, frames: Frames, narrowed: Callable[[Block], np.ndarray], *arguments: Any
    ) -> None:
        super().__init__(*arguments)
        self._frames, self._narrowed, self.framed = frames, narrowed, True

    def results(self) -> Iterator[Result]:
        def estimated(block: Block) -> Result:
            frame = self._recording._replace(data=self._narrowed(block), rest=None)
            return self._estimated(frame._replace(axes_assumed=False))[0]

        return self._frames.results(estimated)

    def _notes(self) -> list[str]:
        return [*self._recording.notes, *self._frames.notes]

    def picture(self, found: Any, times: np.ndarray, title: str) -> Any:
        from jaxdoa import plot

        return plot.bearing_time(found, times, title=title)

    def _pieces(self) -> Iterable[np.ndarray]:
        return (self._narrowed(block) for _, block in self._frames)
