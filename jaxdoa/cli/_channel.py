"""What `jaxdoa paths` reports on."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdoa.cli import _results
from jaxdoa.cli._array import array_of, array_words
from jaxdoa.cli._groups import ArrayOptions
from jaxdoa.cli._results import Result
from jaxdoa.cli._subject import Subject
from jaxdoa.io._channel import read_axis
from jaxdoa.io._load import Recording
from jaxdoa.numerics._checks import real_number
from jaxdoa.paths._estimate import estimate_paths


def samples_along(role: str, path: Path | None, step: float | None, count: int) -> Any:
    if path is not None:
        return read_axis(path, role)
    return None if step is None else real_number(f"--{role}-step", step, low=0) * np.arange(count)


class ChannelPaths(Subject):
    fields = _results.PATH_FIELDS

    def __init__(
        self,
        files: Sequence[Path],
        recording: Recording,
        gains: np.ndarray | None,
        flags: ArrayOptions,
        along: tuple[Any, Any],
        search: dict[str, Any],
    ) -> None:
        self._files, self._recording, self._along = files, recording, along
        self._array, self._notes = array_of(
            recording._replace(data=recording.data[..., 0]), gains, flags
        )
        found = estimate_paths(recording.data, self._array, *along, **search)
        self._found, self.framed = jax.device_get(found), recording.data.ndim == 4
        self.slots = self._found.powers.shape[-1]
        self.hidden = ("doppler",) * (along[1] is None) + (
            "elevation",
        ) * self._array._azimuth_alone

    def results(self) -> Iterator[Result]:
        gains = self._found.gains.reshape(-1, *self._found.gains.shape[self.framed :])
        for result, each in zip(
            _results.frame_results(self._found, self.fields), gains, strict=True
        ):
            for source, gain in zip(result["sources"], each, strict=False):
                source |= {"gain_re": gain.real.tolist(), "gain_im": gain.imag.tolist()}
            yield result

    def described(self) -> dict[str, Any]:
        lengths = zip(
            ("sensors", "frequencies", "times"), self._recording.data.shape[-3:], strict=True
        )
        read_as = {"file": str(self._files[0]), "key": self._recording.key, **dict(lengths)}
        notes = [*self._recording.notes, *self._notes]
        return {"input": read_as | {"phase_sign": self._array.phase_sign, "notes": notes}}

    def heading(self, first: Result, count: int) -> str:
        sensors, frequencies, times = self._recording.data.shape[-3:]
        last = "snapshot" if self._along[1] is None else "time"
        sizes = (
            f"M = {sensors} sensors, {frequencies} frequencies, {times} {last}{'s' * (times > 1)}"
        )
        return f"{count} frames, " * self.framed + f"{sizes}, {array_words(self._array)}"

    def picture(self, found: Any, times: np.ndarray, title: str) -> Any:
        from jaxdoa import plot

        data, paths = self._recording.data, self._found
        if self.framed:
            (data, paths), title = jax.tree.map(lambda x: x[0], (data, paths)), f"{title}, frame 0"
        return plot.paths(data, paths, self._array, self._along[0], title=title)
