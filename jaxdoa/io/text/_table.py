"""A text file as a table of numbers with names, which remembers where each number stood."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact, Int

from jaxdoa.front._limits import MAX_SAMPLES
from jaxdoa.io._refusal import Refusal
from jaxdoa.io._samples import join_parts
from jaxdoa.io.text._cells import cell_at, detect_dialect
from jaxdoa.io.text._layout import find_layout
from jaxdoa.io.text._lines import filled_lines, take_sample
from jaxdoa.io.text._rows import MAX_REMARKS, explain_cell, read_rows

_MAX_TEXT_BYTES = 64 * MAX_SAMPLES
_REMARK_CHARACTERS = 500


class Table(NamedTuple):
    values: Inexact[np.ndarray, "rows columns"]
    names: list[str]  # of the columns; "" where there is none
    row_names: list[str]  # or empty
    row_sources: Int[np.ndarray, "rows parts"]
    column_sources: Int[np.ndarray, "columns parts"]
    explain_source: Callable[[int, int], str | None]
    notes: tuple[str, ...] = ()

    def noting(self, *notes: str) -> "Table":
        return self._replace(notes=(*self.notes, *notes))

    def complex_columns(self) -> Bool[np.ndarray, " columns"]:
        return np.asarray(self.values.imag.any(axis=0))

    def take(self, columns: Sequence[int]) -> "Table":
        return self._replace(
            values=self.values[:, columns],
            names=[self.names[at] for at in columns],
            column_sources=self.column_sources[list(columns)],
        )

    def pair(self, real: Sequence[int], imaginary: Sequence[int]) -> "Table":
        first, second = self.take(real), self.take(imaginary)
        return first._replace(
            values=join_parts(first.values.real, second.values.real),
            column_sources=np.hstack([first.column_sources, second.column_sources]),
        )

    def transposed(self) -> "Table":
        return Table(
            self.values.T,
            self.row_names or [""] * len(self.values),
            self.names if any(self.names) else [],
            self.column_sources,
            self.row_sources,
            lambda row, column: self.explain_source(column, row),
            self.notes,
        )

    def explain(self, row: int, column: int) -> str:
        """Where the entry came from, and why it is not finite."""
        sources = itertools.product(self.row_sources[row], self.column_sources[column])
        faults = filter(None, itertools.starmap(self.explain_source, sources))
        return next(faults, "a value is not finite (NaN or infinity); remove or replace it")


class TextFile(NamedTuple):
    description: str
    table: Table
    texts: list[tuple[str, list[str]]]  # the name and the cells of each column that holds text
    remarks: list[str]  # the lines around the numbers, the header among them


def read_text(path: Path, encoding: str, expected_rows: int | None, is_recording: bool) -> TextFile:
    if path.stat().st_size > _MAX_TEXT_BYTES:
        raise Refusal(f"text is limited to {_MAX_TEXT_BYTES:,} bytes; save it as .npy or split it")
    with path.open(encoding=encoding, errors="replace") as file:
        lines = filled_lines(file, truth_values=not is_recording)
        sample = take_sample(lines)
        dialect = detect_dialect([line.text for line in sample if not line.is_comment])
        layout = find_layout(sample, dialect, expected_rows, is_recording)
        rows = read_rows(itertools.chain(sample[layout.start :], lines), layout, dialect)

    def explain(number: int, column: int) -> str | None:
        with path.open(encoding=encoding, errors="replace") as file:
            line = next(
                line for line in filled_lines(file, not is_recording) if line.number == number
            )
        return explain_cell(line, column, layout, dialect)

    table = Table(
        rows.values,
        [cell_at(layout.names, at) for at in layout.columns],
        [],
        rows.line_numbers[:, None],
        np.array(layout.columns)[:, None],
        explain,
        (*layout.notes, *rows.notes),
    )
    if layout.text_columns:
        listed = ", ".join(str(at + 1) for at in layout.text_columns[:8])
        table = table.noting(f"Column {listed} holds text, not samples.")
    names = [cell_at(layout.names, at) for at in layout.text_columns]
    above = [line.text for line in sample[: layout.start]]
    remarks = [text[:_REMARK_CHARACTERS] for text in above[-MAX_REMARKS:] + rows.remarks]
    return TextFile(dialect.describe(), table, list(zip(names, rows.texts, strict=True)), remarks)
