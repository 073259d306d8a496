"""One SigMF recording: its metadata, and the samples that they describe.

The sigmf package is not used, since its readers round to single precision and unpack a whole
archive before its size can be checked.
"""

import hashlib
import json
import math
import posixpath
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxdoa.io._contents import Variable
from jaxdoa.io._refusal import DAMAGED, Refusal, check_bytes_present, plain
from jaxdoa.io._samples import read_values
from jaxdoa.io.formats._archives import Archive, Folder, Member
from jaxdoa.io.formats._raw import SampleFormat, parse_sample_format

META, DATA = ".sigmf-meta", ".sigmf-data"

# Parsed JSON takes up to 30 times its size, so a small archive may hold only a little.
_MAX_JSON_BYTES, _PACKED_JSON_BYTES, _JSON_EXPANSION = 2**28, 2**24, 8
_MAX_CAPTURES = 2**19  # about a second's work


class Files:
    """The files that belong together, with one limit on all their JSON."""

    def __init__(self, place: Archive | Folder, archive_size: int | None) -> None:
        self._place = place
        self._limit = _MAX_JSON_BYTES
        if archive_size is not None:
            self._limit = min(self._limit, _PACKED_JSON_BYTES + _JSON_EXPANSION * archive_size)
        self._parsed = self._captures = 0

    def find(self, folder: str, name: str) -> Member:
        if (member := self._place.find(folder, name)) is None:
            raise Refusal(f"its companion '{plain(name)}' is missing; keep the files together")
        return member

    def count_captures(self, count: int) -> None:
        self._captures += count
        if self._captures > _MAX_CAPTURES:
            raise Refusal(f"the captures are past the limit of {_MAX_CAPTURES:,}; merge some")

    def read_json(self, member: Member) -> Any:
        self._parsed += member.size
        if self._parsed > self._limit:
            raise Refusal(
                f"the metadata in '{plain(member.name)}' are past the limit of {self._limit:,} "
                "bytes; remove annotations, or unpack the archive if you trust it"
            )
        with member.open() as stream:
            try:
                return json.loads(stream.read(member.size))
            except (ValueError, RecursionError) as error:
                raise Refusal(
                    f"'{plain(member.name)}' is not JSON ({plain(error)}); correct it"
                ) from None


class Stream(NamedTuple):
    name: str
    variable: Variable  # snapshots x channels
    datatype: str
    scale: str  # the data type, as far as it decides what a value means
    rate: float | None
    frequencies: set[float]
    first_channel: int | None
    is_rotated: bool


class _Segment(NamedTuple):
    start: int
    header_bytes: int
    phase_deg: float


def open_stream(files: Files, meta: Member) -> Stream:
    metadata = files.read_json(meta)
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise Refusal("the metadata have no 'global' object; add one with core:datatype")
    fields, captures = metadata["global"], metadata.get("captures") or [{}]
    if not isinstance(captures, list) or not all(isinstance(each, dict) for each in captures):
        raise Refusal("'captures' is not a list of objects; correct it")
    files.count_captures(len(captures))

    datatype = str(fields.get("core:datatype"))
    sample_format = parse_sample_format(datatype)
    if sample_format is None:
        raise Refusal(f"core:datatype is '{plain(datatype)}'; set it to a type such as cf32_le")
    channels = _count(fields, "core:num_channels", least=1)
    folder, meta_name = posixpath.split(meta.name)
    dataset = str(fields.get("core:dataset") or meta_name[: -len(META)] + DATA)
    if ".." in dataset.replace("\\", "/").split("/"):
        raise Refusal(f"its companion '{plain(dataset)}' is missing; keep the files together")
    data = files.find(folder, dataset)

    segments = _segments(captures, fields)
    spare = sum(each.header_bytes for each in segments) + _count(fields, "core:trailing_bytes")
    check_bytes_present(spare, data.size)
    snapshots = sample_format.count_snapshots(
        data.size - spare, channels, "check core:num_channels and core:datatype"
    )
    stops = [*(segment.start for segment in segments[1:]), snapshots]
    if any(segment.start > stop for segment, stop in zip(segments, stops, strict=True)):
        raise Refusal(
            f"core:sample_start does not rise from capture to capture within the {snapshots:,} "
            "samples; correct it, or copy the file again if it is cut off"
        )
    is_rotated = any(segment.phase_deg for segment in segments)
    if is_rotated and not sample_format.is_complex:
        raise Refusal("spatial:phase_offset cannot be taken out of real samples; save them as I/Q")

    checksum = fields.get("core:sha512")

    def read() -> Inexact[np.ndarray, "snapshots channels"]:
        return _read(data, sample_format, channels, segments, stops, checksum)

    def blocks(_: int, length: int) -> Iterator[Inexact[np.ndarray, "snapshots channels"]]:
        digest = hashlib.sha512()
        with data.open() as stream:
            for stored in sample_format.read_blocks(stream, (snapshots, channels), length):
                digest.update(stored.data if checksum else b"")
                yield sample_format.decode(stored, channels)
        _check_digest(digest.hexdigest, checksum)

    kind, is_plain = "c" if sample_format.is_complex else "f", not (spare or is_rotated)
    domain, component = "c" if sample_format.is_complex else "r", sample_format.component
    return Stream(
        meta.name,
        Variable(None, (snapshots, channels), kind, read, blocks=blocks if is_plain else None),
        datatype,
        domain + component.kind + ("" if component.kind == "f" else str(8 * component.itemsize)),
        _positive(fields.get("core:sample_rate")),
        {hertz for each in captures if (hertz := _positive(each.get("core:frequency")))},
        _count(fields, "spatial:channel_index") if "spatial:channel_index" in fields else None,
        is_rotated,
    )


def _count(fields: dict[str, Any], field: str, least: int = 0) -> int:
    value = fields.get(field, least)
    if not isinstance(value, int | float) or not least <= value < 2**63 or value % 1:
        raise Refusal(f"{field} is '{plain(value)}'; set it to a whole number from {least} up")
    return int(value)


def _positive(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < math.inf else None


def _segments(captures: list[dict[str, Any]], fields: dict[str, Any]) -> list[_Segment]:
    """The captures at which a header stands or the phase changes."""
    segments: list[_Segment] = []
    for capture in captures:
        phase = capture.get("spatial:phase_offset", 0)
        if not isinstance(phase, int | float) or not math.isfinite(phase):
            raise Refusal(f"spatial:phase_offset is '{plain(phase)}'; set it to one angle")
        header_bytes = _count(capture, "core:header_bytes")
        if not segments:
            segments.append(_Segment(0, header_bytes, phase))
        elif header_bytes or phase != segments[-1].phase_deg:
            # Indices are absolute, from core:offset on, though some writers start them at 0.
            offset = min(_count(fields, "core:offset"), _count(captures[0], "core:sample_start"))
            start = _count(capture, "core:sample_start") - offset
            segments.append(_Segment(start, header_bytes, phase))
    return segments


def _check_digest(digest: Callable[[], str], checksum: Any) -> None:
    if checksum and digest() != str(checksum).lower():
        raise Refusal(f"the samples do not match core:sha512: {DAMAGED}")


def _read(
    data: Member,
    sample_format: SampleFormat,
    channels: int,
    segments: list[_Segment],
    stops: list[int],
    checksum: Any,
) -> Inexact[np.ndarray, "snapshots channels"]:
    with data.open() as stream:
        stored = read_values(stream, np.dtype(np.uint8), data.size)
    _check_digest(lambda: hashlib.sha512(stored.data).hexdigest(), checksum)
    width = channels * sample_format.components * sample_format.component.itemsize
    skipped = 0
    for (start, header_bytes, _), stop in zip(segments, stops, strict=True):
        if skipped := skipped + header_bytes:  # close the gaps in place
            stored[start * width : stop * width] = stored[skipped:][start * width : stop * width]
    components = stored[: stops[-1] * width].view(sample_format.component)
    values = sample_format.decode(components, channels)
    for (start, _, phase_deg), stop in zip(segments, stops, strict=True):
        if phase_deg:
            values[start:stop] *= np.exp(-1j * np.radians(phase_deg))
    return values
