"""Time and accuracy of `mp` as M and T grow. Run `python benchmarks/scaling.py`.

With the argument `huge` it times one recording of 10^8 samples, which needs 8 GB of memory.
"""

import itertools
import resource
import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from _common import medians, scenes, table

import jaxdoa

SIZES = [(sensors, 10) for sensors in (128, 512, 2048, 8192, 32768, 65536)]
SIZES += [(128, 1), (128, 100), (128, 1000), (65536, 1)]
TRIALS = 256
SAMPLES_A_BATCH = 2**21
inverse_fft = jax.jit(lambda y: jnp.fft.ifft(y, axis=-2))


def rows(rng: np.random.Generator) -> Iterator[list[object]]:
    for sensors, snapshots in SIZES:
        batch = 2 ** int(np.log2(np.clip(SAMPLES_A_BATCH / (sensors * snapshots), 2, TRIALS)))
        ratios, roundings, batches = [], [], []
        for _ in range(TRIALS // batch):
            trials = scenes.paper_scene(rng, batch, snapshots, 0, sensors)
            data = trials.snapshots
            batches = [data, *batches[:6]]
            found = np.asarray(jaxdoa.estimate(data, num_sources=3).angles, float)
            ratios.append((found - trials.angles) ** 2 / trials.bound)
            roundings.append((trials.angles.astype(np.float32) - trials.angles) ** 2 / trials.bound)
        # Several batches in turn, so that one trial's second pass does not set the median.
        turns = itertools.cycle(batches)
        calls = {
            "mp": lambda turns=turns: jaxdoa.estimate(next(turns), num_sources=3),
            "fft": lambda y=data: inverse_fft(y),
        }
        ours, floor = (seconds / batch for seconds in medians(calls).values())
        figures = (1e3 * ours, 1e9 * ours / (sensors * snapshots * np.log2(sensors)), ours / floor)
        decibels = 10 * np.log10([np.mean(ratios), 1 + np.mean(roundings)])
        yield [sensors, snapshots, *(f"{x:.3g}" for x in figures), *(f"{x:.2f}" for x in decibels)]


def huge(rng: np.random.Generator) -> None:
    data = scenes.paper_scene(rng, 1, 1526, 0, 65536).snapshots[0]
    calls = {
        "K=3 given": lambda: jaxdoa.estimate(data, num_sources=3),
        "K unknown": lambda: jaxdoa.estimate(data),
        "inverse FFT alone": lambda: inverse_fft(data),
    }
    table(("M=65,536, T=1526", "seconds"), ([k, f"{t:.3g}"] for k, t in medians(calls, 1).items()))
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB")


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    if sys.argv[1:] == ["huge"]:
        huge(generator)
    else:
        header = ("M", "T", "ms a trial", "ns / (M T log2 M)", "times the FFT")
        table((*header, "over the bound, dB", "float32 limit, dB"), rows(generator))
