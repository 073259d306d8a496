"""`jaxdoa estimate`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxdoa.cli import _report, _shared
from jaxdoa.cli._groups import ArrayOptions, FileOptions, option, with_groups
from jaxdoa.cli._terminal import one_line, print_json

_FILES = "NumPy, MATLAB, Octave, HDF5, SigMF, raw I/Q, WAV, FLAC or text; or one file a channel."


def _refuse_narrow_band_flags(**given: bool) -> None:
    if flags := [f"--{name.replace('_', '-')}" for name, is_given in given.items() if is_given]:
        raise ValueError(
            f"Wideband sound takes no {' or '.join(flags)}; leave that out and give --pitch or "
            "--positions, or give --frequency for narrow-band snapshots."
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
    reading: FileOptions,
    covariance: Annotated[
        int | None,
        option("File", "It is a covariance of this many snapshots.", metavar="SNAPSHOTS"),
    ] = None,
    frame: Annotated[
        float | None, option("Sound", "A result for each stretch this long.", metavar="SECONDS")
    ] = None,
    json: _shared.Json = False,
    csv: Annotated[Path | None, typer.Option(help="Write the sources as CSV.")] = None,
    plot: _shared.Plot = None,
) -> None:
    """Estimate the directions in a recording. A 3-D file gives a result a frame.

    A WAV file with no --frequency is taken as wideband sound, given --pitch or --positions.
    """
    from jaxdoa.cli._reading import load_arguments, read_files
    from jaxdoa.io._load import read_series

    _shared.check_outputs(
        csv, plot=plot, inputs=(*files, geometry.gains, geometry.positions, method)
    )
    if geometry.frequency is None and (heard := read_series(files, **load_arguments(reading))):
        _refuse_narrow_band_flags(
            method=method != "mp",
            false_alarm=false_alarm != 0.01,
            noise=noise != "learned",
            covariance=covariance is not None,
            spacing=geometry.spacing is not None,
            gains=geometry.gains is not None,
            segment_length=reading.segment_length is not None,
        )
        from jaxdoa.cli import _sound, _sound_report

        _shared.use_compilation_cache()
        series, notes = heard
        wanted = {"num_sources": sources, "max_sources": max_sources, "near_field": near_field}
        outputs = _sound_report.Outputs(json, csv, plot, lambda: _shared.warnings_so_far(context))
        try:
            listener = _sound.Listener(series, notes, geometry, band=reading.band, **wanted)
            _sound_report.report(listener, frame, files, outputs)
        except ValueError as error:
            raise ValueError(f"{files[0]}: {error}") from None
        return
    if frame is not None:
        raise ValueError(
            "--frame is for real wideband signals: a WAV file or --sample-rate, and no --frequency."
        )
    recording, gains = read_files(files, reading, geometry, in_blocks=covariance is None)
    name, file = recording.key, files[0]

    from jaxdoa.cli import _recording
    from jaxdoa.front._atomic import write_text

    _shared.use_compilation_cache()
    array = _recording.array_from_flags(recording, gains, geometry)
    data, averaged = _recording.gathered(recording, covariance, method)
    options = {"num_sources": sources, "max_sources": max_sources, "false_alarm": false_alarm}
    model = {"method": method, "noise": noise, "near_field": near_field}
    try:
        found = _recording.estimate_recording(data, array, averaged, **model, **options)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    results = _report.frame_results(found)
    by_frame = _recording.findings_by_frame(recording.data, found, array, covariance)
    for result, findings in zip(results, by_frame, strict=True):
        result["findings"] = findings
    if covariance is None and (geometry.gains, geometry.shape, geometry.positions) == (None,) * 3:
        _recording.advise_on_axes(recording, results)

    if plot is not None:
        from jaxdoa.plot import save

        title = one_line(file.name if name is None else f"{file.name}: {name}")
        save(_recording.picture(data, found, array, averaged, near_field, title), plot)
    if csv is not None:
        write_text(csv, "".join(_report.csv_lines(results, _report.fields_of(found))))
    read_as = {
        "file": str(file),
        "files": list(map(str, files)),
        "key": name,
        "sensors": array.num_sensors,
        "snapshots": averaged or data.shape[-1],
        "covariance": covariance is not None,
        "spacing": getattr(array, "spacing", None),
        "shape": getattr(array, "shape", None),
        "positions": geometry.positions and str(geometry.positions),
        "distance_unit": ("m" if array.wavelength else "wavelengths") if near_field else None,
        "phase_sign": array.phase_sign,
        "dead": [] if array.gains is None else (array.gains == 0).nonzero()[0].tolist(),
        "notes": list(recording.notes),
    }
    if json:
        body = (
            {"frames": results, "findings": _report.first_findings(results)}
            if data.ndim == 3
            else results[0]
        )
        cautions = _shared.warnings_so_far(context)
        print_json(
            {**body, "method": method, "noise": noise, "input": read_as, "warnings": cautions}
        )
    else:
        _report.print_recording(read_as, results, data.ndim == 3, _report.fields_of(found))
