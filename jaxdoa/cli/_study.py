"""`jaxdoa study`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdoa.cli import _outputs, _shared, _stopping
from jaxdoa.cli._terminal import one_line, print_table, progress_bar

HEADER = (
    "RMSE (deg)",
    "95% interval",
    "over bound (dB)",
    "outliers",
    "resolved",
    "count",
    "covered",
    "ms",
)


def study(
    context: typer.Context,
    config: Annotated[
        str,
        typer.Argument(
            help="A TOML file, or a preset: quick, all-methods, gain-errors, paper-snr-t3, "
            "paper-snr-t10, paper-snr-t20 or paper-snapshots."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(help="The results as JSON, by default NAME.json here. It resumes from them."),
    ] = None,
    csv: Annotated[Path | None, typer.Option(help="Also write the results as CSV.")] = None,
    plot: _shared.Plot = None,
    metric: Annotated[str, typer.Option(help="The column that --plot draws.")] = "mse",
    trials: Annotated[int | None, typer.Option(help="Overrides the file's.")] = None,
    seed: Annotated[int | None, typer.Option(help="Overrides the file's.")] = None,
    chunk_size: Annotated[int | None, typer.Option(help="Trials in flight at once.")] = None,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Of process 0, to span hosts.")
    ] = None,
    processes: Annotated[int | None, typer.Option(min=1, help="With --coordinator.")] = None,
    process_id: Annotated[int | None, typer.Option(min=0, help="This one's, from 0.")] = None,
    json: _shared.Json = False,
    force: _shared.Force = False,
) -> None:
    """Run a Monte Carlo study of methods against the bound. A killed study resumes."""
    import jax

    import jaxdoa
    from jaxdoa.study._result import CSV_HEADER

    _join(context, coordinator, processes, process_id)
    out = out or Path(f"{Path(config).stem}.json")
    leads = jax.process_index() == 0
    overrides = {"trials": trials, "seed": seed, "chunk_size": chunk_size}
    arguments = jaxdoa.study.read_config(config)
    arguments.update({name: value for name, value in overrides.items() if value is not None})
    if leads:
        methods = arguments["methods"]
        listed = methods.values() if isinstance(methods, dict) else methods
        _outputs.claim(
            context,
            _outputs.Output("--out", out, is_resumed=True),
            _outputs.Output("--csv", csv, CSV_HEADER),
            _outputs.picture(plot),
            force=force,
            inputs=[config, *(each for each in listed if isinstance(each, str | Path))],
        )
    if plot is not None:
        from jaxdoa.plot._experiments import check_metric

        check_metric(metric)
    _shared.use_compilation_cache()
    with progress_bar("trials") as progress:
        result = jaxdoa.study.run(
            **arguments, out=out, force=force, progress=progress if leads else None
        )
    if not leads:
        return
    if csv is not None:
        result.to_csv(csv)
    if plot is not None:
        jaxdoa.plot.save(jaxdoa.plot.study(result, metric), plot)
    if json:
        print(result._to_json(), end="")
    else:
        print_table((*result.parameters, "method", *HEADER), map(_cells, result.rows))
        print(one_line(f"{result.settings['trials']} trials a point. The results are in {out}."))


def _join(
    context: typer.Context, coordinator: str | None, processes: int | None, process_id: int | None
) -> None:
    import jax

    if coordinator is None and processes is None and process_id is None:
        return
    if coordinator is None or processes is None or process_id is None or process_id >= processes:
        raise ValueError("Give --coordinator, --processes and a --process-id below it together.")
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdigit():
        raise ValueError(f"--coordinator takes HOST:PORT, not {coordinator!r}.")
    # A process may wait minutes for the others, and JAX would take SIGTERM as a mere notice.
    context.with_resource(_stopping.at_once())
    jax.config.update("jax_enable_preemption_service", False)
    # Left to itself, JAX listens on every interface.
    jax.distributed.initialize(
        coordinator, processes, process_id, coordinator_bind_address=coordinator
    )


def _cells(row: Any) -> list[str]:
    return [
        *(f"{value:g}" for value in (row.value if isinstance(row.value, tuple) else [row.value])),
        row.method,
        f"{row.rmse_deg:.3g}",
        f"{row.rmse_deg_low:.3g} to {row.rmse_deg_high:.3g}",
        f"{row.excess_db:.2f}",
        *(f"{rate:.1%}" for rate in (row.outlier_rate, row.resolution_rate, row.count_accuracy)),
        "-" if row.coverage is None else f"{row.coverage:.1%}",
        f"{1e3 * row.seconds_per_trial:.3g}",
    ]
