"""NumPy's .npy and .npz, with every header checked first and nothing unpickled."""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import Shaped

from jaxdoa.io._contents import Contents, Variable, not_numeric, unusable
from jaxdoa.io._refusal import MAX_DEFLATE_RATIO, Refusal, check_bytes_present
from jaxdoa.io._samples import join_fields, read_values, sample_kind

PICKLED = "holds pickled Python objects, which are never loaded; save a numeric array with np.save"

_Reopen = Callable[[], AbstractContextManager[IO[bytes]]]


def open_npy(path: Path) -> Contents:
    with path.open("rb") as stream:
        variable = _describe(None, stream, path.stat().st_size, lambda: path.open("rb"))
    return Contents("NumPy .npy", [variable])


def open_npz(path: Path) -> Contents:
    variables = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.lower().endswith(".npy"):
                continue
            ratio = 1 if member.compress_type == zipfile.ZIP_STORED else MAX_DEFLATE_RATIO
            size = min(member.file_size, ratio * path.stat().st_size)
            with archive.open(member) as stream:
                reopen = partial(_open_member, path, member)
                variables.append(_describe(member.filename[:-4], stream, size, reopen))
    if not variables:
        raise Refusal(
            "this zip archive or spreadsheet holds no NumPy arrays; unpack it, or export it as CSV"
        )
    return Contents("NumPy .npz", variables)


@contextmanager
def _open_member(path: Path, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        yield stream


def _describe(name: str | None, stream: IO[bytes], size: int, reopen: _Reopen) -> Variable:
    npy = np.lib.format
    major_version, _ = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if major_version == 1 else npy.read_array_header_2_0
    # Old and damaged headers make NumPy and Python's parser warn.
    with warnings.catch_warnings(action="ignore"):
        shape, fortran_order, dtype = read_header(stream)
    if dtype.hasobject:
        return unusable(name, PICKLED)
    if sample_kind(dtype) == "O":
        return not_numeric(name)
    start, count = stream.tell(), math.prod(shape)

    def read() -> Shaped[np.ndarray, "..."]:
        check_bytes_present(count * dtype.itemsize, size - start)
        with reopen() as samples:
            samples.seek(start)
            values = read_values(samples, dtype, count)
            if samples.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
                raise Refusal("several arrays were saved one after another; np.stack them first")
        return join_fields(values.reshape(shape, order="F" if fortran_order else "C"))

    return Variable(name, shape, sample_kind(dtype), read)
