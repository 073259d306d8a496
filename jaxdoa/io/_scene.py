"""Write simulated snapshots in a format that `load` reads."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxdoa.io._refusal import MAX_SAMPLES, MAX_SENSORS
from jaxdoa.io._writers import ARRAY_ENDINGS, write_arrays


def check_scene_file(path: Path, shape: tuple[int, int, int]) -> None:
    if path.suffix.lower() not in ARRAY_ENDINGS:
        raise ValueError(f"{path}: the name must end in .npy, .npz or .mat.")
    if math.prod(shape) > MAX_SAMPLES or shape[1] > MAX_SENSORS:
        raise ValueError(
            f"A file holds at most {MAX_SENSORS:,} sensors and {MAX_SAMPLES:,} samples; "
            "ask for a smaller scene."
        )


def write_scene(
    path: Path, snapshots: Complex[np.ndarray, "*frames sensors snapshots"], truth: dict[str, Any]
) -> None:
    write_arrays(path, {"snapshots": snapshots, **truth})
