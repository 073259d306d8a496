"""`jaxdoa estimate`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdoa.cli import _report, _shared
from jaxdoa.cli._terminal import one_line, print_json


def _option(panel: str, text: str, *flags: str, **more: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, show_default=False, **more)


def estimate(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="NumPy, MATLAB, HDF5, SigMF, raw I/Q, WAV or text.")],
    sources: Annotated[int | None, _option("Estimator", "Their number, if known.")] = None,
    max_sources: Annotated[int | None, _option("Estimator", "The most to report; 16.")] = None,
    method: Annotated[str, _option("Estimator", "A name, or a file from tune; mp.")] = "mp",
    false_alarm: Annotated[float, _option("Estimator", "Chance of a false source; 0.01.")] = 0.01,
    spacing: Annotated[float | None, _option("Array", "In wavelengths; 0.5.")] = None,
    pitch: Annotated[float | None, _option("Array", "In metres, in place of --spacing.")] = None,
    frequency: Annotated[float | None, _option("Array", "In Hz, for --pitch and WAV.")] = None,
    wave_speed: Annotated[float | None, _option("Array", "In m/s, for --pitch.")] = None,
    phase_sign: _shared.PhaseSign = -1,
    gains: Annotated[Path | None, _option("Array", "A file with a gain for each sensor.")] = None,
    dead: Annotated[str | None, _option("Array", "Dead sensors from 0, as 3,17.")] = None,
    sensors: Annotated[int | None, _option("File", "Picks the sensor axis; else rows.")] = None,
    key: Annotated[str | None, _option("File", "Which array of the file.")] = None,
    covariance: Annotated[
        int | None,
        _option("File", "It is a covariance of this many snapshots.", metavar="SNAPSHOTS"),
    ] = None,
    iq_pairs: Annotated[bool | None, _option("File", "Real columns are I, Q, I, Q.")] = None,
    sample_format: Annotated[str | None, _option("File", "Of raw samples: cf32, ci16.")] = None,
    segment_length: Annotated[int | None, _option("File", "WAV samples a snapshot.")] = None,
    json: _shared.Json = False,
    csv: Annotated[Path | None, typer.Option(help="Write the sources as CSV.")] = None,
    plot: _shared.Plot = None,
) -> None:
    """Estimate the directions in a recording. A 3-D file gives a result a frame."""
    from jaxdoa.io._load import read_recording

    _shared.check_outputs(csv, plot=plot, inputs=(file, gains, method))
    dead_sensors = None if dead is None else _shared.number_list("--dead", dead, int)
    data, name, notes, file_frequency = read_recording(
        file,
        key=key,
        sensors=sensors,
        frequency=frequency,
        iq_pairs=iq_pairs,
        sample_format=sample_format,
        segment_length=segment_length,
    )
    if frequency is not None and spacing is None and pitch is None:
        warnings.warn(
            "--frequency alone does not set the spacing, so half a wavelength is assumed; "
            "add --pitch and --wave-speed, or --spacing.",
            stacklevel=1,
        )

    from jaxdoa.cli import _recording
    from jaxdoa.front._atomic import write_text

    _shared.use_compilation_cache()
    frequency = file_frequency if frequency is None else frequency
    physical = {"pitch": pitch, "frequency": frequency, "wave_speed": wave_speed}
    array = _recording.array_from_flags(
        data.shape[-2], spacing, physical, phase_sign, gains, dead_sensors
    )
    options = {"num_sources": sources, "max_sources": max_sources, "false_alarm": false_alarm}
    try:
        found = _recording.estimate_recording(data, array, covariance, method=method, **options)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    results = _report.frame_results(found)

    if plot is not None:
        from jaxdoa.plot import save

        title = one_line(file.name if name is None else f"{file.name}: {name}")
        save(_recording.picture(data, found, array, covariance, title), plot)
    if csv is not None:
        write_text(csv, _report.as_csv(results))
    read_as = {
        "file": str(file),
        "key": name,
        "sensors": array.num_sensors,
        "snapshots": covariance or data.shape[-1],
        "covariance": covariance is not None,
        "spacing": array.spacing,
        "phase_sign": array.phase_sign,
        "dead": [] if array.gains is None else (array.gains == 0).nonzero()[0].tolist(),
        "notes": list(notes),
    }
    if json:
        body = {"frames": results} if data.ndim == 3 else results[0]
        cautions = list(dict.fromkeys(str(each.message) for each in context.obj))
        print_json({**body, "method": method, "input": read_as, "warnings": cautions})
    else:
        _report.print_recording(read_as, results, data.ndim == 3)
