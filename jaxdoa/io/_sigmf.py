"""SigMF recordings, archives and collections.

The sigmf package interprets the metadata. The samples are read here, since its readers round
to single precision and unpack a whole archive before its size can be checked.
"""

import hashlib
import json
import math
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from jaxtyping import Inexact

from jaxdoa.io._axes import check_channels
from jaxdoa.io._contents import Contents, Variable
from jaxdoa.io._raw import parse_sample_format
from jaxdoa.io._refusal import DAMAGED, MAX_SAMPLES, Refusal, check_bytes_present, plain
from jaxdoa.io._samples import read_values

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
SIGMF_ENDINGS = (_META, _DATA, _COLLECTION, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")

_MAX_METADATA_BYTES = 2**28
_MAX_MEMBER_BYTES = 16 * MAX_SAMPLES


class _Files:
    """The files of an archive, or those beside a recording, by their bare names."""

    def __init__(
        self, sizes: dict[str, int], opener: Callable[[str], AbstractContextManager[IO[bytes]]]
    ) -> None:
        self.sizes, self.open = sizes, opener

    def find(self, name: str) -> str:
        for candidate in (name, *self.sizes):
            if candidate in self.sizes and candidate.lower() == name.lower():
                return candidate
        raise Refusal(f"its companion '{plain(name)}' is missing; keep the files together")

    def read_json(self, name: str) -> Any:
        name = self.find(name)
        check_bytes_present(self.sizes[name], _MAX_METADATA_BYTES)
        with self.open(name) as stream:
            try:
                return json.loads(stream.read())
            except ValueError as error:
                raise Refusal(f"'{plain(name)}' is not JSON ({plain(error)}); correct it") from None


def open_sigmf(path: Path, sensors: int | None) -> Contents:
    if path.suffix.lower() in (_META, _DATA, _COLLECTION):
        sizes = {file.name: file.stat().st_size for file in path.parent.iterdir() if file.is_file()}
        files, entry = _Files(sizes, lambda name: (path.parent / name).open("rb")), path
    else:
        files = _zip_files(path) if path.suffix.lower() == ".zip" else _tar_files(path)
        entry = _only_entry(files)
    if entry.suffix.lower() == _COLLECTION:
        contents = _open_collection(files, entry.name)
    else:
        contents = _open_recording(files, entry.stem)
    check_channels(contents.variables[0].shape[1], sensors)
    return contents


def _only_entry(files: _Files) -> Path:
    for ending in _COLLECTION, _META:
        names = [name for name in files.sizes if name.lower().endswith(ending)]
        if len(names) == 1:
            return Path(names[0])
    raise Refusal(f"the archive holds {len(names)} recordings, not one; unpack it and name one")


def _tar_files(path: Path) -> _Files:
    members = {}
    with tarfile.open(path) as archive:
        for member in archive:
            if member.size > _MAX_MEMBER_BYTES:
                raise Refusal(
                    f"'{plain(member.name)}' is past the limit of {MAX_SAMPLES:,} samples; "
                    "split the recording"
                )
            if member.isfile() and not member.issparse():
                members[Path(member.name).name] = member

    @contextmanager
    def open_member(name: str) -> Iterator[Any]:
        with tarfile.open(path) as archive:
            yield archive.extractfile(members[name])

    return _Files({name: member.size for name, member in members.items()}, open_member)


def _zip_files(path: Path) -> _Files:
    with zipfile.ZipFile(path) as archive:
        members = {Path(member.filename).name: member for member in archive.infolist()}

    @contextmanager
    def open_member(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(members[name]) as stream:
            yield stream

    return _Files({name: member.file_size for name, member in members.items()}, open_member)


def _count(value: Any, field: str, least: int = 0) -> int:
    if not isinstance(value, int | float) or not least <= value < 2**63 or value % 1:
        raise Refusal(f"{field} is '{plain(value)}'; set it to a whole number from {least} up")
    return int(value)


def _open_recording(files: _Files, stem: str) -> Contents:
    from sigmf import SigMFFile

    metadata = files.read_json(stem + _META)
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise Refusal("the metadata have no 'global' object; add one with core:datatype")
    recording = SigMFFile(metadata={"captures": [], "annotations": []} | metadata)
    field, captures = recording.get_global_field, recording.get_captures()

    datatype = str(field("core:datatype"))
    sample_format = parse_sample_format(datatype)
    if sample_format is None:
        raise Refusal(f"core:datatype is '{plain(datatype)}'; set it to a type such as cf32_le")
    channels = _count(field("core:num_channels", 1), "core:num_channels", least=1)
    headers = [_count(each.get("core:header_bytes", 0), "core:header_bytes") for each in captures]
    if any(headers[1:]):
        raise Refusal("there are headers between the captures; save the samples without them")
    header_bytes = sum(headers)
    trailing_bytes = _count(field("core:trailing_bytes", 0), "core:trailing_bytes")
    data_name = files.find(str(field("core:dataset") or stem + _DATA))
    check_bytes_present(header_bytes + trailing_bytes, files.sizes[data_name])
    size = files.sizes[data_name] - header_bytes - trailing_bytes
    snapshots = sample_format.count_snapshots(
        size, channels, "check core:num_channels and core:datatype"
    )

    def read() -> Inexact[np.ndarray, "snapshots channels"]:
        component = sample_format.component
        with files.open(data_name) as stream:
            header = stream.read(header_bytes)
            values = read_values(stream, component, size // component.itemsize)
            if expected := field("core:sha512"):
                digest = hashlib.sha512(header)
                digest.update(values.data)
                digest.update(stream.read())
                if digest.hexdigest() != str(expected).lower():
                    raise Refusal(f"the samples do not match core:sha512: {DAMAGED}")
        return sample_format.decode(values, channels)

    frequency, notes = _common_frequency([capture.get("core:frequency") for capture in captures])
    kind = "c" if sample_format.is_complex else "f"
    variable = Variable(None, (snapshots, channels), kind, read)
    return Contents(f"SigMF {datatype}", [variable], notes, True, frequency)


def _common_frequency(values: list[Any]) -> tuple[float | None, tuple[str, ...]]:
    stated = {float(v) for v in values if isinstance(v, int | float) and 0 < v < math.inf}
    if len(stated) > 1:
        return None, ("The captures are at different frequencies, so none was taken.",)
    return (stated.pop() if stated else None), ()


def _open_collection(files: _Files, name: str) -> Contents:
    streams = files.read_json(name)["collection"]["core:streams"]
    stems = [stream["name"] if isinstance(stream, dict) else stream[0] for stream in streams]
    recordings = [_open_recording(files, Path(stem).name) for stem in stems]
    parts = [recording.variables[0] for recording in recordings]
    if len({(part.shape[0], part.kind) for part in parts}) != 1:
        raise Refusal("core:streams must list recordings of one length and type; trim them to that")
    shape = (parts[0].shape[0], sum(part.shape[1] for part in parts))
    variable = Variable(None, shape, parts[0].kind, lambda: np.hstack([p.read() for p in parts]))
    frequency, notes = _common_frequency([recording.frequency for recording in recordings])
    return Contents("a SigMF collection", [variable], notes, True, frequency)
