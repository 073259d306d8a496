"""Wideband results as a table, JSON, CSV and a picture, in memory that no recording outgrows."""

import json
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from jaxdoa.cli import _report
from jaxdoa.cli._sound import Frame, Listener
from jaxdoa.cli._terminal import as_json, one_line, print_json, progress_bar
from jaxdoa.front._atomic import atomic_path

MOST_DRAWN = 4000  # frames; a longer recording is drawn from every n-th
FIELDS = _report.SPACE_FIELDS
LEAST_WIDTH = 9  # of a table's column


class Outputs(NamedTuple):
    json: bool
    csv: Path | None
    plot: Path | None
    warnings: Callable[[], list[str]]


def _shown(read_as: dict[str, Any]) -> _report.Fields:
    return tuple(n for n in FIELDS if read_as["distance_unit"] or not n.startswith("distance"))


def _print_heading(read_as: dict[str, Any], last: str) -> None:
    print(one_line(f"{read_as['file']}: {' '.join(read_as['notes'])}"))
    seconds = read_as["samples"] / read_as["sample_rate"]
    unit = ", distances in m" * bool(read_as["distance_unit"])
    print(f"M = {read_as['sensors']} sensors, {seconds:.4g} s, {last}{unit}\n")


def _closing(read_as: dict[str, Any], outputs: Outputs) -> dict[str, Any]:
    return {"method": "wideband", "input": read_as, "warnings": outputs.warnings()}


def _draw(frames: Sequence[Frame], times: Sequence[float], file: Path, path: Path) -> None:
    from jaxdoa import plot

    found = jax.tree.map(lambda *each: np.stack(each), *(frame.found for frame in frames))
    plot.save(plot.bearing_time(found, np.array(times), title=one_line(file.name)), path)


def _write_csv(lines: Iterable[str], path: Path) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.writelines(lines)


def _report_whole(listener: Listener, files: Sequence[Path], outputs: Outputs) -> None:
    series, read_as = listener.series, listener.described(files)
    frame = listener.hear(0, series.length)
    if outputs.plot is not None:
        _draw([frame], [series.length / series.rate / 2], files[0], outputs.plot)
    if outputs.csv is not None:
        _write_csv(_report.csv_lines([frame.result], FIELDS), outputs.csv)
    if outputs.json:
        print_json(frame.result | _closing(read_as, outputs))
    else:
        _print_heading(read_as, "band {:.6g} to {:.6g} Hz".format(*frame.result["band_hz"]))
        _report.print_single(frame.result, _shown(read_as))


def _stored(spool: IO[str]) -> Iterable[dict[str, Any]]:
    spool.seek(0)
    return map(json.loads, spool)


def _report_frames(
    listener: Listener, seconds: float, files: Sequence[Path], outputs: Outputs
) -> None:
    """Results wait in a scratch file, so that a refusal or an interrupt leaves no half output."""
    starts, length, latest = listener.starts(seconds)
    stride, drawn = -(-len(starts) // MOST_DRAWN), list[Frame]()
    with tempfile.TemporaryFile("w+", encoding="utf-8") as spool:
        with progress_bar("frames") as progress:
            for index, frame in enumerate(listener.frames(starts, length, latest)):
                print(json.dumps(frame.result), file=spool)
                if (
                    outputs.plot is not None
                    and frame.found is not None
                    and index >= stride * len(drawn)
                ):
                    drawn.append(frame)
                progress(index + 1, len(starts))
        read_as = listener.described(files) | {"frame_s": length / listener.series.rate}
        if outputs.plot is not None:
            _draw(drawn, [frame.result["time_s"] for frame in drawn], files[0], outputs.plot)
        if outputs.csv is not None:
            _write_csv(_report.csv_lines(_stored(spool), FIELDS, ("time_s",)), outputs.csv)
        if outputs.json:
            sys.stdout.write('{"frames": [')
            sys.stdout.writelines(", " * (n > 0) + as_json(r) for n, r in enumerate(_stored(spool)))
            print("],", as_json(_closing(read_as, outputs)).removeprefix("{"))
        else:
            _print_heading(read_as, f"{len(starts)} frames of {read_as['frame_s']:.4g} s")
            _print_rows(_stored(spool), _shown(read_as))


def report(
    listener: Listener, seconds: float | None, files: Sequence[Path], outputs: Outputs
) -> None:
    if seconds is None:
        _report_whole(listener, files, outputs)
    else:
        _report_frames(listener, seconds, files, outputs)


def _print_rows(results: Iterable[dict[str, Any]], fields: _report.Fields) -> None:
    """With fixed widths, since a table that fits its columns must hold all rows."""
    header = ("frame", "time (s)", *_report.header_of(fields), "status")

    def show(cells: Sequence[str]) -> None:
        print(*(c.rjust(max(len(h), LEAST_WIDTH)) for c, h in zip(cells, header, strict=True)))

    show(header)
    for index, result in enumerate(results):
        for cells in _report.frame_rows(result, fields):
            show([str(index), f"{result['time_s']:.3f}", *cells])
