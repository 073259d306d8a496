"""The names of a table's columns, from the lines above its numbers."""

import itertools
import re
from collections.abc import Sequence

from jaxdoa.io._names import SENSOR, UNITS, are_siblings, words
from jaxdoa.io.text._cells import Dialect, cell_at

HEADER_LINES = 3

_JOINING_WORDS = {"and", "are", "at", "for", "from", "in", "is", "of", "the", "to", "with"}
_BRACKETED = re.compile(r"[(\[].*[)\]]")


def find_names(
    above: list[list[str]], columns: Sequence[int], width: int, dialect: Dialect
) -> list[str]:
    """The line that tells the columns apart best, or two that do so together, with any units."""
    is_last_nameless = len(above) > 1 and len(above[-1]) == len(above[-2]) == width - 1 > 1
    if is_last_nameless and columns[0] == 0 and all(above[-1]) and all(above[-2]):
        # Two full lines that both stop short, above an index that was moved to the end.
        joined = _join(above[-2], above[-1])
        if len(set(joined)) == len(joined) > max(len(set(line)) for line in above[-2:]):
            return [*joined, ""]
    lines = [_aligned(cells, columns, width, dialect) for cells in above[-HEADER_LINES:]]
    units = next((line for line in reversed(lines) if _are_units(line)), [])
    lines = [line for line in lines if line and line is not units]

    def distinct(names: list[str]) -> int:
        return len({cell_at(names, at).lower() for at in columns})

    names = max(
        (line for line in reversed(lines) if len(line) > columns[-1]), key=distinct, default=[]
    )
    if distinct(names) < len(columns) or not names:
        for upper, lower in itertools.combinations(lines, 2):
            is_wide = (
                min(sum(map(bool, upper)), sum(map(bool, lower))) > 1 and len(lower) > columns[-1]
            )
            if is_wide and distinct(joined := _join(upper, lower)) == len(columns):
                names = joined
    if names and not names[0] and len(lines[-1]) == 1:
        names = [*lines[-1], *names[1:]]  # pandas gives the index's name a line of its own
    if not names and len(units) <= columns[-1]:
        return []
    return [
        f"{name} ({unit.strip('()[]')})".strip() if words(unit) else name
        for name, unit in itertools.zip_longest(names, units, fillvalue="")
    ]


def _aligned(cells: list[str], columns: Sequence[int], width: int, dialect: Dialect) -> list[str]:
    """A cell for each column, or none for a sentence."""
    names = [cell.strip() for cell in cells]
    if dialect.delimiter is None:
        is_long = len(names) > width
        for at in range(len(names) - 1, 0, -1):
            if _continues(names[at - 1], names[at], is_long):
                names[at - 1 : at + 1] = [" ".join(names[at - 1 : at + 1])]
        if len(names) > width or _JOINING_WORDS & {name.lower() for name in names}:
            return []
    is_short = len(names) == width - 1 > 0 and all(names)
    if is_short and (columns[0] > 0 or (width > 2 and are_siblings(names[0], names[-1]))):
        return ["", *names]  # R gives the column of row names no cell
    return names


def _continues(name: str, word: str, is_long: bool) -> bool:
    """Between spaces, "time (s)" and "mic 3" are one name each."""
    if _BRACKETED.fullmatch(word):
        return not _BRACKETED.fullmatch(name)
    return is_long and word[:1].isdigit() and name.lower() in SENSOR


def _are_units(line: list[str]) -> bool:
    named = [words(cell) for cell in line if words(cell)]
    is_bare = not any(character.isdigit() for cell in line for character in cell if cell != "1")
    return bool(named) and is_bare and all(each <= UNITS | {"in"} for each in named)


def _join(upper: list[str], lower: list[str]) -> list[str]:
    """A merged cell of the upper line spans the empty ones after it."""
    names, top = [], ""
    for at, bottom in enumerate(lower):
        top = cell_at(upper, at) or top
        names.append(f"{top} {bottom}".strip())
    corner = {upper[0].lower(), lower[0].lower()}
    is_corner = len(corner) == 2 and not corner & {"", *map(str.lower, upper[1:] + lower[1:])}
    return ["", *names[1:]] if is_corner else names  # a corner names the two lines themselves
