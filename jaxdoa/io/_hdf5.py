"""HDF5, and MATLAB v7.3 on top of it. Nothing outside the file is ever opened."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxdoa.io._contents import MAX_CELLS, MAX_NESTING, Contents, Variable, not_numeric, unusable
from jaxdoa.io._refusal import Refusal, check_bytes_present, check_sample_count, plain
from jaxdoa.io._samples import join_fields, sample_kind

_ELSEWHERE = "refers to data in other files, which are never opened; name that file instead"
_MATLAB_NUMERIC = ("double", "single", "int", "uint", "logical")
# Unwritten chunks read as fill values, so a tiny file could otherwise claim any size.
_LEAST_SHARE_WRITTEN = 0.1


def open_hdf5(path: Path, matlab: bool) -> Contents:
    with _open(path) as file:
        variables = list(_Walker(path, file, matlab).group(file, "", 0))
    return Contents("MATLAB v7.3" if matlab else "HDF5", variables)


def _open(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        raise Refusal("another program is writing the file; close it there first") from None


class _Walker:
    """Lists arrays under the names, and in the shapes, that their author sees."""

    def __init__(self, path: Path, file: Any, matlab: bool) -> None:
        self._path, self._file, self._matlab = path, file, matlab
        self._seen = {file["/"].id}

    def group(self, group: Any, prefix: str, depth: int) -> Iterator[Variable]:
        import h5py

        for member in group:
            if self._matlab and member in ("#refs#", "#subsystem#"):
                continue
            link = group.get(member, getlink=True)
            name = f"{prefix}{'.' if self._matlab else '/'}{member}" if prefix else str(member)
            if isinstance(link, h5py.HardLink):
                yield from self._item(group[member], name, depth)
            elif isinstance(link, h5py.ExternalLink):
                yield unusable(name, _ELSEWHERE)

    def _item(self, item: Any, name: str, depth: int) -> Iterator[Variable]:
        import h5py

        if item.id in self._seen:
            return
        self._seen.add(item.id)
        matlab_class = _matlab_class(item) if self._matlab else ""
        if depth >= MAX_NESTING or (self._matlab and "MATLAB_sparse" in item.attrs):
            yield not_numeric(name)
        elif isinstance(item, h5py.Group):
            yield from self.group(item, name, depth + 1)
        elif not isinstance(item, h5py.Dataset):
            return
        elif item.external or item.is_virtual:
            yield unusable(name, _ELSEWHERE)
        elif item.shape is None or (self._matlab and "MATLAB_empty" in item.attrs):
            yield unusable(name, "is empty; choose another array with key (--key)")
        elif self._matlab and h5py.check_ref_dtype(item.dtype) and item.size <= MAX_CELLS:
            # A cell, or one field of a struct array.
            parent, _, field = name.rpartition(".")
            for index, reference in enumerate(np.ravel(item[()]), start=1):
                child = f"{name}{{{index}}}" if matlab_class else f"{parent}({index}).{field}"
                yield from self._item(self._file[reference], child, depth + 1)
        else:
            yield self._array(item, name, matlab_class)

    def _array(self, dataset: Any, name: str, matlab_class: str) -> Variable:
        try:
            kind = sample_kind(dataset.dtype)
        except TypeError:  # a type that NumPy lacks
            kind = "O"
        if kind == "O" or (matlab_class and not matlab_class.startswith(_MATLAB_NUMERIC)):
            return not_numeric(name)
        return Variable(
            name,
            dataset.shape[::-1] if self._matlab else dataset.shape,
            "b" if matlab_class == "logical" else kind,
            partial(_read, self._path, dataset.ref, name, self._matlab),
        )


def _matlab_class(item: Any) -> str:
    if "MATLAB_class" not in item.attrs:
        return ""
    value = item.attrs["MATLAB_class"]
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _read(path: Path, reference: Any, name: str, matlab: bool) -> Shaped[np.ndarray, "..."]:
    with _open(path) as file:
        dataset = file[reference]
        stored_bytes = dataset.id.get_storage_size()
        check_bytes_present(stored_bytes, path.stat().st_size)
        written = stored_bytes
        if dataset.chunks:
            check_sample_count(dataset.chunks)
            chunk_bytes = math.prod(dataset.chunks) * dataset.dtype.itemsize
            written = dataset.id.get_num_chunks() * chunk_bytes
        if written < _LEAST_SHARE_WRITTEN * dataset.nbytes:
            raise Refusal(
                f"'{plain(name)}' is declared with {dataset.nbytes:,} bytes but only {written:,} "
                "were written; save just the recorded part"
            )
        values = join_fields(np.asarray(dataset[()]))
    return values.T if matlab else values
