"""MATLAB files up to v7. (Version 7.3 is HDF5.)

The v5 container is walked here because scipy.io.loadmat trusts its tags: one wrong type code
crashes the interpreter, and sizes inside a struct are allocated before they can be checked.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from jaxdoa.io._contents import (
    MAX_CELLS,
    MAX_NESTING,
    Contents,
    SearchBudget,
    Variable,
    in_memory,
    last_of_each_name,
    matlab_object,
    not_numeric,
    not_searched,
)
from jaxdoa.io._refusal import DAMAGED, MAX_DEFLATE_RATIO, Refusal, check_bytes_present, plain
from jaxdoa.io._samples import join_parts, read_values, working_dtype

# Codes from "MAT-File Format" (MathWorks).
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_STORAGE_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
_CELL, _STRUCT, _OBJECT, _SPARSE, _OPAQUE = 1, 2, 3, 5, 17
_NUMERIC_CLASSES = {
    6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8",
}  # fmt: skip
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200

_BLOCK_BYTES = 2**20
_MAX_NAME_BYTES = 2**12  # MATLAB's names have at most 2,048 characters
# About a second's search. Inflating 16 kB, or keeping 64 characters of a name, counts as an entry.
_ENTRIES, _BYTES_AN_ENTRY, _CHARACTERS_AN_ENTRY = 2**16, 2**14, 64


class _Inflater:
    """`size` bytes of a zlib stream, as a file that is read forwards."""

    def __init__(self, source: IO[bytes], size: int) -> None:
        self._source, self._unread = source, size
        self._decoder = zlib.decompressobj()
        self._block = io.BytesIO()
        self._position = 0

    def read(self, size: int) -> bytes:
        data = self._block.read(size)
        while len(data) < size and (block := self._inflate(max(size - len(data), 2**12))):
            self._block = io.BytesIO(block)
            data += self._block.read(size - len(data))
        self._position += len(data)
        return data

    def _inflate(self, most: int) -> bytes:
        while not self._decoder.eof:
            packed = self._decoder.unconsumed_tail
            if not packed:
                packed = self._source.read(min(self._unread, 2**16))
                self._unread -= len(packed)
            if (block := self._decoder.decompress(packed, most)) or not packed:
                return block
        return b""

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int) -> None:
        while self._position < offset and self.read(min(offset - self._position, _BLOCK_BYTES)):
            pass

    def verify(self, length: int) -> None:
        """zlib checks a finished stream's sum. One that was only flushed has just its length."""
        self.seek(length + _BLOCK_BYTES)
        if not self._decoder.eof and abs(self._position - length) >= 8:  # the padding is optional
            raise Refusal(f"compressed data end early or late: {DAMAGED}")


class _Element(NamedTuple):
    """Where a top-level variable lies in the file."""

    path: Path
    byte_order: str
    start: int
    packed_size: int | None  # if it is compressed
    end: int  # the furthest position that its stream can reach

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self.path.open("rb") as file:
            file.seek(self.start)
            stream: Any = file if self.packed_size is None else _Inflater(file, self.packed_size)
            yield stream

    def read_tag(self, stream: IO[bytes]) -> tuple[int, int, int]:
        """The type and size of the next item, and the position of the one after it."""
        (code,) = struct.unpack(self.byte_order + "I", stream.read(4))
        if code >> 16:  # up to four bytes of data share the tag
            return code & 0xFFFF, min(code >> 16, 4), stream.tell() + 4
        (size,) = struct.unpack(self.byte_order + "I", stream.read(4))
        check_bytes_present(size, self.end - stream.tell())
        return code, size, stream.tell() + size + -size % 8

    def read_field(self, stream: IO[bytes], most: int = _MAX_NAME_BYTES) -> bytes:
        _, size, following = self.read_tag(stream)
        check_bytes_present(size, most)
        field = stream.read(size)
        stream.seek(following)
        return field

    def read_integers(self, stream: IO[bytes]) -> list[int]:
        return np.frombuffer(self.read_field(stream), self.byte_order + "i4").tolist()


def open_mat5(path: Path) -> Contents:
    file_size = path.stat().st_size
    variables: list[Variable] = []
    budget = SearchBudget(_ENTRIES, file_size)
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[126:])
        if order is None:
            raise Refusal(f"the MATLAB header is incomplete: {DAMAGED}")
        while tag := file.read(8):
            code, size = struct.unpack(order + "II", tag)
            start = file.tell()
            check_bytes_present(size, file_size - start)
            if code == _COMPRESSED:
                element = _Element(path, order, start, size, size * MAX_DEFLATE_RATIO)
            else:
                element = _Element(path, order, start - 8, None, start + size)
            with element.open() as stream:
                if element.read_tag(stream)[0] != _MATRIX:
                    raise Refusal(f"no variable starts at byte {start - 8}: {DAMAGED}")
                variables += _walk(element, stream, budget, None, 0)
            file.seek(start + size)
    return Contents("MATLAB v5", last_of_each_name(variables))


def _walk(
    element: _Element, stream: IO[bytes], budget: SearchBudget, name: str | None, depth: int
) -> list[Variable]:
    """The arrays in the matrix whose tag has just been read."""
    flags = element.read_integers(stream)[0]
    matlab_class = flags & 0xFF
    shape = () if matlab_class == _OPAQUE else tuple(element.read_integers(stream))
    own_name = element.read_field(stream).decode("latin-1")
    name = name or own_name
    if not name:  # MATLAB's own store for objects and function handles
        return []
    if matlab_class in _NUMERIC_CLASSES:
        dtype = np.dtype(_NUMERIC_CLASSES[matlab_class])
        kind = "c" if flags & _COMPLEX_FLAG else "b" if flags & _LOGICAL_FLAG else dtype.kind
        read = partial(_read_numeric, element, stream.tell(), name, shape, dtype, kind == "c")
        return [Variable(name, shape, kind, read)]
    if matlab_class in (_OBJECT, _OPAQUE):
        if matlab_class == _OPAQUE:
            element.read_field(stream)  # the type system, which precedes the class
        return [matlab_object(name, element.read_field(stream).decode("latin-1"))]
    if matlab_class not in (_CELL, _STRUCT):
        return [not_numeric(name, math.prod(shape) if matlab_class == _SPARSE else 0)]
    if math.prod(shape) > MAX_CELLS or depth >= MAX_NESTING or not budget.spend(1):
        return [not_searched(name)]

    found = []
    fields = _read_field_names(element, stream, budget) if matlab_class == _STRUCT else None
    following = stream.tell()
    for child in _child_names(name, math.prod(shape), fields):
        skipped = (following - stream.tell()) // _BYTES_AN_ENTRY
        if not budget.spend(1 + skipped + len(child) // _CHARACTERS_AN_ENTRY):
            return [not_searched(name)]
        stream.seek(following)
        code, size, following = element.read_tag(stream)
        if code != _MATRIX:
            raise Refusal(f"'{plain(child)}' is missing: {DAMAGED}")
        if size:
            found += _walk(element, stream, budget, child, depth + 1)
    return found


def _read_field_names(element: _Element, stream: IO[bytes], budget: SearchBudget) -> list[str]:
    width = max(element.read_integers(stream)[0], 1)
    names = element.read_field(stream, _BLOCK_BYTES).decode("latin-1")
    budget.spend(len(names) // _BYTES_AN_ENTRY)
    return [names[at : at + width].partition("\0")[0] for at in range(0, len(names), width)]


def _child_names(name: str, count: int, fields: list[str] | None) -> Iterator[str]:
    for index in range(1, count + 1):
        if fields is None:
            yield f"{name}{{{index}}}"
        else:
            parent = name if count == 1 else f"{name}({index})"
            yield from (f"{parent}.{field}" for field in fields)


def _read_numeric(
    element: _Element,
    position: int,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    is_complex: bool,
) -> Shaped[np.ndarray, "..."]:
    parts = []
    with element.open() as stream:
        length = element.read_tag(stream)[2]
        stream.seek(position)
        for _ in range(1 + is_complex):
            code, size, following = element.read_tag(stream)
            # MATLAB stores whole-numbered doubles in the smallest type that holds them.
            stored = np.dtype(element.byte_order + _STORAGE_TYPES.get(code, "V1"))
            if stored.kind == "V" or size != math.prod(shape) * stored.itemsize:
                raise Refusal(f"the samples of '{plain(name)}' do not fit its header: {DAMAGED}")
            part = read_values(stream, stored, math.prod(shape))
            parts.append(part.astype(working_dtype(dtype), copy=False))
            stream.seek(following)
        if isinstance(stream, _Inflater):
            stream.verify(length)
    return (join_parts(*parts) if is_complex else parts[0]).reshape(shape, order="F")


def open_mat4(path: Path) -> Contents:
    """From memory, where a header cannot make SciPy allocate more than the file holds."""
    import scipy.io

    with warnings.catch_warnings(action="error"):  # of a byte order that it would misread
        try:
            stored = scipy.io.loadmat(io.BytesIO(path.read_bytes()), spmatrix=False)
        except Warning as doubt:
            raise Refusal(f"{plain(doubt, 120)}: {DAMAGED}") from None
    variables = [
        in_memory(values)._replace(name=name)
        if isinstance(values, np.ndarray) and values.dtype.kind in "iufc"
        else not_numeric(name, 0 if isinstance(values, np.ndarray) else math.prod(values.shape))
        for name, values in stored.items()
    ]
    return Contents("MATLAB v4", variables)
