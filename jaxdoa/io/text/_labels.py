"""What labels say of a table's columns: which count rows, which are sensors, and their order.

For rows, apply the same functions to the transposed table.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoa.io import _names
from jaxdoa.io._names import counts, has_number, is_numbered_sensor, numbers_in, part, words
from jaxdoa.io._refusal import Refusal, plain, warn
from jaxdoa.io.text._cells import is_date
from jaxdoa.io.text._ruler import is_ruler
from jaxdoa.io.text._table import Table


class Index(NamedTuple):
    """A column that labels the rows."""

    name: str
    counts: str  # "sensors", "time" or "rows"
    values: Float[np.ndarray, " rows"]


def row_names(texts: Sequence[tuple[str, list[str]]]) -> list[str]:
    """The text column that tells the rows apart, or else all of them together."""
    labels = [cells for _, cells in texts if cells and all(cells) and not is_date(cells[0])]
    distinct = [cells for cells in labels if len(set(cells)) == len(cells)]
    if distinct:
        return max(distinct, key=lambda cells: (is_numbered_sensor(cells[0]), has_number(cells[0])))
    return [" ".join(cells) for cells in zip(*labels, strict=True)]


def split_indices(table: Table, by_values: bool) -> tuple[Table, list[Index]]:
    """Take out the columns that count or time the rows. `by_values` finds unnamed ones too."""
    found: dict[int, Index] = {}
    nameless = table.names.index("") if table.names.count("") == 1 else None
    for at, name in enumerate(table.names):
        is_leading = at == len(found)
        if len(found) < len(table.names) - 1 and (is_leading or counts(name) or at == nameless):
            kind = _what_it_counts(table, at, is_leading, by_values)
            if kind is not None:
                found[at] = Index(name, kind, table.values[:, at].real)
    if found:
        table = table.take([at for at in range(len(table.names)) if at not in found])
    for index in found.values():
        title = f"'{plain(index.name)}'" if index.name else "A column without a name"
        table = table.noting(f"{title} is an index or time, and holds no samples.")
    return table, list(found.values())


def _what_it_counts(table: Table, at: int, is_leading: bool, by_values: bool) -> str | None:
    name, column, later = table.names[at], table.values[:, at], table.names[at + 1 :]
    if column.imag.any():
        return None
    kind = counts(name) or ("rows" if is_leading and not name and all(later) else None)
    if not name and not is_leading:
        return "rows" if is_ruler(column, table.values[:, :1].T) else None
    is_repeated = any(other.lower() == name.lower() for other in later[:1])
    if kind == "sensors" and not is_repeated and not (finite := np.isfinite(column)).all():
        raise Refusal(table.explain(int(finite.argmin()), at))
    if kind and not is_repeated:
        # The values must agree, since a title can pass for a header, and T for a sensor's letter.
        is_whole = not (column.real % 1).any() and (is_leading or len(name) > 1)
        if is_whole or (np.diff(column.real) >= 0).all():
            return kind
        if kind == "time" and is_leading and table.values.dtype.kind == "c":
            return kind
    if not is_leading or not by_values or _names.are_siblings(name, later[0]):
        return None
    if name.lower() in ("i", "k", "n") and later[0].lower() != "q":
        if column[0] in (0, 1) and (np.diff(column) == 1).all():
            return "rows"
    elif part(name):
        return None
    return (kind or "rows") if is_ruler(column, table.values[:, at + 1 : at + 4].T) else None


def keep_samples(table: Table) -> Table:
    """Leave out the columns that are not named like the rest."""
    if not all(table.names):
        return table
    kept = _named_alike(table.names) or _not_auxiliary(table)
    if not kept or len(kept) == len(table.names):
        return table
    left_out = ", ".join(table.names[at] for at in sorted(set(range(len(table.names))) - set(kept)))
    if table.complex_columns().sum() > table.complex_columns()[kept].sum():
        warn(
            f"Complex values were left out for their names: {plain(left_out)}. "
            "If they are sensors, name them like the rest."
        )
    return table.take(kept).noting(f"Not named like the samples, so left out: {plain(left_out)}.")


def _named_alike(names: list[str]) -> list[int]:
    """Numbered sensors; failing that, I and Q; failing that, a numbered or lettered majority."""
    sensors = [at for at, name in enumerate(names) if is_numbered_sensor(name)]
    if len(sensors) > 1:
        # ch0_level beside ch0 is about that sensor. A phase stays, to be refused.
        stems = Counter(_family(names[at]) for at in sensors)
        base = min(stems, key=len)
        extras = {s for s in stems if s > base and stems[s] == stems[base] and not s & _names.PHASE}
        wanted = stems.keys() - extras
        return [at for at, name in enumerate(names) if _family(name) in wanted]
    if {"real", "imaginary"} <= set(parts := _parts(names)):
        return [at for at, found in enumerate(parts) if found]
    families = [frozenset("@") if _is_letter(name) else _family(name) for name in names]
    sizes = Counter(
        f for f, name in zip(families, names, strict=True) if has_number(name) or "@" in f
    )
    (largest, size), (_, second) = [*sizes.most_common(2), (None, 0), (None, 0)][:2]
    if size > 1 and 2 * size > len(names) and size > 2 * second:
        return [at for at, family in enumerate(families) if family == largest]
    return []


def _not_auxiliary(table: Table) -> list[int]:
    """A real column beside complex ones is no sensor, unless it is a dead one or the reference."""
    is_complex = table.complex_columns()
    is_mostly_complex = len(table.values) > 1 and 2 * is_complex.sum() > len(is_complex)
    kept = []
    for at, name in enumerate(table.names):
        if not is_complex[at] and words(name) & _names.AUXILIARY:
            continue
        column = table.values[:, at]
        is_odd = is_mostly_complex and not is_complex[at]
        if not is_odd or np.isin(column[np.isfinite(column)], (0, 1)).all():
            kept.append(at)
    return kept


def _is_letter(name: str) -> bool:
    return len(name) == 1 and name.isalpha()


def _family(name: str) -> frozenset[str]:
    if _names.as_number(name) is not None:
        return frozenset()
    return words(name) - _names.REAL - _names.IMAGINARY - _names.UNITS


def _parts(names: Sequence[str]) -> list[str | None]:
    is_alphabet = len({name.lower() for name in names if _is_letter(name)}) > 4
    return [None if is_alphabet else part(name) for name in names]


def join_named_parts(table: Table) -> Table:
    """Pair the columns that are named as I and Q, whatever their order."""
    parts = _parts(table.names)
    real, imaginary = ([at for at, p in enumerate(parts) if p == w] for w in ("real", "imaginary"))
    if not real or not imaginary:
        return table
    first, second = (
        [(tuple(re.findall(r"\d+", table.names[at])), _family(table.names[at])) for at in columns]
        for columns in (real, imaginary)
    )
    if len(set(first)) == len(first) == len(second) and set(first) == set(second):
        partner = dict(zip(second, imaginary, strict=True))
        imaginary = [partner[key] for key in first]
    elif [key[0] for key in first] != [key[0] for key in second]:
        raise Refusal(
            f"the {len(real)} real and {len(imaginary)} imaginary parts that are named do not "
            "pair up; give each I its Q"
        )
    return table.pair(real, imaginary).noting("The labels name I/Q pairs.")


def sort_by(table: Table, numbers: Sequence[float] | None, what: str) -> Table:
    """Columns in the order of their `numbers`."""
    if numbers is None or (np.diff(numbers) > 0).all():
        return table
    order = np.argsort(numbers).tolist()
    return table.take(order).noting(f"The {what} were sorted by the numbers in their labels.")


def sensor_numbers(names: Sequence[str], indices: Sequence[Index]) -> list[float] | None:
    """The numbers of rows that are sensors: a sensor column's, their names', or an index's."""
    numbered = [index for index in indices if len(np.unique(index.values)) == len(index.values)]
    for index in numbered:
        if index.counts == "sensors":
            return index.values.tolist()
    if names and (numbers := numbers_in(names)):
        return numbers
    return next((index.values.tolist() for index in numbered[::-1] if index.counts == "rows"), None)


def warn_of_gaps(numbers: Sequence[float] | None) -> None:
    ordered = np.sort([] if numbers is None else numbers)
    steps = np.diff(ordered)
    if len(steps) and not (ordered % 1).any() and steps.min() == 1 < steps.max():
        at = int(np.argmax(steps > 1))
        warn(
            f"The sensor numbers jump from {ordered[at]:g} to {ordered[at + 1]:g}, but the sensors "
            "are taken as neighbours. If one is missing, fill it with zeros and mark it as dead."
        )
