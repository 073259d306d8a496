"""`jaxdoa demo`."""

import typer

from jaxdoa.cli import _outputs, _results, _shared
from jaxdoa.cli._terminal import print_table


def demo(
    context: typer.Context,
    sensors: _shared.Sensors = 128,
    snapshots: _shared.Snapshots = 10,
    snr: _shared.Snr = 0.0,
    seed: _shared.Seed = 0,
    plot: _shared.Plot = None,
    force: _shared.Force = False,
) -> None:
    """Simulate three sources, estimate them without their number, and print both."""
    import jax
    import numpy as np

    import jaxdoa
    from jaxdoa.numerics._checks import random_seed

    _outputs.claim(context, _outputs.picture(plot), force=force)
    _shared.use_compilation_cache()
    scenario = jaxdoa.study.Scenario(num_sensors=sensors, num_snapshots=snapshots, snr_db=snr)
    draw = jax.jit(lambda scenario, seed: scenario.draw(jax.random.key(seed)))
    scene = jax.device_get(draw(scenario, np.uint32(random_seed(seed))))
    found = jax.device_get(jaxdoa.estimate(scene.snapshots))
    (result,) = _results.frame_results(found)

    unpaired, rows = list(result["sources"]), []
    for truth in np.degrees(scene.angles).tolist():
        nearest = min(unpaired, key=lambda s: abs(s["angle_deg"] - truth), default=None)
        if nearest is None or abs(nearest["angle_deg"] - truth) > 15:
            rows.append([f"{truth:.3f}", "missed"])
            continue
        unpaired.remove(nearest)
        cells = _results.source_cells(nearest, result["noise_variance"])
        rows.append([f"{truth:.3f}", *cells, f"{nearest['angle_deg'] - truth:+.3f}"])
    rows += [["none", *_results.source_cells(s, result["noise_variance"])] for s in unpaired]
    print(f"Simulated {sensors} sensors and {snapshots} snapshots at {snr:g} dB SNR.\n")
    print_table(("truth (deg)", "estimate (deg)", *_results.SOURCE_HEADER[1:], "error (deg)"), rows)
    print(_results.summary(result))
    if plot is not None:
        jaxdoa.plot.save(jaxdoa.plot.spectrum(scene.snapshots, found, truth=scene.angles), plot)
