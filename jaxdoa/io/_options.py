"""What the caller may say about a recording."""

import math
import numbers
from collections.abc import Sequence
from typing import Literal, NamedTuple, cast

import numpy as np

from jaxdoa.front._limits import MAX_SAMPLES, MAX_SENSORS
from jaxdoa.io._refusal import MIN_SENSORS, Refusal, plain


class Options(NamedTuple):
    """As the arguments of `load`."""

    key: str | None = None
    sensors: int | None = None
    frequency: float | None = None
    iq_pairs: bool | None = None
    sample_format: str | None = None
    segment_length: int | None = None
    axes: str | Sequence[str] | None = None
    range_cells: slice | None = None
    chirp_samples: int | None = None
    channels: Sequence[int] | None = None
    sample_rate: float | None = None
    band: Sequence[float] | None = None
    # What the file is to hold: the whole array, a channel of it, or values such as gains.
    holds: Literal["recording", "channel", "values"] = "recording"
    in_blocks: bool = False  # whether the caller can take a long recording that way
    keeps_time: bool = False  # whether it counts the samples as time, so that none may be left out

    @property
    def axis_names(self) -> tuple[str, ...] | None:
        if isinstance(self.axes, str):
            return tuple(self.axes.replace(",", " ").split())
        return None if self.axes is None else tuple(map(str, self.axes))

    def check(self) -> None:
        def is_whole(value: object, least: int, most: int) -> bool:
            return isinstance(value, numbers.Integral) and least <= int(value) <= most

        def is_list(value: object, kind: type) -> bool:
            listed = isinstance(value, Sequence | np.ndarray)
            return listed and all(isinstance(each, kind) for each in cast(Sequence, value))

        rate, band = self.sample_rate, self.band
        samples = "a positive whole number of samples"
        checks = {
            "key": (isinstance(self.key, str), "a name"),
            "sample_format": (isinstance(self.sample_format, str), "a name"),
            "frequency": (isinstance(self.frequency, numbers.Real), "a number"),
            "iq_pairs": (isinstance(self.iq_pairs, bool), "True or False"),
            "sensors": (
                is_whole(self.sensors, MIN_SENSORS, MAX_SENSORS),
                f"a whole number from {MIN_SENSORS} to {MAX_SENSORS:,}",
            ),
            "segment_length": (is_whole(self.segment_length, 1, MAX_SAMPLES), samples),
            "chirp_samples": (is_whole(self.chirp_samples, 1, MAX_SAMPLES), samples),
            "channels": (is_list(self.channels, numbers.Integral), "a list of channels from 0"),
            "sample_rate": (
                isinstance(rate, numbers.Real) and 0 < float(rate) < math.inf,
                "above 0 Hz",
            ),
            "band": (
                is_list(band, numbers.Real) and len(cast(Sequence, band)) == 2,
                "(low, high) in Hz",
            ),
            "axes": (isinstance(self.axes, Sequence), "names, such as chirp,sensor,sample"),
            "range_cells": (
                isinstance(self.range_cells, slice) and self.range_cells.step is None,
                "a slice without a step, such as slice(None) or slice(10, 40)",
            ),
        }
        for name, (valid, expected) in checks.items():
            if (value := getattr(self, name)) is not None and not valid:
                flag = name.replace("_", "-")
                raise Refusal(f"{name} (--{flag}) is {plain(repr(value))}; it must be {expected}")
