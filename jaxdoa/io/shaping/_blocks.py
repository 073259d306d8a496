"""A long recording, read a block of snapshots at a time so that it need not fit in memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxdoa.io._contents import Contents
from jaxdoa.io._options import Options
from jaxdoa.io._samples import as_inexact
from jaxdoa.io.shaping._axes import plan_layout
from jaxdoa.io.shaping._series import checked_channels

LONG_SAMPLES = 2**23  # 64 MB in single precision
BLOCK_SAMPLES = 2**21  # as many as `diagnose` looks at
MOST_SENSORS = 4096  # a larger covariance would not be small either


class Blocks(NamedTuple):
    parts: Iterator[Inexact[np.ndarray, "sensors snapshots"]]
    note: str


def in_blocks(contents: Contents, options: Options) -> Blocks | None:
    """None unless the file is a long matrix of snapshots, in a format that allows it."""
    variable = contents.variables[0]
    reshaping = (
        contents.axes,
        options.axes,
        options.range_cells,
        options.band,
        options.sample_rate,
    )
    is_long = len(variable.shape) == 2 and math.prod(variable.shape) > LONG_SAMPLES
    if not (options.in_blocks and variable.blocks and is_long and reshaping == (None,) * 5):
        return None
    layout = plan_layout(variable.shape, options.sensors, contents.sensor_axis)
    if layout.sensors > min(MOST_SENSORS, layout.shape[layout.order[1]]):
        return None
    chosen = checked_channels(options.channels, layout.sensors)
    stored = variable.blocks(layout.order[1], max(BLOCK_SAMPLES // layout.sensors, layout.sensors))
    parts = (as_inexact(block.transpose(layout.order)[chosen]) for block in stored)
    return Blocks(parts, "Channels are sensors." if contents.has_channels else layout.note)
