"""Tables with a row for each sensor, such as gains and positions."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Shaped

from jaxdoa.io import _names
from jaxdoa.io._contents import Variable
from jaxdoa.io._names import is_numbered_sensor, numbers_in, words
from jaxdoa.io._refusal import Refusal, check_sample_count, plain, warn
from jaxdoa.io.formats._detect import text_encoding
from jaxdoa.io.text import _labels
from jaxdoa.io.text._table import Table, TextFile, read_text

_VALUE_WORDS = _names.REAL | _names.IMAGINARY | _names.MAGNITUDE | _names.PHASE | set("xyz")


def read_sensor_text(path: Path, sensors: int | None) -> TextFile:
    """Without pandas' header 0,1,2, which the number of sensors tells from a row of values."""
    text = read_text(path, text_encoding(path), sensors, is_recording=False)
    rows, columns = text.table.values.shape
    for name, cells in text.texts:
        if words(name) & _VALUE_WORDS and not any(cells):
            raise Refusal(f"column '{plain(name)}' has no values; fill it or delete it")
    if any(text.table.names) or text.texts or (text.table.values[0] != np.arange(columns)).any():
        return text
    if sensors is None and columns == 2:
        raise Refusal("the first row, 0,1, could be a header or values; write the header x,y")
    if rows - 1 != sensors and (sensors is not None or columns != 3):
        return text
    table = text.table.transposed().take(range(1, rows)).transposed()
    return text._replace(table=table.noting("The first row of numbers was taken as a header."))


def table_of_vectors(vectors: Sequence[Variable]) -> Table:
    """Stored arrays as columns, so that their names say what a header would."""
    check_sample_count((max(vectors[0].shape), len(vectors)))
    values = np.stack([vector.read().ravel() for vector in vectors], axis=1)
    names = [(vector.name or "").replace("/", ".").rpartition(".")[2] for vector in vectors]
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


def check_finite(table: Table, faulty: Bool[np.ndarray, "rows columns"]) -> None:
    """`faulty` marks the entries of the table that are needed and not finite."""
    if faulty.any():
        raise Refusal(table.explain(*map(int, np.unravel_index(faulty.argmax(), faulty.shape))))
