"""Interleaved samples: one value of every channel, then the next instant."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Real

from jaxdoa.io._contents import Contents, Variable
from jaxdoa.io._refusal import Refusal, plain
from jaxdoa.io._samples import as_inexact, read_values

# What GNU Radio, UHD and SoapySDR call SigMF's formats.
_ALIASES = {
    "cfile": "cf32", "fc32": "cf32", "fc64": "cf64",
    "cs32": "ci32", "cs16": "ci16", "sc16": "ci16", "cs8": "ci8", "sc8": "ci8",
}  # fmt: skip
_FORMAT = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_(le|be))?")


class SampleFormat(NamedTuple):
    component: np.dtype
    is_complex: bool

    @property
    def itemsize(self) -> int:
        return (1 + self.is_complex) * self.component.itemsize

    def count_snapshots(self, size: int, channels: int, remedy: str) -> int:
        snapshot_bytes = channels * self.itemsize
        if size <= 0 or size % snapshot_bytes:
            raise Refusal(
                f"{size:,} bytes are not a whole number of snapshots of {channels:,} channels "
                f"({snapshot_bytes:,} bytes each); {remedy}, or whether the file is cut off"
            )
        return size // snapshot_bytes

    def decode(
        self, components: Real[np.ndarray, "..."], channels: int
    ) -> Inexact[np.ndarray, "snapshots channels"]:
        values = as_inexact(components)
        if self.component.kind == "u":
            # An RTL-SDR, from which cu8 comes, has its zero between two codes.
            is_cu8 = self.is_complex and self.component.itemsize == 1
            values -= 127.5 if is_cu8 else 2 ** (8 * self.component.itemsize - 1)
        if self.is_complex:
            values = values.view(np.result_type(values, np.complex64))
        return values.reshape(-1, channels)


def parse_sample_format(name: str) -> SampleFormat | None:
    match = _FORMAT.fullmatch(_ALIASES.get(name.lower(), name.lower()))
    if match is None:
        return None
    domain, number, byte_order = match.groups()
    component = f"{'>' if byte_order == 'be' else '<'}{number[0]}{int(number[1:]) // 8}"
    return SampleFormat(np.dtype(component), domain == "c")


def open_raw(path: Path, format_name: str, sensors: int | None) -> Contents:
    sample_format = parse_sample_format(format_name)
    if sample_format is None:
        raise Refusal(
            f"'{plain(format_name)}' is not a sample format; set sample_format (--sample-format) "
            "to cf32, cf64, ci16, ci8, cu8, another SigMF data type, or dca1000"
        )
    if sensors is None:
        raise Refusal(
            "raw samples do not say how many channels are interleaved; give sensors (--sensors)"
        )
    snapshots = sample_format.count_snapshots(
        path.stat().st_size, sensors, "check sensors (--sensors) and the sample format"
    )

    def blocks(_: int, length: int) -> Iterator[Inexact[np.ndarray, "snapshots channels"]]:
        with path.open("rb") as stream:
            for first in range(0, snapshots, length):
                count = min(length, snapshots - first) * sensors * (1 + sample_format.is_complex)
                yield sample_format.decode(
                    read_values(stream, sample_format.component, count), sensors
                )

    variable = Variable(
        None,
        (snapshots, sensors),
        "c" if sample_format.is_complex else "f",
        lambda: sample_format.decode(np.fromfile(path, sample_format.component), sensors),
        blocks=blocks,
    )
    return Contents(f"raw interleaved {format_name.lower()}", [variable], sensor_axis=1)
