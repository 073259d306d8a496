"""One SigMF recording: its metadata, and the samples that they describe.

The sigmf package is not used, since its readers round to single precision and unpack a whole
archive before its size can be checked.
"""

import hashlib
import json
import math
import posixpath
from collections.abc import Iterator
from typing import IO, Any, NamedTuple, cast

import numpy as np
from jaxtyping import Inexact

from jaxdoa.io._contents import Variable
from jaxdoa.io._refusal import DAMAGED, Refusal, check_bytes_present, plain
from jaxdoa.io._samples import read_into
from jaxdoa.io.formats._archives import Archive, Folder, Member
from jaxdoa.io.formats._raw import SampleFormat, parse_sample_format
from jaxdoa.io.formats._sigmf_captures import Captures, Run, count_in, runs_of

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
        self.found: list[str] = []

    def find(self, folder: str, name: str) -> Member:
        if (member := self._place.find(folder, name)) is None:
            raise Refusal(f"its companion '{plain(name)}' is missing; keep the files together")
        self.found.append(member.name)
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
    data: Member
    checksum: Any
    sample_format: SampleFormat
    datatype: str
    channels: int
    rate: float | None
    first_channel: int | None
    captures: Captures
    runs: list[Run]  # that are read

    @property
    def width(self) -> int:
        """Of a snapshot, in bytes."""
        return self.channels * self.sample_format.itemsize

    @property
    def length(self) -> int:
        return sum(run.length for run in self.runs)

    def variable(self) -> Variable:
        """Snapshots x channels."""
        shape, kind = (self.length, self.channels), "c" if self.sample_format.is_complex else "f"

        def read() -> Inexact[np.ndarray, "snapshots channels"]:
            (whole,) = self._blocks(0, shape[0])
            return whole

        return Variable(None, shape, kind, read, blocks=self._blocks)

    def _blocks(self, _: int, length: int) -> Iterator[Inexact[np.ndarray, "snapshots channels"]]:
        if self.checksum:
            with self.data.open() as file:
                digest = hashlib.file_digest(cast(Any, file), "sha512").hexdigest()
            if digest != str(self.checksum).lower():
                raise Refusal(f"the samples do not match core:sha512: {DAMAGED}")
        waiting, total = self.runs[::-1], self.length
        with self.data.open() as file:
            for first in range(0, total, length):
                yield self._block(file, waiting, min(length, total - first))

    def _block(
        self, file: IO[bytes], waiting: list[Run], length: int
    ) -> Inexact[np.ndarray, "snapshots channels"]:
        """It takes its samples off the end of `waiting`."""
        stored, filled, turned = np.empty((length, self.width), np.uint8), 0, []
        while filled < length:
            run = waiting.pop()
            if (count := min(run.length, length - filled)) < run.length:
                rest = run.position + count * self.width
                waiting.append(run._replace(length=run.length - count, position=rest))
            file.seek(run.position)
            read_into(file, stored[filled : filled + count].ravel())
            turned += [(slice(filled, filled + count), run.phase_deg)] * bool(run.phase_deg)
            filled += count
        values = self.sample_format.decode(stored.view(self.sample_format.component), self.channels)
        for rows, phase_deg in turned:
            values[rows] *= np.exp(-1j * np.radians(phase_deg))
        return values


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
    channels = count_in(fields, "core:num_channels", least=1)
    folder, meta_name = posixpath.split(meta.name)
    dataset = str(fields.get("core:dataset") or meta_name[: -len(META)] + DATA)
    if ".." in dataset.replace("\\", "/").split("/"):
        raise Refusal(f"its companion '{plain(dataset)}' is missing; keep the files together")
    data = files.find(folder, dataset)

    spare = sum(count_in(each, "core:header_bytes") for each in captures)
    spare += count_in(fields, "core:trailing_bytes")
    check_bytes_present(spare, data.size)
    snapshots = sample_format.count_snapshots(
        data.size - spare, channels, "check core:num_channels and core:datatype"
    )
    width = channels * sample_format.itemsize
    runs = runs_of(captures, count_in(fields, "core:offset"), snapshots, width)
    if any(run.phase_deg for run in runs) and not sample_format.is_complex:
        raise Refusal("spatial:phase_offset cannot be taken out of real samples; save them as I/Q")
    return Stream(
        meta.name,
        data,
        fields.get("core:sha512"),
        sample_format,
        datatype,
        channels,
        positive(fields.get("core:sample_rate")),
        count_in(fields, "spatial:channel_index") if "spatial:channel_index" in fields else None,
        captures,
        runs,
    )


def positive(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < math.inf else None
