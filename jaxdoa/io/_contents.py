"""What a reader finds in a file before it reads samples, and which array to take."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Shaped

from jaxdoa.io._refusal import MIN_SENSORS, Refusal, describe_shape, plain

# How far the readers look into structs, cells and groups.
MAX_NESTING = 32
MAX_CELLS = 4096

_NAMES_LISTED = 12


class Variable(NamedTuple):
    """A stored array. Nothing large is allocated until `read` is called."""

    name: str | None
    shape: tuple[int, ...]
    kind: str  # NumPy's dtype.kind; "O" for anything that holds no samples
    read: Callable[[], Shaped[np.ndarray, "..."]]


class Contents(NamedTuple):
    format_name: str
    variables: Sequence[Variable]
    notes: tuple[str, ...] = ()
    columns_are_sensors: bool = False
    frequency: float | None = None


def in_memory(values: Shaped[np.ndarray, "..."]) -> Variable:
    return Variable(None, values.shape, values.dtype.kind, lambda: values)


def unusable(name: str | None, reason: str) -> Variable:
    """A variable that is only an error if it is the one asked for."""

    def refuse() -> NoReturn:
        raise Refusal(f"the array {reason}" if name is None else f"'{plain(name)}' {reason}")

    return Variable(name, (), "O", refuse)


def not_numeric(name: str | None) -> Variable:
    return unusable(name, "is not a plain array of numbers; save the samples as one")


def list_variables(variables: Sequence[Variable]) -> str:
    entries = [
        f"'{plain(variable.name)}' "
        f"({'not numeric' if variable.kind == 'O' else describe_shape(variable.shape)})"
        for variable in variables[:_NAMES_LISTED]
    ]
    if len(variables) > _NAMES_LISTED:
        entries.append(f"and {len(variables) - _NAMES_LISTED} more")
    return ", ".join(entries) or "nothing"


def choose_variable(variables: Sequence[Variable], key: str | None) -> Variable:
    """The variable called `key`, or else the only one that could be a recording."""
    if key is not None:
        return _find(variables, key)
    if len(variables) == 1:
        return variables[0]
    plausible = [
        variable
        for variable in variables
        if variable.kind in "iufc"
        and variable.name != "angles_deg"  # the truth that `jaxdoa simulate` stores
        and 0 not in variable.shape
        and max(variable.shape, default=0) >= MIN_SENSORS
    ]
    if not plausible:
        raise Refusal(
            f"no array could be a recording (found {list_variables(variables)}); "
            f"save a numeric array with at least {MIN_SENSORS} sensors"
        )
    if len(plausible) > 1:
        raise Refusal(
            f"several arrays could be the recording: {list_variables(plausible)}; "
            "choose one with key (--key)"
        )
    return plausible[0]


def _find(variables: Sequence[Variable], key: str) -> Variable:
    if variables and variables[0].name is None:
        raise Refusal("this format has no named arrays; leave out key (--key)")
    wanted = _path_parts(key)
    matches = (
        [variable for variable in variables if variable.name == key]
        or [variable for variable in variables if _path_parts(variable.name) == wanted]
        or [v for v in variables if _path_parts(v.name)[-len(wanted) :] == wanted]
    )
    if len(matches) != 1:
        raise Refusal(
            f"{'several arrays are' if matches else 'no array is'} called '{plain(key)}'; "
            f"set key (--key) to one of {list_variables(matches or variables)}"
        )
    return matches[0]


def _path_parts(name: str | None) -> list[str]:
    return re.split(r"[./]", (name or "").strip("/"))
