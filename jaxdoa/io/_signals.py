"""Write separated signals a block at a time, and atomically."""

import math
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Float, Inexact

from jaxdoa.front._atomic import atomic_path, is_stream
from jaxdoa.io._refusal import warn
from jaxdoa.io._writers import ARRAY_ENDINGS, write_arrays

_WAV_BYTES = 2**32 - 2**16  # beyond, RF64 takes over


def check_signals_file(path: Path, sound_rate: float | None) -> None:
    """`sound_rate` is None for narrow-band snapshots."""
    can_be_wav = sound_rate is not None and sound_rate == int(sound_rate) < 2**31
    if path.suffix.lower() not in (*ARRAY_ENDINGS, *[".wav"] * can_be_wav):
        why = " A WAV file is for real signals at a whole number of hertz." * (not can_be_wav)
        raise ValueError(
            f"{path}: the name must end in {'.wav, ' * can_be_wav}.npy, .npz or .mat.{why}"
        )


def write_sound(
    path: Path,
    blocks: Iterable[Float[np.ndarray, "channels samples"]],
    shape: tuple[int, int],
    rate: float,
) -> None:
    """As floats, which cannot clip."""
    import soundfile

    peak, kind = 0.0, "WAV" if 4 * math.prod(shape) < _WAV_BYTES else "RF64"
    with (
        atomic_path(path) as scratch,
        scratch.open("wb") as raw,
        soundfile.SoundFile(
            raw.fileno(), "w", int(rate), shape[0], "FLOAT", None, kind, False
        ) as file,
    ):
        for block in blocks:
            peak = max(peak, float(abs(block).max(initial=0)))
            try:
                file.write(np.ascontiguousarray(block.T, np.float32))
            except soundfile.SoundFileError as error:
                raise OSError(f"{path}: writing failed ({error}); is the disk full?") from None
    if peak > 1:
        warn(
            f"The signals peak at {peak:.3g} times full scale. {path.name} holds them exactly, but "
            "a player would clip them; lower their level first."
        )


def write_signals(path: Path, blocks: Iterable[Inexact[np.ndarray, "..."]], axis: int) -> None:
    """An array named `signals`, of the blocks joined along their first axis (0) or last (-1)."""
    with tempfile.TemporaryFile(dir=None if is_stream(path) else path.parent) as spool:
        length = 0
        for block in blocks:
            rows = block.T if axis else block
            spool.write(rows.tobytes())
            length += len(rows)
        spool.seek(0)
        shape = (*rows.shape[:0:-1], length) if axis else (length, *rows.shape[1:])
        if path.suffix.lower() != ".npy":
            whole = np.memmap(spool, rows.dtype, "r", shape=shape, order="F" if axis else "C")
            write_arrays(path, {"signals": whole})
            return
        header = {"descr": rows.dtype.str, "fortran_order": bool(axis), "shape": shape}
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            shutil.copyfileobj(spool, file)
