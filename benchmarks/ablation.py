"""What the messages do alone, and add to the finish. Run `python benchmarks/ablation.py`."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from _common import medians, scenes, table

import jaxdoa
from jaxdoa.arrays._kernel import Frequencies
from jaxdoa.arrays._steering import is_peak
from jaxdoa.message_passing._columns import in_own_noise
from jaxdoa.message_passing._drivers import Blocks
from jaxdoa.message_passing._lean import warm_start
from jaxdoa.message_passing._readout import read_sources
from jaxdoa.model._problem import Problem, Start
from jaxdoa.refine._split import Split

import flawed_scenes  # isort: skip

TRIALS = 256


@dataclasses.dataclass(frozen=True)
class Peaks(jaxdoa.Method):
    """`mp` with no messages: the same read-out and finish, on interpolated periodogram peaks."""

    name = "peaks"
    finish = True
    _lockstep = True

    def _start(self, problem: Problem, split: Split) -> Start:
        spectrum = in_own_noise(problem, split).spectrum
        graph, alpha, _, noise = warm_start(problem, spectrum, taps=3)
        power = (graph.spectrum**2).sum(1)
        energies = (
            jnp.where(is_peak(power), power, 0)[graph.bins[:, 0]] / jnp.sinc(alpha[:, 0]) ** 2
        )
        noise_energy = noise * graph.spectrum.shape[1]
        frequencies = Frequencies(graph.bins, alpha)
        blocks = Blocks(frequencies, graph.spectrum[graph.bins[:, 0]], energies, noise_energy)
        sources = read_sources(problem, blocks, problem.count_known)
        return Start(sources.frequencies, sources.credible, jnp.int32(0))


METHODS = {"mp": "mp", "peaks": Peaks(), "nomp": "nomp"}
# Sensors, snapshots, sources, least separation in bins, SNR in dB.
CASES = [
    (128, 10, 3, 2, -14),
    (128, 10, 3, 2, 0),
    (128, 10, 3, 2, 30),
    (128, 10, 12, 2, 0),
    (128, 10, 12, 0.5, 10),
    (128, 10, 32, 2, 0),
    (128, 10, 32, 1, 0),
    (128, 10, 32, 1, 20),
    (128, 1, 32, 2, 20),
    (16, 1, 4, 2, 20),
]


def rows() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    for case in CASES:
        sensors, snapshots, count, separation, snr_db = case
        angles = scenes.spread_angles(rng, TRIALS, sensors, count, separation)
        trials = scenes.draw(rng, angles, sensors, snapshots, snr_db)
        calls = {
            name: lambda m=method, y=trials.snapshots, k=count: jaxdoa.estimate(
                y, num_sources=k, method=m
            )
            for name, method in METHODS.items()
        }
        seconds = medians(calls, 3)
        counts = [
            jaxdoa.estimate(trials.snapshots, max_sources=count + 4, method=method).num_sources
            for method in METHODS.values()
        ]
        yield [
            *map(str, case),
            " / ".join(f"{scenes.excess_db(call().angles, trials):.1f}" for call in calls.values()),
            " / ".join(f"{100 * np.mean(jax.device_get(c) == count):.0f}" for c in counts),
            " / ".join(f"{t / seconds['mp']:.1f}" for t in seconds.values()),
        ]


def alone() -> Iterator[list[str]]:
    for seed, (name, scene) in enumerate(flawed_scenes.SCENES.items()):
        data, truth = scene.draw(np.random.default_rng(seed), 1000)
        found = jaxdoa.estimate(data, method=jaxdoa.MessagePassing(refine=False))
        yield [name, *(f"{100 * x:.1f}" for x in flawed_scenes.count_and_coverage(found, truth))]


if __name__ == "__main__":
    table(("refine=False", "right count, %", "coverage, %"), alone())
    print("Each cell is mp / peaks / nomp.")
    header = ("M", "T", "K", "gap", "SNR", "over the bound, dB", "right count, %", "time")
    table(header, rows())
