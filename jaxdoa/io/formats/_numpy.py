"""NumPy's .npy and .npz, with every header checked first and nothing unpickled."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from jaxtyping import Shaped

from jaxdoa.io._contents import Contents, Variable, not_numeric, unusable
from jaxdoa.io._refusal import DAMAGED, MAX_DEFLATE_RATIO, Refusal, check_bytes_present
from jaxdoa.io._samples import hidden_values, join_fields, read_values, sample_kind
from jaxdoa.io.formats._archives import is_clutter, open_zipped, reopen_zipped

PICKLED = "holds pickled Python objects, which are never loaded; save a numeric array with np.save"

_MAX_HEADER_BYTES = 10_000  # NumPy's own limit, which it applies only after reading the header
_PICKLE_OVERHEAD_BYTES = 512  # more than an object array's header and its empty pickle

_Reopen = Callable[[], AbstractContextManager[IO[bytes]]]


def open_npy(path: Path) -> Contents:
    with path.open("rb") as stream:
        variable = _describe(None, stream, path.stat().st_size, lambda: path.open("rb"), True)
    return Contents("NumPy .npy", [variable])


def open_npz(path: Path) -> Contents:
    variables = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.lower().endswith(".npy") or is_clutter(member.filename):
                continue
            ratio = 1 if member.compress_type == zipfile.ZIP_STORED else MAX_DEFLATE_RATIO
            size = min(member.file_size, ratio * path.stat().st_size)
            with open_zipped(archive, member) as stream:
                reopen = partial(reopen_zipped, path, member)
                variables.append(_describe(member.filename[:-4], stream, size, reopen, False))
    if not variables:
        raise Refusal(
            "this zip archive or spreadsheet holds no NumPy arrays; unpack it, or export it as CSV"
        )
    return Contents("NumPy .npz", variables)


def _describe(
    name: str | None, stream: IO[bytes], size: int, reopen: _Reopen, mappable: bool
) -> Variable:
    npy = np.lib.format
    major_version, _ = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if major_version == 1 else npy.read_array_header_2_0
    length_field = stream.read(2 if major_version == 1 else 4)
    length = int.from_bytes(length_field, "little")
    if length > _MAX_HEADER_BYTES:
        raise Refusal(
            f"a NumPy header of {length:,} bytes is past the limit of {_MAX_HEADER_BYTES:,}: "
            f"{DAMAGED}"
        )
    # Old and damaged headers make NumPy and Python's parser warn.
    with warnings.catch_warnings(action="ignore"):
        shape, fortran_order, dtype = read_header(io.BytesIO(length_field + stream.read(length)))
    start, count = stream.tell(), math.prod(shape)
    if dtype.hasobject:
        room = (size - _PICKLE_OVERHEAD_BYTES) // np.dtype(np.complex64).itemsize
        return unusable(name, PICKLED, room)
    if sample_kind(dtype) == "O":
        return not_numeric(name, hidden_values(shape, dtype))

    order: Any = "F" if fortran_order else "C"

    def check_end(samples: IO[bytes]) -> None:
        if samples.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
            raise Refusal("several arrays were saved one after another; np.stack them first")

    def read() -> Shaped[np.ndarray, "..."]:
        check_bytes_present(count * dtype.itemsize, size - start)
        with reopen() as samples:
            samples.seek(start)
            values = read_values(samples, dtype, count)
            check_end(samples)
        return join_fields(values.reshape(shape, order=order))

    def blocks(axis: int, length: int) -> Iterator[Shaped[np.ndarray, "rows columns"]]:
        check_bytes_present(count * dtype.itemsize, size - start)
        with reopen() as samples:
            samples.seek(start + count * dtype.itemsize)
            check_end(samples)
            for first in range(0, shape[axis], length):
                # Mapped anew each time, so that what was read does not stay in memory.
                values = np.memmap(samples, dtype, "r", start, shape, order)
                yield join_fields(values[(slice(None),) * axis + (slice(first, first + length),)])

    return Variable(name, shape, sample_kind(dtype), read, blocks=blocks if mappable else None)
