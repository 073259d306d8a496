"""Read a gain for each sensor, as the names of a file's columns or arrays describe it."""

import os
from collections import defaultdict
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxdoa.io import _names
from jaxdoa.io._contents import Variable, list_variables
from jaxdoa.io._names import part, words
from jaxdoa.io._refusal import Refusal, describe_shape, naming_files, plain, warn
from jaxdoa.io.formats._detect import detect_format
from jaxdoa.io.sensors._table import (
    SensorTable,
    check_finite,
    counts_rows,
    in_sensor_order,
    is_vector,
    own_name,
    read_sensor_text,
    stored_variables,
    table_of_vectors,
    warn_of_left_out,
)
from jaxdoa.io.sensors._units import unit_in_name, units_in_remarks
from jaxdoa.io.shaping._choice import join_named_parts
from jaxdoa.io.text import _labels
from jaxdoa.io.text._table import Table

_LOSS = {"loss", "attenuation"}
_MARKS = {"": 0, "0": 0, "+0": 0, "n": 0, "f": 0, "1": 1, "+1": 1, "y": 1, "t": 1, "x": 1}
# Real gains within 8 dB of 1 raise no doubt. Phases or decibels would hardly all lie there.
_USUAL_GAIN = 2.5
_AGREEMENT = 0.02  # of two forms of one gain, each printed with a few digits
_SIZES = _names.UNITS - _names.ANGLES | _names.listed(
    "ratio factor a au normalised normalized unitless dimensionless"
)
_CORRECTIONS = _names.listed("polarity sign inverted reversed status state delay unit units")
_REMEDY = "name the columns re,im or gain,phase_deg, with a value for each sensor"


def load_gains(
    path: str | os.PathLike[str], sensors: int | None = None
) -> Complex[np.ndarray, " sensors"]:
    """Read a gain for each sensor from text, NumPy, MATLAB, Octave or HDF5.

    Args:
        path: The file. The names of its columns or arrays say what they hold, such as `re,im`,
            `gain_dB,phase_deg` or `dead`.
        sensors: How many gains there must be. Only needed where the file leaves that open.

    Returns:
        What an array takes as `gains`: complex, and 0 for a dead sensor.

    Raises:
        ValueError: The file is damaged or ambiguous. The message gives the remedy.
        OSError: The file is missing or cannot be opened.
    """
    return read_gains(path, sensors)


def read_gains(
    path: str | os.PathLike[str], sensors: int | None, notes: list[str] | None = None
) -> Complex[np.ndarray, " sensors"]:
    """One complex gain for each sensor, with 0 for a dead one. Says how in `notes`, if given."""
    path = Path(path)
    with naming_files(path):
        file_format = detect_format(path)
        if file_format == "sound":
            raise Refusal("a sound file cannot hold gains; save them as .npy, .mat or text")
        if file_format == "text":
            table, texts, remarks = _text_table(path, sensors)
        else:
            table, texts, remarks = _stored_table(path, file_format, sensors)
        table = in_sensor_order(table, by_values=role_of(table.names[0]) in ("unknown", "real"))
        table = with_units(table, remarks)
        roles = _find_roles(table)
        gains, used = _combine(table, roles)
        _check_left_out(table, texts, roles, gains)
        if not gains.any():
            raise Refusal("every gain is 0, which marks every sensor dead; write 1 for a live one")
    if notes is not None:
        notes += [f"Gains from {plain(path.name)}: {used}.", *table.notes]
    return gains


def _expected(sensors: int | None, found: str) -> Refusal:
    return Refusal(
        f"expected {sensors or 'a list of'} gains but found {found}; save one real or complex gain "
        "for each sensor, or list dead sensors with --dead"
    )


def _text_table(path: Path, sensors: int | None) -> SensorTable:
    table, texts, remarks = read_sensor_text(path, sensors)
    found, flags = describe_shape(table.values.shape), [_flags(*text) for text in texts]
    texts = [text for text, flag in zip(texts, flags, strict=True) if flag is None]
    table = table._replace(row_names=_labels.row_names(texts))
    if _are_columns_sensors(table, sensors):
        table = _labels.split_indices(table, by_values=False)[0]
        table, flags, texts = _labels.join_named_parts(table).transposed(), [], []
    if len(table.values) != (sensors or max(len(table.values), 2)):
        raise _expected(sensors, found)
    for flag in flags:
        if flag is not None:
            table = table._replace(
                values=np.column_stack([table.values, flag]),
                names=[*table.names, "dead"],
                column_sources=table.column_sources[[*range(len(table.names)), 0]],
            )
    return SensorTable(table, texts, remarks)


def _are_columns_sensors(table: Table, sensors: int | None) -> bool:
    rows, columns = table.values.shape
    if sensors is not None or rows == 1:
        return rows != sensors
    if any(role_of(name) != "unknown" for name in table.names):
        return False
    return rows < columns or all(role_of(name) != "unknown" for name in table.row_names or [""])


def _flags(name: str, cells: list[str]) -> Bool[np.ndarray, " sensors"] | None:
    """Which sensors a text column marks as dead, with words such as ok and dead, or crosses."""
    marks, role = [cell.lower() for cell in cells], role_of(name)
    if set(marks) & _names.DEAD and set(marks) <= _names.DEAD | _names.LIVE | {""}:
        return np.array([mark in _names.DEAD for mark in marks])
    if role not in ("dead", "live"):
        return None
    if unknown := [mark for mark in marks if mark not in _MARKS]:
        raise Refusal(f"column '{plain(name)}' holds '{plain(unknown[0])}'; write True or False")
    return np.array([_MARKS[mark] == (role == "dead") for mark in marks])


def _stored_table(path: Path, file_format: str, sensors: int | None) -> SensorTable:
    variables = stored_variables(path, file_format, sensors)
    vectors = [variable for variable in variables if is_vector(variable)]
    if sensors is None:  # a list of the dead is shorter than the gains beside it
        named = [v for v in vectors if role_of(own_name(v)) not in ("unknown", "auxiliary")]
        sensors = max((max(vector.shape) for vector in named or vectors), default=None)
    vectors = [vector for vector in vectors if max(vector.shape) == sensors]
    if not vectors:
        only = describe_shape(variables[0].shape) if len(variables) == 1 else None
        raise _expected(sensors, only or list_variables(variables))

    def could_matter(variable: Variable) -> bool:
        """One number for all the sensors moves no direction, but it may name a dead one."""
        role, said = role_of(name := own_name(variable)), words(name)
        if 0 in variable.shape or (set(variable.shape) <= {1} and variable.kind != "O"):
            return role == "dead" and 0 not in variable.shape
        return role not in ("unknown", "auxiliary") or bool(said & _CORRECTIONS)

    left_out = [own_name(v) for v in variables if v not in vectors and could_matter(v)]
    warn_of_left_out(left_out, "gains", f"save it as a vector of {sensors} plain numbers")
    return SensorTable(table_of_vectors(join_named_parts(vectors)), [], [])


def with_units(table: Table, remarks: list[str]) -> Table:
    """With the units that only a remark states added to the names."""
    roles = [role_of(name) for name in table.names]
    stated = units_in_remarks(remarks, _names.ANGLES | _SIZES, "write dB, linear, deg or rad")
    angle = next((unit for unit in stated if unit in _names.ANGLES), None)
    decibels = next((unit for unit in stated if unit in _names.DECIBELS), None)
    names = []
    for name, role in zip(table.names, roles, strict=True):
        unit = None
        if role == "phase":
            unit = None if unit_in_name(name, _names.ANGLES, "write deg or rad") else angle
        elif role == "magnitude":
            unit = None if unit_in_name(name, _SIZES, "write dB, or leave it out") else decibels
        elif roles == ["unknown"]:
            unit = decibels or angle
        names.append(f"{name} ({unit})".strip() if unit else name)
    return table._replace(names=names)


def role_of(name: str) -> str:
    said = words(name)
    if said & _names.AUXILIARY - {"flag", "status"}:
        return "auxiliary"
    for role, vocabulary in (
        ("dead", _names.DEAD),
        ("live", _names.LIVE),
        ("phase", _names.PHASE),
        ("decibels", _names.DECIBELS),
    ):
        if said & vocabulary:
            return role
    return part(name) or ("magnitude" if said & _names.MAGNITUDE else "unknown")


def _find_roles(table: Table) -> dict[str, list[int]]:
    """The columns that make up the gains, by their roles. Complex forms come before polar ones."""
    roles: dict[str, list[int]] = defaultdict(list)
    is_complex = table.complex_columns() | (
        table.values.dtype.kind == "c" and len(table.names) == 1
    )
    for at, name in enumerate(table.names):
        roles["complex" if is_complex[at] else role_of(name)].append(at)
    flags = {role: roles[role] for role in ("dead", "live") if roles[role]}
    if len(table.names) == 1:
        roles["unknown"] += roles["auxiliary"]
    if roles["complex"] or roles["imaginary"]:
        wanted = ["complex"] if roles["complex"] else ["real", "imaginary"]
    else:
        size = next((role for role in ("magnitude", "decibels", "real") if roles[role]), "unknown")
        wanted = [role for role in (size, "phase") if roles[role]]
        if roles["unknown"] and size == "unknown" and len(table.names) > 1:
            raise Refusal(
                f"several columns or arrays could be the gains ({_listed(table)}); keep one, or "
                "name them: two columns need the header re,im or gain_dB,phase_deg"
            )
    if not (wanted or flags) or any(len(roles[role]) != 1 for role in wanted):
        raise Refusal(
            f"several arrays or columns could be the gains, or none ({_listed(table)}); keep one "
            "of each kind, with a header such as gain, re,im or gain_dB,phase_deg"
        )
    return {role: roles[role] for role in wanted} | flags


def _listed(table: Table) -> str:
    return plain(", ".join(name or "unnamed" for name in table.names))


def _check_left_out(
    table: Table,
    texts: list[tuple[str, list[str]]],
    roles: dict[str, list[int]],
    gains: Complex[np.ndarray, " sensors"],
) -> None:
    """A column matters if it tells the sensors apart, unless it only repeats the gains."""
    live = gains != 0
    sizes, turns = abs(gains[live]), np.exp(1j * np.angle(gains[live]))

    def repeats(column: Float[np.ndarray, " live"]) -> bool:
        ratios = [column / sizes, 10 ** (column / 20) / sizes]
        ratios += [np.exp(1j * phase) / turns for phase in (column, np.radians(column))]
        return any((abs(ratio - 1) < _AGREEMENT).all() for ratio in ratios)

    used = {at for columns in roles.values() for at in columns}
    left_out = [name for name, cells in texts if words(name) & _CORRECTIONS and len(set(cells)) > 1]
    for at, name in enumerate(table.names):
        column = table.values[:, at].real
        if at in used or role_of(name) == "auxiliary" or words(name) & _names.COORDINATE:
            continue
        is_count = counts_rows(column) and (np.diff(column) == 1).all()
        if len(np.unique(column[live])) > 1 and not is_count and not repeats(column[live]):
            left_out.append(name or f"column {table.column_sources[at, 0] + 1}")
    warn_of_left_out(left_out, "gains", _REMEDY)


def _combine(
    table: Table, roles: dict[str, list[int]]
) -> tuple[Complex[np.ndarray, " sensors"], str]:
    """The gains, and a phrase that says how they were made."""
    values = table.values.copy()
    dead = np.zeros(len(values), bool)
    for role in "dead", "live":
        for at in roles.get(role, ()):
            marks = np.nan_to_num(values[:, at].real) if role == "dead" else values[:, at].real
            if not np.isin(marks, (0, 1)).all():
                raise Refusal(f"'{plain(table.names[at])}' must hold True and False, or 1 and 0")
            dead |= marks == (role == "dead")
    for at in roles.get("decibels", ()):
        dead |= values[:, at] == -np.inf
    for at in roles.get("magnitude", ()):
        dead |= values[:, at] == 0
    used = sorted(at for columns in roles.values() for at in columns)
    needed = [columns[0] for role, columns in roles.items() if role not in ("dead", "live")]
    try:
        check_finite(
            table, ~np.isfinite(values) & ~dead[:, None] & np.isin(range(len(table.names)), needed)
        )
    except Refusal as fault:
        raise Refusal(f"{fault}, or write 0 for a dead sensor") from None

    gains, phrases = np.ones(len(values), complex), []
    for role, (at, *_) in roles.items():
        name, column = table.names[at], np.where(dead, 0, values[:, at])
        phrase = {"dead": "dead sensors", "live": "live sensors"}.get(role, f"{role} parts")
        if role == "complex":
            gains, phrase = gains * column, "complex gains"
        elif role == "imaginary":
            gains = gains + 1j * column.real
        elif role == "decibels":
            gains = gains * 10 ** (column.real / (-20 if words(name) & _LOSS else 20))
            phrase = "decibels"
        elif role == "phase":
            unit = phase_unit(name, column.real)
            gains = gains * np.exp(1j * column.real * (np.pi / 180 if unit == "degrees" else 1))
            phrase = f"phases in {unit}"
        elif role not in ("dead", "live"):
            if "imaginary" not in roles:
                _check_real_gains(column.real, is_named=role != "unknown")
                phrase = "magnitudes" if "phase" in roles else "real gains"
            gains = gains * column.real
        phrases.append(f"'{plain(name)}' as {phrase}" if name else phrase)
    if not np.isfinite(gains).all():
        raise Refusal("the decibels are too large for a gain to be finite; check that column")
    if unused := [name for at, name in enumerate(table.names) if at not in used]:
        phrases.append(f"not {plain(', '.join(unused))}")
    return np.where(dead, 0, gains), ", ".join(phrases)


def phase_unit(name: str, phases: Float[np.ndarray, " sensors"]) -> str:
    if words(name) & _names.RADIANS:
        return "radians"
    if words(name) & _names.DEGREES:
        return "degrees"
    unit = "degrees" if abs(phases).max() > 2 * np.pi else "radians"
    if phases.any():
        warn(
            f"The phases '{plain(name)}' have no unit, and were taken as {unit} from their size. "
            "Name them phase_deg or phase_rad."
        )
    return unit


def _check_real_gains(values: Float[np.ndarray, " sensors"], is_named: bool) -> None:
    """Real numbers may be phases or decibels. A negative one may also be reversed wiring."""
    sizes = abs(values[values != 0])
    if not len(sizes) or (sizes.min() >= 1 / _USUAL_GAIN and sizes.max() <= _USUAL_GAIN):
        return
    remedy = "name them gain, gain_dB, phase_deg or phase_rad, or save complex gains"
    doubt = f"real values from {values.min():g} to {values.max():g} may be phases or decibels"
    if values.min() < 0 and not is_named and sizes.max() > _USUAL_GAIN * sizes.min():
        raise Refusal(f"the {doubt}, not gains; {remedy}")
    if values.min() < 0 or not is_named:
        warn(f"The {doubt}, but were taken as gains; {remedy}.")
