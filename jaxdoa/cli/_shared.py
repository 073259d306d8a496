"""Options and set-up that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from jaxdoa.cli._cache import use_compilation_cache as use_compilation_cache

Sensors = Annotated[int, Option("--sensors", help="Number of sensors.")]
Snapshots = Annotated[int, Option("--snapshots", help="Number of snapshots.")]
Snr = Annotated[float, Option("--snr", help="Per source and sensor, in dB.")]
Seed = Annotated[int, Option("--seed", help="Fixes the random draws.")]
Spacing = Annotated[float, Option("--spacing", help="Between sensors, in wavelengths.")]
PhaseSign = Annotated[
    int,
    Option(
        "--phase-sign",
        metavar="+1|-1",
        help="-1 as in the paper and doa_py; +1 as in MATLAB and most radar data. "
        "The wrong one mirrors the angles.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Plot = Annotated[Path | None, Option("--plot", help="Write a picture: .png, .pdf or .svg.")]
Force = Annotated[bool, Option("--force", help="Replace files that exist, but no input.")]


def warnings_so_far(context: Context) -> list[str]:
    return list(dict.fromkeys(context.obj))


def number_list(flag: str, text: str, kind: type) -> list[Any]:
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"{flag} takes numbers with commas between, as 3,17; not {text!r}."
        ) from None
