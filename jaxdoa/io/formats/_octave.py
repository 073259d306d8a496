"""The text that Octave's `save` writes by default: named variables, each under a header."""

import itertools
import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxdoa.io._contents import MAX_NESTING, Contents, Variable, not_numeric
from jaxdoa.io._refusal import DAMAGED, Refusal, check_bytes_present, plain

SIGNATURE = re.compile(r"(?:[#%][^\r\n]*+[\r\n]++)??[#%] name: \S++\s++[#%] type: ")
_KEYWORD = re.compile(r"[#%] (\w+): *(.*)")
_NUMERIC = re.compile(r"(?:float |u?int\d+ )?(?:complex )?(?:scalar|matrix)|bool(?: matrix)?")
_PUNCTUATION = str.maketrans("(),", "   ")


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


def open_octave(path: Path, encoding: str) -> Contents:
    variables = []
    parents: list[Iterator[str | None]] = []  # the prefixes that open structs and cells have left
    for entry in _entries(path, encoding):
        prefix = None
        while parents and (prefix := next(parents[-1], None)) is None:
            parents.pop()
        own = entry.keywords["name"]
        name = (prefix or "") + ("" if own == "<cell-element>" else own)
        if len(parents) > MAX_NESTING:
            raise Refusal(f"cells are nested past the limit of {MAX_NESTING}; save one array")
        if entry.type == "cell":
            parents.append(map(partial(_cell_name, name), range(math.prod(entry.shape))))
        elif entry.type in ("scalar struct", "struct", "class"):
            parents.append(itertools.repeat(f"{name}.", int(entry.keywords["length"])))
        elif _NUMERIC.fullmatch(entry.type):
            kind = "c" if "complex" in entry.type else "b" if "bool" in entry.type else "f"
            read = partial(_read, path, encoding, entry, name)
            variables.append(Variable(name, entry.shape or (1, 1), kind, read))
        else:
            holds_numbers = "matrix" in entry.type
            variables.append(not_numeric(name, math.prod(entry.shape) if holds_numbers else 0))
    return Contents("Octave text", variables)


def _cell_name(name: str, index: int) -> str:
    return f"{name}{{{index + 1}}}"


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
