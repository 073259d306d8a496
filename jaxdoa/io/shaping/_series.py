"""Time series, whether in a sound file or in memory, and the choice of their channels."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Inexact

from jaxdoa.io._refusal import MIN_SENSORS, Refusal, plain
from jaxdoa.io.formats._sound import Sound

Block = Inexact[np.ndarray, "time channels"]


def checked_channels(channels: Sequence[int] | None, available: int) -> list[int]:
    chosen = list(range(available) if channels is None else channels)
    if channels is not None and (
        len(set(chosen)) < max(len(chosen), MIN_SENSORS) or not set(chosen) <= set(range(available))
    ):
        raise Refusal(
            f"channels (--channels) is {plain(chosen)}, and there are {available}; list two or "
            f"more different ones from 0 to {available - 1}"
        )
    return chosen


class Series:
    """Chosen channels of a sound file, which is read as needed, or of an array (time, channels)."""

    def __init__(self, source: Sound | Block, rate: float, channels: Sequence[int] | None) -> None:
        self._source: Any = source
        if isinstance(source, Sound):
            self.length, available = source.length, source.channels
            self.fits_single = source.fits_single
        else:
            self.length, available = source.shape
            self.fits_single = np.finfo(source.dtype).bits <= 32
        self.rate, self.chosen = rate, checked_channels(channels, available)
        self.channels = len(self.chosen)

    def read(self, first: int, count: int) -> Block:
        if isinstance(self._source, Sound):
            return self._source.read(first, count)[:, self.chosen]
        return self._source[first : first + count, self.chosen]

    def blocks(self, count: int) -> Iterator[Block]:
        """All the samples, `count` at a time; the last block may be shorter."""
        return (self.read(first, count) for first in range(0, self.length, count))
