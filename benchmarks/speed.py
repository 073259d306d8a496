"""`mp` against NumPy. Run `python benchmarks/speed.py` with nothing else running and no JAX cache.

With the argument `rivals` it times other libraries and methods, and needs doa_py:
`pip install ".[benchmarks]"`. Under `taskset -c 0` all have one core. It runs on JAX's default
device, with the data already there; NumPy runs on the CPU.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import numpy_nomp
from _common import machine, medians, on_device, scenes, table, until_idle
from scipy.signal import find_peaks

import jaxdoa

import flawed_scenes  # isort: skip

FLAWS = (
    "gain errors of 2 degrees, 40 dB",
    "noise correlated 0.9 over sensors, 10 dB",
    "noise correlated 0.9 over snapshots, 0 dB",
    "DC offsets as large as a source, 10 dB",
)
TRIALS = 1024 if jax.default_backend() == "cpu" else 4096
CARRIER = 3e8  # doa_py's speed of light, for a wavelength of one metre
MUSIC_GRID = np.radians(np.linspace(-90, 90, 1801))


class Rival(NamedTuple):
    angles_of: Callable[[np.ndarray], Any]  # of a batch
    trials: int  # slow rivals get the first few
    placed: Callable[[np.ndarray], Any] = np.asarray


def one_by_one(function: Callable[[np.ndarray], Any], trials: int) -> Rival:
    return Rival(lambda batch: [np.sort(function(each)) for each in batch], trials)


def ours(method: str, count: int | None, trials: int) -> Rival:
    return Rival(
        lambda y: jaxdoa.estimate(y, num_sources=count, method=method).angles, trials, on_device
    )


def yardstick(count: int | None, trials: int) -> Rival:
    return one_by_one(lambda y: numpy_nomp.angles(numpy_nomp.nomp(y, count)), trials)


def doa_py_rivals() -> dict[str, Rival]:
    from doa_py import algorithm, arrays

    array = arrays.UniformLinearArray(128, 0.5)

    def music(y: np.ndarray) -> np.ndarray:
        spectrum = algorithm.music(y, 3, array, CARRIER, MUSIC_GRID, "rad")
        peaks = find_peaks(spectrum)[0]
        return MUSIC_GRID[peaks[np.argsort(spectrum[peaks])[-3:]]]

    return {
        "doa_py ESPRIT": one_by_one(lambda y: algorithm.esprit(y, 3, array, CARRIER, "rad"), 32),
        "doa_py MUSIC, 0.1 degree grid": one_by_one(music, 16),
        "doa_py root-MUSIC": one_by_one(
            lambda y: algorithm.root_music(y, 3, array, CARRIER, "rad"), 8
        ),
    }


def accuracy(angles: Any, trials: scenes.Trials) -> str:
    """Each source's nearest estimate, so that one rule serves with and without a given count."""
    errors = [
        np.nanmin(abs(np.asarray(found, float)[None, :] - truth[:, None]), 1)
        for found, truth in zip(jax.device_get(angles), trials.angles, strict=False)
    ]
    return f"{10 * np.log10(np.mean(np.square(errors) / trials.bound[: len(errors)])):.1f}"


def race(title: str, trials: scenes.Trials, rivals: dict[str, Rival]) -> None:
    calls = {
        name: functools.partial(rival.angles_of, rival.placed(trials.snapshots[: rival.trials]))
        for name, rival in rivals.items()
    }
    counts = {name: rival.trials for name, rival in rivals.items()}
    scores = {name: accuracy(call(), trials) for name, call in calls.items()}
    each = {name: seconds / counts[name] for name, seconds in medians(calls, 9).items()}
    rows = [
        [name, counts[name], f"{1e3 * t:.3g}", f"{t / each['mp']:.3g}", scores[name]]
        for name, t in each.items()
    ]
    table((title, "trials", "ms a trial", "times `mp`", "over the bound, dB"), rows)


def long_recording(rng: np.random.Generator) -> None:
    data = scenes.paper_scene(rng, 1, 100_000, sensors=32).snapshots[0]
    seconds = medians(
        {
            "mp": lambda: jaxdoa.estimate(data),
            "NumPy's covariance and `eigh`": lambda: np.linalg.eigh(data @ data.conj().T),
        }
    )
    table(("M=32, T=100,000", "ms"), ([name, f"{1e3 * t:.3g}"] for name, t in seconds.items()))


def new_batch_sizes(data: np.ndarray) -> None:
    extra = []
    for size in (2, 7, 100, 513, 1000):
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            jax.block_until_ready(jaxdoa.estimate(data[:size], num_sources=3))
            seconds.append(time.perf_counter() - began)
        extra.append(seconds[0] - seconds[1])
    print(f"\nA new batch size takes at most {1e3 * max(extra):.0f} ms more than its second call.")


class Row(NamedTuple):
    call: Callable[[np.ndarray], Any]
    data: np.ndarray
    yardstick: str


def rows_of(rng: np.random.Generator, paper: np.ndarray) -> dict[str, Row]:
    """The yardstick runs on white scenes, as it fits phantoms to flawed ones."""
    rows = {}
    for count, name in ((3, "K given"), (None, "K unknown")):
        call = functools.partial(jaxdoa.estimate, num_sources=count)
        rows[f"plain, {name}"] = Row(call, paper, name)
        rows[f"`jit(vmap)`, {name}"] = Row(jax.jit(jax.vmap(call)), paper, name)
    given = rows["plain, K given"].call
    rows["`jit` on a batch, K given"] = Row(jax.jit(given), paper, "K given")
    for name in FLAWS:
        data = flawed_scenes.SCENES[name].draw(rng, len(paper))[0]
        rows[f"plain, {name}"] = Row(jaxdoa.estimate, data, "K unknown")
        rows[f"`jit(vmap)`, {name}"] = rows["`jit(vmap)`, K unknown"]._replace(data=data)
    rows["one call at a time, K given"] = Row(
        lambda batch: [np.asarray(given(y).angles) for y in batch], paper[:256], "K given"
    )
    many = scenes.draw(rng, scenes.spread_angles(rng, 32, 1024, 64), 1024, 10, 0).snapshots
    rows["plain, M=1024, K=64"] = Row(functools.partial(given, num_sources=64), many, "K=64")
    return {name: row._replace(data=on_device(row.data)) for name, row in rows.items()}


def against_numpy(rng: np.random.Generator, paper: scenes.Trials) -> None:
    rows, first = rows_of(rng, paper.snapshots), {}
    for name, row in rows.items():
        began = time.perf_counter()
        jax.block_until_ready(row.call(row.data))
        first[name] = time.perf_counter() - began
        until_idle()
    for name, count, data in (
        ("K given", 3, paper.snapshots[:128]),
        ("K unknown", None, paper.snapshots[:128]),
        ("K=64", 64, np.asarray(rows["plain, M=1024, K=64"].data[:1])),
    ):
        rows[name] = Row(yardstick(count, len(data)).angles_of, data, name)
    seconds = medians({name: functools.partial(*row[:2]) for name, row in rows.items()})
    each = {name: seconds[name] / len(row.data) for name, row in rows.items()}
    table(
        (machine(), "ms a trial", "times as fast as NumPy", "first call, s"),
        (
            [n, f"{1e3 * each[n]:.3g}", f"{each[rows[n].yardstick] / each[n]:.3g}", f"{t:.0f}"]
            for n, t in first.items()
        ),
    )
    new_batch_sizes(on_device(paper.snapshots))


def against_rivals(rng: np.random.Generator, paper: scenes.Trials) -> None:
    methods = {name: ours(name, 3, TRIALS) for name in ("mp", "nomp", "dft", "music", "esprit")}
    methods |= {name: ours(name, 3, 128) for name in ("root_music", "ml", "mp_paper")}
    race(f"K=3 given; {machine()}", paper, methods | doa_py_rivals())
    long_recording(rng)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    run = against_rivals if sys.argv[1:] == ["rivals"] else against_numpy
    run(generator, scenes.paper_scene(generator, TRIALS))
