"""Recordings with bad samples, loud neighbours or echoes, in plain NumPy. Benchmarks use them too.

The line is half-wave with phase sign -1, and the noise has unit power.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scenes import noise, spread_angles, steering
from scipy.signal import windows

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


def _parts(change):
    """A converter, which treats the real and the imaginary parts of each trial alike."""

    def receive(rng, waves, hiss):
        parts = np.stack([(waves + hiss).real, (waves + hiss).imag], -1)
        return np.array([change(each) for each in parts]) @ [1, 1j]

    return receive


def clipping(share):
    return _parts(lambda x: x.clip(*np.quantile(abs(x), 1 - share) * np.array([-1, 1])))


def _three_bits(x):
    step = 0.586 * x.std()  # Max's optimum for a Gaussian
    return step * (np.floor(x / step).clip(-4, 3) + 0.5)


def _sensors_times(gains):
    return _all_times(lambda rng, x: gains(x.shape[1])[:, None])


def _stuck_tail(rng, waves, hiss):
    return np.where(np.arange(hiss.shape[2]) < 0.6 * hiss.shape[2], waves + hiss, 12 + 7j)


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
FRONT_END_SHAPES = (16, 256), (64, 20)
FRONT_ENDS = {
    "1% clipped": Damaged((30,), clipping(0.01)),
    "10% clipped": Damaged((30, 30), clipping(0.1)),
    "5% clipped, beside a source 25 dB down": Damaged((30, 5), clipping(0.05)),
    "3 bits": Damaged((30, 30), _parts(_three_bits)),
    "every other channel off by 1 dB and 10 degrees": Damaged(
        (30, 30), _sensors_times(lambda m: np.resize([1, 1.1 + 0.2j], m))
    ),
    "Taylor's window": Damaged((30,), _sensors_times(lambda m: windows.taylor(m, 4, 30))),
    "Hann's window": Damaged((30, 20), _sensors_times(lambda m: windows.hann(m + 2)[1:-1])),
    "the last 40% of the snapshots stuck": Damaged((20,), _stuck_tail),
}
