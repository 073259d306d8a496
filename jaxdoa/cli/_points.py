"""`jaxdoa points`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxdoa.cli import _outputs, _shared
from jaxdoa.cli._groups import ArrayOptions, option, with_groups


@with_groups
def points(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A DCA1000 capture, such as adc_data.bin.")],
    config: Annotated[Path, typer.Option(help="The TI .cfg file that it was recorded with.")],
    *,
    max_points: Annotated[int, option("Estimator", "The most to report a frame; 256.")] = 256,
    false_alarm: Annotated[float, option("Estimator", "Chance of a false point; 0.01.")] = 0.01,
    geometry: ArrayOptions,
    sample_format: Annotated[
        str | None,
        option("File", "Or --format, if not the configuration's.", "--sample-format", "--format"),
    ] = None,
    json: _shared.Json = False,
    csv: Annotated[Path | None, typer.Option(help="Write the points as CSV.")] = None,
    plot: _shared.Plot = None,
    force: _shared.Force = False,
) -> None:
    """Find the distance, velocity and direction of each target in a radar's frames."""
    from jaxdoa.cli._opening import naming
    from jaxdoa.cli._reading import files_read
    from jaxdoa.io._ti_config import read_config

    inputs = *files_read([file], geometry), config
    _outputs.claim(context, _outputs.table(csv), _outputs.picture(plot), force=force, inputs=inputs)
    settings = read_config(config)
    settings = settings._replace(layout=(sample_format or settings.layout).lower())

    from jaxdoa.cli._capture import Capture
    from jaxdoa.cli._report import Outputs, report

    _shared.use_compilation_cache()
    with naming(file):
        subject = Capture(file, settings, geometry, max_points, false_alarm)
        report(
            subject, Outputs(json, csv, plot, None, False, lambda: _shared.warnings_so_far(context))
        )
