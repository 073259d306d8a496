"""Which of a file's arrays to take."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence

from jaxdoa.io._contents import Variable, could_be_parts, from_parts, list_variables
from jaxdoa.io._names import PART_NAMES
from jaxdoa.io._refusal import MIN_ASSUMED_SENSORS, Refusal, plain, warn


def choose_variable(variables: Sequence[Variable], key: str | None) -> Variable:
    """The variable called `key`, or else the only one that could be a recording."""
    if key is not None:
        return _find(variables, key)
    variables = [variable for variable in variables if not variable.only_by_key] or variables
    if len(variables) == 1:
        return variables[0]
    plausible = join_named_parts(
        [
            variable
            for variable in variables
            if variable.kind in "iufc"
            and variable.name != "angles_deg"  # the truth that `jaxdoa simulate` stores
            and 0 not in variable.shape
            and max(variable.shape, default=0) >= MIN_ASSUMED_SENSORS
        ]
    )
    if len(plausible) > 1:
        raise Refusal(
            f"several arrays could be the recording: {list_variables(plausible)}; "
            "choose one with key (--key)"
        )
    if not plausible:
        if (largest := max(variables, key=lambda v: v.hidden, default=None)) and largest.hidden > 0:
            return largest  # whose reader says what is wrong with it
        raise Refusal(
            f"no array could be a recording (found {list_variables(variables)}); "
            "save a numeric array of sensors x snapshots, or name it with key (--key)"
        )
    _check_nothing_larger(plausible[0], variables)
    return plausible[0]


def _check_nothing_larger(chosen: Variable, variables: Sequence[Variable]) -> None:
    """Positions or gains must not pass for the recording just because they can be read."""
    size = math.prod(chosen.shape)
    is_list = sum(length >= MIN_ASSUMED_SENSORS for length in chosen.shape) < 2
    remedy = f"to read {list_variables([chosen])} beside it, give key (--key)"
    scattered = [v for v in variables if set(v.shape) == {1} and set(v.name or "") & set("{(")]
    if is_list and len(scattered) >= 2 * size:
        raise Refusal(
            f"'{plain(scattered[0].name)}' and others hold one sample each; save the recording "
            f"as one array, or {remedy}"
        )
    rival = max(variables, key=lambda variable: variable.hidden)
    if rival.hidden < size + (chosen.kind == "c"):
        return
    try:
        rival.read()
    except Refusal as reason:
        if is_list:
            raise Refusal(f"{reason}, or {remedy}") from None
        if rival.hidden < math.inf:
            warn(f"Took {list_variables([chosen])}, but the larger {reason}.")


def find_parts(names: Sequence[str]) -> list[tuple[int, int]]:
    """The places of names that differ only in saying real or imaginary."""
    places = defaultdict(list)
    for at, name in enumerate(names):
        places[name.lower()].append(at)
    pairs: dict[int, int] = {}
    for at, name in enumerate(map(str.lower, names)):
        leaf = _path_parts(name)[-1]
        folder = name.removesuffix(leaf)
        for real, imaginary in PART_NAMES:
            partners = [folder + imaginary + leaf.removeprefix(real)] * leaf.startswith(real)
            partners += [name.removesuffix(real) + imaginary] * leaf.endswith(real)
            for partner in partners:
                if len(places.get(partner, ())) == len(places[name]) == 1:
                    pairs.setdefault(at, places[partner][0])
    return list(pairs.items())


def join_named_parts(variables: Sequence[Variable]) -> list[Variable]:
    """With each pair such as I and Q, or Y_re and Y_im, as one complex variable."""
    joined = dict(enumerate(variables))
    for first, second in find_parts([variable.name or "" for variable in variables]):
        real, imaginary = joined.get(first), joined.get(second)
        if real and imaginary and could_be_parts(real, imaginary):
            joined[first] = from_parts(real, imaginary)
            del joined[second]
    return list(joined.values())


def _find(variables: Sequence[Variable], key: str) -> Variable:
    if variables and variables[0].name is None:
        raise Refusal("this format has no named arrays; leave out key (--key)")
    matches = _matching(variables, key)
    if not matches:  # Octave stores a(2).Y as a.Y{2}
        matches = _matching(variables, re.sub(r"\.(\w+)\{(\d+)\}", r"(\2).\1", key))
    if not matches and key.count(",") == 1:
        return from_parts(*(_find(variables, part.strip()) for part in key.split(",")))
    if not matches:  # a group, struct or stem that holds I and Q
        starts = tuple(key.strip("/") + mark for mark in "./_")
        inside = [variable for variable in variables if str(variable.name).startswith(starts)]
        matches = [v for v in join_named_parts(inside) if "," in str(v.name)]
    if len(matches) != 1:
        raise Refusal(
            f"{'several arrays are' if matches else 'no array is'} called '{plain(key)}'; "
            f"set key (--key) to one of {list_variables(matches or variables)}"
        )
    return matches[0]


def _matching(variables: Sequence[Variable], key: str) -> list[Variable]:
    wanted = _path_parts(key)
    matches = (
        [variable for variable in variables if variable.name == key]
        or [variable for variable in variables if _path_parts(variable.name) == wanted]
        or [v for v in variables if _path_parts(v.name)[-len(wanted) :] == wanted]
    )
    return [variable for variable in matches if not variable.only_by_key] or matches


def _path_parts(name: str | None) -> list[str]:
    return re.split(r"[./]", (name or "").strip("/"))
