"""Find the table of numbers in a text file, under any titles and beside any labels."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Inexact

from jaxdoa.io._refusal import DAMAGED, MAX_SAMPLES, Refusal, plain
from jaxdoa.io._text_cells import Dialect, clean_line, detect_dialect

_MAX_TEXT_BYTES = 64 * MAX_SAMPLES
_BLOCK_VALUES = 2**14
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 500, 100_000

# Spreadsheet errors such as #N/A and ##### stand in for samples, and are no comments.
_COMMENT = re.compile(r"\s*+(?!#(?:N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?|#{3,}+[,;\t]))(?:#++|%++|//)")
_STARTS_AS_NUMBER = re.compile(r"\s*+[(+-]*+[.,]?\d")
_DATE_OR_TIME = re.compile(r"\s*+\d++(?:([-/.])\w{1,3}\1\d|:\d\d| [A-Za-z]{3})")
_MISSING = re.compile(r"\s*+(?:#.*|n/?a|null|none|-|\?)\s*+", re.IGNORECASE)
_INTEGER = re.compile(r"\s*+[+-]?\d++\s*+")
_THOUSANDS = re.compile(r"\s*+[+-]?[1-9]\d{0,2},\d{3}\s*+")
_SUMMARY = re.compile(r"\s*+(?:totals?|sum|mean|average)\b", re.IGNORECASE)


class Table(NamedTuple):
    values: Inexact[np.ndarray, "rows columns"]
    names: list[str] | None  # one for each column of `values`
    label_names: list[str]  # of the columns that hold text
    dialect: Dialect
    notes: tuple[str, ...]


class _Line(NamedTuple):
    number: int
    text: str
    is_comment: bool
    has_newline: bool


def read_table(path: Path, encoding: str, expected_rows: int | None) -> Table:
    if path.stat().st_size > _MAX_TEXT_BYTES:
        raise Refusal(f"text is limited to {_MAX_TEXT_BYTES:,} bytes; save it as .npy or split it")
    with path.open(encoding=encoding, errors="replace") as file:
        lines = _filled_lines(file)
        sample = _take_sample(lines)
        dialect = detect_dialect([line.text for line in sample if not line.is_comment])
        cells = [dialect.split(line.text) for line in sample]
        columns, start = _locate_table(sample, cells, dialect)
        _check_commas(sample[start:], cells[start:], dialect)
        if _is_numbered_header(sample[start:], cells[start:], columns, expected_rows):
            start += 1
        values, footer_notes = _read_rows(itertools.chain(sample[start:], lines), columns, dialect)

    first_row = [cells[start][column] for column in columns]
    if not values.imag.any() and not re.search("[ij]", "".join(first_row), re.IGNORECASE):
        values = values.real
    header = _find_header(cells[:start], columns, len(cells[start]), dialect)
    notes = [f"The numbers start on line {sample[start].number}."] if start else []
    labels = sorted({at for at, cell in enumerate(cells[start]) if cell.strip()} - set(columns))
    if labels:
        notes.append(f"Text in column {', '.join(str(at + 1) for at in labels[:8])} was left out.")
    return Table(
        values,
        [header[column] for column in columns] if header else None,
        [header[column] for column in labels if column < len(header)],
        dialect,
        (*notes, *footer_notes),
    )


def _filled_lines(file: Iterable[str]) -> Iterator[_Line]:
    for number, raw in enumerate(file, start=1):
        text = clean_line(raw)
        if text.strip(' \t\f,;|"'):
            comment = _COMMENT.match(text)
            text = text[comment.end() :] if comment else text
            yield _Line(number, text, comment is not None, raw.endswith("\n"))


def _take_sample(lines: Iterator[_Line]) -> list[_Line]:
    sample, count, characters = [], 0, 0
    for line in lines:
        sample.append(line)
        if not line.is_comment:
            count, characters = count + 1, characters + len(line.text)
        if count >= _SAMPLE_LINES or (count >= 6 and characters > _SAMPLE_CHARACTERS):
            break
    return sample


def _numeric_columns(cells: list[str], dialect: Dialect) -> tuple[int, ...]:
    if len(cells) > 8 and dialect.numbers(cells) is not None:
        return tuple(range(len(cells)))
    return tuple(at for at, cell in enumerate(cells) if dialect.number(cell) is not None)


def _locate_table(
    sample: list[_Line], cells: list[list[str]], dialect: Dialect
) -> tuple[tuple[int, ...], int]:
    """The columns that hold numbers, and the first line of the sample that belongs to them."""
    patterns = [
        () if line.is_comment else _numeric_columns(row, dialect)
        for line, row in zip(sample, cells, strict=True)
    ]
    if (corner := _find_empty_corner(sample, cells, dialect)) is not None:
        patterns[corner] = ()
    votes = Counter(pattern for pattern in patterns if pattern)
    if not votes:
        raise Refusal("no line holds numbers; write a table with cells such as 1.5 or 1+2i")
    columns = max(votes, key=lambda pattern: votes[pattern] * len(pattern))
    first = patterns.index(columns)
    _check_labels(sample[first].number, cells[first], columns, votes[columns])

    # A damaged first row must be reported, not skipped as if it were a title.
    for index, (line, row, pattern) in enumerate(
        zip(sample[:first], cells, patterns, strict=False)
    ):
        if line.is_comment or index == corner or _counts_up([row[at] for at in pattern], least=2):
            continue
        if len(row) != len(cells[first]):
            damaged = 2 * len(pattern) > len(row)
        elif len(columns) == 1:
            damaged = _resembles_sample(row[columns[0]])
        else:
            damaged = bool(pattern) and 2 * sum(map(_resembles_sample, row)) >= len(columns)
        if damaged:
            return columns, index
    return columns, first


def _find_empty_corner(sample: list[_Line], cells: list[list[str]], dialect: Dialect) -> int | None:
    """The header of a table with row labels, which is a header even if it is all numbers."""
    rows = [at for at, line in enumerate(sample) if cells[at] and not line.is_comment]
    corner = next((at for at in rows if not cells[at][0].strip()), None)
    if corner is None:
        return None
    titles = (cells[at] for at in rows if at < corner)
    if any(len(_numeric_columns(title, dialect)) > 1 for title in titles):
        return None
    labels = [cells[at][0] for at in rows if at > corner]
    are_names = all(label.strip() and not _resembles_sample(label) for label in labels)
    return corner if labels and (are_names or _counts_up(labels, least=1)) else None


def _resembles_sample(cell: str) -> bool:
    if _MISSING.fullmatch(cell):
        return True
    return bool(_STARTS_AS_NUMBER.match(cell)) and not _DATE_OR_TIME.match(cell)


def _is_prose(cells: list[str]) -> bool:
    return "".join(cells).isprintable() and not any(map(_resembles_sample, cells))


def _check_labels(line: int, cells: list[str], columns: tuple[int, ...], rows: int) -> None:
    """A column is only left out if it plainly holds no samples."""
    for at in sorted(set(range(len(cells))) - set(columns)):
        inside = columns[0] < at < columns[-1]
        if _resembles_sample(cells[at]) or (inside and (rows == 1 or not cells[at].strip())):
            _refuse_cell(line, at, cells[at])


def _check_commas(sample: list[_Line], cells: list[list[str]], dialect: Dialect) -> None:
    if not dialect.decimal_comma or dialect.delimiter == ";":
        return
    with_comma = [cell for row in cells for cell in row if "," in cell]
    if with_comma and all(map(_THOUSANDS.fullmatch, with_comma)):
        raise Refusal(
            f"from line {sample[0].number} on, the comma in '{plain(with_comma[0])}' could mark "
            "decimals or thousands; export with decimal points and no thousands separators"
        )


def _counts_up(cells: list[str], least: int) -> bool:
    return len(cells) >= least and any(
        all(cell.strip() == str(count) for count, cell in enumerate(cells, first))
        for first in (0, 1)
    )


def _is_numbered_header(
    lines: list[_Line], cells: list[list[str]], columns: tuple[int, ...], expected_rows: int | None
) -> bool:
    """Whether the first row is pandas' 0, 1, 2, ... rather than samples."""
    rows = [row for line, row in zip(lines, cells, strict=True) if not line.is_comment]
    if len(rows) < 2 or min(len(rows[0]), len(rows[1])) <= columns[-1]:
        return False
    first, second = ([row[at] for at in columns] for row in rows[:2])
    if not _counts_up(first, least=1):
        return False
    if len(columns) >= 4:
        return True
    if expected_rows in (len(rows), len(rows) - 1):
        return expected_rows != len(rows)
    if len(columns) == 1:
        return first[0].strip() == "0" and "(" in second[0]
    return not all(map(_INTEGER.fullmatch, second))


def _find_header(
    above: list[list[str]], columns: tuple[int, ...], width: int, dialect: Dialect
) -> list[str]:
    """The line just above the table that tells its columns apart best; units may lie between."""
    candidates = []
    for row in reversed(above[-3:]):
        if columns[0] > 0 and len(row) == width - 1:
            row = ["", *row]  # R gives the column of row names no cell
        is_sentence = dialect.delimiter is None and len(row) > width
        if len(row) > columns[-1] and not is_sentence:
            candidates.append([cell.strip() for cell in row])
    header = max(candidates, key=lambda names: len(set(names)), default=[])
    stems = [re.sub(r"\d", "", name) for name in header]
    if len(header) > width and stems[width] in stems[:width]:
        raise Refusal(
            f"column {width + 1}, '{plain(header[width])}', has no values; fill it or delete it"
        )
    return header


def _refuse_cell(line: int, column: int, cell: str) -> NoReturn:
    cause = f"'{plain(cell.strip(), 40)}' is not a number" if cell.strip() else "the cell is empty"
    raise Refusal(
        f"line {line}, column {column + 1}: {cause}; write it like 1.5 or 1+2i, with one kind of "
        "decimal mark and no units or thousands separators"
    )


def _refuse_row(
    line: int, cells: list[str], columns: tuple[int, ...], dialect: Dialect
) -> NoReturn:
    for at in columns:
        if at < len(cells) and dialect.number(cells[at]) is None:
            _refuse_cell(line, at, cells[at])
    raise Refusal(
        f"line {line} has {len(_numeric_columns(cells, dialect))} numbers where the other rows "
        f"have {len(columns)}; give every row the same length, or copy the file again if it is "
        "cut off"
    )


def _read_rows(
    lines: Iterable[_Line], columns: tuple[int, ...], dialect: Dialect
) -> tuple[Inexact[np.ndarray, "rows columns"], tuple[str, ...]]:
    width = columns[-1] + 1
    label_columns = sorted(set(range(width)) - set(columns))
    blocks = _Blocks(columns)
    footer: _Line | None = None
    previous: list[str] = []
    for line in lines:
        if line.is_comment:
            if line.text.startswith(" name:"):  # Octave's next variable
                footer = footer or line
            continue
        cells = dialect.split(line.text)
        picked = [cells[at] for at in columns] if label_columns and len(cells) >= width else cells
        picked = picked[: len(columns)]
        row = dialect.numbers(picked) if len(cells) >= width else None
        if row is None:
            if previous and len(cells) != width and _is_prose(cells):
                footer = footer or line
                continue
            _refuse_row(line.number, cells, columns, dialect)
        if footer is not None:
            raise Refusal(
                f"line {footer.number}: '{plain(footer.text, 40)}' interrupts the numbers; "
                "keep one table in the file, with text only above or below it"
            )
        if len(cells) > len(columns):
            for label in [cells[at] for at in label_columns] + cells[width:]:
                if _SUMMARY.match(label):
                    raise Refusal(f"line {line.number} is a summary, not samples; delete it")
                if dialect.number(label) is not None:
                    _refuse_row(line.number, cells, columns, dialect)
        blocks.add(line.number, row)
        if not line.has_newline:
            _check_last_cell(previous[-2:] + picked[-3:])
        previous = picked
    notes = (f"Text from line {footer.number} on was left out.",) if footer else ()
    return blocks.join(), notes


def _check_last_cell(cells: list[str]) -> None:
    """What is left of 1.5+2i after a cut can still be a number."""
    *others, last = [cell.rstrip(") ").lower().endswith(("i", "j")) for cell in cells]
    if len(others) > 2 and all(others) and not last and cells[-1].strip() not in ("0", "1"):
        raise Refusal(
            f"the last cell, '{plain(cells[-1])}', alone has no imaginary part: add +0i, "
            f"or else {DAMAGED}"
        )


class _Blocks:
    """Collects rows in arrays, which take far less memory than lists of Python numbers."""

    def __init__(self, columns: tuple[int, ...]) -> None:
        self._columns = columns
        self._blocks: list[np.ndarray] = []
        self._pending: list[complex] = []
        self._line_numbers: list[int] = []
        self._count = 0

    def add(self, line_number: int, row: list[complex]) -> None:
        self._pending += row
        self._line_numbers.append(line_number)
        if len(self._pending) >= _BLOCK_VALUES:
            self._flush()

    def join(self) -> Inexact[np.ndarray, "rows columns"]:
        self._flush()
        return np.concatenate(self._blocks)

    def _flush(self) -> None:
        block = np.array(self._pending, np.complex128).reshape(-1, len(self._columns))
        self._count += block.size
        if self._count > MAX_SAMPLES:
            raise Refusal(f"there are over {MAX_SAMPLES:,} samples; split the recording")
        if not (finite := np.isfinite(block)).all():
            row, column = np.unravel_index(finite.argmin(), finite.shape)
            raise Refusal(
                f"line {self._line_numbers[row]}, column {self._columns[column] + 1} is not "
                "finite (NaN or infinity); remove or replace it"
            )
        self._blocks.append(block)
        self._pending, self._line_numbers = [], []
