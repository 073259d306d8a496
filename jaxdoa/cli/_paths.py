"""`jaxdoa paths`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxdoa.cli import _outputs, _shared
from jaxdoa.cli._groups import ArrayOptions, option, with_groups


@with_groups
def paths(
    context: typer.Context,
    files: Annotated[
        list[Path],
        typer.Argument(help="A response: sensors x frequencies x times.", metavar="FILE"),
    ],
    *,
    frequency_step: Annotated[
        float | None, option("Samples", "Between subcarriers, in Hz.")
    ] = None,
    frequencies: Annotated[Path | None, option("Samples", "A file that lists them.")] = None,
    time_step: Annotated[
        float | None, option("Samples", "In s. With no times, each packet has its own gains.")
    ] = None,
    times: Annotated[Path | None, option("Samples", "A file that lists them.")] = None,
    sources: Annotated[int | None, option("Estimator", "The number of paths, if known.")] = None,
    max_sources: Annotated[int | None, option("Estimator", "The most to report; 16.")] = None,
    false_alarm: Annotated[float, option("Estimator", "Chance of a false path; 0.01.")] = 0.01,
    geometry: ArrayOptions,
    key: Annotated[str | None, option("File", "Which array of the file; two are I,Q.")] = None,
    axes: Annotated[str | None, option("File", "Their order, as time,sensor,frequency.")] = None,
    iq_pairs: Annotated[bool | None, option("File", "Real columns are I, Q, I, Q.")] = None,
    sensors: Annotated[int | None, option("File", "Their number, for raw I/Q.")] = None,
    sample_format: Annotated[
        str | None, option("File", "Or --format: cf32, ci16.", "--sample-format", "--format")
    ] = None,
    json: _shared.Json = False,
    csv: Annotated[Path | None, typer.Option(help="Write the paths as CSV.")] = None,
    plot: _shared.Plot = None,
    force: _shared.Force = False,
) -> None:
    """Find a channel's paths in angle, delay and Doppler. A 4-D file gives a result a frame."""
    from jaxdoa.cli._opening import naming
    from jaxdoa.cli._reading import files_read, with_gains
    from jaxdoa.io._channel import read_response
    from jaxdoa.io._load import Recording
    from jaxdoa.io._options import Options

    inputs = *files_read(files, geometry), frequencies, times
    _outputs.claim(context, _outputs.table(csv), _outputs.picture(plot), force=force, inputs=inputs)
    if (frequency_step is None) == (frequencies is None) or None not in (time_step, times):
        raise ValueError(
            "Give either --frequency-step or --frequencies, and at most one of --time-step and "
            "--times."
        )
    options = Options(key, sensors, iq_pairs=iq_pairs, sample_format=sample_format, axes=axes)
    data, name, notes, setup = read_response(files, options)
    one_time = Recording(data[..., 0], name, tuple(notes), None, False, setup=setup)
    recording, gains = with_gains(lambda _: one_time, geometry)

    from jaxdoa.cli._channel import ChannelPaths, samples_along
    from jaxdoa.cli._report import Outputs, report

    _shared.use_compilation_cache()
    along = (
        samples_along("frequency", frequencies, frequency_step, data.shape[-2]),
        samples_along("time", times, time_step, data.shape[-1]),
    )
    search = {"num_sources": sources, "max_sources": max_sources, "false_alarm": false_alarm}
    with naming(files[0]):
        subject = ChannelPaths(files, recording._replace(data=data), gains, geometry, along, search)
        report(
            subject, Outputs(json, csv, plot, None, False, lambda: _shared.warnings_so_far(context))
        )
