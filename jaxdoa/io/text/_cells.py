"""Split a text file's lines into cells, and read the numbers in them."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None}
)

# Possessive quantifiers keep matching linear on any input.
_REAL = r"(?:(?:\d++\.?+\d*+|\.\d++)(?:[ed][+-]?+\d++)?+|nan|inf(?:inity)?+)"
_IMAGINARY = rf"({_REAL})?+ *+\*?+(?:im|i|j)"
_NUMBER = re.compile(
    rf"([+-]?+{_REAL})(?: *+([+-]) *+([+-]?+){_IMAGINARY})?+|(?=[\d.+-])([+-]?+){_IMAGINARY}"
)
_TUPLE = re.compile(rf"\( *+([+-]?+{_REAL}) *+, *+([+-]?+{_REAL}) *+\)", re.IGNORECASE)
_SPACED_SIGN = re.compile(
    r"(?<=[\d.nf])(?: ++([+-]) *+|([+-]) ++)"
    r"(?=[+-]?+(?:[\d.,]++(?:e[+-]?+\d++)?+|nan|inf)\*?+[ij])",
    re.IGNORECASE,
)
_SPACED_BRACKET = re.compile(r"(?<=\() ++|(?<! ) ++(?=\))")
_WORD = re.compile(r'"([^"]*+)"|(\S++)')
_DECIMAL_COMMA = re.compile(r",(?=\d)")
_DIGIT = re.compile(r"\d")
_STARTS_AS_NUMBER = re.compile(r"\s*+[(+-]*+[.,]?\d")
_DATE_OR_TIME = re.compile(r"\s*+\d++(?:([-/.])\w{1,3}\1\d|:\d\d| [A-Za-z]{3})")
_MISSING = re.compile(r"\s*+(?:#.*|n/?a|<na>|null|none|-|\?)\s*+", re.IGNORECASE)


def clean_line(line: str) -> str:
    if not line.isascii():
        line = line.translate(_LOOKALIKES)
    return line.rstrip("\n\x1a")  # DOS ends a file with Ctrl-Z


def is_date(cell: str) -> bool:
    return bool(_DATE_OR_TIME.match(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def resembles_sample(cell: str) -> bool:
    """Whether a cell is, or stands for, a number: 1.5 and 1.5V do, and so does N/A."""
    return is_missing(cell) or (bool(_STARTS_AS_NUMBER.match(cell)) and not is_date(cell))


def is_empty_row(cells: Sequence[str], other: Sequence[str]) -> bool:
    """Whether a row has no values, but a label such as ch5 where the `other` has ch4."""
    stem, other_stem = (re.sub(r"\d+", "0", cell_at(each, 0)) for each in (cells, other))
    is_label = "0" in stem and stem == other_stem and not resembles_sample(stem)
    return is_label and all(not cell.strip() or is_missing(cell) for cell in cells[1:])


def cell_at(cells: Sequence[str], at: int) -> str:
    return cells[at].strip() if at < len(cells) else ""


class Dialect(NamedTuple):
    delimiter: str | None  # None is any run of white space
    decimal_comma: bool

    def describe(self) -> str:
        names = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", None: "spaces"}
        decimals = ", with decimal commas" if self.decimal_comma else ""
        return f"text separated by {names[self.delimiter]}{decimals}"

    def split(self, line: str) -> list[str]:
        """The cells of a line, up to the last one that is filled."""
        if "(" in line and "," in line and "j" not in line.lower():
            line = _TUPLE.sub(r"\1+\2j", line)  # C++ and Octave write (re,im)
        if self.delimiter is None:
            if "( " in line or " )" in line:
                line = _SPACED_BRACKET.sub("", line)
            if "+ " in line or "- " in line or _has_imaginary_after_space(line):
                line = _SPACED_SIGN.sub(r"\1\2", line)
            if '"' not in line:
                return line.split()
            return [quoted or bare for quoted, bare in _WORD.findall(line)]
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        else:
            cells = line.split(self.delimiter)
        while cells and not cells[-1].strip():
            cells.pop()
        return cells

    def has_room(self, line: str, width: int) -> bool:
        """Whether a line has `width` cells if its empty ones count, and so was not cut short."""
        return self.delimiter is not None and line.count(self.delimiter) >= width - 1

    def numeric_columns(self, cells: Sequence[str]) -> tuple[int, ...]:
        if len(cells) > 8 and self.numbers(cells) is not None:
            return tuple(range(len(cells)))
        return tuple(at for at, cell in enumerate(cells) if self.number(cell) is not None)

    def number(self, cell: str) -> complex | None:
        text = cell.strip().lower()
        if text[:1] == "(" and text[-1:] == ")":
            text = text[1:-1].strip()
            if "j" not in text and "i" not in text:
                return None  # spreadsheets bracket negative numbers
        if self.decimal_comma:
            if "." in text:
                return None
            text = _DECIMAL_COMMA.sub(".", text)
        match = _NUMBER.fullmatch(text.replace("d", "e"))
        if match is None:
            return None
        real, sign, second_sign, imaginary, lone_sign, lone_imaginary = match.groups("")
        if not real:
            return complex(0, float(lone_sign + (lone_imaginary or "1")))
        if not sign:
            return complex(float(real))
        magnitude = float(second_sign + (imaginary or "1"))
        return complex(float(real), -magnitude if sign == "-" else magnitude)

    def numbers(self, cells: Sequence[str]) -> list[complex] | None:
        """All the cells as numbers, or None if one is not a number."""
        text = "\n".join(cells)
        # Python's own parser is much faster, but takes a few forms that are no numbers here.
        lenient = "_" in text or ("(" in text and text.count("(") != text.count("j)"))
        if cells and not lenient and not (self.decimal_comma and "." in text):
            text = text.replace(",", ".") if self.decimal_comma else text
            text = text.replace("i", "j").replace(" + ", "+").replace(" - ", "-")
            try:
                return list(map(complex, text.split("\n")))
            except ValueError:
                pass
        values = [value for cell in cells if (value := self.number(cell)) is not None]
        return values if len(values) == len(cells) else None


def _has_imaginary_after_space(line: str) -> bool:
    """Whether "1 -2i" may occur: then there are more words than imaginary units."""
    units = sum(map(line.count, "ijIJ"))
    return 0 < units < len(line.split())


_DIALECTS = [
    Dialect(delimiter, decimal_comma)
    for delimiter in (",", ";", "\t", "|", None)
    for decimal_comma in (False, True)
]


def detect_dialect(lines: Sequence[str]) -> Dialect:
    """The dialect under which the most digits belong to numbers."""
    starts = [line[:2000] for line in lines[-20:]]

    def digits_read(dialect: Dialect) -> int:
        cells = [cell for line in starts for cell in dialect.split(line)]
        if dialect.delimiter == "\t":  # or spaces would win by the number in the label "mic 3"
            labels = (cell for line in starts if "\t" in line.strip() for cell in line.split("\t"))
            cells += [
                n for cell in labels if cell[:1].isalpha() for n in cell.split() if n.isdigit()
            ]
        return sum(len(_DIGIT.findall(cell)) for cell in cells if dialect.number(cell) is not None)

    return max(_DIALECTS, key=digits_read)
