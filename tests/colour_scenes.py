"""Sources in noise that is correlated between the sensors, in plain NumPy. Benchmarks use them too.

The line is half-wave with phase sign -1, and the noise has unit power.
"""

from typing import NamedTuple

import numpy as np
from scenes import noise, spread_angles, steering
from scipy.special import j0

RAYS = 24


class Coloured(NamedTuple):
    correlation: object  # a function of the lag between two sensors
    levels_db: tuple = (10, 10)
    spread_bins: float = 0  # of the first source, whose rays fade

    def draw(self, rng, trials, sensors, snapshots):
        """Snapshots, and the true angles. One sample is lost, so every step of the search runs."""
        count, lags = len(self.levels_db), np.subtract.outer(*[np.arange(sensors)] * 2)
        angles = spread_angles(rng, trials, sensors, count, max(1.5, 10 * self.spread_bins))
        angles = rng.permuted(angles, axis=1)
        amplitudes = 10 ** (np.array(self.levels_db) / 20)
        data = np.linalg.cholesky(self.correlation(lags)) @ noise(rng, trials, sensors, snapshots)
        for n, amplitude in enumerate(amplitudes):
            rays, width = (RAYS, self.spread_bins) if n == 0 and self.spread_bins else (1, 0)
            offsets = 2 / sensors * width * rng.standard_normal((trials, rays, snapshots))
            atoms = steering(angles[:, n : n + 1], sensors)[..., None] * np.exp(
                -1j * np.pi * np.arange(sensors)[:, None, None] * offsets[:, None]
            )
            data += amplitude * (atoms * noise(rng, trials, 1, rays, snapshots)).sum(2) / rays**0.5
        data[:, 1, 1] = 0
        return data.astype(np.complex64), angles

    def shares(self, found, angles, sensors):
        """Of the trials: with all the sources; with those and no more; with a spread one."""
        gaps = abs(np.sin(found.angles)[:, :, None] - np.sin(angles)[:, None]) * sensors / 2
        seen = (gaps < 0.5 + self.spread_bins).any(1).all(1)
        right = seen & (found.num_sources == angles.shape[1])
        return seen.mean(), right.mean(), (np.nansum(found.spread, 1) > 0).mean()


def leaning(correlation, turn=1.0):
    """An autoregression, whose power leans to one side of the sky."""
    return lambda lags: correlation ** abs(lags) * np.exp(1j * turn * lags)


SHAPES = (8, 200), (16, 256), (128, 10)
SCENES = {
    "correlated 0.3": Coloured(leaning(0.3)),
    "correlated 0.6": Coloured(leaning(0.6, -2)),
    "correlated 0.9": Coloured(leaning(0.9)),
    "0.45 with the neighbours alone": Coloured(lambda lags: (lags == 0) + 0.45 * (abs(lags) == 1)),
    "correlated 0.5, with a source at -3 dB": Coloured(leaning(0.5), (10, -3)),
}
HORIZON = Coloured(lambda lags: ((lags == 0) + j0(np.pi * lags)) / 2)
SPREAD = {
    f"spread over 2 bins, correlated {each}": Coloured(leaning(each), (10, 5), 2)
    for each in (0.3, 0.6, 0.9)
}
