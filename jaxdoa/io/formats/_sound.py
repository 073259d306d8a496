"""One sound file, or several whose channels stand side by side."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxdoa.io._refusal import Refusal, among_several, plain
from jaxdoa.io.formats._libsndfile import Decoded, open_decoded
from jaxdoa.io.formats._wav import PlainWav, open_plain_wav


class Sound:
    """Samples are read only as they are asked for."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._files = [_open(paths[0])] if len(paths) == 1 else _open_alike(paths)
        first = self._files[0]
        self.rate, self.length = first.rate, first.length
        self.channels = sum(file.channels for file in self._files)
        self.fits_single = all(file.fits_single for file in self._files)
        self.notes = [f"Read as {first.format_name} at {self.rate} Hz."]
        if any(file.is_open_ended for file in self._files):
            self.notes.append("The header gives no length, as from a pipe, so all was read.")

    def read(self, first: int, count: int) -> Float[np.ndarray, "time channels"]:
        """Up to `count` samples from `first` on, in double precision with a full scale of 1."""
        parts = [file.read(first, min(count, self.length - first)) for file in self._files]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def _open(path: Path) -> PlainWav | Decoded:
    return open_plain_wav(path) or open_decoded(path)


def _open_alike(paths: Sequence[Path]) -> list[PlainWav | Decoded]:
    files = []
    for path in paths:
        with among_several(path):
            files.append(file := _open(path))
        if (file.rate, file.length) != (files[0].rate, files[0].length):
            shown = [
                f"'{plain(f.path.name)}' {f.length:,} at {f.rate} Hz" for f in (files[0], file)
            ]
            raise Refusal(
                f"the files differ in length or sample rate ({', '.join(shown)}); "
                "trim or resample them to one"
            )
    return files
