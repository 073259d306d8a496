"""Recordings with bad samples, loud neighbours or echoes, in plain NumPy. Benchmarks use them too.

The line is half-wave with phase sign -1, and the noise has unit power.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scenes import noise, spread_angles, steering

SHAPES = (8, 200), (16, 50), (128, 10)


def _at_one(rng, data, *axes):
    """For each trial, a mask of one random place along these axes."""
    draws = rng.random([size if n in (0, *axes) else 1 for n, size in enumerate(data.shape)])
    return draws == draws.max(axes, keepdims=True)


def _sample_at(value):
    return lambda rng, waves, hiss: np.where(_at_one(rng, waves, 1, 2), value, waves + hiss)


def _noise_times(factor):
    return lambda rng, waves, hiss: waves + hiss * factor(rng, hiss)


def _all_times(factor):
    return lambda rng, waves, hiss: (waves + hiss) * factor(rng, hiss)


def _waves_times(factor):
    return lambda rng, waves, hiss: waves * factor(rng, (*hiss.shape[:2], 1)) + hiss


def _one_channel_late(rng, waves, hiss):
    return np.where(_at_one(rng, waves, 1), np.roll(waves + hiss, 1, 2), waves + hiss)


def _two_boards(rng, data):
    return np.exp(0.5j * (2 * np.arange(data.shape[1]) >= data.shape[1]))[:, None]


class Damaged(NamedTuple):
    levels_db: tuple
    receive: Callable = lambda rng, waves, hiss: waves + hiss
    signals: str = "apart"  # or "echoes" of one waveform, or "static"

    def draw(self, rng, trials, sensors, snapshots):
        """Snapshots, and the angles in the order of the levels, at least 1.5 bins apart."""
        count = len(self.levels_db)
        angles = rng.permuted(spread_angles(rng, trials, sensors, count, 1.5), axis=1)
        signals = noise(rng, trials, count if self.signals == "apart" else 1, snapshots)
        signals = np.ones_like(signals) if self.signals == "static" else signals
        signals = signals / np.sqrt(np.mean(abs(signals) ** 2, 2, keepdims=True))
        gains = 10 ** (np.array(self.levels_db) / 20) * np.exp(7j * rng.random((trials, count)))
        waves = steering(angles, sensors) @ (gains[..., None] * signals)
        return self.receive(rng, waves, noise(rng, *waves.shape)).astype(np.complex64), angles


def shares(found, truth, sensors):
    """Of the sources, those found within half a bin; of the trials, those with them and no more."""
    gaps = np.sin(np.asarray(found.angles))[:, :, None] - np.sin(truth)[:, None]
    seen = (abs(np.angle(np.exp(1j * np.pi * gaps))) < np.pi / sensors).any(1)
    return seen.mean(), np.mean(seen.all(1) & (found.num_sources == truth.shape[1]))


MENDED = {
    "one sample at 30": Damaged((10, 10), _sample_at(30)),
    "one sample at 32767": Damaged((10, 10), _sample_at(32767)),
    "1% of the noise 30 dB louder": Damaged(
        (5, 5), _noise_times(lambda rng, x: 32.0 ** (rng.random(x.shape) < 0.01))
    ),
    "5% of the samples zero": Damaged(
        (30, 10), _all_times(lambda rng, x: rng.random(x.shape) > 0.05)
    ),
    "one sensor 3,000 times too loud": Damaged(
        (10, 10), _all_times(lambda rng, x: 3000.0 ** _at_one(rng, x, 1))
    ),
    "60% of the snapshots empty": Damaged(
        (10, 10), _all_times(lambda rng, x: np.arange(x.shape[2]) < 0.4 * x.shape[2])
    ),
    "one snapshot's noise 50 dB louder": Damaged(
        (10, 10), _noise_times(lambda rng, x: 316.0 ** _at_one(rng, x, 2))
    ),
}
SCENES = MENDED | {
    "a jammer 55 dB up, gain errors of 1 degree": Damaged(
        (60, 5, 5), _waves_times(lambda rng, shape: 1 + 0.025 * noise(rng, *shape))
    ),
    "noise of Student's t with 2 degrees": Damaged(
        (5, 5), _noise_times(lambda rng, x: rng.exponential(size=x.shape) ** -0.5)
    ),
    "one channel a snapshot late": Damaged((20, 20), _one_channel_late),
    "half of the sensors off by 29 degrees": Damaged((20, 20), _all_times(_two_boards)),
    "two echoes, 6 and 12 dB down": Damaged((20, 14, 8), signals="echoes"),
    "static targets 20 dB apart": Damaged((20, 10, 0), signals="static"),
    "static, phase errors of 30 degrees": Damaged(
        (26,), _waves_times(lambda rng, shape: np.exp(0.52j * rng.normal(size=shape))), "static"
    ),
    "no noise": Damaged((0, 0, -20), lambda rng, waves, hiss: waves),
}
FOUR_ECHOES = Damaged((10, 10, 10, 10), signals="echoes")
