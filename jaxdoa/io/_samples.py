"""From stored number types to the floating-point types the estimator takes."""

import math
from typing import IO

import numpy as np
from jaxtyping import Complex, Inexact, Int, Real, Shaped, UInt8

from jaxdoa.io._names import PART_NAMES
from jaxdoa.io._refusal import check_bytes_present

_BLOCK_BYTES = 2**22


def working_dtype(stored: np.dtype) -> np.dtype:
    """Single precision where that holds every stored value, else double."""
    if stored.kind == "c":
        return np.dtype(np.complex64 if stored.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if np.can_cast(stored, np.float32) else np.float64)


def as_inexact(values: Shaped[np.ndarray, "*shape"]) -> Inexact[np.ndarray, "*shape"]:
    return np.require(values, working_dtype(values.dtype), ["C", "A", "W", "E"])


def join_parts(
    real: Real[np.ndarray, "*shape"], imaginary: Real[np.ndarray, "*shape"]
) -> Complex[np.ndarray, "*shape"]:
    dtype = np.result_type(working_dtype(real.dtype), working_dtype(imaginary.dtype), np.complex64)
    joined = np.empty(real.shape, dtype)
    joined.real, joined.imag = real, imaginary
    return joined


def complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The real and imaginary field of a compound type that stands for a complex number."""
    names = {name.lower(): name for name in dtype.names or ()}
    if len(dtype.names or ()) != 2 or any(dtype[name].kind not in "iuf" for name in names.values()):
        return None
    for real, imaginary in PART_NAMES:
        if real in names and imaginary in names:
            return names[real], names[imaginary]
    return None


def sample_kind(dtype: np.dtype) -> str:
    if complex_fields(dtype):
        return "c"
    return dtype.kind if dtype.kind in "biufc" else "O"


def hidden_values(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """How many samples an array of a type that is not read could hold. A list of names has none."""
    if dtype.kind in "SUOMm":
        return math.prod(shape) if sum(length > 1 for length in shape) > 1 else 0
    return math.prod(shape) * max(1, dtype.itemsize // np.dtype(complex).itemsize)


def join_fields(values: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
    fields = complex_fields(values.dtype)
    return values if fields is None else join_parts(values[fields[0]], values[fields[1]])


def lacks_sign(words: Int[np.ndarray, "..."], bits: int) -> bool:
    """Whether signed numbers of so many bits were stored with zeros above them.

    None is then negative, and samples on either side of zero lie at the two ends of the range.
    """
    return 0 <= int(words.min()) < 2**bits / 4 and 2**bits * 3 / 4 <= int(words.max()) < 2**bits


def read_into(stream: IO[bytes], buffer: UInt8[np.ndarray, " bytes"]) -> None:
    """In blocks, so that a decompressing stream never holds a second copy."""
    filled = 0
    while block := stream.read(min(_BLOCK_BYTES, buffer.size - filled)):
        buffer[filled : filled + len(block)] = np.frombuffer(block, np.uint8)
        filled += len(block)
    check_bytes_present(buffer.size, filled)


def read_values(stream: IO[bytes], dtype: np.dtype, count: int) -> Shaped[np.ndarray, " count"]:
    read_into(stream, buffer := np.empty(count * dtype.itemsize, np.uint8))
    return buffer.view(dtype)
