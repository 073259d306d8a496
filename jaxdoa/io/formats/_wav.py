"""WAV files and streams of plain samples, where libsndfile cannot be relied on.

It stops at 1,024 channels and 32-bit integers, misreads 24 bits in 32-bit containers, refuses
big-endian extensible files, and shortens a file that was cut off. Telling those apart takes the
whole header, after which all plain samples are read in one way.
"""

import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

from jaxdoa.io._refusal import DAMAGED, Refusal, check_bytes_present
from jaxdoa.io._samples import lacks_sign

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_MAX_CHUNKS = 10_000  # writers use a handful
_SEE_DS64 = 2**32 - 1  # in place of a size that RF64 and BW64 state there
_TAIL_BYTES, _SKIPPED_BYTES = 2**12, 2**20
_MISSING = f"the WAV format or its samples are missing: {DAMAGED}"

Read = Callable[[int], bytes]


class Coding(NamedTuple):
    byte_order: str
    kind: str  # as NumPy's: u, i or f
    width: int  # of one sample, in bytes
    bits: int  # of those, that the header says are used
    rate: int
    channels: int

    def decode(self, stored: UInt8[np.ndarray, " bytes"]) -> Float[np.ndarray, "time channels"]:
        width = 1 << (self.width - 1).bit_length()
        if width != self.width:  # pad the low end to a size that NumPy has
            padding = (width - self.width, 0)[:: 1 if self.byte_order == "<" else -1]
            stored = np.pad(stored.reshape(-1, self.width), ((0, 0), padding))
        words = stored.view(f"{self.byte_order}{self.kind}{width}")
        if self.width == 4 and self.bits < 32 and _fills_the_low_end(words, self.bits):
            words = words << (32 - self.bits)
        values = words.astype(np.float64)
        if self.kind != "f":
            values *= 2.0 ** (1 - 8 * width)
        if self.kind == "u":
            values -= 1
        return values.reshape(-1, self.channels)


def _fills_the_low_end(words: np.ndarray, bits: int) -> bool:
    """As ALSA's S24_LE does. The standard fills the high end, and leaves the low bits zero."""
    if not words.size or words.min() < -(2 ** (bits - 1)) or words.max() >= 2**bits:
        return False
    return bool((words % 2 ** (32 - bits)).any()) or lacks_sign(words, bits)


class Header(NamedTuple):
    coding: Coding | None  # None for coded samples
    size: int  # of the samples, as it is stated
    whole_size: int  # of the file, likewise

    @property
    def is_open_ended(self) -> bool:
        """A writer that cannot seek states 0, or about the most: SoX and ALSA 2 GiB, FFmpeg 4."""
        is_most = any(abs(self.size - 2**bits) <= 2**17 for bits in (31, 32, 63, 64))
        return is_most or self.size == 0


class PlainWav(NamedTuple):
    path: Path
    coding: Coding
    rate: int
    channels: int
    start: int
    length: int
    is_open_ended: bool
    format_name: str = "WAV"

    @property
    def fits_single(self) -> bool:
        return self.coding.width <= (4 if self.coding.kind == "f" else 2)

    def read(self, first: int, count: int) -> Float[np.ndarray, "time channels"]:
        frame = self.coding.width * self.channels
        stored = np.fromfile(self.path, np.uint8, count * frame, offset=self.start + first * frame)
        check_bytes_present(count * frame, stored.size)
        return self.coding.decode(stored)


def is_wav(head: bytes) -> bool:
    return head.startswith((b"RIFF", b"RIFX", b"RF64", b"BW64")) and head[8:12] == b"WAVE"


def _chunks(read: Read, order: str) -> Iterator[tuple[bytes, int, bytes]]:
    """The name, size and first bytes of each, up to the start of a data chunk."""
    for _ in range(_MAX_CHUNKS):
        if len(head := read(8)) < 8:
            return
        name, size = struct.unpack(order + "4sI", head)
        left = 0 if name == b"data" else size + size % 2
        start = read(min(left, 40))
        left -= len(start)
        while left and (skipped := read(min(left, _SKIPPED_BYTES))):
            left -= len(skipped)
        yield name, size, start
        if name == b"data":
            return


def read_header(read: Read) -> Header:
    """It reads only forwards, as a pipe must be, and stops at the first sample."""
    riff = read(12)
    order = ">" if riff.startswith(b"RIFX") else "<"
    (whole_size,), long_size, form = struct.unpack(order + "I", riff[4:8]), _SEE_DS64, b""
    for name, size, start in _chunks(read, order):
        if name == b"ds64" and len(start) >= 16:
            long_whole, long_size = struct.unpack_from("<QQ", start)
            whole_size = long_whole if whole_size == _SEE_DS64 else whole_size
        elif name == b"fmt ":
            form = start
        elif name == b"data" and len(form) >= 16:
            size = long_size if size == _SEE_DS64 else size
            return Header(_coding(order, form), size, whole_size + 8)
    raise Refusal(_MISSING)


def open_plain_wav(path: Path) -> PlainWav | None:
    """None for another format, or for coded samples."""
    file_size = path.stat().st_size
    with path.open("rb") as file:
        if not is_wav(file.peek(12)):
            return None
        coding, size, whole_size = header = read_header(file.read)
        if coding is None:
            return None
        room = file_size - (start := file.tell())
        is_finished = whole_size == file_size and size <= room
        has_wrapped = room > size and (room - size) % 2**32 == 0
        if is_open_ended := (header.is_open_ended and not is_finished) or has_wrapped:
            size = room - _closing_chunk_bytes(file, room)
        check_bytes_present(size, room)
        file.seek(start + size + size % 2)
        if any(name == b"data" for name, _, _ in _chunks(file.read, coding.byte_order)):
            raise Refusal("there is a second data chunk; save the sound again with one")
    if not (length := size // (coding.width * coding.channels)):
        raise Refusal(_MISSING)
    return PlainWav(path, coding, coding.rate, coding.channels, start, length, is_open_ended)


def _closing_chunk_bytes(file: IO[bytes], room: int) -> int:
    """A writer that cannot seek may still add its tags after the samples."""
    file.seek(-min(room, _TAIL_BYTES), 2)
    _, mark, rest = file.read().rpartition(b"LIST")
    is_chunk = mark and len(rest) - 4 - int.from_bytes(rest[:4], "little") in (0, 1)
    return len(mark + rest) if is_chunk else 0


def _coding(order: str, chunk: bytes) -> Coding | None:
    tag, channels, rate, byte_rate, frame_bytes, bits = struct.unpack_from(order + "HHIIHH", chunk)
    if tag == _EXTENSIBLE and len(chunk) >= 28:
        (tag,) = struct.unpack_from(order + "I", chunk, 24)
        tag = tag >> 16 or tag  # SoX turns only the first two bytes of a big-endian GUID
    if tag not in (_PCM, _FLOAT):
        return None
    width, spare = divmod(frame_bytes, max(channels, 1))
    fits = bits == 8 * width >= 32 if tag == _FLOAT else byte_rate == rate * frame_bytes
    if spare or not fits or not channels or not rate or not 0 < bits <= 8 * width <= 64:
        raise Refusal(f"the WAV header contradicts itself: {DAMAGED}")
    kind = "f" if tag == _FLOAT else "u" if width == 1 else "i"
    return Coding(order, kind, width, bits, rate, channels)
