"""SigMF archives and collections: find the recordings, and set their channels side by side."""

import posixpath
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxdoa.io._contents import Contents, Variable, side_by_side
from jaxdoa.io._refusal import Refusal, check_channels, plain, warn
from jaxdoa.io.formats._archives import Archive, Folder
from jaxdoa.io.formats._sigmf_stream import DATA, META, Files, Stream, open_stream

_COLLECTION = ".sigmf-collection"
SIGMF_ENDINGS = (META, DATA, _COLLECTION, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def open_sigmf(paths: Sequence[Path], sensors: int | None) -> Contents:
    streams, notes = _in_array_order([stream for path in paths for stream in _open_streams(path)])
    _check_alike(streams)
    parts = [stream.variable for stream in streams]
    shape = (parts[0].shape[0], sum(part.shape[1] for part in parts))
    check_channels(shape[1], sensors)
    if any(stream.is_rotated for stream in streams):
        notes.append("The phases in spatial:phase_offset were taken out.")
    frequencies = set().union(*(stream.frequencies for stream in streams))
    if len(frequencies) > 1:
        notes.append("The captures are at different frequencies, so none was taken.")
    frequency = frequencies.pop() if len(frequencies) == 1 else None
    rate = streams[0].rate
    if len(streams) == 1:
        name = f"SigMF {streams[0].datatype}"
        return Contents(name, parts, tuple(notes), 1, frequency, rate=rate)
    stacked = Variable(None, shape, parts[0].kind, lambda: np.hstack([p.read() for p in parts]))
    stacked = stacked._replace(blocks=side_by_side(parts))
    return Contents("a SigMF collection", [stacked], tuple(notes), 1, frequency, rate=rate)


def _open_streams(path: Path) -> list[Stream]:
    if path.suffix.lower() in (META, DATA, _COLLECTION):
        files, entry = Files(Folder(path.parent), None), path.name
    else:
        archive = Archive(path)
        files, entry = Files(archive, path.stat().st_size), _only_entry(archive)
    stem, ending = posixpath.splitext(entry)
    if ending.lower() != _COLLECTION:
        return [open_stream(files, files.find("", stem + META))]
    match files.read_json(files.find("", entry)):
        case {"collection": {"core:streams": [_, *_] as listed}}:
            names = [str(each["name"] if isinstance(each, dict) else each[0]) for each in listed]
        case _:
            raise Refusal("the collection lists no core:streams; add its recordings there")
    members = {}
    for name in names:
        member = files.find(posixpath.dirname(entry), name.removesuffix(META) + META)
        if member.name in members:
            raise Refusal(f"core:streams leads to '{plain(member.name)}' twice; list each once")
        members[member.name] = member
    return [open_stream(files, member) for member in members.values()]


def _only_entry(archive: Archive) -> str:
    for ending in _COLLECTION, META:
        names = [name for name in archive.members if name.lower().endswith(ending)]
        if len(names) == 1:
            return names[0]
    raise Refusal(f"the archive holds {len(names)} recordings, not one; unpack it and name one")


def _in_array_order(streams: list[Stream]) -> tuple[list[Stream], list[str]]:
    """spatial:channel_index is the place in the array of a stream's first channel."""
    stated = [stream.first_channel for stream in streams if stream.first_channel is not None]
    if len(streams) == 1 or not stated:
        return streams, []
    if stated == [0] * len(streams):
        warn("Every stream has spatial:channel_index 0, so they were taken in the order listed.")
        return streams, []
    ordered, expected = streams, 0
    if len(stated) == len(streams):
        ordered, expected = sorted(streams, key=lambda s: s.first_channel or 0), min(stated)
    for stream in ordered:
        if stream.first_channel not in (None, expected):
            raise Refusal(
                f"'{plain(stream.name)}' has spatial:channel_index {stream.first_channel} where "
                f"{expected} is next; give each stream its index, and leave no channel out"
            )
        expected += stream.variable.shape[1]
    return ordered, ["The streams are in the order of spatial:channel_index."]


def _check_alike(streams: list[Stream]) -> None:
    """Floats of any width share a scale. Integers of different widths do not."""
    for what, remedy, values in (
        ("sample rate", "resample them to one", [stream.rate for stream in streams]),
        ("data type", "convert them to one type and scale", [s.scale for s in streams]),
        ("length", "trim them to one", [stream.variable.shape[0] for stream in streams]),
    ):
        named = {value: s.name for s, value in zip(streams, values, strict=True) if value}
        if len(named) > 1:
            shown = [f"{value} in '{plain(name)}'" for value, name in list(named.items())[:2]]
            raise Refusal(f"the streams differ in {what}: {' and '.join(shown)}; {remedy}")
