"""Estimates as a table, as JSON and as CSV."""

import math
from typing import Any

from jaxdoa.cli._terminal import one_line, print_table

SOURCE_FIELDS = ("angle_deg", "std_deg", "power")
SOURCE_HEADER = ("angle (deg)", "std (deg)", "power", "SNR (dB)")


def frame_results(found: Any) -> list[dict[str, Any]]:
    """One plain dictionary a frame, from an `Estimate` of NumPy arrays."""
    import numpy as np

    from jaxdoa.model._result import Status

    columns = (np.degrees(found.angles, dtype=float), np.degrees(found.std), found.powers)
    sources = np.stack(columns, -1).reshape(-1, found.angles.shape[-1], 3)
    scalars = (found.num_sources, found.noise_variance, found.iterations, found.status)
    return [
        {
            "sources": [dict(zip(SOURCE_FIELDS, s, strict=True)) for s in slots[:count].tolist()],
            "num_sources": int(count),
            "noise_variance": float(noise),
            "iterations": int(iterations),
            "status": Status(status).name.lower(),
            "message": Status(status).message,
        }
        for slots, count, noise, iterations, status in zip(
            sources, *map(np.ravel, scalars), strict=True
        )
    ]


def source_cells(source: dict[str, float], noise_variance: float) -> list[str]:
    std, power = source["std_deg"], source["power"]
    decimals = min(8, max(3, 1 - math.floor(math.log10(std)))) if 0 < std < math.inf else 3
    snr = (
        f"{10 * math.log10(power / noise_variance):.1f}" if min(power, noise_variance) > 0 else "-"
    )
    return [f"{source['angle_deg']:.{decimals}f}", f"{std:.{decimals}f}", f"{power:.4g}", snr]


def summary(result: dict[str, Any]) -> str:
    count = result["num_sources"]
    noise = f"noise variance {result['noise_variance']:.4g}"
    return f"{count} source{'s' * (count != 1)}, {noise}. {result['message']}"


def print_single(result: dict[str, Any]) -> None:
    strongest_first = sorted(result["sources"], key=lambda source: -source["power"])
    if strongest_first:
        rows = [
            [str(rank), *source_cells(source, result["noise_variance"])]
            for rank, source in enumerate(strongest_first, 1)
        ]
        print_table(("strongest", *SOURCE_HEADER), rows)
    print(summary(result))


def print_frames(results: list[dict[str, Any]]) -> None:
    rows = [
        [str(frame), *cells, result["status"].replace("_", " ")]
        for frame, result in enumerate(results)
        for cells in [source_cells(s, result["noise_variance"]) for s in result["sources"]]
        or [["-"] * len(SOURCE_HEADER)]
    ]
    print_table(("frame", *SOURCE_HEADER, "status"), rows)


def as_csv(results: list[dict[str, Any]]) -> str:
    """One line a source. A frame with none keeps a line, with empty cells."""
    lines = [",".join(("frame", *SOURCE_FIELDS, "noise_variance", "status"))]
    for frame, result in enumerate(results):
        for source in result["sources"] or [dict.fromkeys(SOURCE_FIELDS, math.nan)]:
            numbers = (*source.values(), result["noise_variance"])
            cells = (f"{number:.10g}" if math.isfinite(number) else "" for number in numbers)
            lines.append(",".join((str(frame), *cells, result["status"])))
    return "\n".join(lines) + "\n"


def print_recording(read_as: dict[str, Any], results: list[dict[str, Any]], batch: bool) -> None:
    print(one_line(f"{read_as['file']}: {' '.join(read_as['notes'])}"))
    snapshots = read_as["snapshots"]
    parts = [
        f"{len(results)} frames" * batch,
        f"M = {read_as['sensors']} sensors",
        f"{len(read_as['dead'])} dead" * bool(read_as["dead"]),
        "covariance of " * read_as["covariance"]
        + f"T = {snapshots} snapshot{'s' * (snapshots > 1)}",
        f"spacing {read_as['spacing']:.6g} wavelengths",
        f"phase sign {read_as['phase_sign']:+d}",
    ]
    print(", ".join(filter(None, parts)), end="\n\n")
    if batch:
        print_frames(results)
    else:
        print_single(results[0])
