"""Estimates as a table, as JSON and as CSV."""

import collections
import math
from collections.abc import Iterable, Iterator
from typing import Any

from jaxdoa.cli._terminal import one_line, print_table

Fields = tuple[str, ...]
LINE_FIELDS = ("angle_deg", "std_deg", "power")
SPACE_FIELDS = (
    *("azimuth_deg", "azimuth_std_deg", "elevation_deg", "elevation_std_deg"),
    *("distance", "distance_std", "power"),
)
SOURCE_HEADER = ("angle (deg)", "std (deg)", "power", "SNR (dB)")


def fields_of(found: Any) -> Fields:
    """Each measured value with its error bar, and then the power."""
    return LINE_FIELDS if isinstance(found, tuple) else SPACE_FIELDS


def frame_results(found: Any) -> list[dict[str, Any]]:
    """One plain dictionary a frame, from an `Estimate` or `Directions` of NumPy arrays."""
    import numpy as np

    from jaxdoa.model._result import Status

    def column(field: str) -> np.ndarray:
        name = {"angle_deg": "angles", "power": "powers"}.get(field, field.removesuffix("_deg"))
        values = np.asarray(getattr(found, name), float)
        return np.degrees(values) if field.endswith("_deg") else values

    fields = fields_of(found)
    sources = np.stack(list(map(column, fields)), -1)
    scalars = (found.num_sources, found.noise_variance, found.iterations, found.status)
    return [
        {
            "sources": [dict(zip(fields, s, strict=True)) for s in slots[:count].tolist()],
            "num_sources": int(count),
            "noise_variance": float(noise),
            "iterations": int(iterations),
            "status": Status(status).name.lower(),
            "message": Status(status).message,
        }
        for slots, count, noise, iterations, status in zip(
            sources.reshape(-1, *sources.shape[-2:]), *map(np.ravel, scalars), strict=True
        )
    ]


def source_cells(
    source: dict[str, float], noise_variance: float, fields: Fields = LINE_FIELDS
) -> list[str]:
    cells, power = [], source["power"]
    for name, bar in zip(fields[:-1:2], fields[1::2], strict=True):
        std = source[bar]
        decimals = min(8, max(3, 1 - math.floor(math.log10(std)))) if 0 < std < math.inf else 3
        cells += [
            f"{source[name]:.{decimals}f}",
            f"{std:.{decimals}f}" if std < math.inf else "unknown",
        ]
    snr = (
        f"{10 * math.log10(power / noise_variance):.1f}" if min(power, noise_variance) > 0 else "-"
    )
    return [*cells, f"{power:.4g}", snr]


def header_of(fields: Fields) -> tuple[str, ...]:
    names = (
        "std_deg" if name.endswith("std_deg") else name.removeprefix("distance_") for name in fields
    )
    return (*(name.replace("_deg", " (deg)") for name in names), "SNR (dB)")


def summary(result: dict[str, Any]) -> str:
    count = result["num_sources"]
    noise = f"noise variance {result['noise_variance']:.4g}"
    return f"{count} source{'s' * (count != 1)}, {noise}. {result['message']}"


def print_single(result: dict[str, Any], fields: Fields) -> None:
    strongest_first = sorted(result["sources"], key=lambda source: -source["power"])
    if strongest_first:
        rows = [
            [str(rank), *source_cells(source, result["noise_variance"], fields)]
            for rank, source in enumerate(strongest_first, 1)
        ]
        print_table(("strongest", *header_of(fields)), rows)
    print(summary(result))


def frame_rows(result: dict[str, Any], fields: Fields) -> list[list[str]]:
    """A row a source, ending in the status. A frame with none keeps a row."""
    rows = [source_cells(source, result["noise_variance"], fields) for source in result["sources"]]
    status = result["status"].replace("_", " ")
    return [[*cells, status] for cells in rows or [["-"] * (len(fields) + 1)]]


def print_frames(results: list[dict[str, Any]], fields: Fields) -> None:
    rows = [[str(n), *row] for n, each in enumerate(results) for row in frame_rows(each, fields)]
    print_table(("frame", *header_of(fields), "status"), rows)


def first_findings(results: list[dict[str, Any]]) -> list[dict[str, str]]:
    """One finding of each kind. Over frames it is the first, and says how common the kind is."""
    by_kind = collections.defaultdict(list)
    for frame, result in enumerate(results):
        for finding in result["findings"]:
            by_kind[finding["kind"]].append((frame, finding["message"]))
    return [
        {
            "kind": kind,
            "message": f"In {len(dict(seen))} of {len(results)} frames; "
            f"in frame {seen[0][0]}: {seen[0][1]}",
        }
        for kind, seen in by_kind.items()
    ]


def csv_lines(
    results: Iterable[dict[str, Any]], fields: Fields, of_frame: Fields = ()
) -> Iterator[str]:
    """One line a source. A frame with none keeps a line, with empty cells."""
    yield ",".join(("frame", *of_frame, *fields, "noise_variance", "status")) + "\n"
    for frame, result in enumerate(results):
        for source in result["sources"] or [dict.fromkeys(fields, math.nan)]:
            numbers = ((result | source)[name] for name in (*of_frame, *fields, "noise_variance"))
            cells = (f"{number:.10g}" if math.isfinite(number) else "" for number in numbers)
            yield ",".join((str(frame), *cells, result["status"])) + "\n"


def geometry_words(spacing: Any) -> str:
    if spacing is None:
        return "at the given positions"
    if isinstance(spacing, tuple):
        return "spacing {:.6g} x {:.6g} wavelengths".format(*spacing)
    return f"spacing {spacing:.6g} wavelengths"


def print_recording(
    read_as: dict[str, Any], results: list[dict[str, Any]], batch: bool, fields: Fields
) -> None:
    print(one_line(f"{read_as['file']}: {' '.join(read_as['notes'])}"))
    snapshots, unit = read_as["snapshots"], read_as["distance_unit"]
    parts = [
        f"{len(results)} frames" * batch,
        f"M = {read_as['sensors']} sensors",
        read_as["shape"] and "{} x {}".format(*read_as["shape"]),
        f"{len(read_as['dead'])} dead" * bool(read_as["dead"]),
        "covariance of " * read_as["covariance"]
        + f"T = {snapshots} snapshot{'s' * (snapshots > 1)}",
        geometry_words(read_as["spacing"]),
        f"phase sign {read_as['phase_sign']:+d}",
        unit and f"distances in {unit}",
    ]
    print(", ".join(filter(None, parts)), end="\n\n")
    shown = tuple(name for name in fields if unit or not name.startswith("distance"))
    if batch:
        print_frames(results, shown)
    else:
        print_single(results[0], shown)
    for finding in first_findings(results) if batch else results[0]["findings"]:
        print(f"\n{finding['kind']}: {finding['message']}")
