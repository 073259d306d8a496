"""Does ten times the data take about ten times the CPU time and memory to load?

Run `python benchmarks/file_scaling.py`. It needs about 0.5 GB of temporary disk space.
"""

import json
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import scipy.io.wavfile
from jaxtyping import Complex

from jaxdoa.io._load import load

SENSORS = 64
REPEATS = 5

Snapshots = Complex[np.ndarray, "sensors snapshots"]


class Case(NamedTuple):
    name: str
    suffix: str
    snapshots: int  # of the smaller file
    write: Callable[[Path, Snapshots], object]


def write_hdf5(path: Path, data: Snapshots) -> None:
    with h5py.File(path, "w") as file:
        file["y"] = data


def write_sigmf(path: Path, data: Snapshots) -> None:
    fields = {"core:datatype": "cf32_le", "core:num_channels": SENSORS}
    path.write_text(json.dumps({"global": fields}))
    data.T.copy().tofile(path.with_suffix(".sigmf-data"))


def write_mat(path: Path, data: Snapshots) -> None:
    scipy.io.savemat(path, {"y": data}, do_compression=True)


def write_wav(path: Path, data: Snapshots) -> None:
    scipy.io.wavfile.write(path, 48000, data.real.T.copy())


def write_european(path: Path, data: Snapshots) -> None:
    rows = (";".join(f"{z.real:.6g}{z.imag:+.6g}i" for z in row) for row in data.T.tolist())
    path.write_text("\n".join(rows).replace(".", ","))


# Binary files start beyond the processor's caches, which would flatter the smaller size.
CASES = (
    Case(".npy", ".npy", 80_000, np.save),
    Case("MATLAB v7, compressed", ".mat", 16_000, write_mat),
    Case("HDF5", ".h5", 80_000, write_hdf5),
    Case("SigMF", ".sigmf-meta", 80_000, write_sigmf),
    Case("raw cf32", ".cf32", 80_000, lambda path, data: data.T.copy().tofile(path)),
    Case("WAV", ".wav", 80_000, write_wav),
    Case("text, np.savetxt", ".txt", 1_600, np.savetxt),
    Case("text, decimal commas", ".csv", 1_600, write_european),
)


def measure(case: Case, snapshots: int) -> tuple[float, float]:
    """The least CPU seconds of several loads, and the peak of allocated megabytes."""
    parts = np.random.default_rng(0).standard_normal((SENSORS, 2 * snapshots), np.float32)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"y{case.suffix}"
        case.write(path, parts.view(np.complex64))
        seconds = []
        for _ in range(REPEATS):
            start = time.process_time()
            load(path, sensors=SENSORS, frequency=4000)
            seconds.append(time.process_time() - start)
        tracemalloc.start()
        load(path, sensors=SENSORS, frequency=4000)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    return min(seconds), peak / 1e6


def main() -> None:
    print("| format | samples | CPU time, s | ratio | peak memory, MB | ratio |")
    print("| --- | --- | --- | --- | --- | --- |")
    for case in CASES:
        small_time, small_memory = measure(case, case.snapshots)
        large_time, large_memory = measure(case, 10 * case.snapshots)
        millions = SENSORS * case.snapshots / 1e6
        print(
            f"| {case.name} | {millions:.2g}M, {10 * millions:.2g}M "
            f"| {small_time:.3f}, {large_time:.2f} | {large_time / small_time:.1f} "
            f"| {small_memory:.1f}, {large_memory:.0f} | {large_memory / small_memory:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
