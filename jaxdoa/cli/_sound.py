"""`jaxdoa estimate` on wideband time series: the whole recording, or a frame at a time."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxdoa.cli import _report
from jaxdoa.cli._groups import ArrayOptions
from jaxdoa.cli._reading import rows_and_columns
from jaxdoa.cli._shared import number_list
from jaxdoa.io._refusal import MAX_SAMPLES
from jaxdoa.io.sensors._positions import read_positions
from jaxdoa.io.shaping._series import Series
from jaxdoa.numerics._checks import one_of, real_number
from jaxdoa.wideband._channels import UnusableChannels
from jaxdoa.wideband._estimate import estimate_wideband
from jaxdoa.wideband._trial import WidebandDirections

AIR = 343.0  # m/s, at 20 degrees Celsius


class Frame(NamedTuple):
    result: dict[str, Any]
    found: WidebandDirections | None  # None if its channels show no direction


def _placed(flags: ArrayOptions, channels: int, notes: list[str]) -> Float[np.ndarray, "sensors 3"]:
    """In metres, and turned as the narrow-band arrays are, so that both give the same angles."""
    sign = flags.phase_sign
    if flags.positions is not None:
        if (flags.shape, flags.pitch) != (None, None):
            raise ValueError("--positions places the sensors; leave out --shape and --pitch.")
        positions = read_positions(flags.positions, notes=notes, in_metres=True)
    elif flags.pitch is None:
        raise ValueError(
            "Wideband signals need the array in metres; give --pitch or --positions. For "
            "narrow-band snapshots, give --frequency."
        )
    else:
        shape = (1, channels) if flags.shape is None else rows_and_columns(flags.shape)
        rows, columns = np.indices(shape).reshape(2, -1)
        positions = real_number("--pitch", flags.pitch, 0) * np.stack([0 * rows, columns, rows], 1)
        if flags.shape is None:
            sign = -1 if sign is None else sign
            end = "first" if sign < 0 else "last"
            notes.append(f"Positive azimuths lie towards the {end} channel (--phase-sign).")
    if sign is not None:
        one_of("--phase-sign", sign, (1, -1))
    if len(positions) != channels:
        raise ValueError(
            f"The recording has {channels} channels, but there are {len(positions)} positions; "
            "pick the sensors' channels with --channels, as 1,2,3,4, or give a position for each."
        )
    return (sign or 1) * positions


class Listener:
    """A series with its array and the estimator's options."""

    def __init__(
        self, series: Series, notes: Sequence[str], flags: ArrayOptions, **options: Any
    ) -> None:
        self.series, self.notes = series, list(notes)
        positions = _placed(flags, series.channels, self.notes)
        self.dead = [] if flags.dead is None else number_list("--dead", flags.dead, int)
        if not set(self.dead) <= set(range(series.channels)):
            raise ValueError(
                f"--dead is {flags.dead}; list sensors from 0 to {series.channels - 1}."
            )
        self._live = np.setdiff1d(np.arange(series.channels), self.dead)
        self._positions = positions[self._live]
        self.wave_speed = AIR if flags.wave_speed is None else flags.wave_speed
        if flags.wave_speed is None:
            self.notes.append(
                f"The wave speed is that of sound in air, {AIR:g} m/s (--wave-speed)."
            )
        self._options = {"sample_rate": series.rate, "wave_speed": self.wave_speed, **options}

    def hear(self, first: int, count: int) -> Frame:
        if count * self.series.channels > MAX_SAMPLES:
            raise ValueError("The recording is too long to take at once; give a shorter --frame.")
        signals = np.ascontiguousarray(self.series.read(first, count).T[self._live])
        found = jax.device_get(estimate_wideband(signals, self._positions, **self._options))
        (result,) = _report.frame_results(found)
        more = {"band_hz": found.band.tolist(), "free_field": bool(found.free_field)}
        return Frame(result | more, found)

    def starts(self, seconds: float) -> tuple[range, int, int]:
        """Where frames begin, their length, and the latest start that still fits."""
        total = self.series.length
        length = min(max(round(real_number("--frame", seconds, 0) * self.series.rate), 1), total)
        rest = total % length
        if 0 < 2 * rest < length:
            self.notes.append(f"The last {rest / self.series.rate:.3g} s fill no frame.")
        elif rest:
            self.notes.append("The last frame overlaps the one before.")
        return range(0, total - (length - 1) // 2, length), length, total - length

    def frames(self, starts: range, length: int, latest: int) -> Iterator[Frame]:
        """A frame whose channels are unusable gets a status, unless no frame does better."""
        cautions: dict[str, None] = {}
        refusal, heard = None, False
        for start in starts:
            first = min(start, latest)
            with warnings.catch_warnings(record=True) as caught:
                try:
                    result, found = self.hear(first, length)
                    heard |= not result["noise_variance"] == result["num_sources"] == 0
                except UnusableChannels as error:
                    refusal, found, result = error, None, _no_direction(str(error))
            cautions |= dict.fromkeys(str(each.message) for each in caught)
            times = np.array([first, first + length / 2, first + length]) / self.series.rate
            when = dict(zip(("start_s", "time_s", "end_s"), times.tolist(), strict=True))
            yield Frame(when | result, found)
        if refusal is not None and not heard:
            raise refusal
        for message in cautions:
            warnings.warn(message, stacklevel=1)

    def described(self, files: Sequence[Path]) -> dict[str, Any]:
        return {
            "file": str(files[0]),
            "files": list(map(str, files)),
            "sensors": self.series.channels,
            "channels": self.series.chosen,
            "dead": self.dead,
            "samples": self.series.length,
            "sample_rate": self.series.rate,
            "wave_speed": self.wave_speed,
            "distance_unit": "m" if self._options["near_field"] else None,
            "notes": self.notes,
        }


def _no_direction(message: str) -> dict[str, Any]:
    return {
        "sources": [],
        "num_sources": 0,
        "noise_variance": math.nan,
        "iterations": 0,
        "status": "unusable_channels",
        "message": message,
        "band_hz": None,
        "free_field": False,
    }
