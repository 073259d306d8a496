"""`jaxdoa calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxdoa.cli import _outputs, _shared
from jaxdoa.cli._groups import ArrayOptions, FileOptions, with_groups
from jaxdoa.cli._terminal import one_line, print_json, print_table


@with_groups
def calibrate(
    context: typer.Context,
    files: Annotated[
        list[Path], typer.Argument(help="Recordings; with --angles, of one source each.")
    ],
    out: Annotated[Path, typer.Option(help="The gains file: .csv, .txt, .npy, .npz or .mat.")],
    geometry: ArrayOptions,
    reading: FileOptions,
    angles: Annotated[
        list[str] | None,
        typer.Option(help="Degrees, as -20,0,30: one a file, or a frame. Leave out if unknown."),
    ] = None,
    out_positions: Annotated[
        Path | None, typer.Option(help="Learn the positions too, and write them to such a file.")
    ] = None,
    elevations: Annotated[
        str, typer.Option(help="Off a line, beside the --angles, which are then azimuths.")
    ] = "0",
    channel_files: Annotated[
        int, typer.Option(min=1, help="How many files, one a channel, make each recording.")
    ] = 1,
    json: _shared.Json = False,
    force: _shared.Force = False,
) -> None:
    """Learn each sensor's gain from recordings of sources at known or unknown angles."""
    from jaxdoa.cli._reading import files_read, read_files
    from jaxdoa.io._writers import check_sensor_file, write_gains, write_positions

    degrees = _shared.number_list("--angles", ",".join(angles), float) if angles else []
    if len(files) % channel_files:
        raise ValueError(f"{len(files)} files do not make recordings of {channel_files} each.")
    for path in filter(None, (out, out_positions)):
        check_sensor_file(path)
    inputs = files_read(files, geometry)
    outputs = _outputs.Output("--out", out), _outputs.Output("--out-positions", out_positions)
    _outputs.claim(context, *outputs, force=force, inputs=inputs)
    groups = [files[at : at + channel_files] for at in range(0, len(files), channel_files)]
    recordings, gains = zip(*(read_files(each, reading, geometry) for each in groups), strict=True)

    from jaxdoa.cli import _gain_fit
    from jaxdoa.cli._array import array_of, array_words

    _shared.use_compilation_cache()
    names = [str(group[0]) for group in groups]
    takes = _gain_fit.label_takes(names, recordings, degrees)
    nominal, of_array = array_of(recordings[0], gains[0], geometry)
    (learned, _, remarks), fits = _gain_fit.fit_array(
        takes, nominal, _shared.number_list("--elevations", elevations, float), bool(out_positions)
    )
    write_gains(out, learned.gains)
    if out_positions:
        write_positions(out_positions, learned.positions * learned._unit)

    before, after = (
        sum(fit[when] for fit in fits) / len(fits) for when in ("fit_before", "fit_after")
    )
    notes = {name: [*each.notes, *of_array] for name, each in zip(names, recordings, strict=True)}
    sensors = learned.num_sensors
    if json:
        summary = {"fit_before": before, "fit_after": after, "recordings": fits, "out": str(out)}
        summary |= {"out_positions": out_positions and str(out_positions), "remarks": remarks}
        cautions = _shared.warnings_so_far(context)
        print_json({**summary, "sensors": sensors, "notes": notes, "warnings": cautions})
        return
    for name, said in notes.items():
        print(one_line(f"{name}: {' '.join(said)}"))
    print(f"M = {sensors} sensors, {array_words(nominal)}\n")
    print_table(
        ("recording", "angle (deg)" if degrees else "sources", "fit before", "fit after"),
        (
            (
                fit["name"],
                f"{fit['angle_deg' if degrees else 'num_sources']:g}",
                f"{fit['fit_before']:.1%}",
                f"{fit['fit_after']:.1%}",
            )
            for fit in fits
        ),
    )
    waves = "A wave from the known angle explains" if degrees else "The sources found explain"
    print(f"{waves} {before:.1%} of the power before, {after:.1%} after.", *remarks, sep="\n")
    if out_positions:
        unit = "wavelengths" if learned.wavelength is None else "metres"
        wrote = (
            f"Wrote {out}, and {out_positions} in {unit}; give them to estimate as --gains and "
            f"--positions, with --phase-sign {learned.phase_sign:+d}."
        )
    else:
        wrote = f"Wrote {out}; give it to estimate as --gains, with this spacing and sign."
    print(one_line(wrote))
