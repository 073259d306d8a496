"""WAV files of plain samples, where libsndfile cannot be relied on.

It stops at 1,024 channels and 32-bit integers, misreads 24 bits in 32-bit containers, refuses
big-endian extensible files, and shortens a file that was cut off. Telling those apart takes the
whole header, after which all plain samples are read in one way.
"""

import struct
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoa.io._refusal import DAMAGED, Refusal, check_bytes_present

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_MAX_CHUNKS = 10_000  # writers use a handful
_TAIL_BYTES = 2**12


class PlainWav(NamedTuple):
    path: Path
    byte_order: str
    kind: str  # as NumPy's: u, i or f
    width: int  # of one sample, in bytes
    rate: int
    channels: int
    start: int = 0
    length: int = 0
    is_open_ended: bool = False
    format_name: str = "WAV"

    @property
    def fits_single(self) -> bool:
        return self.width <= (4 if self.kind == "f" else 2)

    def read(self, first: int, count: int) -> Float[np.ndarray, "time channels"]:
        frame = self.width * self.channels
        stored = np.fromfile(self.path, np.uint8, count * frame, offset=self.start + first * frame)
        check_bytes_present(count * frame, stored.size)
        width = 1 << (self.width - 1).bit_length()
        if width != self.width:  # pad the low end to a size that NumPy has
            padding = (width - self.width, 0)[:: 1 if self.byte_order == "<" else -1]
            stored = np.pad(stored.reshape(-1, self.width), ((0, 0), padding))
        values = stored.view(f"{self.byte_order}{self.kind}{width}").astype(np.float64)
        if self.kind != "f":
            values *= 2.0 ** (1 - 8 * width)
        if self.kind == "u":
            values -= 1
        return values.reshape(count, self.channels)


def is_wav(head: bytes) -> bool:
    return head.startswith((b"RIFF", b"RIFX", b"RF64")) and head[8:12] == b"WAVE"


def open_plain_wav(path: Path) -> PlainWav | None:
    """None for another format, or for coded samples."""
    file_size = path.stat().st_size
    described = found = long_size = None
    with path.open("rb") as file:
        if not is_wav(riff := file.read(12)):
            return None
        order = ">" if riff.startswith(b"RIFX") else "<"
        is_finished = struct.unpack(order + "I", riff[4:8])[0] == file_size - 8
        for _ in range(_MAX_CHUNKS):
            if len(header := file.read(8)) < 8:
                break
            chunk, size = struct.unpack(order + "4sI", header)
            start = file.tell()
            if chunk == b"ds64":
                _, long_size = struct.unpack("<QQ", file.read(16))
            elif chunk == b"fmt " and found is None:
                if (described := _read_format(path, order, file.read(min(size, 40)))) is None:
                    return None
            elif chunk == b"data" and found is not None:
                raise Refusal("there is a second data chunk; save the sound again with one")
            elif chunk == b"data" and described is not None:
                size, room = size if long_size is None else long_size, file_size - start
                is_open_ended = (size == 0 and not is_finished) or (
                    size > room and _is_placeholder(size)
                )
                size = room - _closing_chunk_bytes(file, room) if is_open_ended else size
                check_bytes_present(size, room)
                length = size // (described.width * described.channels)
                found = described._replace(start=start, length=length, is_open_ended=is_open_ended)
            file.seek(start + size + size % 2)
    if found is None or found.length == 0:
        raise Refusal(f"the WAV format or its samples are missing: {DAMAGED}")
    return found


def _is_placeholder(size: int) -> bool:
    """A writer that cannot seek states about the most that fits: SoX and ALSA 2 GiB, FFmpeg 4."""
    return any(abs(size - 2**bits) <= 2**17 for bits in (31, 32, 63, 64))


def _closing_chunk_bytes(file: IO[bytes], room: int) -> int:
    """Such a writer may still add its tags after the samples."""
    file.seek(-min(room, _TAIL_BYTES), 2)
    _, mark, rest = file.read().rpartition(b"LIST")
    is_chunk = mark and len(rest) - 4 - int.from_bytes(rest[:4], "little") in (0, 1)
    return len(mark + rest) if is_chunk else 0


def _read_format(path: Path, order: str, chunk: bytes) -> PlainWav | None:
    tag, channels, rate, byte_rate, frame_bytes, bits = struct.unpack_from(order + "HHIIHH", chunk)
    if tag == _EXTENSIBLE:
        (tag,) = struct.unpack_from(order + "I", chunk, 24)
        tag = tag >> 16 or tag  # SoX turns only the first two bytes of a big-endian GUID
    if tag not in (_PCM, _FLOAT):
        return None
    width, spare = divmod(frame_bytes, max(channels, 1))
    fits = bits == 8 * width >= 32 if tag == _FLOAT else byte_rate == rate * frame_bytes
    if spare or not fits or not channels or not rate or not 0 < bits <= 8 * width <= 64:
        raise Refusal(f"the WAV header contradicts itself: {DAMAGED}")
    kind = "f" if tag == _FLOAT else "u" if width == 1 else "i"
    return PlainWav(path, order, kind, width, rate, channels)
