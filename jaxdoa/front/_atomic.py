"""Writes that leave either the whole new file or no change."""

import csv
import hashlib
import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def _standard_stream(path: Path) -> int | None:
    """The descriptor of stdout or stderr if `path` leads there, as /dev/stdout does."""
    for descriptor in 1, 2:
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def is_stream(path: str | os.PathLike[str]) -> bool:
    """A pipe, a device or the program's own output: written to, and never replaced."""
    target = Path(path)
    is_special = target.exists() and not (target.is_file() or target.is_dir())
    return is_special or _standard_stream(target) is not None


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a destination before any work is spent on it."""
    target = Path(path)
    if is_stream(target):
        return
    if target.is_dir():
        raise ValueError(f"{target} is a folder; give a file name to write to.")
    folder = (target.resolve() if target.is_symlink() else target).parent
    if not folder.is_dir():
        raise ValueError(f"{target}: the folder {folder} does not exist; create it first.")
    if not os.access(folder, os.W_OK):
        raise ValueError(f"{target}: the folder {folder} is read-only; choose another.")


@contextmanager
def reserved(path: str | os.PathLike[str]) -> Iterator[None]:
    """Keep other runs from writing `path`. The lock ends with the process, however that ends."""
    import filelock

    check_writable(path)
    if is_stream(path):
        yield
        return
    target = Path(path).resolve()
    marker = target.with_name(f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}.lock")
    lock = filelock.FileLock(marker, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"Another run is writing {path}; wait for it to end, or choose another name."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes it on release
            marker.unlink()
        lock.release()


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path, whose content goes to `path` if the block succeeds."""
    check_writable(path)
    with (_sending if is_stream(path) else _replacing)(Path(path)) as scratch:
        yield scratch


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    target = path.resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    old = target.stat() if target.exists() else None
    try:
        scratch.touch(0o600 if old else 0o666)  # the old file may be private
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if old:
            if hasattr(os, "chown"):
                with suppress(OSError):  # only root may give a file away
                    os.chown(scratch, -1, old.st_gid)
                    os.chown(scratch, old.st_uid, -1)
            with suppress(PermissionError):  # a file system without modes
                scratch.chmod(stat.S_IMODE(old.st_mode))
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def _sending(path: Path) -> Iterator[Path]:
    """Through a file, since most formats' writers seek."""
    with tempfile.TemporaryDirectory(prefix="jaxdoa-") as folder:
        yield (scratch := Path(folder, path.name))
        sys.stdout.flush()
        # Opening the program's own output anew would empty it.
        descriptor = _standard_stream(path)
        sink = os.fdopen(os.dup(descriptor), "wb") if descriptor else path.open("wb")
        with sink, scratch.open("rb") as source:
            shutil.copyfileobj(source, sink)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_csv(path: str | os.PathLike[str], rows: Iterable[Iterable[object]]) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
