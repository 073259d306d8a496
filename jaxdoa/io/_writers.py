"""Write simulated scenes, gains and positions, atomically, in formats that the readers take."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxdoa.front._atomic import atomic_path, write_csv

ARRAY_ENDINGS = (".npy", ".npz", ".mat")


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """A .npy file has room for only the first."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, next(iter(arrays.values())))
        elif path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(file, arrays)


def check_scene_file(path: Path) -> None:
    if path.suffix.lower() not in ARRAY_ENDINGS:
        raise ValueError(f"{path}: the name must end in .npy, .npz or .mat.")


def write_scene(
    path: Path, snapshots: Complex[np.ndarray, "*frames sensors snapshots"], truth: dict[str, Any]
) -> None:
    write_arrays(path, {"snapshots": snapshots, **truth})


def check_sensor_file(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".txt", *ARRAY_ENDINGS):
        raise ValueError(f"{path}: the name must end in .csv, .txt, .npy, .npz or .mat.")


def write_gains(path: Path, gains: Complex[np.ndarray, " sensors"]) -> None:
    if path.suffix.lower() in ARRAY_ENDINGS:
        write_arrays(path, {"gains": gains})
    else:
        rows = ((at, gain.real, gain.imag) for at, gain in enumerate(gains.tolist()))
        write_csv(path, [("sensor", "re", "im"), *rows])


def write_positions(path: Path, positions: Float[np.ndarray, "sensors 3"]) -> None:
    if path.suffix.lower() in ARRAY_ENDINGS:
        write_arrays(path, {"positions": positions})
    else:
        write_csv(path, [("x", "y", "z"), *positions.tolist()])
