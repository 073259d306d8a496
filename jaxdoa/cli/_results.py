"""An estimate as plain dictionaries and back, and as cells of a table."""

import math
from collections.abc import Sequence
from typing import Any

Result = dict[str, Any]
Fields = tuple[str, ...]
LINE_FIELDS = ("angle_deg", "std_deg", "power")
SPACE_FIELDS = (
    *("azimuth_deg", "azimuth_std_deg", "elevation_deg", "elevation_std_deg"),
    *("distance", "distance_std", "power"),
)
SPEED_FIELDS = (
    *SPACE_FIELDS[:-1],
    *("back_azimuth_deg", "back_azimuth_std_deg", "slowness", "slowness_std"),
    *("speed", "speed_std", "power"),
)
PATH_FIELDS = (
    *SPACE_FIELDS[:4],
    "delay_ns",
    "delay_std_ns",
    "doppler_hz",
    "doppler_std_hz",
    "power",
)
POINT_FIELDS = (*SPACE_FIELDS[4:6], "velocity", "velocity_std", *SPACE_FIELDS[:4], *"xyz", "power")
# By a field's ending: its unit in a heading, and how many of those the library's unit is.
UNITS = {"deg": ("deg", 180 / math.pi), "ns": ("ns", 1e9), "hz": ("Hz", 1.0)}
SPREAD = "spread_deg"  # sound has none
HEADINGS = {"slowness": "slowness (s/m)", "speed": "speed (m/s)", "velocity": "velocity (m/s)"}
SOURCE_HEADER = ("angle (deg)", "std (deg)", "power", "SNR (dB)")


def fields_of(found: Any) -> Fields:
    """Each measured value with its error bar, and then the power."""
    return LINE_FIELDS if isinstance(found, tuple) else SPACE_FIELDS


def _parted(field: str) -> tuple[str, str, float]:
    """Its name without the unit, and that unit's entry."""
    name, _, ending = field.rpartition("_")
    return (name, *UNITS[ending]) if ending in UNITS else (field, "", 1.0)


def _attribute(field: str) -> str:
    return {"angle_deg": "angles", "power": "powers"}.get(field, _parted(field)[0])


def columns(rows: Sequence[Sequence[Result]], fields: Fields, slots: int) -> dict[str, Any]:
    """Arrays (rows, slots) under the names and in the units of the result types."""
    import numpy as np

    values = np.full((len(fields), len(rows), slots), np.nan)
    for frame, row in enumerate(rows):
        for slot, source in enumerate(row):
            values[:, frame, slot] = [source.get(field, np.nan) for field in fields]
    return {
        _attribute(field): each / _parted(field)[2]
        for field, each in zip(fields, values, strict=True)
    }


def found_of(results: Sequence[Result], fields: Fields, slots: int) -> Any:
    """The sources of `frame_results` as a result type again, with a leading axis of frames."""
    from jaxdoa.model._result import Directions, Estimate

    known = LINE_FIELDS if fields == LINE_FIELDS else SPACE_FIELDS
    others: Any = dict.fromkeys(("num_sources", "noise_variance", "iterations", "status"))
    if fields == POINT_FIELDS:
        from jaxdoa.radar._points import Points

        del others["iterations"]
        measured = tuple(name for name in fields if len(name) > 1)
        return Points(**columns([each["sources"] for each in results], measured, slots), **others)
    sources = columns([result["sources"] for result in results], (*known, SPREAD), slots)
    if fields == SPEED_FIELDS:
        from jaxdoa.wideband._result import WidebandDirections

        rows = [result["sources"] for result in results]
        others |= columns(rows, ("slowness", "slowness_std"), slots)
        return WidebandDirections(**sources, **others | dict.fromkeys(("band", "free_field")))
    return (Estimate if fields == LINE_FIELDS else Directions)(**sources, **others)


def frame_results(found: Any, fields: Fields = (), **more: Any) -> list[dict[str, Any]]:
    """One plain dictionary a frame, from a result of NumPy arrays and `more` of its fields."""
    import numpy as np

    from jaxdoa.model._result import Status

    def column(field: str) -> np.ndarray:
        values = more[field] if field in more else getattr(found, _attribute(field))
        return np.asarray(values, float) * _parted(field)[2]

    fields = fields or (*fields_of(found), *[SPREAD] * (found.spread is not None))
    sources = np.stack(list(map(column, fields)), -1)
    iterations = getattr(found, "iterations", 0 * found.status)
    scalars = (found.num_sources, found.noise_variance, iterations, found.status)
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


def measured_cells(value: float, std: float) -> list[str]:
    decimals = min(8, max(3, 1 - math.floor(math.log10(std)))) if 0 < std < math.inf else 3
    return [f"{value:.{decimals}f}", f"{std:.{decimals}f}" if std < math.inf else "unknown"]


def source_cells(
    source: dict[str, float], noise_variance: float, fields: Fields = LINE_FIELDS
) -> list[str]:
    cells, power = [], source["power"]
    for name, bar in zip(fields[:-1:2], fields[1::2], strict=True):
        cells += measured_cells(source[name], source[bar])
    snr = (
        f"{10 * math.log10(power / noise_variance):.1f}" if min(power, noise_variance) > 0 else "-"
    )
    return [*cells, f"{power:.4g}", snr]


def header_of(fields: Fields) -> tuple[str, ...]:
    def heading(name: str, unit: str, _: float) -> str:
        name = "std" if "std" in name else HEADINGS.get(name, name).replace("_", "-")
        return name + f" ({unit})" * bool(unit)

    return (*(heading(*_parted(field)) for field in fields), "SNR (dB)")


def summary(result: dict[str, Any]) -> str:
    count = result["num_sources"]
    noise = f"noise variance {result['noise_variance']:.4g}"
    return f"{count} source{'s' * (count != 1)}, {noise}. {result['message']}"


def geometry_words(spacing: Any) -> str:
    if spacing is None:
        return "at the given positions"
    if isinstance(spacing, tuple):
        return "spacing {:.6g} x {:.6g} wavelengths".format(*spacing)
    return f"spacing {spacing:.6g} wavelengths"
