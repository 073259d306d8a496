"""FLAC, AIFF, Ogg, coded WAV and whatever else libsndfile reads, through soundfile."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoa.io._refusal import DAMAGED, Refusal, plain, warn

# libsndfile is asked only about these: some of its signatures are so short that raw samples match.
SIGNATURES = (
    b"fLaC", b"OggS", b"FORM\0", b".snd\0", b"caff\0", b"riff.\x91\xcf\x11", b"NIST_1A\n",
    b"Creative Voice File", b"ID3\2", b"ID3\3", b"ID3\4",
)  # fmt: skip
EXTENSIONS = (
    ".flac", ".ogg", ".oga", ".opus", ".mp3", ".mp2", ".aif", ".aiff", ".aifc", ".au", ".snd",
    ".caf", ".w64", ".sph", ".voc", ".avr", ".htk", ".iff", ".svx", ".8svx", ".mpc", ".paf", ".pvf",
    ".sd2", ".sds", ".sf", ".ircam", ".wve", ".xi",
)  # fmt: skip

_UNKNOWN_LENGTH = 2**63 - 1
_BLOCK_SAMPLES = 2**20
# Codings that keep the waveform, if only to within their rounding.
_FAITHFUL = ("PCM", "FLOAT", "DOUBLE", "ALAC", "DWVW", "DPCM", "ULAW", "ALAW")


class Decoded(NamedTuple):
    path: Path
    format_name: str
    rate: int
    channels: int
    length: int
    fits_single: bool
    is_open_ended: bool

    def read(self, first: int, count: int) -> Float[np.ndarray, "time channels"]:
        with _opened(self.path) as file:
            if file.can_seek():
                file.seek(first)
            else:
                file.read(first, "int16")
            values = file.read(count, always_2d=True)
        if len(values) < count:
            raise Refusal(f"the sound ends before its {self.length:,} samples: {DAMAGED}")
        return values


def open_decoded(path: Path) -> Decoded:
    with _opened(path) as file:
        length, is_open_ended = file.frames, file.frames == _UNKNOWN_LENGTH
        if is_open_ended or file.format == "MP3":  # whose length may be an estimate
            blocks = iter(lambda: len(file.read(_BLOCK_SAMPLES // file.channels, "int16")), 0)
            length = sum(blocks)
        if length == 0:
            raise Refusal(f"the samples are missing: {DAMAGED}")
        _warn_of_losses(file)
        fits_single = not file.subtype.endswith(("DOUBLE", "_20", "_24", "_32"))
        described = file.format, file.samplerate, file.channels
    sound = Decoded(path, *described, length, fits_single, is_open_ended)
    sound.read(length - 1, 1)  # a file that was cut off fails here, before any work is done
    return sound


def _warn_of_losses(file: Any) -> None:
    if not file.subtype.startswith(_FAITHFUL):
        warn(
            f"{file.subtype_info} is a lossy coding, which can change the phases between channels "
            "and so the directions. Record as WAV or FLAC if you can."
        )
    # libsndfile shortens such a file to what is there, and says so only in its log.
    sizes = re.findall(r"(\d+) \(should be (\d+)\)", file.extra_info)
    if any(int(claimed) > int(present) + 8 for claimed, present in sizes):
        warn(
            f"'{plain(Path(file.name).name)}' is shorter than its header says, as when it is cut "
            "off or was written to a pipe. What is there was read."
        )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import soundfile
    except OSError:
        raise Refusal("this format needs libsndfile; install it, or save as PCM WAV") from None

    class Stream(soundfile.SoundFile):
        """soundfile seeks after each read, which fails at the end of a stream of unknown length."""

        can_seek = soundfile.SoundFile.seekable

        def seekable(self) -> bool:
            return False

    try:
        with Stream(path) as file:
            yield file
    except soundfile.LibsndfileError as error:
        detail = plain(error.error_string.rstrip("."))
        raise Refusal(f"the sound cannot be decoded ({detail}): {DAMAGED}") from None
