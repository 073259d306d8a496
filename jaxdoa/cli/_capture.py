"""What `jaxdoa points` reports on: a radar's capture, a frame at a time."""

import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdoa.cli import _results
from jaxdoa.cli._array import array_of, array_words
from jaxdoa.cli._groups import ArrayOptions
from jaxdoa.cli._reading import with_gains
from jaxdoa.cli._results import Result
from jaxdoa.cli._subject import Subject
from jaxdoa.io._contents import Setup
from jaxdoa.io._load import Recording
from jaxdoa.io._ti_config import RadarConfig
from jaxdoa.io.formats._dca1000 import frames_of
from jaxdoa.radar._chirps import LIGHT, Chirps
from jaxdoa.radar._points import Points, point_cloud


def _board(config: RadarConfig, flags: ArrayOptions) -> tuple[Setup, str | None]:
    """The layout of TI's own boards, unless the flags give one."""
    if (flags.positions, flags.shape, flags.spacing, flags.pitch, flags.table) != (None,) * 5:
        return Setup(+1), None
    places, note = config.places, "The antennas are taken to lie as on TI's BOOST and ISK boards."
    if (np.diff(places, axis=0) == [0.5, 0]).all():
        return Setup(+1), note
    return Setup(+1, positions=np.pad(places, ((0, 0), (1, 0))) * LIGHT / config.carrier), note


class Capture(Subject):
    fields, framed = _results.POINT_FIELDS, True

    def __init__(
        self, path: Path, config: RadarConfig, flags: ArrayOptions, slots: int, false_alarm: float
    ) -> None:
        self._path, self._config, self.slots, self._false_alarm = path, config, slots, false_alarm
        self._chirps = Chirps(*config[:4], len(config.transmitters))
        self._shape = config.loops, len(config.places), config.samples
        self.total, self._frames = frames_of(path, config.layout, self._shape, config.bits)
        setup, note = _board(config, flags)
        notes = (f"Read as {config.layout}.", *filter(None, [note]))
        like = Recording(
            np.zeros((self._shape[1], 0)), None, notes, config.carrier, False, setup=setup
        )
        like, gains = with_gains(lambda _: like, flags)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if note else "always")  # a board is as it is
            self._array, self._notes = array_of(like, gains, flags)[0], like.notes
        self.hidden = ("x", "y", "z") + ("elevation",) * (1 not in self._array._measured)

    def results(self) -> Iterator[Result]:
        options: dict[str, Any] = {"max_points": self.slots, "false_alarm": self._false_alarm}
        for index, cube in enumerate(self._frames):
            found = jax.device_get(point_cloud(cube, self._array, self._chirps, **options))
            places = dict(zip("xyz", np.asarray(found.xyz).T, strict=True))
            (result,) = _results.frame_results(found, self.fields, **places)
            yield {"time_s": index * self._config.frame_period} | result

    def described(self) -> dict[str, Any]:
        read_as = dict(zip(("chirps", "sensors", "samples"), self._shape, strict=True))
        read_as |= dataclasses.asdict(self._chirps) | {"phase_sign": self._array.phase_sign}
        said = {"file": str(self._path), "distance_unit": "m", "notes": list(self._notes)}
        return {"input": said | read_as}

    def heading(self, first: Result, count: int) -> str:
        return (
            "{} frames of {} chirps, {} sensors and {} samples, ".format(count, *self._shape)
            + f"{array_words(self._array)}; up to {self._chirps.farthest:.3g} m and "
            f"+-{self._chirps.fastest:.3g} m/s"
        )

    def picture(self, found: Points, times: np.ndarray, title: str) -> Any:
        from jaxdoa import plot

        return plot.points(found, title=title)
