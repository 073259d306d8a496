"""List the arrays of an HDF5 file, or of MATLAB v7.3. Nothing outside the file is ever opened."""

import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.io._contents import (
    MAX_CELLS,
    MAX_NESTING,
    Contents,
    SearchBudget,
    Variable,
    matlab_object,
    not_numeric,
    not_searched,
    unusable,
)
from jaxdoa.io._samples import hidden_values, sample_kind
from jaxdoa.io.formats._hdf5_dataset import open_file, read_dataset, read_dataset_blocks

_ELSEWHERE = "refers to data in other files, which are never opened; name that file instead"
_MATLAB_NUMERIC = ("double", "single", "int", "uint", "logical")
_EMPTY = ("MATLAB_empty", "OCTAVE_EMPTY_MATRIX")
_MAX_LINK_HOPS = 16  # HDF5's own limit
# Each about a second's search.
_CELL_ENTRIES, _LINKED_ENTRIES = 2**13, 2**11


def open_hdf5(path: Path, has_matlab_header: bool, is_recording: bool) -> Contents:
    with open_file(path) as file:
        matlab = has_matlab_header or _is_marked_column_major(file)
        variables = list(_Walker(path, file, matlab, is_recording).walk())
    return Contents("MATLAB v7.3" if matlab else "HDF5", variables)


def _is_marked_column_major(file: Any) -> bool:
    """MATLAB and Octave store axes in reverse, and mark each variable."""
    import h5py

    own = (file[n] for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink))
    return any("MATLAB_class" in each.attrs or "OCTAVE_NEW_FORMAT" in each.attrs for each in own)


class _Place(NamedTuple):
    name: str
    ancestors: tuple[Any, ...]
    is_link: bool = False

    def child(self, name: str, parent: Any) -> "_Place":
        return _Place(name, (*self.ancestors, parent.id), self.is_link)


class _Walker:
    """Lists arrays under the names, and in the shapes, that their author sees."""

    def __init__(self, path: Path, file: Any, matlab: bool, is_recording: bool) -> None:
        self._file, self._matlab, self._is_recording = file, matlab, is_recording
        check_filled = is_recording and not matlab
        self._read = partial(read_dataset, path, transpose=matlab, check_filled=check_filled)
        self._blocks = partial(read_dataset_blocks, path, transpose=matlab)
        self._seen: set[Any] = set()
        self._links: deque[tuple[Any, str, _Place]] = deque()
        self._cells = SearchBudget(_CELL_ENTRIES, path.stat().st_size)
        self._linked = SearchBudget(_LINKED_ENTRIES, 0)

    def walk(self) -> Iterator[Variable]:
        """Each array under its first name, then under those that links give it."""
        yield from self._item(self._file["/"], _Place("", ()))
        while self._links:
            group, member, place = self._links.popleft()
            target = _follow(group, member)
            if isinstance(target, str):
                yield unusable(place.name, target)._replace(only_by_key=True)
            else:
                found = self._item(target, place._replace(is_link=True))
                yield from (variable._replace(only_by_key=True) for variable in found)

    def _group(self, group: Any, place: _Place) -> Iterator[Variable]:
        import h5py

        for member in group:
            if self._matlab and member in ("#refs#", "#subsystem#"):
                continue
            if place.is_link and not self._linked.spend(1):
                return
            link = group.get(member, getlink=True)
            prefix = place.name + ("." if self._matlab else "/") if place.name else ""
            child = place.child(f"{prefix}{member}", group)
            if isinstance(link, h5py.ExternalLink):
                yield unusable(child.name, _ELSEWHERE, math.inf)
            elif isinstance(link, h5py.HardLink) and (item := group[member]).id not in self._seen:
                yield from self._item(item, child)
            else:
                self._links.append((group, member, child))

    def _item(self, item: Any, place: _Place) -> Iterator[Variable]:
        import h5py

        if item.id in place.ancestors:
            return
        self._seen.add(item.id)
        name = place.name
        matlab_class = _text(item, "MATLAB_class") if self._matlab else ""
        if len(place.ancestors) > MAX_NESTING:
            yield not_searched(name)
        elif self._matlab and "MATLAB_sparse" in item.attrs:
            yield not_numeric(name, math.inf)
        elif isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs:
            yield from self._octave_variable(item, place)
        elif isinstance(item, h5py.Group):
            yield from self._group(item, place)
        elif not isinstance(item, h5py.Dataset):
            return
        elif item.external or item.is_virtual:
            yield unusable(name, _ELSEWHERE, item.size)
        elif item.shape is None or (self._matlab and any(mark in item.attrs for mark in _EMPTY)):
            yield unusable(name, "is empty; choose another array with key (--key)")
        elif self._matlab and h5py.check_ref_dtype(item.dtype):
            yield from self._cell(item, place, is_field=not matlab_class)
        elif matlab_class and not matlab_class.startswith(_MATLAB_NUMERIC):
            yield matlab_object(name, matlab_class)
        else:
            yield self._array(item, name, matlab_class)

    def _octave_variable(self, group: Any, place: _Place) -> Iterator[Variable]:
        """Octave keeps each as a group of its `type` and its `value`."""
        import h5py

        kind, value = (_follow(group, member) for member in ("type", "value"))
        is_stated = isinstance(kind, h5py.Dataset) and kind.shape == () and not kind.external
        kind, inner = str(kind[()]) if is_stated else "", place.child(place.name, group)
        if isinstance(value, str) or "string" in kind or "function" in kind:
            yield not_numeric(place.name)
        elif "cell" in kind and isinstance(value, h5py.Group):
            for index, member in enumerate((each for each in value if each != "dims"), start=1):
                if not isinstance(element := _follow(value, member), str):
                    yield from self._item(element, inner.child(f"{place.name}{{{index}}}", value))
        elif value.id not in self._seen:
            found = self._item(value, inner)
            yield from (each._replace(kind="b") if "bool" in kind else each for each in found)

    def _cell(self, dataset: Any, place: _Place, is_field: bool) -> Iterator[Variable]:
        """A cell array, or one field of a struct array."""
        if dataset.size > MAX_CELLS or not self._cells.spend(dataset.size):
            yield not_searched(place.name)
            return
        parent, _, field = place.name.rpartition(".")
        for index, reference in enumerate(np.ravel(dataset[()]), start=1):
            name = f"{parent}({index}).{field}" if is_field else f"{place.name}{{{index}}}"
            if (item := self._file[reference]).id not in self._seen:
                yield from self._item(item, place.child(name, dataset))

    def _array(self, dataset: Any, name: str, matlab_class: str) -> Variable:
        import h5py

        try:
            dtype = dataset.dtype
        except TypeError:  # a type that NumPy lacks
            return not_numeric(name, dataset.size)
        if (kind := sample_kind(dtype)) == "O":
            is_ragged = h5py.check_vlen_dtype(dtype) not in (None, str, bytes)
            return not_numeric(name, math.inf if is_ragged else hidden_values(dataset.shape, dtype))
        return Variable(
            name,
            dataset.shape[::-1] if self._matlab else dataset.shape,
            "b" if matlab_class == "logical" else kind,
            partial(self._read, dataset.ref, name),
            blocks=partial(self._blocks, dataset.ref, name),
            unit="" if self._is_recording else _text(dataset, "units") or _text(dataset, "unit"),
        )


def _follow(group: Any, member: str) -> Any:
    """A link's target, or why there is none. h5py would also follow it into other files."""
    import h5py

    item, steps, hops = group, deque([member]), 0
    while steps:
        step = steps.popleft()
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            item = item[step]
        elif isinstance(link, h5py.ExternalLink):
            return _ELSEWHERE
        elif link is None or (hops := hops + 1) > _MAX_LINK_HOPS:
            return "is a link that leads nowhere; choose another array with key (--key)"
        else:
            item = item["/"] if link.path.startswith("/") else item
            steps.extendleft(part for part in link.path.split("/")[::-1] if part not in ("", "."))
    return item


def _text(item: Any, attribute: str) -> str:
    value = next(iter(np.ravel(item.attrs[attribute])), "") if attribute in item.attrs else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
