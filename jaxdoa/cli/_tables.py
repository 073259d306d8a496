"""Results as a table and as CSV, a line at a time."""

import math
from collections.abc import Iterable, Iterator

from jaxdoa.cli import _results
from jaxdoa.cli._results import SPREAD, Fields, Result
from jaxdoa.cli._terminal import print_table

CSV_HEADER = r"\Aframe,[\w,]*,power,noise_variance,status(,track_\w+)*(,spread_deg)?\n"


def _spread_header(results: Iterable[Result]) -> list[str]:
    """Only a table with a patch in it has the column."""
    return ["spread (deg)"] * any(s.get(SPREAD) for each in results for s in each["sources"])


def _spread_cell(source: Result) -> str:
    return f"{source[SPREAD]:.3g}" if source else "-"


def print_single(result: Result, fields: Fields) -> None:
    strongest_first = sorted(result["sources"], key=lambda source: -source["power"])
    if strongest_first:
        spread = _spread_header([result])
        rows = [
            [str(rank), *_results.source_cells(source, result["noise_variance"], fields)]
            + [_spread_cell(source) for _ in spread]
            for rank, source in enumerate(strongest_first, 1)
        ]
        print_table(("strongest", *_results.header_of(fields), *spread), rows)
    print(_results.summary(result))


def _lines(result: Result) -> list[tuple[Result, Result]]:
    """Each source with its track, and then the tracks that coast. An empty frame keeps a line."""
    tracks = result.get("tracks", [])
    of_source = {track["source"]: track for track in tracks}
    lines = [(source, of_source.get(n, {})) for n, source in enumerate(result["sources"])]
    return lines + [({}, track) for track in tracks if track["source"] is None] or [({}, {})]


def print_frames(
    results: Iterable[Result], fields: Fields, of_frame: Fields, of_track: Fields
) -> None:
    """`results` is run through three times: for the columns, their widths and their cells."""
    spread, times = _spread_header(results), ["time (s)"] * len(of_frame)
    header = ["frame", *times, *_results.header_of(fields), *spread, "status"]
    if of_track:
        rate = "rate (deg/s)" if of_frame else "rate (deg/frame)"
        header += ["track", *_results.header_of(of_track[:2])[:2], rate]

    def rows() -> Iterator[list[str]]:
        yield header
        for index, result in enumerate(results):
            start = [str(index), *(f"{result[name]:.3f}" for name in of_frame)]
            for source, track in _lines(result):
                cells = ["-"] * (len(fields) + 1)
                if source:
                    cells = _results.source_cells(source, result["noise_variance"], fields)
                cells += [_spread_cell(source) for _ in spread]
                more = ["-"] * 4 * bool(of_track)
                if track:
                    angle, std, rate = (track[name] for name in of_track[:3])
                    more = [str(track["id"]), *_results.measured_cells(angle, std), f"{rate:.3g}"]
                yield [*start, *cells, result["status"].replace("_", " "), *more]

    widths = [0] * len(header)
    for row in rows():
        widths = list(map(max, widths, map(len, row)))
    for row in rows():
        print("", *map(str.rjust, row, widths), sep="  ")


def csv_rows(
    results: Iterable[Result], fields: Fields, of_frame: Fields, of_track: Fields
) -> Iterator[Fields]:
    def cells(values: Result, names: Fields) -> Iterator[str]:
        numbers = (values.get(name, math.nan) for name in names)
        return (f"{number:.10g}" if math.isfinite(number) else "" for number in numbers)

    own, tracked = (*of_frame, *fields, "noise_variance"), ("id", *of_track) if of_track else ()
    yield "frame", *own, "status", *(f"track_{name}" for name in tracked), SPREAD
    for frame, result in enumerate(results):
        for source, track in _lines(result):
            first = str(frame), *cells(result | source, own), result["status"]
            yield *first, *cells(track, tracked), *cells(source, (SPREAD,))
