"""Read a table of sensor positions."""

import os
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxdoa.io._contents import Variable, list_variables
from jaxdoa.io._names import METRES, words
from jaxdoa.io._options import Options
from jaxdoa.io._refusal import (
    MIN_SENSORS,
    Refusal,
    check_sample_count,
    describe_shape,
    naming_files,
    plain,
)
from jaxdoa.io.formats._detect import CHANNEL_FORMATS, detect_format, open_contents
from jaxdoa.io.sensors._table import (
    bare_table,
    check_finite,
    in_sensor_order,
    read_sensor_text,
    table_of_vectors,
)
from jaxdoa.io.text import _labels
from jaxdoa.io.text._table import Table

_AXES = ({"x", "east", "easting"}, {"y", "north", "northing"}, {"z", "up", "height"})
_POSITION_WORDS = {"position", "positions", "pos", "xyz", "coordinates", "coords", "geometry"}
_ANGULAR_WORDS = {"r", "radius", "azimuth", "az", "theta", "phi", "angle", "lat", "latitude"}
_REMEDY = "save a row for each sensor, with the header x,y,z"


def read_positions(
    path: str | os.PathLike[str], sensors: int | None = None, notes: list[str] | None = None
) -> Float[np.ndarray, "sensors 3"]:
    """Positions in the file's unit, or in metres if it names one. Says how in `notes`, if given."""
    path = Path(path)
    with naming_files(path):
        file_format = detect_format(path)
        if file_format in CHANNEL_FORMATS:
            raise Refusal(f"this is a recording, not positions; {_REMEDY}")
        if file_format == "text":
            _, table, texts = read_sensor_text(path, sensors)
            table = table._replace(row_names=_labels.row_names(texts))
        else:
            table = _stored_table(path, file_format)
        if _is_transposed(table, sensors):
            table = table.transposed().noting("Columns are sensors.")
        is_named = any(_axis(name) is not None for name in table.names)
        table = in_sensor_order(table, by_values=not is_named and len(table.names) > 3)
        positions, used = _coordinates(table, is_named)
        if len(positions) < MIN_SENSORS or sensors not in (None, len(positions)):
            raise Refusal(
                f"there are {len(positions)} positions, not {sensors or 'two or more'}; {_REMEDY}"
            )
    if notes is not None:
        notes += [f"Positions from {plain(path.name)}: {used}.", *table.notes]
    return positions


def _axis(name: str) -> int | None:
    return next((axis for axis, said in enumerate(_AXES) if words(name) & said), None)


def _stored_table(path: Path, file_format: str) -> Table:
    variables = open_contents([path], file_format, Options(holds="values")).variables
    real = [variable for variable in variables if variable.kind in "iuf" and not variable.is_link]
    matrices = [v for v in real if len(v.shape) == 2 and min(v.shape) in (2, 3)]
    matrices = [v for v in matrices if words(v.name or "") & _POSITION_WORDS] or matrices
    if len(matrices) == 1:
        check_sample_count(matrices[0].shape)
        return bare_table(matrices[0].read())
    vectors = [v for v in real if _axis(v.name or "") is not None and _is_vector(v)]
    if matrices or len({max(vector.shape) for vector in vectors}) != 1:
        only = describe_shape(variables[0].shape) if len(variables) == 1 else None
        raise Refusal(
            f"expected one array of sensors x 3 but found {only or list_variables(variables)}; "
            "save that in real numbers, or the vectors x, y and z"
        )
    return table_of_vectors(vectors)


def _is_vector(variable: Variable) -> bool:
    return sum(length > 1 for length in variable.shape) == 1


def _is_transposed(table: Table, sensors: int | None) -> bool:
    """As MATLAB and pyroomacoustics keep them: 3 x sensors."""
    rows, columns = table.values.shape
    if any(_axis(name) is not None for name in table.names):
        return False
    if table.row_names and all(_axis(name) is not None for name in table.row_names):
        return True
    has_index = columns == 4 and _counts_rows(table.values[:, 0]) and sensors != 4
    return rows in (2, 3) and (columns > 3 or columns == sensors != rows) and not has_index


def _counts_rows(column: Float[np.ndarray, " rows"]) -> bool:
    return any((np.sort(column) == np.arange(len(column)) + first).all() for first in (0, 1))


def _coordinates(table: Table, is_named: bool) -> tuple[Float[np.ndarray, "sensors 3"], str]:
    names, values = table.names, table.values
    if is_named:
        axes = [_axis(name) for name in names]
    elif angular := [name for name in names if words(name) & _ANGULAR_WORDS]:
        raise Refusal(f"'{plain(angular[0])}' is no Cartesian coordinate; {_REMEDY}")
    elif len(names) == 4 and _counts_rows(values[:, 0]):
        return _coordinates(in_sensor_order(table._replace(names=["sensor", *"xyz"]), False), True)
    elif len(names) not in (2, 3):
        raise Refusal(f"there are {len(names)} columns of coordinates, not 2 or 3; {_REMEDY}")
    elif (
        len(names) == 3 < len(values)
        and _counts_rows(values[:, 0])
        and np.ptp(values[:, 1:], 0).any()
    ):
        raise Refusal(
            "the first column could be sensor numbers or x; add the header sensor,x,y or x,y,z"
        )
    else:
        axes = list(range(len(names)))
    used = {axis: at for at, axis in enumerate(axes) if axis is not None}
    if len(used) < len(axes) - axes.count(None):
        raise Refusal(f"two of the columns {plain(', '.join(names))} name one axis; keep one")
    check_finite(table, ~np.isfinite(values) & np.isin(range(len(names)), list(used.values())))
    if values.imag.any():
        raise Refusal(f"the numbers are complex; {_REMEDY}")
    positions, phrases = np.zeros((len(values), 3)), []
    for axis, at in sorted(used.items()):
        unit = next((word for word in sorted(words(names[at])) if word in METRES), None)
        positions[:, axis] = values[:, at].real * METRES.get(unit or "m", 1)
        phrases.append("xyz"[axis] + (f" in {unit}" if unit else ""))
    return positions, ", ".join(phrases)
