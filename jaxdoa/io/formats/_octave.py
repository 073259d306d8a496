"""The text that Octave's `save` writes by default: named variables, each under a header."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxdoa.io._contents import MAX_NESTING, Contents, Variable, last_of_each_name, not_numeric
from jaxdoa.io._refusal import DAMAGED, Refusal, check_bytes_present, plain

SIGNATURE = re.compile(r"(?:[#%][^\r\n]*+[\r\n]++)??[#%] name: \S++\s++[#%] type: ")
_KEYWORD = re.compile(r"[#%] (\w+): *(.*)")
_NUMERIC = re.compile(r"(?:float |u?int\d+ )?(?:complex )?(?:scalar|matrix)|bool(?: matrix)?")
_RANGES = ("range", "double_range")
_CAPTURED = "@"  # with which no name of Octave's own starts
_PUNCTUATION = str.maketrans("(),", "   ")

# From an entry's own name to its full one, and to those of its elements if it is a cell.
_Names = tuple[str, Callable[[int], str]]
_Namer = Callable[[str], _Names]


class _Entry(NamedTuple):
    keywords: dict[str, str]
    body: list[int]  # its first line, from 0, once that is reached

    @property
    def type(self) -> str:
        return self.keywords.get("type", "").removeprefix("global ")

    @property
    def shape(self) -> tuple[int, ...]:
        sides = [self.keywords[side] for side in ("rows", "columns") if side in self.keywords]
        return tuple(map(int, self.keywords.get("dimensions", "").split() or sides))


def open_octave(path: Path, encoding: str, is_recording: bool) -> Contents:
    variables = []
    parents: list[Iterator[_Namer]] = []  # for the entries that open structs and cells have left
    for entry in _entries(path, encoding):
        namer = None
        while parents and (namer := next(parents[-1], None)) is None:
            parents.pop()
        if len(parents) > MAX_NESTING:
            raise Refusal(f"cells are nested past the limit of {MAX_NESTING}; save one array")
        name, element = (namer or _top_level)(entry.keywords["name"])
        if entry.type == "cell":
            parents.append(_cells(element, math.prod(entry.shape)))
        elif entry.type in ("scalar struct", "struct", "class"):
            is_array = entry.type == "struct" and math.prod(entry.shape) > 1
            field = partial(_field, name, entry.type != "scalar struct", is_array)
            parents.append(itertools.repeat(field, int(entry.keywords["length"])))
        elif entry.type == "function handle":  # followed by the variables that it captured
            variables.append(not_numeric(name))
            captured = partial(_field, _CAPTURED, False, False)
            parents.append(itertools.repeat(captured, int(entry.keywords.get("length", 0))))
        elif _NUMERIC.fullmatch(entry.type):
            kind = "c" if "complex" in entry.type else "b" if "bool" in entry.type else "f"
            read = partial(_read, path, encoding, entry, name)
            variables.append(Variable(name, entry.shape or (1, 1), kind, read))
        elif entry.type in _RANGES:  # such as a time axis, and never the recording
            variables.append(_range(entry, name)._replace(only_by_key=is_recording))
        else:
            holds_numbers = "matrix" in entry.type
            variables.append(not_numeric(name, math.prod(entry.shape) if holds_numbers else 0))
    own = [variable for variable in variables if not str(variable.name).startswith(_CAPTURED)]
    return Contents("Octave text", last_of_each_name(own))


def _top_level(own: str) -> _Names:
    return own, lambda index: f"{own}{{{index}}}"


def _cells(element: Callable[[int], str], count: int) -> Iterator[_Namer]:
    for index in range(1, count + 1):
        yield partial(lambda name, _: _top_level(name), element(index))


def _field(parent: str, is_cell: bool, is_array: bool, own: str) -> _Names:
    """A struct array keeps each field as a cell, with an element for each struct."""
    name = f"{parent}.{own}"
    if not is_cell:
        return _top_level(name)
    return name, lambda index: f"{parent}({index}).{own}" if is_array else name


def _range(entry: _Entry, name: str) -> Variable:
    try:
        base, limit, step = map(float, entry.keywords["range"].split()[:3])
        # As in Octave, a limit that is missed by rounding alone is reached.
        slack = 4 * math.ulp(max(abs(base), abs(limit)))
        steps = (limit - base + math.copysign(slack, step)) / step if step else limit - 1
        count = max(math.floor(steps) + 1, 0)  # with no step, the second number is the length
    except (KeyError, ValueError, OverflowError):
        return not_numeric(name)
    return Variable(name, (1, count), "f", lambda: base + step * np.arange(count)[None])


def _entries(path: Path, encoding: str) -> list[_Entry]:
    entries: list[_Entry] = []
    with path.open(encoding=encoding, errors="replace") as file:
        lines = enumerate(file)
        for number, line in lines:
            keyword, value = match.groups() if (match := _KEYWORD.match(line)) else ("", "")
            if keyword == "name":
                entries.append(_Entry({}, []))
            if not entries:
                continue
            entry = entries[-1]
            if entry.type in _RANGES and line.startswith("base, ", 2):
                entry.keywords["range"] = next(lines, (0, ""))[1]
            if not keyword:
                entry.body[:] = entry.body or [number]
                continue
            entry.keywords[keyword] = value.strip()
            if keyword == "ndims":
                entry.keywords["dimensions"] = next(lines, (0, ""))[1]
            elif keyword == "length" and "string" in entry.type:  # which may hold anything
                left = int(value)
                while left > 0 and (text := next(lines, (0, ""))[1]):
                    left -= len(text.encode())
    return entries


def _read(path: Path, encoding: str, entry: _Entry, name: str) -> Inexact[np.ndarray, "..."]:
    shape, parts = entry.shape or (1, 1), 1 + ("complex" in entry.type)
    count = math.prod(shape) * parts
    check_bytes_present(count, path.stat().st_size)
    unfit = Refusal(f"the numbers of '{plain(name)}' do not fit its header: {DAMAGED}")
    if not entry.body:
        raise unfit
    with path.open(encoding=encoding, errors="replace") as file:
        lines = itertools.islice(file, entry.body[0], None)
        body = itertools.takewhile(lambda line: line[0] not in "#%", lines)
        try:
            values = np.fromiter(itertools.chain.from_iterable(map(_numbers, body)), float)
        except ValueError:
            raise unfit from None
    if values.size != count:
        raise unfit
    # A matrix is written row by row, and an array with `ndims` column by column.
    values = values.view(complex) if parts == 2 else values
    return values.reshape(shape, order="F" if "ndims" in entry.keywords else "C")


def _numbers(line: str) -> Iterator[float]:
    if not line.endswith(("\n", ")")) and line.strip():
        raise ValueError("cut off, perhaps inside a number")
    return map(float, line.translate(_PUNCTUATION).replace("NA", "nan").split())
