"""`jaxdoa simulate`."""

from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from jaxdoa.cli import _outputs, _shared
from jaxdoa.cli._groups import option, with_groups
from jaxdoa.cli._terminal import one_line
from jaxdoa.front._limits import check_scene_size


class FlawOptions(NamedTuple):
    """Named as the arguments of `simulate`."""

    gain_error_deg: Annotated[float, option("Flaws", "RMS, of phase and of amplitude.")] = 0.0
    position_error: Annotated[float, option("Flaws", "RMS, in wavelengths.")] = 0.0
    coupling: Annotated[float, option("Flaws", "The share that leaks into each neighbour.")] = 0.0
    spatial_correlation: Annotated[float, option("Flaws", "Of the noise, between sensors.")] = 0.0
    time_correlation: Annotated[float, option("Flaws", "Of the noise, between snapshots.")] = 0.0
    noise_spread_db: Annotated[float, option("Flaws", "RMS, of the channels' noise.")] = 0.0
    hot_channel_db: Annotated[float, option("Flaws", "One channel's extra noise.")] = 0.0
    burst_db: Annotated[float, option("Flaws", "One snapshot's extra noise.")] = 0.0
    dc_offset: Annotated[float, option("Flaws", "RMS; the noise has 1.")] = 0.0


@with_groups
def simulate(
    context: typer.Context,
    out: Annotated[Path, typer.Argument(help="A .npy file; .npz and .mat also keep the truth.")],
    *,
    angles: Annotated[str, typer.Option(help="In degrees, with commas between.")] = "-55,-15,25",
    sensors: _shared.Sensors = 128,
    snapshots: _shared.Snapshots = 10,
    snr: _shared.Snr = 0.0,
    spacing: _shared.Spacing = 0.5,
    phase_sign: _shared.PhaseSign = -1,
    signal: Annotated[str, typer.Option(help="constant_modulus or gaussian.")] = "constant_modulus",
    correlation: Annotated[float, typer.Option(help="Between sources, from 0 to 1.")] = 0.0,
    frames: Annotated[int | None, typer.Option(min=1, help="Write a batch of this many.")] = None,
    seed: _shared.Seed = 0,
    force: _shared.Force = False,
    flaws: FlawOptions,
) -> None:
    """Write a simulated scene to a file."""
    degrees = _shared.number_list("--angles", angles, float)
    if not all(abs(angle) <= 90 for angle in degrees):
        raise ValueError(f"--angles must lie within +-90 degrees of broadside, unlike {angles}.")
    check_scene_size(sensors, snapshots, frames or 1)
    _outputs.claim(context, _outputs.Output("simulate", out), force=force)

    import jax
    import numpy as np

    import jaxdoa
    from jaxdoa.io._writers import check_scene_file, write_scene
    from jaxdoa.numerics._checks import random_seed

    array = jaxdoa.ULA(sensors, spacing, phase_sign)
    check_scene_file(out)
    _shared.use_compilation_cache()
    radians = np.radians([degrees] * frames if frames else degrees)
    key = jax.random.key(np.uint32(random_seed(seed)))
    scene = jaxdoa.simulate(
        key,
        array,
        radians,
        snapshots,
        snr,
        signal=signal,
        correlation=correlation,
        **flaws._asdict(),
    )
    truth = {"angles_deg": degrees, "snr_db": snr, "spacing": spacing, "phase_sign": phase_sign}
    write_scene(out, np.asarray(scene.snapshots), truth)
    shape = " x ".join(map(str, scene.snapshots.shape))
    print(one_line(f"Wrote {shape} samples to {out}, with sources at {angles} degrees."))
    if out.suffix.lower() == ".npy" and (spacing, phase_sign) != (0.5, -1):
        print(
            f"It holds no set-up, so read it with --spacing {spacing} --phase-sign {phase_sign:+d}."
        )
