"""Where a text file's numbers start, and which of its columns hold them."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxdoa.io._names import part, words
from jaxdoa.io._refusal import Refusal, plain
from jaxdoa.io.text._cells import Dialect, cell_at, is_empty_row, is_missing, resembles_sample
from jaxdoa.io.text._header import HEADER_LINES, find_names
from jaxdoa.io.text._lines import Line
from jaxdoa.io.text._ruler import is_ruler

_INTEGER = re.compile(r"\s*+[+-]?\d++\s*+")
_ACCOUNTING = re.compile(r"\s*+(?:\(\d++[.,]\d++\)|\d++[.,]\d++-)\s*+")  # negative numbers
_THOUSANDS = re.compile(r"\s*+[+-]?[1-9]\d{0,2},\d{3}\s*+")


class Layout(NamedTuple):
    start: int  # the first line of the sample that holds samples
    columns: tuple[int, ...]  # of numbers
    text_columns: tuple[int, ...]
    names: list[str]  # of all the columns, or of none
    notes: tuple[str, ...]


class _Row(NamedTuple):
    at: int
    cells: list[str]
    numeric: tuple[int, ...]


def find_layout(
    sample: list[Line], dialect: Dialect, expected_rows: int | None, is_recording: bool
) -> Layout:
    """Only in a recording is a row in order a header: gains and positions often are in order."""
    split = [dialect.split(line.text) for line in sample]
    rows = [
        _Row(at, cells, dialect.numeric_columns(cells))
        for at, cells in enumerate(split)
        if not sample[at].is_comment
    ]
    votes = Counter(row.numeric for row in rows if row.numeric)
    if not votes:
        raise Refusal("no line holds numbers; write a table with cells such as 1.5 or 1+2i")
    # The usual row decides the columns. Of equals, the later is less likely to be a header.
    numeric = max(reversed(votes), key=lambda pattern: votes[pattern] * len(pattern))

    notes: list[str] = []
    while True:
        typical = next(row for row in rows if row.numeric == numeric)
        rows = rows[next(at for at, row in enumerate(rows) if _is_body(row, typical)) :]
        first, rest = rows[0], [row for row in rows[1:] if row.numeric == numeric]
        neighbours = split[first.at - 1] if first.at else [], rows[1].cells if rest else []
        expected = None if expected_rows is None else expected_rows - len(rows)
        if not rest or len(notes) == HEADER_LINES:
            break
        has_corner = not _are_names(neighbours[0], first) and _has_empty_corner(
            first, rest, dialect
        )
        if not has_corner and not (
            is_recording and _is_header(first, rest, neighbours, dialect, expected, not notes)
        ):
            break
        notes.append(f"The numbers on line {sample[first.at].number} were taken as a header.")
        rows = rows[1:]

    _check_commas(sample[first.at].number, rows, dialect)
    names = find_names(split[: first.at], numeric, len(typical.cells), dialect)
    columns = _sample_columns(typical, names, is_only_row=len(rows) == 1)
    if columns[-1] >= len(typical.cells) and not dialect.has_room(
        sample[typical.at].text, columns[-1] + 1
    ):
        raise Refusal(
            f"column {columns[-1] + 1}, '{plain(names[columns[-1]])}', has no values; "
            "fill it or delete it"
        )
    others = sorted(set(range(max(len(typical.cells), len(names)))) - set(columns))
    texts = tuple(at for at in others if cell_at(typical.cells, at) or cell_at(names, at))
    if first.at:
        notes.append(f"The samples start on line {sample[first.at].number}.")
    return Layout(first.at, columns, texts, names, tuple(notes))


def _is_body(row: _Row, typical: _Row) -> bool:
    """A damaged or empty first row must be reported, not skipped as if it were a title."""
    columns = typical.numeric
    if row.numeric == columns:
        return True
    if columns[0] > 0 and is_empty_row(row.cells, typical.cells):
        return True
    if len(row.cells) != len(typical.cells):
        return 2 * len(row.numeric) > len(row.cells)
    if all(is_missing(row.cells[at]) and row.cells[at].strip() != "-" for at in columns):
        return True
    if all(_ACCOUNTING.fullmatch(row.cells[at]) for at in columns):
        return True
    if len(columns) == 1:
        return resembles_sample(row.cells[columns[0]])
    return bool(row.numeric) and 2 * sum(map(resembles_sample, row.cells)) >= len(columns)


def _is_header(
    row: _Row,
    rest: list[_Row],
    neighbours: tuple[list[str], list[str]],
    dialect: Dialect,
    rows_lacking: int | None,
    is_first: bool,
) -> bool:
    """Whether a row of numbers names the columns. `rows_lacking` counts it among the rows."""
    cells = [row.cells[at].strip() for at in row.numeric]
    if not cells:
        return False
    if any(_numbers_the_parts(row, neighbour) for neighbour in neighbours):
        return True
    counts_up = _counts_up(cells)
    is_in_body = row.numeric == rest[0].numeric
    if counts_up and is_first and len(cells) >= (4 if is_in_body else 2):
        return True
    is_named = _are_names(neighbours[0], row)
    if not is_first or (is_in_body and (is_named or (rows_lacking == 0 and len(cells) < 5))):
        return False
    if counts_up:  # too short to speak for itself
        second = [rest[0].cells[at] for at in rest[0].numeric]
        if rows_lacking in (0, -1):
            return rows_lacking == -1
        if len(cells) == 1:
            return cells == ["0"] and "(" in second[0]
        return not all(map(_INTEGER.fullmatch, second))
    below = [dialect.numbers([each.cells[at] for at in each.numeric]) for each in rest[:3]]
    return is_ruler(np.array(dialect.numbers(cells)), np.array(below))


def _are_names(above: list[str], row: _Row) -> bool:
    """Whether the line above a row is a whole header, so that the row is none."""
    names = [cell for cell in above if not resembles_sample(cell)]
    return len(set(names)) == len(above) == len(row.cells) > 1


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(first + at) for at in range(len(cells))] for first in (0, 1))


def _has_empty_corner(row: _Row, rest: list[_Row], dialect: Dialect) -> bool:
    """Whatever stands beside an empty cell above the row labels is a header."""
    body = [each for each in rest if cell_at(each.cells, 0)]
    if cell_at(row.cells, 0) or not body or len(body) < len(rest) - HEADER_LINES:
        return False
    labels = [each.cells[0].strip() for each in body]
    if body[0].numeric[0] > 0:
        return not any(map(resembles_sample, labels))
    beside = [dialect.number(each.cells[each.numeric[-1]]) for each in body]
    return _counts_up(labels) or is_ruler(np.array(dialect.numbers(labels)), np.array([beside]))


def _numbers_the_parts(row: _Row, names: list[str]) -> bool:
    """Like 0,0,1,1 above or below re,im,re,im."""
    real, imaginary = (
        [row.cells[at].strip() for at in row.numeric if part(cell_at(names, at)) == wanted]
        for wanted in ("real", "imaginary")
    )
    is_bare = not any(map(str.isdigit, "".join(names)))
    return is_bare and real == imaginary and len(set(real)) == len(real) > 1


def _sample_columns(typical: _Row, names: list[str], is_only_row: bool) -> tuple[int, ...]:
    """The numbers, and any column that may stand for some, such as a dead channel's."""
    numeric = set(typical.numeric)
    named_like = {words(cell_at(names, at)) for at in numeric}

    def stands_for_numbers(at: int) -> bool:
        cell, name = cell_at(typical.cells, at), cell_at(names, at)
        is_inside = typical.numeric[0] < at < typical.numeric[-1]
        if cell:
            return resembles_sample(cell) or (is_inside and is_only_row and not name)
        if not name:
            return is_inside and not names
        return is_inside or words(name) in named_like

    width = max(len(typical.cells), len(names))
    return tuple(at for at in range(width) if at in numeric or stands_for_numbers(at))


def _check_commas(line: int, rows: list[_Row], dialect: Dialect) -> None:
    if not dialect.decimal_comma or dialect.delimiter == ";":
        return
    with_comma = [cell for row in rows for cell in row.cells if "," in cell]
    if with_comma and all(map(_THOUSANDS.fullmatch, with_comma)):
        raise Refusal(
            f"from line {line} on, the comma in '{plain(with_comma[0])}' could mark "
            "decimals or thousands; export with decimal points and no thousands separators"
        )
