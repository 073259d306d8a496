"""One-line errors that name the file, and the limits they enforce."""

import math
import stat
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from jaxdoa.front._limits import MAX_SAMPLES, MAX_SENSORS

MIN_SENSORS = 2
# A shorter axis may as well be I and Q, x, y and z, or a few snapshots, so it needs stating.
MIN_ASSUMED_SENSORS = 4

# No deflate stream expands further than this.
MAX_DEFLATE_RATIO = 1032

DAMAGED = "the file is cut off or damaged; copy or save it again"


class Refusal(ValueError):
    """Place, cause and remedy. `naming_files` puts the file's name in front."""


def warn(message: str) -> None:
    """For a reading that is allowed but doubtful. Notes are for what is merely decided."""
    warnings.warn(message, stacklevel=2)


def plain(text: object, limit: int = 60) -> str:
    """Foreign text, shortened and with control characters escaped."""
    whole = str(text)
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in whole[:limit])
    return shown + "..." if len(whole) > limit else shown


def describe_shape(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "scalar"


def check_sample_count(shape: tuple[int, ...]) -> None:
    if min(shape, default=0) < 0:
        raise Refusal(f"the header gives the impossible shape {describe_shape(shape)}: {DAMAGED}")
    if math.prod(shape) > MAX_SAMPLES:
        raise Refusal(
            f"{describe_shape(shape)} samples are past the limit of {MAX_SAMPLES:,}; "
            "split the recording, or save it again if that size is wrong"
        )


def check_channels(channels: int, sensors: int | None) -> None:
    """For formats whose channels are the sensors."""
    if sensors not in (None, channels):
        raise Refusal(
            f"the file has {channels:,} channels, not {sensors}; leave out sensors (--sensors)"
        )
    if channels == 1:
        raise Refusal(
            "the channel count is 1, and one channel is no array; name a file for each channel, "
            "or save them all in one"
        )
    if not MIN_SENSORS <= channels <= MAX_SENSORS:
        raise Refusal(
            f"the channel count is {channels:,} where {MIN_SENSORS} to {MAX_SENSORS:,} are "
            "supported; save one channel for each sensor"
        )


def check_bytes_present(claimed: int, present: int) -> None:
    if claimed > present:
        raise Refusal(
            f"the header promises {claimed:,} bytes but there is room for {max(present, 0):,}: "
            f"{DAMAGED}"
        )


def _check_readable(path: Path, name: str) -> None:
    try:
        status = path.stat()
        # Opening a pipe would wait for ever.
        if stat.S_ISREG(status.st_mode):
            path.open("rb").close()
    except OSError as error:
        raise type(error)(
            f"{name}: {error.strerror}; check the path and its permissions."
        ) from None
    except ValueError:
        raise ValueError(f"{name}: this is not a valid path; check it.") from None
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(f"{name}: this is a folder; name a file in it.")
    if not stat.S_ISREG(status.st_mode):
        raise OSError(f"{name}: this is a pipe or device; save the data to a file first.")
    if status.st_size == 0:
        raise ValueError(f"{name}: the file is empty; copy or save it again.")


def name_files(paths: Sequence[Path]) -> str:
    more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
    return plain(paths[0], limit=1000) + more


@contextmanager
def naming_files(*paths: Path) -> Iterator[None]:
    """Turn whatever goes wrong while reading `paths` into a one-line ValueError."""
    name = name_files(paths)
    for path in paths:
        _check_readable(path, name_files([path]))
    try:
        with np.errstate(all="ignore"):
            yield
    except Refusal as refusal:
        raise ValueError(f"{name}: {refusal}.") from None
    except MemoryError:
        raise ValueError(f"{name}: too large for the free memory; split the recording.") from None
    except Warning:  # the caller has made warnings errors
        raise
    except Exception as error:
        # On damaged bytes the format libraries raise nearly every type there is.
        detail = plain(error, limit=120) or type(error).__name__
        raise ValueError(f"{name}: reading failed ({detail}): {DAMAGED}.") from error


@contextmanager
def among_several(path: Path) -> Iterator[None]:
    """Say which of several files a refusal is about."""
    try:
        yield
    except Refusal as refusal:
        raise Refusal(f"in '{plain(path.name)}', {refusal}") from None
