"""`mp` against its rivals. Run `python benchmarks/speed.py` with nothing else running.

With the argument `rivals` it times other libraries and methods, and needs doa_py:
`pip install ".[benchmarks]"`. The argument `plain` leaves out the slowly compiled
traced calls.
Under `taskset -c 0` all have one core.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy_nomp
from _common import medians, scenes, table
from scipy.signal import find_peaks

import jaxdoa

import flawed_scenes  # isort: skip

FLAWS = (
    "gain errors of 2 degrees, 40 dB",
    "noise correlated 0.9 over sensors, 10 dB",
    "noise correlated 0.9 over snapshots, 0 dB",
    "DC offsets as large as a source, 10 dB",
)
CARRIER = 3e8  # doa_py's speed of light, for a wavelength of one metre
MUSIC_GRID = np.radians(np.linspace(-90, 90, 1801))


class Rival(NamedTuple):
    angles_of: Callable[[np.ndarray], Any]  # of a batch
    trials: int  # slow rivals get the first few


def one_by_one(function: Callable[[np.ndarray], Any], trials: int) -> Rival:
    return Rival(lambda batch: [np.sort(function(each)) for each in batch], trials)


def ours(method: str, count: int | None, trials: int) -> Rival:
    return Rival(lambda y: jaxdoa.estimate(y, num_sources=count, method=method).angles, trials)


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


def race(title: str, trials: scenes.Trials, rivals: dict[str, Rival], floor: bool = False) -> None:
    calls = {
        name: lambda rival=rival: rival.angles_of(trials.snapshots[: rival.trials])
        for name, rival in rivals.items()
    }
    counts = {name: rival.trials for name, rival in rivals.items()}
    scores = {name: accuracy(call(), trials) for name, call in calls.items()}
    if floor:
        inverse_fft = jax.jit(lambda y: jnp.fft.ifft(y, axis=1))
        calls["inverse FFT alone"] = lambda: inverse_fft(trials.snapshots)
        counts["inverse FFT alone"] = len(trials.snapshots)
    each = {name: seconds / counts[name] for name, seconds in medians(calls, 9).items()}
    rows = [
        [name, counts[name], f"{1e3 * t:.3g}", f"{t / each['mp']:.3g}", scores.get(name, "")]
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


def flawed(rng: np.random.Generator, paper: scenes.Trials) -> None:
    """The yardstick runs on the ideal scene, as it fits phantoms to these."""
    calls = {"numpy_nomp.py": lambda: [numpy_nomp.nomp(y) for y in paper.snapshots[:256]]}
    for name in FLAWS:
        data = flawed_scenes.SCENES[name].draw(rng, 256)[0]
        calls[name] = lambda data=data: jaxdoa.estimate(data)
    seconds = medians(calls, 3)
    rows = ([name, f"{seconds['numpy_nomp.py'] / seconds[name]:.2g}"] for name in FLAWS)
    table(("K unknown", "numpy_nomp.py, times as long"), rows)


def against_numpy(rng: np.random.Generator, paper: scenes.Trials) -> None:
    for count in (3, None):

        def angles(y: Any, count: int | None = count) -> Any:
            return jaxdoa.estimate(y, num_sources=count).angles

        rivals = {"mp": ours("mp", count, 1024), "numpy_nomp.py": yardstick(count, 1024)}
        if "plain" not in sys.argv:
            rivals["mp, under `jit`"] = Rival(jax.jit(angles), 1024)
            rivals["mp, under `jit(vmap)`"] = Rival(jax.jit(jax.vmap(angles)), 1024)
        race("K=3 given" if count else "K unknown", paper, rivals, floor=True)
    flawed(rng, paper)
    single = one_by_one(lambda y: np.asarray(jaxdoa.estimate(y, num_sources=3).angles), 512)
    race("one call at a time", paper, {"mp": single, "numpy_nomp.py": yardstick(3, 512)})
    long_recording(rng)
    new_batch_sizes(paper.snapshots)


def against_rivals(rng: np.random.Generator, paper: scenes.Trials) -> None:
    methods = {name: ours(name, 3, 1024) for name in ("mp", "nomp", "dft", "music", "esprit")}
    methods |= {name: ours(name, 3, 128) for name in ("root_music", "ml", "mp_paper")}
    race("K=3 given", paper, methods | doa_py_rivals())
    many = scenes.draw(rng, scenes.spread_angles(rng, 16, 1024, 64), 1024, 10, 0)
    crowded = {"numpy_nomp.py": yardstick(64, 2), "nomp": ours("nomp", 64, 16)}
    race("M=1024, K=64", many, {"mp": ours("mp", 64, 16)} | crowded)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    run = against_rivals if sys.argv[1:] == ["rivals"] else against_numpy
    run(generator, scenes.paper_scene(generator, 1024))
