"""Decide from a shape alone which axes are frames, sensors and snapshots."""

from typing import NamedTuple

from jaxdoa.front._limits import MAX_SENSORS
from jaxdoa.io._refusal import MIN_ASSUMED_SENSORS, MIN_SENSORS, Refusal, describe_shape

_FRAME_LAYOUTS = {
    (0, 1, 2): "(frames, sensors, snapshots)",
    (0, 2, 1): "(frames, snapshots, sensors)",
    (2, 0, 1): "(sensors, snapshots, frames)",
}


class Layout(NamedTuple):
    """Reshape to `shape`, then transpose by `order`."""

    shape: tuple[int, ...]
    order: tuple[int, ...]
    note: str

    @property
    def sensors(self) -> int:
        return self.shape[self.order[-2]]


def plan_layout(shape: tuple[int, ...], sensors: int | None, sensor_axis: int | None) -> Layout:
    """`sensor_axis` is what the file says of a matrix, if anything."""
    described = describe_shape(shape)
    if not shape or 0 in shape:
        raise Refusal(f"the array ({described}) holds no recording; save sensors x snapshots")
    if len(shape) > 3:
        shape = tuple(length for length in shape if length != 1) or (1,)
    if len(shape) > 3:
        raise Refusal(
            f"the array is {described}, with too many axes; "
            "name them with axes (--axes), such as frame,chirp,sensor,sample"
        )
    layouts = _possible_layouts(shape, sensor_axis == 1)
    fitting = [layout for layout in layouts if sensors in (None, layout.sensors)]
    if not fitting:
        raise Refusal(
            f"the data are {described}, and no axis has {sensors} entries; "
            "check sensors (--sensors)"
        )
    layout = fitting[0]
    least = MIN_ASSUMED_SENSORS if sensors is None and sensor_axis is None else MIN_SENSORS
    if not least <= layout.sensors <= MAX_SENSORS:
        other = [o.sensors for o in layouts if least <= o.sensors <= MAX_SENSORS]
        remedy = (
            f"if they are transposed, set sensors (--sensors) to {other[0]}"
            if other
            else "save them as sensors x snapshots"
        )
        if MIN_SENSORS <= layout.sensors < least:
            raise Refusal(
                f"the data are {described}, which gives only {layout.sensors} sensors; if that is "
                f"right, say so with sensors (--sensors), or {remedy}"
            )
        raise Refusal(
            f"the data are {described}, which gives {layout.sensors:,} sensors where "
            f"{MIN_SENSORS} to {MAX_SENSORS:,} are supported; {remedy}"
        )
    if sensors is not None and len(fitting) > 1:
        return layout._replace(note=f"{layout.note} Another axis has {sensors} entries too.")
    return layout


def _possible_layouts(shape: tuple[int, ...], columns_are_sensors: bool) -> list[Layout]:
    """In order of preference."""
    if len(shape) == 3:
        return [
            Layout(shape, order, f"The axes were read as {names}.")
            for order, names in _FRAME_LAYOUTS.items()
        ]
    if len(shape) == 1 or 1 in shape:
        return [Layout((max(shape), 1), (0, 1), "The vector is one snapshot.")]
    rows = Layout(shape, (0, 1), "Rows are sensors.")
    columns = Layout(shape, (1, 0), "Columns are sensors, so the data were transposed.")
    return [columns, rows] if columns_are_sensors else [rows, columns]
