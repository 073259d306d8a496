"""What a reader finds in a file before it reads samples."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Complex, Float, Shaped

from jaxdoa.io._refusal import Refusal, describe_shape, plain, warn
from jaxdoa.io._samples import join_parts

# How far the readers look into structs, cells and groups.
MAX_NESTING = 32
MAX_CELLS = 4096

_NAMES_LISTED = 12
_MATLAB_WITHOUT_SAMPLES = (
    "char", "string", "datetime", "duration", "categorical", "function_handle", "missing",
)  # fmt: skip


# A matrix in pieces, given the axis to cut and the pieces' length along it.
ReadBlocks = Callable[[int, int], Iterator[Shaped[np.ndarray, "rows columns"]]]


class Variable(NamedTuple):
    """A stored array. Nothing large is allocated until `read` is called."""

    name: str | None
    shape: tuple[int, ...]
    kind: str  # NumPy's dtype.kind; "O" for anything that cannot be read as samples
    read: Callable[[], Shaped[np.ndarray, "..."]]
    hidden: float = 0  # for kind "O", how many samples it could hold
    only_by_key: bool = False  # such as a link, which is a second name
    blocks: ReadBlocks | None = None
    unit: str = ""  # if the file states one apart from the name


class Setup(NamedTuple):
    """What a file, or its format, says of the array."""

    phase_sign: int | None = None
    spacing: float | None = None  # in wavelengths
    positions: Float[np.ndarray, "channels 3"] | None = None  # of antennas, in metres


class Contents(NamedTuple):
    format_name: str
    variables: Sequence[Variable]
    notes: tuple[str, ...] = ()
    sensor_axis: int | None = None  # of a matrix, if the file says
    frequency: float | None = None
    axes: tuple[str, ...] | None = None  # of a cube, if the file says
    explain: Callable[[int, int], str] | None = None  # why a matrix entry is not finite
    has_channels: bool = False  # so the user has no rows and columns in mind
    rate: float | None = None  # of the samples, if the file says
    setup: Setup = Setup()


class SearchBudget:
    """Bounds the search of a whole file's cells, since limits on each level multiply."""

    _BYTES_AN_ENTRY = 256  # a larger file earns a longer search

    def __init__(self, entries: int, file_size: int) -> None:
        self._left = entries + file_size // self._BYTES_AN_ENTRY

    def spend(self, entries: int) -> bool:
        self._left -= entries
        return self._left >= 0


def in_memory(values: Shaped[np.ndarray, "..."]) -> Variable:
    return Variable(None, values.shape, values.dtype.kind, lambda: values)


def unusable(name: str | None, reason: str, hidden: float = 0) -> Variable:
    """A variable that is only an error if it is asked for, or is likely to be the recording."""

    def refuse() -> NoReturn:
        raise Refusal(f"the array {reason}" if name is None else f"'{plain(name)}' {reason}")

    return Variable(name, (), "O", refuse, hidden)


def not_numeric(name: str | None, hidden: float = 0) -> Variable:
    return unusable(name, "is not a plain array of numbers; save the samples as one", hidden)


def not_searched(name: str) -> Variable:
    reason = "has cells or levels past the limit of the search; save the samples as one array"
    return unusable(name, reason, math.inf)


def matlab_object(name: str, class_name: str) -> Variable:
    """A table or the like keeps its values elsewhere, so its size is unknown."""
    return not_numeric(name, 0 if class_name in _MATLAB_WITHOUT_SAMPLES else math.inf)


def last_of_each_name(variables: Sequence[Variable]) -> list[Variable]:
    """In a file that was appended to, a name means its last array. The first is `name#1`."""

    def read_last(variable: Variable) -> Shaped[np.ndarray, "..."]:
        name = plain(variable.name)
        warn(
            f"'{name}' was saved {totals[variable.name]} times, and the last was taken, as Octave "
            f"does. The first is '{name}#1' (--key)."
        )
        return variable.read()

    totals, seen = Counter(variable.name for variable in variables), Counter[str | None]()
    listed = []
    for variable in variables:
        seen[name := variable.name] += 1
        if seen[name] < totals[name]:
            listed.append(variable._replace(name=f"{name}#{seen[name]}", only_by_key=True))
        elif totals[name] > 1:
            listed.append(variable._replace(read=partial(read_last, variable), blocks=None))
        else:
            listed.append(variable)
    return listed


def could_be_parts(real: Variable, imaginary: Variable) -> bool:
    return real.shape == imaginary.shape and {real.kind, imaginary.kind} <= set("iuf")


def from_parts(real: Variable, imaginary: Variable) -> Variable:
    """I and Q that are stored as two arrays."""
    if not could_be_parts(real, imaginary):
        raise Refusal(
            f"{list_variables([real, imaginary])} cannot be I and Q; "
            "give two real arrays of one shape"
        )

    def read() -> Complex[np.ndarray, "..."]:
        return join_parts(real.read(), imaginary.read())

    return Variable(f"{real.name},{imaginary.name}", real.shape, "c", read)


def side_by_side(variables: Sequence[Variable]) -> ReadBlocks | None:
    """For channels that are stored apart, each as (snapshots, channels)."""
    readers = [variable.blocks for variable in variables if variable.blocks]
    if len(readers) < len(variables):
        return None
    return lambda *cut: map(np.hstack, zip(*(read(*cut) for read in readers), strict=True))


def list_variables(variables: Sequence[Variable]) -> str:
    entries = [
        f"'{plain(variable.name)}' "
        f"({'not numeric' if variable.kind == 'O' else describe_shape(variable.shape)})"
        for variable in variables[:_NAMES_LISTED]
    ]
    if len(variables) > _NAMES_LISTED:
        entries.append(f"and {len(variables) - _NAMES_LISTED} more")
    return ", ".join(entries) or "nothing"
