"""Read the positions of the sensors."""

import os
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxdoa.io import _names
from jaxdoa.io._contents import Variable, list_variables
from jaxdoa.io._names import LENGTHS, are_siblings, words
from jaxdoa.io._refusal import (
    MIN_SENSORS,
    Refusal,
    check_sample_count,
    describe_shape,
    naming_files,
    plain,
    warn,
)
from jaxdoa.io.formats._detect import CHANNEL_FORMATS, detect_format
from jaxdoa.io.formats._sigmf import open_sigmf
from jaxdoa.io.sensors._array_files import read_array_file
from jaxdoa.io.sensors._coordinates import (
    UNIT_REMEDY,
    Coordinate,
    check_meaning,
    east_north_up,
    find_coordinates,
    find_units,
    names_in_remarks,
)
from jaxdoa.io.sensors._table import (
    SensorTable,
    bare_table,
    check_finite,
    counts_rows,
    in_sensor_order,
    is_vector,
    own_name,
    read_sensor_text,
    stored_variables,
    table_of_vectors,
    warn_of_left_out,
)
from jaxdoa.io.sensors._units import unit_in_name
from jaxdoa.io.text._table import Table

_POLAR = _names.listed("r radius range rho azimuth az theta phi angle bearing")
_SCALING = _names.listed("unit units scale")
# Beside positions, these say nothing of where a sensor is.
_UNRELATED = _names.MAGNITUDE | _names.DECIBELS | _names.DEAD | _names.LIVE | _names.AUXILIARY
_UNRELATED = (_UNRELATED | {"phase", "re", "im"}) - _names.COORDINATE - _POLAR - {"position"}
_REMEDY = "save a row for each sensor, with the header x,y,z"


def load_positions(path: str | os.PathLike[str]) -> Float[np.ndarray, "sensors 3"]:
    """Read sensor positions from text, NumPy, MATLAB, Octave, HDF5, SigMF, XML or ODAS's .cfg.

    Returns:
        x, y and z, or east, north and up. They are in metres if the file names a unit of length
        or holds latitudes and longitudes, and else as they are stored.

    Raises:
        ValueError: The file is damaged or ambiguous. The message gives the remedy.
        OSError: The file is missing or cannot be opened.
    """
    return read_positions(path)


def read_positions(
    path: str | os.PathLike[str],
    sensors: int | None = None,
    notes: list[str] | None = None,
    in_metres: bool | None = None,
) -> Float[np.ndarray, "sensors 3"]:
    """Says how in `notes`, if given. `in_metres` is what the caller will take them for."""
    path = Path(path)
    with naming_files(path):
        file_format = detect_format(path)
        if file_format in CHANNEL_FORMATS:
            table, texts, remarks = _recorded_table(path, file_format)
        elif file_format == "text":
            table, texts, remarks = read_array_file(path) or read_sensor_text(path, sensors)
        else:
            table, texts, remarks = _stored_table(stored_variables(path, file_format))
        if _is_transposed(table, sensors):
            table, texts = table.transposed().noting("Columns are sensors."), []
        table, coordinates = _find_columns(table, remarks)
        _check_left_out(table, texts, coordinates)
        units = find_units(table.names, coordinates, remarks)
        positions = _positions(table, coordinates, units)
        if len(positions) < MIN_SENSORS or sensors not in (None, len(positions)):
            raise Refusal(
                f"there are {len(positions)} positions, not {sensors or 'two or more'}; {_REMEDY}"
            )
        check_meaning(set(filter(None, units.values())), in_metres)
    if notes is not None:
        used = (_describe(table.names[c.column], c, units[c.axis]) for c in coordinates.values())
        notes += [f"Positions from {plain(path.name)}: {', '.join(used)}.", *table.notes]
    return positions


def _describe(name: str, coordinate: Coordinate, unit: str | None) -> str:
    axis = "xyz"[coordinate.axis]
    origin = "" if axis in words(name) or not name else f" from '{plain(name)}'"
    return "-" * (coordinate.sign < 0) + axis + origin + (f" in {unit}" if unit else "")


def _recorded_table(path: Path, file_format: str) -> SensorTable:
    positions = open_sigmf([path], None).setup.positions if file_format == "sigmf" else None
    if positions is None:
        raise Refusal(f"this is a recording, not positions; {_REMEDY}")
    return SensorTable(bare_table(positions)._replace(names=["x_m", "y_m", "z_m"]), [], [])


def _stored_table(variables: list[Variable]) -> SensorTable:
    """One matrix, or else vectors whose names say what a header would."""
    real = [variable for variable in variables if variable.kind in "iuf"]
    matrices = [v for v in real if len(v.shape) == 2 and min(v.shape) in (2, 3)]
    named = [v for v in matrices if words(v.name or "") & _names.POSITION]
    vectors = [v for v in real if is_vector(v)]
    axes = [v for v in vectors if words(own_name(v)) & _names.COORDINATE]
    columns = [] if named else [axes[c.column] for c in _coordinates_among(axes).values()]
    if len(columns) < 2 and len(named or matrices) == 1:
        (matrix,) = used = named or matrices
        check_sample_count(matrix.shape)
        table = bare_table(matrix.read())
        unit = matrix.unit or unit_in_name(own_name(matrix), LENGTHS, UNIT_REMEDY)
        remarks, length = [own_name(matrix), *[f"units: {unit}"] * bool(unit)], max(matrix.shape)
    elif not named and len({max(vector.shape) for vector in columns}) == 1:
        length, remarks = max(columns[0].shape), []
        table = table_of_vectors(used := [v for v in vectors if max(v.shape) == length])
    else:
        only = describe_shape(variables[0].shape) if len(variables) == 1 else None
        raise Refusal(
            f"expected one array of sensors x 3 but found {only or list_variables(variables)}; "
            "save that in real numbers, or the vectors x, y and z of one length"
        )

    def could_matter(variable: Variable) -> bool:
        said = words(own_name(variable))
        if len(columns) == 3 or variable.kind == "c":
            return bool(said & _SCALING)
        could_be_axis = variable.kind == "O" or is_vector(variable) or length in variable.shape
        return bool(said & _SCALING or (said & _names.COORDINATE and could_be_axis))

    left_out = [own_name(v) for v in variables if v not in used and could_matter(v)]
    warn_of_left_out(left_out, "positions", "save the vectors x_m, y_m and z_m, of one length")
    return SensorTable(table, [], remarks)


def _coordinates_among(vectors: list[Variable]) -> dict[int, Coordinate]:
    return find_coordinates([own_name(vector) for vector in vectors])


def _is_transposed(table: Table, sensors: int | None) -> bool:
    """As MATLAB and pyroomacoustics keep them: 3 x sensors."""
    rows, columns = table.values.shape
    if rows > 3:
        return False
    axes = {_names.AXES.get(word) for name in table.row_names for word in words(name)} - {None}
    by_rows = len(axes) == rows and len(find_coordinates(table.row_names)) == rows
    if by_rows and columns > 3:  # whose names may be those of sensors, such as N1 and E1
        return True
    if find_coordinates(table.names) or by_rows or rows == 1:
        return by_rows and not find_coordinates(table.names)
    is_bare = not any(table.names) and not table.row_names
    if rows == columns and is_bare and (table.values != table.values.T).any():
        warn(
            f"The positions are {rows} x {rows}, and each row was taken as a sensor. If the "
            "columns are the sensors, transpose them. A header such as x,y,z settles it."
        )
    # Three sensors after their numbers, or four in columns.
    first = table.values[:, 0]
    if columns == 4 and counts_rows(first) and sensors != 4:
        if sensors == rows or not is_bare:
            return False
        if (np.diff(first) == 1).all():
            raise Refusal(
                f"the table is {rows} x 4, and its first column could be sensor numbers or the "
                "first sensor; add the header sensor,x,y,z, or save a row for each sensor"
            )
    return columns > 3 or columns == sensors != rows


def _find_columns(table: Table, remarks: list[str]) -> tuple[Table, dict[int, Coordinate]]:
    """The table in the order of its sensors, and its coordinates by name or else by place."""
    is_named = bool(find_coordinates(table.names))
    table = in_sensor_order(table, by_values=not is_named and len(table.names) > 3)
    if not is_named and len(table.names) == 4 and counts_rows(table.values[:, 0]):
        numbered = table._replace(names=["sensor", *table.names[1:]])
        table = in_sensor_order(numbered, by_values=False)
    names, values = table.names, table.values
    found = find_coordinates(names)
    if found.keys() & {0, 1}:
        return table, found
    if polar := [name for name in names if words(name) & _POLAR]:
        raise Refusal(f"'{plain(polar[0])}' is no Cartesian coordinate; {_REMEDY}")
    others = [at for at in range(len(names)) if not found or at != found[2].column]
    if found and len(others) != 2:  # a vertical line
        return table, found
    if len(names) not in (2, 3):
        raise Refusal(f"there are {len(names)} columns of coordinates, not 2 or 3; {_REMEDY}")
    if not found and (said := names_in_remarks(remarks, len(names))):
        return table._replace(names=said), find_coordinates(said)
    could_be_index = len(names) == 3 < len(values) and counts_rows(values[:, 0])
    if could_be_index and np.ptp(values[:, 1:], 0).any():
        raise Refusal(
            "the first column could be sensor numbers or x; add the header sensor,x,y or x,y,z"
        )
    unknown = [names[at] for at in others]
    if all(map(words, unknown)) and not are_siblings(*unknown[:2]):
        warn(
            f"The columns {plain(', '.join(unknown))} were taken as "
            f"{', '.join('xyz'[: len(others)])}, in that order. Name them so if that is right."
        )
    return table, {axis: Coordinate(at, axis) for axis, at in enumerate(others)} | found


def _check_left_out(
    table: Table, texts: list[tuple[str, list[str]]], coordinates: dict[int, Coordinate]
) -> None:
    """A column matters if it tells the sensors apart and could be a coordinate, or corrects one."""
    used, left_out = {each.column for each in coordinates.values()}, []
    is_scalable = not any(each.is_angle for each in coordinates.values())
    for name, cells in texts:
        if find_coordinates([name]).keys() - coordinates.keys():
            if len(set(cells)) > 1:
                raise Refusal(f"column '{plain(name)}' holds text; write numbers such as -1.5")
            left_out.append(name)
    for at, name in enumerate(table.names):
        said, column = words(name), table.values[:, at].real
        if at in used or (said & _names.GEOGRAPHIC and coordinates.keys() >= {0, 1}):
            continue
        if counts_rows(column):
            could_matter = (np.diff(column) != 1).any()  # an order of the sensors
        else:
            could_be = len(coordinates) < 3 or "offset" in said or find_coordinates([name])
            varies = len(np.unique(column)) > 1
            could_matter = (said & _SCALING and is_scalable) or (
                varies and could_be and not said & _UNRELATED
            )
        if could_matter:
            left_out.append(name or f"column {table.column_sources[at, 0] + 1}")
    warn_of_left_out(left_out, "positions", "keep just the columns sensor, x, y and z")


def _positions(
    table: Table, coordinates: dict[int, Coordinate], units: dict[int, str | None]
) -> Float[np.ndarray, "sensors 3"]:
    values, used = table.values, [each.column for each in coordinates.values()]
    check_finite(table, ~np.isfinite(values) & np.isin(range(len(table.names)), used))
    if values[:, used].imag.any():
        raise Refusal(f"the numbers are complex; {_REMEDY}")
    positions = np.zeros((len(values), 3))
    for axis, each in coordinates.items():
        unit = units[axis] or "m"
        scale = np.pi / 180 if unit in _names.DEGREES else LENGTHS.get(unit) or 1
        positions[:, axis] += each.sign * scale * values[:, each.column].real
    angles = [axis for axis, each in coordinates.items() if each.is_angle]
    if not angles:
        return positions
    if angles != [0, 1] or (abs(positions[:, :2]) > [2 * np.pi, np.pi / 2]).any():
        raise Refusal(
            "a latitude and a longitude are needed, within 90 and 360 degrees of zero; check "
            "their order, and write decimal degrees"
        )
    return east_north_up(*positions.T)
