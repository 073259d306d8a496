"""Read the rows of a table. A cell that is no number becomes infinite, to be refused if used."""

import array
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from jaxdoa.front._limits import MAX_SAMPLES, MAX_SENSORS
from jaxdoa.io._refusal import DAMAGED, Refusal, plain
from jaxdoa.io.text._cells import Dialect, cell_at, is_empty_row, resembles_sample
from jaxdoa.io.text._layout import Layout
from jaxdoa.io.text._lines import Line

MAX_REMARKS = 200
_BLOCK_VALUES = 2**14
_SUMMARY = re.compile(r"\s*+(?:totals?|sum|mean|average)\b", re.IGNORECASE)
_IMAGINARY_UNIT = re.compile(r"(?:[ij]|im)[) ]*+$", re.IGNORECASE)


class Rows(NamedTuple):
    values: Inexact[np.ndarray, "rows columns"]
    line_numbers: Int[np.ndarray, " rows"]
    texts: list[list[str]]  # for each text column; empty if there are more rows than sensors can be
    notes: tuple[str, ...]
    remarks: list[str]  # the first comments and lines of prose


def read_rows(lines: Iterable[Line], layout: Layout, dialect: Dialect) -> Rows:
    columns, width = layout.columns, layout.columns[-1] + 1
    blocks: list[np.ndarray] = []  # which take far less memory than lists of Python numbers
    pending: list[complex] = []
    line_numbers = array.array("q")
    texts: list[list[str]] = [[] for _ in layout.text_columns]
    footer: Line | None = None
    previous: list[str] = []
    remarks: list[str] = []
    is_complex = False
    for line in lines:
        cells = [] if line.is_comment else dialect.split(line.text)
        is_prose = previous and len(cells) != width and _is_prose(cells, previous, dialect)
        if line.is_comment or is_prose:
            footer = footer or (None if line.is_comment else line)
            if len(remarks) < MAX_REMARKS:
                remarks.append(line.text)
            continue
        is_plain = len(cells) == width == len(columns)
        picked = cells if is_plain else [cell_at(cells, at) for at in columns]
        if (row := dialect.numbers(picked)) is None:
            if len(cells) < width and not dialect.has_room(line.text, width):
                raise Refusal(_explain_row(line.number, cells, columns, dialect))
            row = [math.inf if z is None else z for z in map(dialect.number, picked)]
        if footer is not None:
            raise Refusal(
                f"line {footer.number}: '{plain(footer.text, 40)}' interrupts the numbers; "
                "keep one table in the file, with text only above or below it"
            )
        if not is_plain:
            _check_other_cells(line.number, cells, layout, dialect)
        if not line.has_newline:
            _check_last_cell(previous[-2:] + picked[-3:])
        if not previous:
            is_complex = any(
                _IMAGINARY_UNIT.search(picked[at]) for at in dialect.numeric_columns(picked)
            )
        previous = cells
        if len(line_numbers) < MAX_SENSORS:
            for text, at in zip(texts, layout.text_columns, strict=True):
                text.append(cell_at(cells, at))
        line_numbers.append(line.number)
        pending += row
        if len(pending) >= _BLOCK_VALUES:
            blocks.append(np.array(pending, np.complex128))
            pending = []
            if len(line_numbers) * len(columns) > MAX_SAMPLES:
                raise Refusal(f"there are over {MAX_SAMPLES:,} samples; split the recording")

    values = np.concatenate([*blocks, np.array(pending, np.complex128)]).reshape(-1, len(columns))
    return Rows(
        values if is_complex or values.imag.any() else values.real,
        np.array(line_numbers),
        texts if len(values) <= MAX_SENSORS else [[] for _ in texts],
        (f"Text from line {footer.number} on was left out.",) if footer else (),
        remarks,
    )


def _is_prose(cells: list[str], previous: list[str], dialect: Dialect) -> bool:
    if any(resembles_sample(cell) or dialect.number(cell) is not None for cell in cells):
        return False
    return "".join(cells).isprintable() and not is_empty_row(cells, previous)


def _check_other_cells(line: int, cells: list[str], layout: Layout, dialect: Dialect) -> None:
    """Only a column with a name may hold a stray number. Elsewhere the row has slipped."""
    for at in sorted(set(range(len(cells))).difference(layout.columns)):
        if _SUMMARY.match(cells[at]):
            raise Refusal(f"line {line} is a summary, not samples; delete it")
        if not cell_at(layout.names, at) and dialect.number(cells[at]) is not None:
            raise Refusal(_explain_row(line, cells, layout.columns, dialect))


def _check_last_cell(cells: list[str]) -> None:
    """What is left of 1.5+2i after a cut can still be a number."""
    *others, last = [bool(_IMAGINARY_UNIT.search(cell)) for cell in cells]
    is_number = resembles_sample(cells[-1]) and cells[-1].strip() not in ("0", "1")
    if len(others) > 2 and all(others) and not last and is_number:
        raise Refusal(
            f"the last cell, '{plain(cells[-1])}', alone has no imaginary part: add +0i, "
            f"or else {DAMAGED}"
        )


def _explain_row(line: int, cells: list[str], columns: tuple[int, ...], dialect: Dialect) -> str:
    for at in columns:
        if at < len(cells) and dialect.number(cells[at]) is None:
            return _explain_text(line, at, cells[at])
    return (
        f"line {line} has {len(dialect.numeric_columns(cells))} numbers where the other rows "
        f"have {len(columns)}; give every row the same length, or copy the file again if it is "
        "cut off"
    )


def _explain_text(line: int, column: int, cell: str) -> str:
    cause = f"'{plain(cell.strip(), 40)}' is not a number" if cell.strip() else "the cell is empty"
    return (
        f"line {line}, column {column + 1}: {cause}; write it like 1.5 or 1+2i, with one kind of "
        "decimal mark and no units or thousands separators"
    )


def explain_cell(line: Line, column: int, layout: Layout, dialect: Dialect) -> str | None:
    """What is wrong with a cell, if it is not a finite number."""
    cells = dialect.split(line.text)
    if column >= len(cells) and not dialect.has_room(line.text, column + 1):
        return _explain_row(line.number, cells, layout.columns, dialect)
    if (number := dialect.number(cell := cell_at(cells, column))) is None:
        return _explain_text(line.number, column, cell)
    place = f"line {line.number}, column {column + 1}"
    fault = f"{place} is not finite (NaN or infinity); remove or replace it"
    return None if np.isfinite(number) else fault
