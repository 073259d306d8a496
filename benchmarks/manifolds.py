"""Tables, combiners and sparse arrays, for docs/arrays.md. Run `python benchmarks/manifolds.py`."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from _common import table

import jaxdoa

import channel_scenes as scenes  # isort: skip

TRIALS = 300
SPARSE = {"nested": [0, 1, 2, 3, 7, 11], "coprime": [0, 3, 5, 6, 9, 10, 12, 15, 20, 25]}


def marks(found: Any, truth: np.ndarray, bound: Any) -> list[str]:
    """The errors are those of the trials with the right count."""
    found, count = jax.device_get(found), truth.shape[1]
    right = found.num_sources == count
    order = np.argsort(found.azimuth[right])[:, :count]
    azimuth, std = (
        np.take_along_axis(x[right], order, 1) for x in (found.azimuth, found.azimuth_std)
    )
    errors, least = azimuth - truth[right], np.diagonal(bound, 0, 1, 2)[right]
    excess, covered = 10 * np.log10(np.mean(errors**2 / least)), np.mean(abs(errors) < 1.96 * std)
    return [
        f"{right.mean():.1%}",
        f"{np.degrees(errors.std()):.3f}",
        f"{excess:.2f}",
        f"{covered:.1%}",
    ]


def patterned(rng: np.random.Generator) -> Iterator[list[str]]:
    steps, line = np.radians(np.arange(-90, 91, 2.0)), jaxdoa.ULA(64, phase_sign=1)
    cases = {
        "table of 8 coupled antennas, 2-degree steps": (
            jaxdoa.MeasuredArray(steps, scenes.antennas(steps)),
            scenes.antennas,
            (-1, 1),
            0.2,
        )
    }
    phases = np.exp(2j * np.pi * rng.random((16, 64))) / 8
    beams = np.exp(-2j * np.pi * np.outer(np.arange(-8, 8), np.arange(64)) / 64) / 8
    for name, matrix, limits in (
        ("random phases", phases, (-1, 1)),
        ("DFT beams", beams, (-0.24, 0.21)),
    ):
        cases[f"64 antennas into 16 chains, {name}"] = (
            line.through(matrix),
            lambda x, w=matrix: scenes.line(x, 64) @ w.T,
            limits,
            0.04,
        )
    for name, (array, *scene) in cases.items():
        data, truth, signals = scenes.pairs_of_sources(rng, *scene, TRIALS)
        bound = jaxdoa.crb(
            array, np.stack([truth, 0 * truth], -1), signals @ signals.conj().mT / 50, 1, 50
        )
        yield [name, *marks(jaxdoa.estimate(data, array), truth, bound)]


def sparse(rng: np.random.Generator) -> Iterator[list[str]]:
    for name, count in (("nested", 5), ("nested", 9), ("coprime", 12), ("coprime", 15)):
        places = np.array(SPARSE[name])
        array = jaxdoa.SensorArray(np.outer(places / 2, [0, 1, 0]))
        truth = np.arcsin(
            np.linspace(-0.8, 0.8, count) + rng.uniform(-0.25, 0.25, (TRIALS, count)) / count
        )
        clean = scenes.line(truth, 26)[..., places].mT @ scenes.gaussian(rng, TRIALS, count, 500)
        data = (10**0.5 * clean + scenes.gaussian(rng, *clean.shape)).astype(np.complex64)
        bound = jaxdoa.crb(array, np.stack([truth, 0 * truth], -1), 10, 1, 500, "uncorrelated")
        yield [
            f"{count} sources on a {name} line of {len(places)}",
            *marks(jaxdoa.estimate(data, array), truth, bound),
        ]


if __name__ == "__main__":
    generator = np.random.default_rng(7)
    header = ("scene", "count", "RMS, degrees", "over the bound, dB", "coverage")
    table(header, [*patterned(generator), *sparse(generator)])
