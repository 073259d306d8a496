"""Groups of options that several commands take, each written once as a NamedTuple."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

UNKNOWN_SPEED = float("nan")  # known by its identity


def option(panel: str, text: str, *flags: str, **more: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, show_default=False, **more)


def _speed(text: str) -> float:
    if text.lower() == "unknown":
        return UNKNOWN_SPEED
    try:
        return float(text)
    except ValueError:
        raise typer.BadParameter(f"give a speed in m/s, or unknown; not {text!r}.") from None


class ArrayOptions(NamedTuple):
    shape: Annotated[str | None, option("Array", "Of a rectangle.", metavar="ROWSxCOLS")] = None
    positions: Annotated[
        Path | None,
        option("Array", "A file of x, y, z: metres with --wave-speed, else wavelengths."),
    ] = None
    spacing: Annotated[float | None, option("Array", "In wavelengths; 0.5.")] = None
    pitch: Annotated[float | None, option("Array", "In metres, in place of --spacing.")] = None
    frequency: Annotated[float | None, option("Array", "In Hz, for metres and WAV.")] = None
    wave_speed: Annotated[
        float | None,
        option(
            "Array",
            "In m/s, for metres. For wideband signals, unknown measures it.",
            parser=_speed,
            metavar="SPEED|unknown",
        ),
    ] = None
    phase_sign: Annotated[
        int | None,
        option(
            "Array",
            "Unless the file settles it: for a line -1, as in the paper and doa_py; else +1, as in "
            "MATLAB and most radar data. The wrong one mirrors the angles.",
            metavar="+1|-1",
        ),
    ] = None
    table: Annotated[
        Path | None, option("Array", "A file of measured responses, in place of a geometry.")
    ] = None
    combiner: Annotated[
        Path | None, option("Array", "A file with the matrix from sensors to outputs.")
    ] = None
    gains: Annotated[Path | None, option("Array", "A file with a gain for each sensor.")] = None
    dead: Annotated[str | None, option("Array", "Dead sensors from 0, as 3,17.")] = None


class FileOptions(NamedTuple):
    """Named as the arguments of `load`."""

    sensors: Annotated[int | None, option("File", "Picks the sensor axis; else rows.")] = None
    key: Annotated[str | None, option("File", "Which array of the file; two are I,Q.")] = None
    iq_pairs: Annotated[bool | None, option("File", "Real columns are I, Q, I, Q.")] = None
    sample_format: Annotated[
        str | None,
        option("File", "Or --format: cf32, ci16, dca1000.", "--sample-format", "--format"),
    ] = None
    segment_length: Annotated[int | None, option("File", "WAV samples a snapshot.")] = None
    channels: Annotated[
        str | None, option("File", "Picks and orders the channels from 0, as 1,2,3,4.")
    ] = None
    sample_rate: Annotated[float | None, option("Sound", "In Hz, if it is no WAV file.")] = None
    band: Annotated[
        tuple[float, float] | None,
        option("Sound", "In Hz; for I/Q, from the centre frequency.", metavar="LOW HIGH"),
    ] = None
    axes: Annotated[
        str | None, option("Radar", "Names the array's axes, as frame,chirp,sensor,sample.")
    ] = None
    range_cells: Annotated[
        str | None, option("Radar", "Takes range cells as frames: all, 12 or 10-40.")
    ] = None
    chirp_samples: Annotated[int | None, option("Radar", "ADC samples a DCA1000 chirp.")] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each field of a NamedTuple parameter as an option of its own."""
    parameters = inspect.signature(command).parameters.values()
    groups = {p.name: p.annotation for p in parameters if hasattr(p.annotation, "_fields")}
    flat = [
        field.replace(kind=field.KEYWORD_ONLY)
        for parameter in parameters
        for field in (
            inspect.signature(parameter.annotation).parameters.values()
            if parameter.name in groups
            else [parameter]
        )
    ]

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(*(given.pop(field) for field in group._fields))
        command(**given)

    gathered.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gathered.__annotations__ = {field.name: field.annotation for field in flat}
    return gathered
