"""`jaxdoa estimate`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxdoa.cli import _outputs, _shared
from jaxdoa.cli._groups import UNKNOWN_SPEED, ArrayOptions, FileOptions, option, with_groups

_LONGEST_FRAME = 1e9  # seconds, or thirty years
_FILES = (
    "NumPy, MATLAB, Octave, HDF5, SigMF, raw I/Q, WAV, FLAC or text; one file a channel; or - for "
    "standard input."
)


@with_groups
def estimate(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(help=_FILES, metavar="FILE")],
    *,
    sources: Annotated[int | None, option("Estimator", "Their number, if known.")] = None,
    max_sources: Annotated[
        int | None, option("Estimator", "The most to report; 16, in sound 8.")
    ] = None,
    method: Annotated[str, option("Estimator", "A name, or a file from tune; mp.")] = "mp",
    false_alarm: Annotated[float, option("Estimator", "Chance of a false source; 0.01.")] = 0.01,
    noise: Annotated[str, option("Estimator", "learned or white; learned.")] = "learned",
    near_field: Annotated[
        bool, option("Estimator", "Also find distances.", "--near-field")
    ] = False,
    geometry: ArrayOptions,
    min_wave_speed: Annotated[
        float | None, option("Sound", "The slowest to look for, if it is unknown; in m/s.")
    ] = None,
    reading: FileOptions,
    covariance: Annotated[
        int | None,
        option("File", "It is a covariance of this many snapshots.", metavar="SNAPSHOTS"),
    ] = None,
    frame: Annotated[
        float | None, option("Over time", "A result for each stretch this long.", metavar="SECONDS")
    ] = None,
    track: Annotated[
        bool, option("Over time", "Follow the sources from frame to frame.", "--track")
    ] = False,
    json: _shared.Json = False,
    csv: Annotated[Path | None, typer.Option(help="Write the sources as CSV.")] = None,
    plot: _shared.Plot = None,
    signals: Annotated[
        Path | None, typer.Option(help="Write each source's signal: .wav, .npy, .npz or .mat.")
    ] = None,
    force: _shared.Force = False,
) -> None:
    """Estimate the directions in a recording. A 3-D file gives a result a frame.

    A WAV file with no --frequency is taken as wideband sound, given --pitch or --positions.
    Standard input with --frame gives a JSON line a frame, as the samples come.
    """
    from jaxdoa.cli._opening import Request, naming, opened
    from jaxdoa.cli._reading import files_read

    _outputs.claim(
        context,
        _outputs.table(csv),
        _outputs.Output("--signals", signals),
        _outputs.picture(plot),
        force=force,
        inputs=(*files_read(files, geometry), method),
    )
    if frame is not None and not 0 < frame <= _LONGEST_FRAME:
        raise ValueError(
            f"--frame must be above 0 and at most {_LONGEST_FRAME:g} s, not {frame:g}."
        )
    options = {"num_sources": sources, "max_sources": max_sources, "false_alarm": false_alarm}
    model = {"method": method, "noise": noise, "near_field": near_field}
    if min_wave_speed is not None:
        if geometry.wave_speed is not UNKNOWN_SPEED:
            raise ValueError("--min-wave-speed goes with --wave-speed unknown.")
        model["min_wave_speed"] = min_wave_speed
    request = Request(files, geometry, reading, covariance, frame, bool(signals), options | model)
    with opened(request) as (subject, live):
        from jaxdoa.cli._report import Outputs, report, report_live

        _shared.use_compilation_cache()
        outputs = Outputs(json, csv, plot, signals, track, lambda: _shared.warnings_so_far(context))
        with naming(files[0]):
            (report_live if live else report)(subject, outputs)
