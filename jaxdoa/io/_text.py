"""Work out what the columns of a text table mean: indices, samples or I/Q pairs."""

import re
from functools import lru_cache
from pathlib import Path

import numpy as np
from jaxtyping import Float, Inexact

from jaxdoa.io._contents import Contents, in_memory
from jaxdoa.io._refusal import Refusal, plain
from jaxdoa.io._samples import join_parts
from jaxdoa.io._text_table import read_table

_REAL_WORDS = {"i", "re", "real", "inphase"}
_IMAGINARY_WORDS = {"q", "im", "imag", "imaginary", "quadrature"}
_PHASE_WORDS = {"phase", "angle", "arg", "deg", "degrees", "rad"}
_SENSOR_WORDS = {
    "sensor", "ch", "chan", "channel", "ant", "antenna", "element", "mic", "microphone", "rx",
}  # fmt: skip
_TIME_WORDS = {"time", "timestamp", "datetime", "date", "seconds", "snapshot", "sample"}
_INDEX_WORDS = {"index", "idx", "id", "row", "unnamed", "frame", "no", "number", "nr"}
_LABEL_WORDS = _INDEX_WORDS | _TIME_WORDS | _SENSOR_WORDS | {"t"}


def open_text(
    path: Path, encoding: str, sensors: int | None, iq_pairs: bool | None, for_gains: bool
) -> Contents:
    table = read_table(path, encoding, expected_rows=sensors)
    values, notes = table.values, list(table.notes)
    names = table.names or [""] * values.shape[1]
    row_names = list(table.label_names)
    while values.shape[1] > 1 and _is_index(values, names):
        _check_not_long_form(values, names[0])
        title = f" '{plain(names[0])}'" if names[0] else ""
        notes.append(f"The leading column{title} is an index or time, and was left out.")
        row_names.append(names[0])
        values, names = values[:, 1:], names[1:]
    if len(names) > 1 and _is_label(names[-1]) and _is_index(values[:, ::-1], names[::-1]):
        notes.append(f"The last column '{plain(names[-1])}' is an index or time, and was left out.")
        row_names.append(names[-1])
        values, names = values[:, :-1], names[:-1]

    if table.dialect.delimiter is None and not all(map(_part, names)) and any(map(_part, names)):
        names = [""] * len(names)  # the words of a title such as "Real and imaginary parts"

    if values.dtype.kind == "c":
        if iq_pairs:
            raise Refusal("the cells are complex already; leave out iq_pairs (--iq-pairs)")
    elif iq_pairs is not False and (parts := _named_parts(names)):
        real, imaginary = parts
        notes.append("The header names I/Q column pairs.")
        if unused := [name for name in names if _part(name) is None]:
            notes.append(f"Left out: {plain(', '.join(unused))}.")
        values = join_parts(values[:, real], values[:, imaginary])
        names = [names[column] for column in real]
    elif iq_pairs or (
        iq_pairs is None and not for_gains and _must_be_pairs(values.shape, names, sensors)
    ):
        if values.shape[1] % 2:
            raise Refusal(
                f"{values.shape[1]} columns cannot be I/Q pairs; leave out iq_pairs (--iq-pairs)"
            )
        notes.append("Neighbouring columns are I/Q pairs.")
        values = join_parts(values[:, ::2], values[:, 1::2])

    if len(names) == values.shape[1] and (order := _numbered_order(names)):
        notes.append("The columns were sorted by the numbers in their names.")
        values = values[:, order]

    columns_are_sensors = _all_numbered(names, _SENSOR_WORDS) or any(
        _words(name) & _TIME_WORDS for name in row_names
    )
    return Contents(
        table.dialect.describe(), [in_memory(values)], tuple(notes), columns_are_sensors
    )


@lru_cache(maxsize=64)
def _words(name: str) -> frozenset[str]:
    """The words of "ch0_Re", "realPart" or "I (V)", in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return frozenset(re.findall(r"[a-z]+", re.sub(r"in[- _]phase", "inphase", spaced.lower())))


def _all_numbered(names: list[str], words: set[str]) -> bool:
    return len(set(names)) == len(names) and all(_words(name) & words for name in names)


def _is_label(name: str) -> bool:
    return bool(_words(name) & _LABEL_WORDS) and not re.search(r"\d", name)


def _numbered_order(names: list[str]) -> list[int] | None:
    """How to sort columns such as ch1, ch10, ch2, if they are out of order."""
    matches = [match for name in names if (match := re.fullmatch(r"(\D+)(\d{1,9})(\D*)", name))]
    numbers = [int(match[2]) for match in matches]
    if len(set(numbers)) != len(names) or len({match.group(1, 3) for match in matches}) != 1:
        return None
    return None if numbers == sorted(numbers) else np.argsort(numbers).tolist()


def _is_index(values: Inexact[np.ndarray, "rows columns"], names: list[str]) -> bool:
    """Whether the leading column counts rows or tells the time."""
    name, words, column = names[0], _words(names[0]), values[:, 0].real
    if values[:, 0].imag.any() or (_part(name) and name != "i"):
        return False
    steps, next_steps = np.diff(values[:, :2].real, axis=0).T
    unnamed = name.lower().startswith("unnamed:") or (not name and all(names[1:]))
    named = _is_label(name) and words != _words(names[1])
    # The values must agree, since a title can pass for a header.
    if (unnamed or named) and ((steps >= 0).all() or not (column % 1).any()):
        return True
    if len(values) < 4 or (_is_ramp(next_steps) and not values[:, 1].imag.any()):
        return False  # ramps side by side are data
    counts_rows = column[0] in (0, 1) and (steps == 1).all()
    return bool(counts_rows) or (len(values) >= 8 and _is_ramp(steps))


def _is_ramp(steps: Float[np.ndarray, " steps"]) -> bool:
    return bool(steps[0] > 0) and np.allclose(steps, steps[0], rtol=1e-3, atol=0)


def _check_not_long_form(values: Inexact[np.ndarray, "rows columns"], name: str) -> None:
    counts_items = _words(name) & (_SENSOR_WORDS | {"snapshot", "frame"})
    if counts_items and len(np.unique(values[:, 0])) < len(values):
        raise Refusal(
            f"column '{plain(name)}' repeats its values, so this is a list and not a matrix; "
            "pivot it to one row for each sensor"
        )


def _part(name: str) -> str | None:
    words = _words(name)
    is_real, is_imaginary = bool(words & _REAL_WORDS), bool(words & _IMAGINARY_WORDS)
    if is_real == is_imaginary:
        return None
    return "real" if is_real else "imaginary"


def _named_parts(names: list[str]) -> tuple[list[int], list[int]] | None:
    """The columns of real and of imaginary parts, interleaved or in two blocks."""
    parts = [_part(name) for name in names]
    real = [at for at, part in enumerate(parts) if part == "real"]
    imaginary = [at for at, part in enumerate(parts) if part == "imaginary"]
    if not real or not imaginary:
        if polar := [name for name in names if _words(name) & _PHASE_WORDS]:
            raise Refusal(
                f"column '{plain(polar[0])}' looks like a phase; "
                "convert magnitude and phase to complex numbers or to columns named re and im"
            )
        return None
    real_numbers, imaginary_numbers = (
        [re.findall(r"\d+", names[at]) for at in columns] for columns in (real, imaginary)
    )
    if real_numbers != imaginary_numbers:
        raise Refusal(
            f"the header's {len(real)} real and {len(imaginary)} imaginary columns do not pair "
            "up; give each I column its Q column, in the same order"
        )
    return real, imaginary


def _must_be_pairs(shape: tuple[int, ...], names: list[str], sensors: int | None) -> bool:
    """Whether real columns with no I/Q names are pairs. Refuses if they may or may not be."""
    rows, columns = shape
    if columns % 2 or _all_numbered(names, _SENSOR_WORDS | _TIME_WORDS):
        return False
    if sensors is not None and sensors != rows:
        return columns == 2 * sensors
    raise Refusal(
        f"the {columns} columns of real numbers could be real samples or I/Q pairs; say which "
        "with iq_pairs=True (--iq-pairs) or iq_pairs=False (--no-iq-pairs), or with a header "
        "such as I0,Q0,I1,Q1"
    )
