"""A text table as a recording: its samples, its sensor axis, and the order of the sensors."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxdoa.io import _names
from jaxdoa.io._contents import Contents, in_memory
from jaxdoa.io._names import counts, has_number, is_numbered_sensor, numbers_in, part, words
from jaxdoa.io._options import Options
from jaxdoa.io._refusal import Refusal, plain
from jaxdoa.io.text import _labels
from jaxdoa.io.text._cells import is_date
from jaxdoa.io.text._table import Table, read_text

_POLAR = _names.PHASE - {"phi"}


def open_text(path: Path, encoding: str, options: Options) -> Contents:
    description, table, texts, _ = read_text(path, encoding, options.sensors, is_recording=True)
    table = table._replace(row_names=_labels.row_names(texts))
    table, indices = _labels.split_indices(table, by_values=True)
    _check_not_long_form(table, indices)
    kinds = [index.counts for index in indices if np.ptp(index.values) or len(index.values) == 1]
    kinds += [_what_text_counts(name, cells) for name, cells in texts]

    time_rows: list[_labels.Index] = []
    if _name_samples(table.row_names):
        flipped, time_rows = _labels.split_indices(table.transposed(), by_values=False)
        table = _select(flipped, options.iq_pairs).transposed()
        indices = [index for index in indices if len(index.values) == len(table.values)]
    was_complex = table.values.dtype.kind == "c"
    table = _select(table, options.iq_pairs)
    if table.values.dtype.kind != "c":
        table = _pair_neighbours(table, options)
    elif options.iq_pairs and was_complex and not any(map(part, table.row_names)):
        raise Refusal("the cells are complex already; leave out iq_pairs (--iq-pairs)")

    stated = _stated_axis(table, kinds, has_time_row=bool(time_rows))
    shape = table.values.shape
    if stated is not None and shape[stated] == 1 < shape[1 - stated] != options.sensors:
        if options.holds == "recording":
            raise Refusal(
                f"this is one channel of {shape[1 - stated]:,} samples, and one channel is no "
                "array; name a file for each channel, or if each value is a sensor's, give "
                "sensors (--sensors)"
            )
    else:
        table = _in_sensor_order(table, indices, _sensor_axis(shape, stated, options.sensors))
    variable = in_memory(table.values)
    return Contents(description, [variable], table.notes, stated, explain=table.explain)


def _what_text_counts(name: str, cells: list[str]) -> str:
    if len(set(cells)) == 1 < len(cells):
        return "rows"
    return counts(name) or ("time" if cells and is_date(cells[0]) else "rows")


def _name_samples(row_names: list[str]) -> bool:
    """Whether row labels speak of sensors or of I and Q. Others are only names of rows."""
    has_parts = {"real", "imaginary"} <= set(map(part, row_names))
    return has_parts or sum(map(is_numbered_sensor, row_names)) > 1


def _select(table: Table, iq_pairs: bool | None) -> Table:
    table = _labels.keep_samples(table)
    if iq_pairs is False or table.values.dtype.kind == "c":
        return table
    paired = _labels.join_named_parts(table)
    if paired is table and (polar := [name for name in table.names if words(name) & _POLAR]):
        raise Refusal(
            f"'{plain(polar[0])}' looks like a phase; "
            "convert magnitude and phase to complex numbers or to columns named re and im"
        )
    return paired


def _pair_neighbours(table: Table, options: Options) -> Table:
    """Real columns with no I/Q names. Refuses if they may or may not be pairs."""
    (rows, columns), sensors = table.values.shape, options.sensors
    are_pairs = options.iq_pairs
    if are_pairs is None:
        if columns % 2 or _are_all_named(table.names, _names.SENSOR | _names.TIME):
            return table
        if sensors in (None, rows):
            raise Refusal(
                f"the {columns} columns of real numbers could be real samples or I/Q pairs; say "
                "which with iq_pairs=True (--iq-pairs) or iq_pairs=False (--no-iq-pairs), or "
                "with a header such as I0,Q0,I1,Q1"
            )
        are_pairs = columns / 2 == sensors
    if not are_pairs:
        return table
    if columns % 2:
        raise Refusal(f"{columns} columns cannot be I/Q pairs; leave out iq_pairs (--iq-pairs)")
    paired = table.pair(range(0, columns, 2), range(1, columns, 2))
    return paired.noting("Neighbouring columns are I/Q pairs.")


def _are_all_named(names: Sequence[str], vocabulary: frozenset[str]) -> bool:
    if len(names) == 1 and not has_number(names[0]):
        return False  # a title
    return 0 < len(set(names)) == len(names) and all(words(name) & vocabulary for name in names)


def _stated_axis(table: Table, row_kinds: list[str], has_time_row: bool) -> int | None:
    """Names of sensors come first, and then what an index says that it counts."""
    rows, columns = (_are_all_named(n, _names.SENSOR) for n in (table.row_names, table.names))
    if rows and (not columns or len(table.row_names) > 1):
        return 0
    if columns and not (len(table.names) == 1 and "sensors" in row_kinds):
        return 1
    if "sensors" in row_kinds or has_time_row:
        return 0
    return 1 if "time" in row_kinds else None


def _sensor_axis(shape: tuple[int, ...], stated: int | None, sensors: int | None) -> int:
    """As `plan_layout` will have it."""
    if 1 in shape:
        return int(shape[0] == 1)
    preferred = stated or 0
    return 1 - preferred if shape[preferred] != sensors == shape[1 - preferred] else preferred


def _in_sensor_order(table: Table, indices: list[_labels.Index], axis: int) -> Table:
    column_numbers = numbers_in(table.names)
    row_numbers = _labels.sensor_numbers(table.row_names, indices) if axis == 0 else None
    _labels.warn_of_gaps(column_numbers if axis == 1 else row_numbers)
    # A covariance has the sensors on both axes.
    if axis == 1 or column_numbers == row_numbers or _names.as_number(table.names[0]) is None:
        table = _labels.sort_by(table, column_numbers, "columns")
    if row_numbers is not None:
        table = _labels.sort_by(table.transposed(), row_numbers, "rows").transposed()
    return table


def _check_not_long_form(table: Table, indices: list[_labels.Index]) -> None:
    def repeats(values: Sequence[object]) -> bool:
        return 1 < len(set(values)) < len(values)

    # A frame number that repeats may group snapshots. Otherwise it stacks blocks of sensors.
    is_timed = any(index.counts == "time" for index in indices)
    are_snapshots = is_timed or any(map(is_numbered_sensor, table.names))
    counters = {"snapshot"} if are_snapshots else {"snapshot", "frame"}
    listing = [
        f"column '{plain(index.name)}' repeats its values"
        for index in indices
        if (index.counts == "sensors" or counters & words(index.name))
        and repeats(index.values.tolist())
    ]
    if repeats(table.row_names) and all(map(is_numbered_sensor, table.row_names)):
        listing.append("the row labels repeat")
    if listing:
        raise Refusal(
            f"{listing[0]}, so this is a list and not a matrix; pivot it to one row for each sensor"
        )
