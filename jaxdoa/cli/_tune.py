"""`jaxdoa tune`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdoa.cli import _outputs, _shared
from jaxdoa.cli._terminal import one_line, print_json, print_table, progress_bar
from jaxdoa.front._limits import check_scene_size

_MOST_ITERATIONS = 10_000


def tune(
    context: typer.Context,
    out: Annotated[Path, typer.Option(help="The tuned method, for estimate --method and study.")],
    method: Annotated[str, typer.Option(help="mp, mp_paper, or a file to go on from.")] = "mp",
    sensors: _shared.Sensors = 128,
    snapshots: _shared.Snapshots = 10,
    snr: _shared.Snr = 0.0,
    sources: Annotated[
        int | None, typer.Option(help="This many within 60 degrees; else the paper's three.")
    ] = None,
    iterations: Annotated[
        int | None, typer.Option(max=_MOST_ITERATIONS, help="Of message passing to unroll.")
    ] = None,
    refine: Annotated[bool | None, typer.Option(help="Whether mp has its finish.")] = None,
    steps: Annotated[int, typer.Option(help="Of the optimiser.")] = 100,
    batch_size: Annotated[int, typer.Option(help="Trials a step.")] = 8,
    validation_trials: Annotated[int, typer.Option(help="Never trained on.")] = 256,
    schedules: Annotated[bool, typer.Option(help="Tune a value for each iteration.")] = True,
    seed: _shared.Seed = 0,
    plot: _shared.Plot = None,
    json: _shared.Json = False,
    force: _shared.Force = False,
) -> None:
    """Tune message passing on a simulated scene, by gradients through its iterations."""
    import jaxdoa
    from jaxdoa.model._method import ranges
    from jaxdoa.tuning._tuner import tunable_method

    outputs = _outputs.Output("--out", out), _outputs.picture(plot)
    _outputs.claim(context, *outputs, force=force, inputs=[method])
    check_scene_size(sensors, snapshots, max(batch_size, validation_trials))
    _shared.use_compilation_cache()
    start: Any = tunable_method(method)
    if refine is not None and start.name != "mp":
        raise ValueError("Only mp has a finish; leave out --refine and --no-refine.")
    changes = {"max_iterations": iterations, "refine": refine}
    start = dataclasses.replace(start, **{k: v for k, v in changes.items() if v is not None})
    scenario = jaxdoa.study.Scenario(
        num_sensors=sensors, num_snapshots=snapshots, snr_db=snr, num_sources=sources
    )
    with progress_bar("steps") as progress:
        tuned = jaxdoa.tuning.tune(
            start,
            scenario,
            steps=steps,
            batch_size=batch_size,
            validation_trials=validation_trials,
            schedules=schedules,
            seed=seed,
            progress=progress,
        )
    jaxdoa.save_method(tuned.method, out)
    if plot is not None:
        jaxdoa.plot.save(jaxdoa.plot.tuning(tuned.history), plot)
    if json:
        scores = {"before_db": tuned.before_db, "after_db": tuned.after_db}
        print_json({**scores, "history": tuned.history._asdict(), "out": str(out)})
        return
    rows = [["error over bound (dB)", f"{tuned.before_db:.2f}", f"{tuned.after_db:.2f}"]]
    for name in ranges(start):
        rows.append([name, _shown(getattr(start, name)), _shown(getattr(tuned.method, name))])
    print_table(("", "before", "after"), rows)
    outcome = (
        "the best method" if tuned.after_db < tuned.before_db else "the start, as none beat it,"
    )
    print(one_line(f"Validated on {validation_trials} separate trials. Wrote {outcome} to {out}."))


def _shown(value: float | tuple[float, ...]) -> str:
    return f"{value[0]:.3g} ... {value[-1]:.3g}" if isinstance(value, tuple) else f"{value:.3g}"
