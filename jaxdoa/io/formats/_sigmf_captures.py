"""A SigMF recording's captures as runs of samples, and the runs that several streams share."""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxdoa.io._refusal import Refusal, plain

Captures = list[dict[str, Any]]
Span = tuple[int, int]


class Run(NamedTuple):
    """Samples that follow each other both in the file and in time."""

    first: int  # by the receiver's own count
    length: int
    position: int  # in the file, in bytes
    phase_deg: float
    is_calibration: bool


class _Start(NamedTuple):
    sample: int
    header_bytes: int
    dropped: int  # the receiver's count less the file's
    phase_deg: float
    is_calibration: bool


def count_in(fields: dict[str, Any], field: str, least: int = 0) -> int:
    value = fields.get(field, least)
    if not isinstance(value, int | float) or not least <= value < 2**64 or value % 1:
        raise Refusal(f"{field} is '{plain(value)}'; set it to a whole number from {least} up")
    return int(value)


def is_calibration(capture: dict[str, Any]) -> bool:
    return capture.get("spatial:calibration") is not None


def _starts(captures: Captures, offset: int) -> list[_Start]:
    """The captures at which a header stands or something changes."""
    # Indices are absolute, from core:offset on, though some writers start them at 0.
    offset = min(offset, count_in(captures[0], "core:sample_start"))
    starts, dropped = list[_Start](), offset
    for capture in captures:
        phase = capture.get("spatial:phase_offset", 0)
        if not isinstance(phase, int | float) or not math.isfinite(phase):
            raise Refusal(f"spatial:phase_offset is '{plain(phase)}'; set it to one angle")
        sample = count_in(capture, "core:sample_start") - offset
        if "core:global_index" in capture:
            dropped = count_in(capture, "core:global_index") - sample
        header_bytes = count_in(capture, "core:header_bytes")
        start = _Start(sample, header_bytes, dropped, phase, is_calibration(capture))
        starts = starts or [_Start(0, 0, dropped, 0, False)]  # for samples before any capture
        if header_bytes or start[2:] != starts[-1][2:]:
            starts.append(start)
    return starts


def runs_of(captures: Captures, offset: int, snapshots: int, width: int) -> list[Run]:
    """`width` is the bytes of a snapshot."""
    starts, runs, skipped = _starts(captures, offset), [], 0
    for start, stop in zip(starts, [*(each.sample for each in starts[1:]), snapshots], strict=True):
        if start.sample > stop:
            raise Refusal(
                f"core:sample_start does not rise from capture to capture within the {snapshots:,} "
                "samples; correct it, or copy the file again if it is cut off"
            )
        skipped += start.header_bytes
        place = start.sample + start.dropped, stop - start.sample, start.sample * width + skipped
        runs.append(Run(*place, start.phase_deg, start.is_calibration))
    return [run for run in runs if run.length]


def _overlap(ones: list[Span], others: list[Span]) -> list[Span]:
    spans = []
    for low, high in ones:
        at = bisect.bisect_right(others, low, key=lambda span: span[1])
        while at < len(others) and others[at][0] < high:
            spans.append((max(low, others[at][0]), min(high, others[at][1])))
            at += 1
    return spans


def shared_runs(streams: Sequence[list[Run]], widths: Sequence[int]) -> list[list[Run]]:
    """Each stream's runs, cut to the instants that every stream has."""
    spans = [[(run.first, run.first + run.length) for run in runs] for runs in streams]
    if all(each == spans[0] for each in spans):
        return list(streams)
    if any(a[1] > b[0] for each in spans for a, b in itertools.pairwise(each)):
        raise Refusal("core:global_index runs backwards, so the streams cannot be aligned; mend it")
    if not (shared := functools.reduce(_overlap, spans)):
        raise Refusal(
            "by core:global_index, the streams share no instant; correct it, or remove it if they "
            "started together"
        )

    def part(runs: list[Run], width: int, low: int, high: int) -> Run:
        run = runs[bisect.bisect_right(runs, low, key=lambda run: run.first) - 1]
        position = run.position + (low - run.first) * width
        return run._replace(first=low, length=high - low, position=position)

    return [[part(*each, *span) for span in shared] for each in zip(streams, widths, strict=True)]
