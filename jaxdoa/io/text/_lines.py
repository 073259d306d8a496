"""The filled lines of a text file, with comments marked."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxdoa.io.text._cells import clean_line

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 500, 100_000

# Spreadsheet errors such as #N/A and ##### stand in for samples, and are no comments.
_COMMENT = re.compile(
    r"\s*+(?!#(?:N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?|#{3,}+[,;\t]))(?:#++|%++|//)", re.IGNORECASE
)
_OPENS_CELL = re.compile(r'(?:^|[,;\t|])"[^"]*+$')
_CLOSES_CELL = re.compile(r'[^"]*+"(?:[,;\t|]|$)')
# As programs and localised spreadsheets write them. "No" before more words is a heading.
_TRUE = re.compile(r"\b(?:true|yes|wahr|vrai|verdadero|vero|waar)\b", re.IGNORECASE)
_FALSE = re.compile(r"\b(?:false|falsch|faux|falso|onwaar|no(?!.{0,80}?[a-z]{2}))\b", re.IGNORECASE)


class Line(NamedTuple):
    number: int
    text: str
    is_comment: bool
    has_newline: bool


def filled_lines(file: Iterable[str], truth_values: bool) -> Iterator[Line]:
    """With `truth_values`, True and False become +1 and +0, which no header is taken for."""
    for number, raw in _whole_rows(file):
        text = clean_line(raw)
        if text.strip(' \t\f,;|"') and not text.startswith("```"):
            comment = _COMMENT.match(text)
            text = text[comment.end() :] if comment else text
            if truth_values:
                text = _FALSE.sub("+0", _TRUE.sub("+1", text))
            yield Line(number, text, comment is not None, raw.endswith("\n"))


def _whole_rows(file: Iterable[str]) -> Iterator[tuple[int, str]]:
    """A spreadsheet quotes a cell that has a line break. Such a cell may span two lines."""
    held: list[tuple[int, str]] = []
    for number, raw in enumerate(file, start=1):
        if held and not _CLOSES_CELL.match(raw):
            yield from held
            held = []
        is_odd = raw.count('"') % 2
        if held and is_odd:
            yield held[0][0], " ".join([*(text.rstrip() for _, text in held), raw])
            held = []
        elif held or (is_odd and _OPENS_CELL.search(raw)):
            held.append((number, raw))
        else:
            yield number, raw
    yield from held


def take_sample(lines: Iterator[Line]) -> list[Line]:
    """The first lines, from which the dialect and the layout are decided."""
    sample: list[Line] = []
    count = characters = 0
    for line in lines:
        sample.append(line)
        if not line.is_comment:
            count, characters = count + 1, characters + len(line.text)
        if count >= _SAMPLE_LINES or (count >= 6 and characters > _SAMPLE_CHARACTERS):
            break
    return sample
