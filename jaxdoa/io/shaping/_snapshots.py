"""A file's array as snapshots, with its axes in their order."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxdoa.io._contents import Contents
from jaxdoa.io._options import Options
from jaxdoa.io._refusal import Refusal, check_sample_count
from jaxdoa.io._samples import as_inexact
from jaxdoa.io.shaping._axes import plan_layout
from jaxdoa.io.shaping._cube import read_cube

# Why the value of a sensor and a snapshot is not finite, in the file's own terms.
Explain = Callable[[int, int], str] | None


class Snapshots(NamedTuple):
    data: Inexact[np.ndarray, "*frames sensors snapshots"]
    notes: list[str]
    explain: Explain = None
    frequency: float | None = None  # at which a time series was analysed
    cautions: tuple[str, ...] = ()  # where the snapshots do that series no justice


def arrange(contents: Contents, options: Options) -> Snapshots:
    variable, explain, sensors = contents.variables[0], contents.explain, options.sensors
    check_sample_count(shape := variable.shape)
    if options.sample_rate and len(shape) == 2 and min(shape) > 1 and not contents.has_channels:
        sensors = sensors or min(shape)  # a time series has more samples than channels
    if (axes := contents.axes or options.axis_names) is not None:
        return Snapshots(*read_cube(variable, axes, options.sensors, options.range_cells))
    if options.range_cells is not None:
        raise Refusal("range_cells (--range-cells) needs the axes' names; give axes (--axes)")
    layout = plan_layout(shape, sensors, contents.sensor_axis)
    data = as_inexact(variable.read().reshape(layout.shape).transpose(layout.order))
    notes = ["Channels are sensors." if contents.has_channels else layout.note]
    if explain is not None and (layout.order == (1, 0) or layout.shape != shape):
        return Snapshots(data, notes, lambda sensor, snapshot: explain(snapshot, sensor))
    return Snapshots(data, notes, explain)
