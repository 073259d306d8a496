"""SigMF archives and collections: find the recordings, and set their channels side by side."""

import contextlib
import posixpath
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdoa.io._contents import Contents, Setup, side_by_side
from jaxdoa.io._refusal import Refusal, check_channels, plain, warn
from jaxdoa.io.formats._archives import Archive, Folder
from jaxdoa.io.formats._sigmf_captures import is_calibration, shared_runs
from jaxdoa.io.formats._sigmf_geometry import GEOMETRY, positions_of
from jaxdoa.io.formats._sigmf_stream import DATA, META, Files, Stream, open_stream, positive

_COLLECTION = ".sigmf-collection"
_LOOSE_ENDINGS = (META, DATA, _COLLECTION)
SIGMF_ENDINGS = (*_LOOSE_ENDINGS, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def open_sigmf(paths: Sequence[Path], sensors: int | None) -> Contents:
    opened = [_open_streams(*_files_of(path)) for path in paths]
    streams, notes = _in_array_order([stream for each, _ in opened for stream in each])
    _check_alike(streams)
    check_channels(channels := sum(stream.channels for stream in streams), sensors)
    streams = _aligned(_without_calibration(streams, notes), notes)
    if any(run.phase_deg for stream in streams for run in stream.runs):
        notes.append("The phases in spatial:phase_offset were taken out.")
    stated = (each.get("core:frequency") for stream in streams for each in stream.captures)
    frequencies = set(filter(None, map(positive, stated)))
    if len(frequencies) > 1:
        notes.append("The captures are at different frequencies, so none was taken.")
    frequency = frequencies.pop() if len(frequencies) == 1 else None
    name, parts = f"SigMF {streams[0].datatype}", [stream.variable() for stream in streams]
    variable = parts[0]
    if len(streams) > 1:
        name, variable = (
            "a SigMF collection",
            variable._replace(
                shape=(variable.shape[0], channels),
                read=lambda: np.hstack([part.read() for part in parts]),
                blocks=side_by_side(parts),
            ),
        )
    setup = Setup(positions=positions_of(streams, opened[0][1] if len(opened) == 1 else None))
    return Contents(name, [variable], tuple(notes), 1, frequency, rate=streams[0].rate, setup=setup)


def companions(path: Path) -> list[Path]:
    """The files on disk that reading `path` opens."""
    if path.suffix.lower() not in _LOOSE_ENDINGS:
        return []
    files, entry = _files_of(path)
    with contextlib.suppress(Exception):  # reading it will say what is wrong
        _open_streams(files, entry)
    return [path.parent / name for name in files.found]


def _files_of(path: Path) -> tuple[Files, str]:
    """With the name to start from."""
    if path.suffix.lower() in _LOOSE_ENDINGS:
        return Files(Folder(path.parent), None), path.name
    archive = Archive(path)
    return Files(archive, path.stat().st_size), _only_entry(archive)


def _open_streams(files: Files, entry: str) -> tuple[list[Stream], Any]:
    """With the geometry that a collection states."""
    stem, ending = posixpath.splitext(entry)
    if ending.lower() != _COLLECTION:
        return [open_stream(files, files.find("", stem + META))], None
    match files.read_json(files.find("", entry)):
        case {"collection": {"core:streams": [_, *_] as listed} as fields}:
            names = [str(each["name"] if isinstance(each, dict) else each[0]) for each in listed]
        case _:
            raise Refusal("the collection lists no core:streams; add its recordings there")
    members = {}
    for name in names:
        member = files.find(posixpath.dirname(entry), name.removesuffix(META) + META)
        if member.name in members:
            raise Refusal(f"core:streams leads to '{plain(member.name)}' twice; list each once")
        members[member.name] = member
    return [open_stream(files, member) for member in members.values()], fields.get(GEOMETRY)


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
        expected += stream.channels
    return ordered, ["The streams are in the order of spatial:channel_index."]


def _without_calibration(streams: list[Stream], notes: list[str]) -> list[Stream]:
    kept = [
        stream._replace(
            runs=[run for run in stream.runs if not run.is_calibration],
            captures=[each for each in stream.captures if not is_calibration(each)],
        )
        for stream in streams
    ]
    if not all(stream.runs for stream in kept):
        warn(
            "Every capture is marked spatial:calibration, so the source is the calibration signal."
        )
        return streams
    if left_out := max(s.length - k.length for s, k in zip(streams, kept, strict=True)):
        notes.append(f"{left_out:,} samples that are marked spatial:calibration were left out.")
    return kept


def _aligned(streams: list[Stream], notes: list[str]) -> list[Stream]:
    shared = shared_runs([stream.runs for stream in streams], [stream.width for stream in streams])
    aligned = [stream._replace(runs=runs) for stream, runs in zip(streams, shared, strict=True)]
    if (length := aligned[0].length) < (longest := max(stream.length for stream in streams)):
        (notes.append if 2 * length > longest else warn)(
            f"The streams were aligned by core:global_index, and share {length:,} of up to "
            f"{longest:,} samples."
        )
    return aligned


def _scale(stream: Stream) -> str:
    """Floats of any width share a scale. Integers of different widths do not."""
    component, is_complex = stream.sample_format
    bits = "" if component.kind == "f" else 8 * component.itemsize
    return f"{'c' if is_complex else 'r'}{component.kind}{bits}"


def _check_alike(streams: list[Stream]) -> None:
    is_counted = any("core:global_index" in each for s in streams for each in s.captures)
    for what, remedy, values in (
        ("sample rate", "resample them to one", [stream.rate for stream in streams]),
        ("data type", "convert them to one type and scale", list(map(_scale, streams))),
        ("length", "trim them to one", [stream.length * (not is_counted) for stream in streams]),
    ):
        named = {value: s.name for s, value in zip(streams, values, strict=True) if value}
        if len(named) > 1:
            shown = [f"{value} in '{plain(name)}'" for value, name in list(named.items())[:2]]
            raise Refusal(f"the streams differ in {what}: {' and '.join(shown)}; {remedy}")
