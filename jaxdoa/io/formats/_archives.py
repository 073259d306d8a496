"""The files in a zip or tar archive, or in a folder, with a bound on what they unpack to."""

import gzip
import lzma
import posixpath
import tarfile
import tempfile
import weakref
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from jaxdoa.io._refusal import Refusal, plain

# Recordings hold noise and pack to a half or so. The allowance lets silent ones through.
_MAX_EXPANSION, _ALLOWANCE_BYTES = 100, 2**27
_MAX_TAR_MEMBERS = 2**14
_TAR_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7": lzma}


class Member(NamedTuple):
    name: str
    size: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]


def is_clutter(name: str) -> bool:
    """macOS adds a twin of each file, with its Finder attributes."""
    return posixpath.basename(name).startswith("._")


def tidy(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/"))


class Archive:
    """Members by their paths, in any letter case."""

    def __init__(self, path: Path) -> None:
        listed = self._zip(path) if path.suffix.lower() == ".zip" else self._tar(path)
        self.members = {each.name: each for each in listed if not is_clutter(each.name)}
        self._by_file_name = defaultdict(list)
        for name, member in self.members.items():
            self._by_file_name[posixpath.basename(name).lower()].append(member)

    def find(self, folder: str, name: str) -> Member | None:
        """`name` in `folder`, or else the only member whose path ends so, or is called so."""
        whole = tidy(posixpath.join(folder, name))
        if whole in self.members:
            return self.members[whole]
        namesakes = self._by_file_name[posixpath.basename(whole).lower()]
        for ending in whole, tidy(name):
            ends = [m for m in namesakes if f"/{m.name.lower()}".endswith(f"/{ending.lower()}")]
            if len(ends) == 1:
                return ends[0]
        if len(namesakes) > 1:
            raise Refusal(
                f"'{plain(whole)}' is missing, and {len(namesakes)} files in other folders have "
                "that name; put it there, or correct the metadata"
            )
        return namesakes[0] if namesakes else None

    def _zip(self, path: Path) -> list[Member]:
        archive = zipfile.ZipFile(path)
        weakref.finalize(self, archive.close)
        _check_expansion(sum(info.file_size for info in archive.infolist()), path)
        return [
            Member(tidy(info.filename), info.file_size, partial(self._open_zipped, archive, info))
            for info in archive.infolist()
        ]

    def _open_zipped(self, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
        """A method, so that each member keeps its archive open."""
        return open_zipped(archive, info)

    def _tar(self, path: Path) -> list[Member]:
        with path.open("rb") as file:
            start = file.read(512)
        packer = None if start[257:262] == b"ustar" else _TAR_PACKERS.get(start[:2])
        # Unpacked once, since a packed stream would start afresh for every member.
        tar = tempfile.TemporaryFile() if packer else path.open("rb")  # noqa: SIM115
        weakref.finalize(self, tar.close)
        if packer:
            with packer.open(path) as stream:
                while block := stream.read(2**20):
                    _check_expansion(tar.tell() + len(block), path)
                    tar.write(block)
            tar.seek(0)
        archive, members = tarfile.TarFile(fileobj=tar), []
        for count, info in enumerate(archive):
            if count >= _MAX_TAR_MEMBERS:
                raise Refusal(f"the archive is past the limit of {count:,} files; unpack it")
            if info.isfile() and not info.issparse():
                opener = partial(self._open_tarred, archive, info)
                members.append(Member(tidy(info.name), info.size, opener))
        return members

    def _open_tarred(self, archive: tarfile.TarFile, info: tarfile.TarInfo) -> Any:
        return archive.extractfile(info)


class Folder:
    """The files in and below a folder, in any letter case. No name leads out of it."""

    def __init__(self, root: Path) -> None:
        self._root = root

    def find(self, folder: str, name: str) -> Member | None:
        """`name` in `folder`, or else in a folder of its own name, as an archive unpacks."""
        whole = tidy(posixpath.join(folder, name))
        bare = posixpath.basename(whole)
        for candidate in whole, f"{Path(bare).stem}/{bare}", bare:
            if (path := self._descend(candidate.split("/"))) and path.is_file():
                return Member(candidate, path.stat().st_size, partial(_open_binary, path))
        return None

    def _descend(self, parts: list[str]) -> Path | None:
        path = self._root
        for part in parts:
            if part in ("", "..") or Path(part).drive or not path.is_dir():
                return None
            if not (path / part).exists():
                alike = (each.name for each in path.iterdir() if each.name.lower() == part.lower())
                part = next(alike, part)
            path = path / part
        return path


def _open_binary(path: Path) -> IO[bytes]:
    return path.open("rb")


def _check_expansion(unpacked: int, path: Path) -> None:
    limit = _ALLOWANCE_BYTES + _MAX_EXPANSION * path.stat().st_size
    if unpacked > limit:
        raise Refusal(
            f"the archive unpacks to more than {limit:,} bytes, the limit for one of its size; "
            "if you trust it, unpack it and name the recording"
        )


def open_zipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile unpacks bzip2 and LZMA without bound.
        raise Refusal(
            f"'{plain(member.filename)}' is packed by another method than deflate, such as bzip2 "
            "or LZMA; unpack the archive, or zip it again with the default method"
        )
    return archive.open(member)


@contextmanager
def reopen_zipped(path: Path, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, open_zipped(archive, member) as stream:
        yield stream
