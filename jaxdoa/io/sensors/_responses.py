"""Read an array's measured responses, or the matrix of its combiner."""

import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxdoa.io import _names
from jaxdoa.io._contents import Variable, list_variables
from jaxdoa.io._names import has_number, numbers_in, words
from jaxdoa.io._refusal import Refusal, check_sample_count, naming_files, plain, warn
from jaxdoa.io.formats._detect import detect_format
from jaxdoa.io.sensors._gains import phase_unit, role_of, with_units
from jaxdoa.io.sensors._table import (
    check_finite,
    is_vector,
    own_name,
    read_sensor_text,
    stored_variables,
    warn_of_left_out,
)
from jaxdoa.io.sensors._units import units_in_remarks
from jaxdoa.io.shaping._choice import join_named_parts
from jaxdoa.io.text._table import Table

_ELEVATION = _names.listed("el elev elevation elevations")
_AZIMUTH = _names.listed("az azi azim azimuth azimuths bearing bearings")
_ANGLE = _names.listed("angle angles theta phi direction directions doa aoa") | _names.ANGLES
_FORMS = (("complex",), ("real", "imaginary"), ("decibels", "phase"), ("magnitude", "phase"))
_HEADER = "write a header such as azimuth_deg,re0,im0,re1,im1 or azimuth_deg,db0,deg0,db1,deg1"


class Responses(NamedTuple):
    """The arguments of `MeasuredArray`."""

    azimuths: Float[np.ndarray, " directions"]
    responses: Complex[np.ndarray, "directions sensors"]
    elevations: Float[np.ndarray, " directions"] | None


def load_responses(path: str | os.PathLike[str]) -> Responses:
    """Read a table for `MeasuredArray(*table)` from text, NumPy, MATLAB, Octave or HDF5.

    Raises:
        ValueError: The file is damaged or ambiguous. The message gives the remedy.
        OSError: The file is missing or cannot be opened.
    """
    with naming_files(path := Path(path)):
        file_format = detect_format(path)
        if file_format == "sound":
            raise Refusal("a sound file cannot hold a table; save it as .npz, .mat or text")
        return _of_text(path) if file_format == "text" else _of_arrays(path, file_format)


def read_combiner(path: Path) -> Complex[np.ndarray, "outputs sensors"]:
    with naming_files(path):
        return _only_matrix(stored_variables(path, detect_format(path)), "the combiner").read()


def _only_matrix(variables: list[Variable], what: str, most_axes: int = 2) -> Variable:
    matrices = join_named_parts(
        [
            v
            for v in variables
            if v.kind != "O" and 2 <= len(v.shape) <= most_axes and not is_vector(v)
        ]
    )
    matrices = [each for each in matrices if np.prod(each.shape) > 1]
    matrices = [each for each in matrices if each.kind == "c"] or matrices
    if len(matrices) != 1:
        raise Refusal(
            f"{'several arrays' if matrices else 'no array'} could be {what} (found "
            f"{list_variables(matrices or variables)}); save it as the only matrix"
        )
    check_sample_count(matrices[0].shape)
    return matrices[0]


def _angle_places(names: list[str]) -> tuple[int, int | None]:
    """Of the azimuth and the elevation. The plainer name goes first, and a bare unit last."""
    said = [words(name) if not has_number(name) else frozenset() for name in names]
    elevations = [at for at, each in enumerate(said) if each & _ELEVATION]
    vague = [at for at, each in enumerate(said) if each and each <= _ANGLE]
    azimuths = [at for at, each in enumerate(said) if each & _AZIMUTH] or vague[:1]
    if any("theta" in each for each in said) and any("phi" in each for each in said):
        raise Refusal("theta and phi have several conventions; name them azimuth and elevation")
    if len(azimuths) != 1 or len(elevations) > 1:
        raise Refusal(
            f"one of {plain(', '.join(name or 'unnamed' for name in names), 100)} must be named as "
            "the azimuth, and at most one as the elevation; name them azimuth_deg and elevation_deg"
        )
    return azimuths[0], next(iter(elevations), None)


def _in_radians(names: list[str], angles: list[np.ndarray], stated: list[str]) -> list[np.ndarray]:
    """A unit that is stated for one angle holds for both."""
    said = [words(name) & _names.ANGLES or set(stated) for name in names]
    units = [each or set().union(*said) for each in said]
    large = abs(angles[0]).max() > 2.01 * np.pi
    if units[0] & _names.RADIANS and large:
        raise Refusal(
            f"'{plain(names[0])}' is in radians, but reaches {abs(angles[0]).max():g}; if those "
            "are degrees, name it azimuth_deg"
        )
    if units[0] & _names.DEGREES and not large:
        warn(f"'{plain(names[0])}' spans only {np.ptp(angles[0]):.3g} degrees. Is it in radians?")
    if not units[0]:
        units = [{"deg" if large else "rad"}] * len(names)
        warn(
            f"The table's angles have no unit, and were taken as "
            f"{'degrees' if large else 'radians'} from their size. Name them azimuth_deg or _rad."
        )
    return [
        np.radians(x) if unit & _names.DEGREES else x for x, unit in zip(angles, units, strict=True)
    ]


def _of_arrays(path: Path, file_format: str) -> Responses:
    variables = stored_variables(path, file_format)
    stored, vectors = (
        _only_matrix(variables, "the responses", 3),
        list(filter(is_vector, variables)),
    )
    if not vectors:
        raise Refusal(
            "there are no angles; save azimuth_deg and responses in one .npz or .mat file"
        )
    names = [own_name(each) + f" ({each.unit})" * bool(each.unit) for each in vectors]
    places = [at for at in _angle_places(names) if at is not None]
    angles = [np.real(vectors[at].read()).ravel().astype(float) for at in places]
    if not all(np.isfinite(each).all() for each in angles):
        raise Refusal("an angle is NaN or infinite; leave its row out")
    angles, values = _in_radians([names[at] for at in places], angles, []), stored.read()
    # A grid has an axis for each angle. Where lengths tie, the azimuth comes first.
    for done, each in enumerate(angles[: values.ndim - 1]):
        axis = next((n for n in range(values.ndim - done) if values.shape[n] == len(each)), None)
        if axis is None or len(angles) < values.ndim - 1:
            raise Refusal(
                f"{list_variables([stored])} does not fit the angles, "
                f"{list_variables([vectors[at] for at in places])}; save a row for each direction"
            )
        values = np.moveaxis(values, axis, -1)
    if values.ndim == 3:
        angles = [each.ravel() for each in np.meshgrid(*angles, indexing="ij")]
    return Responses(angles[0], values.reshape(len(values), -1).T, [*angles, None][1])


def _values(table: Table) -> tuple[Complex[np.ndarray, "rows sensors"], list[str]]:
    """From the columns of one form, each kind in the order of its numbers; and what is left."""
    kinds, is_complex = defaultdict(list), table.complex_columns()
    for at, name in enumerate(table.names):
        role = role_of(name)
        # Beside complex columns, a reference channel that is named like them is real.
        alike = (_names.are_siblings(name, table.names[n]) for n in np.flatnonzero(is_complex))
        kinds["complex" if is_complex[at] or any(alike) else role].append(at)
    if is_complex.any() and not any(table.names):
        kinds["complex"] = list(range(len(table.names)))
    form = next((each for each in _FORMS if all(kinds[kind] for kind in each)), None)
    if form is None:
        raise Refusal(f"the columns' names do not say what they hold; {_HEADER}")
    numbers = [numbers_in([table.names[at] for at in kinds[kind]]) or [] for kind in form]
    if len({(len(kinds[k]), *sorted(n)) for k, n in zip(form, numbers, strict=True)}) > 1:
        raise Refusal(f"the {' and '.join(form)} columns do not pair up; {_HEADER}")
    columns = [
        np.array(kinds[k])[np.argsort(n) if n else ...] for k, n in zip(form, numbers, strict=True)
    ]
    first, last = table.values[:, columns[0]], table.values[:, columns[-1]].real
    used = np.isin(range(len(table.names)), columns)
    silent = (table.values == -np.inf) & np.isin(range(len(used)), kinds["decibels"])
    check_finite(table, ~np.isfinite(table.values) & used & ~silent)
    if "phase" in form:
        unit = phase_unit(table.names[columns[-1][0]], last)
        first = 10 ** (first.real / 20) if "decibels" in form else first
        first = first * np.exp(1j * (np.radians(last) if unit == "degrees" else last))
    left = [name for name, taken in zip(table.names, used, strict=True) if not taken]
    return first + 1j * last * ("imaginary" in form), left


def _of_text(path: Path) -> Responses:
    table, texts, remarks = read_sensor_text(path, None)
    if not any(table.names):
        if not table.complex_columns().any():
            raise Refusal(f"the columns have no names; {_HEADER}")
        table = table._replace(names=["azimuth", *table.names[1:]])
    places = [at for at in _angle_places(table.names) if at is not None]
    check_finite(table, ~np.isfinite(table.values) & np.isin(range(len(table.names)), places))
    stated = units_in_remarks(remarks, _names.UNITS, "write deg or rad")
    stated = [unit for unit in stated if unit in _names.ANGLES]
    angles = _in_radians(
        [table.names[at] for at in places], list(table.values.T.real[places]), stated
    )
    rest = table.take([at for at in range(len(table.names)) if at not in places])
    values, left = _values(with_units(rest, remarks))
    labels = dict(zip(rest.names, rest.values.T.real, strict=True)) | dict(texts)
    for name in left:
        if words(name) & {"frequency", "freq"} and np.ptp(labels[name]):
            raise Refusal("the table holds several frequencies; keep the rows of one")
    unknown = [
        name for name in left if name and role_of(name) == "unknown" and not _names.counts(name)
    ]
    warn_of_left_out(unknown, "responses", _HEADER)
    if values.shape[1] == 1:
        sensors = next((v for name, v in labels.items() if _names.counts(name) == "sensors"), None)
        angles, values = _by_sensor(angles, values[:, 0], sensors)
    return Responses(angles[0], values, [*angles, None][1])


def _by_sensor(
    angles: list[np.ndarray], values: np.ndarray, sensors: np.ndarray | list[str] | None
) -> tuple[list[np.ndarray], Complex[np.ndarray, "directions sensors"]]:
    """From a table with a row for each direction and sensor."""
    if sensors is None:
        raise Refusal(f"there is one sensor only; add a column named sensor, or {_HEADER}")
    names, column = np.unique(sensors, return_inverse=True)
    column = np.argsort(np.argsort(numbers_in(list(map(str, names))) or range(len(names))))[column]
    directions, row = np.unique(np.stack(angles, 1), axis=0, return_inverse=True)
    if (
        len(values) != len(directions) * len(names)
        or np.bincount(row * len(names) + column).max() > 1
    ):
        raise Refusal(
            f"{len(values)} rows are not one for each of {len(names)} sensors in {len(directions)} "
            "directions; complete the table, and list each pair once"
        )
    responses = np.zeros((len(directions), len(names)), complex)
    responses[row, column] = values
    return list(directions.T), responses
