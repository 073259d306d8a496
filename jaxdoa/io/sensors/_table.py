"""Tables with a row for each sensor, such as gains and positions."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact, Shaped

from jaxdoa.io import _names
from jaxdoa.io._contents import Variable
from jaxdoa.io._names import is_numbered_sensor, numbers_in, words
from jaxdoa.io._options import Options
from jaxdoa.io._refusal import Refusal, check_sample_count, plain, warn
from jaxdoa.io.formats._detect import open_contents, text_encoding
from jaxdoa.io.text import _labels
from jaxdoa.io.text._table import Table, read_text

_VALUE_WORDS = _names.REAL | _names.IMAGINARY | _names.MAGNITUDE | _names.PHASE | set("xyz")
_HEADER_WORDS = _VALUE_WORDS | _names.COORDINATE | _names.DECIBELS | _names.DEAD | _names.LIVE


class SensorTable(NamedTuple):
    table: Table
    texts: list[tuple[str, list[str]]]  # the name and the cells of each column that holds text
    remarks: list[str]  # whatever else the file says in words


def read_sensor_text(path: Path, sensors: int | None) -> SensorTable:
    _, table, texts, remarks = read_text(path, text_encoding(path), sensors, is_recording=False)
    line = " ".join(table.names)
    if re.search(r"[:=]", line) and not words(line) & _HEADER_WORDS:
        # A remark such as "units: mm" may have as many words as there are columns.
        table = table._replace(names=[""] * len(table.names))
    header = words(" ".join([*table.names, *(name for name, _ in texts)]))
    remarks = [remark for remark in remarks if not words(remark) <= header]
    for name, cells in texts:
        if words(name) & _VALUE_WORDS and not any(cells):
            raise Refusal(f"column '{plain(name)}' has no values; fill it or delete it")
        subject = words(name) - {"unit", "units"}
        is_anothers = subject in map(words, table.names) and not subject & _HEADER_WORDS
        if subject != words(name) and not (subject and is_anothers):  # as ScaleUnits is Scale's
            remarks += [f"units: {cell}" for cell in sorted(set(cells))]
        elif not name and len(set(cells)) == 1:
            remarks.append(cells[0])
    if not texts and _has_pandas_header(table, sensors):
        table = table.transposed().take(range(1, len(table.values))).transposed()
        table = table.noting("The first row of numbers was taken as a header.")
    return SensorTable(table._replace(row_names=_labels.row_names(texts)), texts, remarks)


def _has_pandas_header(table: Table, sensors: int | None) -> bool:
    """0,1,2, which the number of sensors tells from a row of values."""
    rows, columns = table.values.shape
    if any(table.names) or (table.values[0] != np.arange(columns)).any():
        return False
    if sensors is None and columns == 2:
        raise Refusal("the first row, 0,1, could be a header or values; write the header x,y")
    return columns == 3 if sensors is None else rows - 1 == sensors


def stored_variables(path: Path, file_format: str, sensors: int | None = None) -> list[Variable]:
    contents = open_contents([path], file_format, Options(sensors=sensors, holds="values"))
    variables = [variable for variable in contents.variables if not variable.only_by_key]
    if len(variables) == 1 and variables[0].kind == "O":
        variables[0].read()  # refuses, with the reader's own reason
    return variables


def own_name(variable: Variable) -> str:
    """Without its struct or group."""
    return (variable.name or "").replace("/", ".").rpartition(".")[2]


def is_vector(variable: Variable) -> bool:
    return variable.kind != "O" and sum(length > 1 for length in variable.shape) == 1


def table_of_vectors(vectors: Sequence[Variable]) -> Table:
    """Stored arrays as columns, so that their names say what a header would."""
    check_sample_count((max(vectors[0].shape), len(vectors)))
    values = np.stack([vector.read().ravel() for vector in vectors], axis=1)
    names = [own_name(vector) + f" ({vector.unit})" * bool(vector.unit) for vector in vectors]
    return bare_table(values)._replace(names=names)


def bare_table(values: Shaped[np.ndarray, "rows columns"]) -> Table:
    def explain(row: int, _: int) -> str:
        return f"the value of sensor {row} (from 0) is not finite; replace it"

    rows, columns = (np.arange(length)[:, None] for length in values.shape)
    values = values.astype(np.result_type(values, float))
    return Table(values, [""] * len(columns), [], rows, columns, explain)


def in_sensor_order(table: Table, by_values: bool) -> Table:
    """Without its sensor numbers, and sorted by them."""
    table, indices = _labels.split_indices(table, by_values)
    named = [index.values.tolist() for index in indices if index.counts == "sensors"]
    if table.row_names and numbers_in(sorted(set(table.row_names))):
        named.append(table.row_names)
    for labels in named:
        if len(set(labels)) < len(labels):
            twice = next(label for label in labels if labels.count(label) > 1)
            shown = f"{twice:g}" if isinstance(twice, float) else plain(twice)
            raise Refusal(f"sensor {shown} is listed twice; give each sensor one row")
    numbers = _labels.sensor_numbers(table.row_names, indices)
    if numbers is None and 2 * sum(map(is_numbered_sensor, table.row_names)) > len(table.values):
        warn("The sensors' names are not numbered alike, so the rows were taken in their order.")
    return _labels.sort_by(table.transposed(), numbers, "sensors").transposed()


def counts_rows(column: Inexact[np.ndarray, " rows"]) -> bool:
    return any((np.sort(column) == np.arange(len(column)) + first).all() for first in (0, 1))


def warn_of_left_out(names: Sequence[str], what: str, remedy: str) -> None:
    if names:
        listed = plain(", ".join(f"'{name}'" for name in names), 200)
        warn(f"Left out of the {what}: {listed}. If that belongs to them, {remedy}.")


def check_finite(table: Table, faulty: Bool[np.ndarray, "rows columns"]) -> None:
    """`faulty` marks the entries of the table that are needed and not finite."""
    if faulty.any():
        raise Refusal(table.explain(*map(int, np.unravel_index(faulty.argmax(), faulty.shape))))
