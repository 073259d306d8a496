"""Sources in noise that is correlated between the sensors, in plain NumPy. Benchmarks use them too.

The line is half-wave with phase sign -1, and the noise has unit power.
"""

from typing import NamedTuple

import numpy as np
from scenes import noise, spread_angles, steering
from scipy.special import j0

RAYS = 24
# The characteristic functions of unit variance.
DENSITIES = {"Gaussian": lambda x: np.exp(-(x**2) / 2), "Laplacian": lambda x: 1 / (1 + x**2 / 2)}


class Coloured(NamedTuple):
    correlation: object  # a function of the lag between two sensors
    levels_db: tuple = (10, 10)
    spread_bins: float = 0  # of the first source, whose rays fade
    density: str = ""  # of DENSITIES, for a continuum in place of the rays
    intact: bool = False  # else one sample is lost, so that every step of the search runs

    def draw(self, rng, trials, sensors, snapshots):
        """Snapshots, and the true angles."""
        count, lags = len(self.levels_db), np.subtract.outer(*[np.arange(sensors)] * 2)
        apart = np.clip(10 * self.spread_bins, 1.5, sensors / 3)
        angles = spread_angles(rng, trials, sensors, count, apart)
        angles = rng.permuted(angles, axis=1)
        amplitudes = 10 ** (np.array(self.levels_db) / 20)
        data = np.linalg.cholesky(self.correlation(lags)) @ noise(rng, trials, sensors, snapshots)
        for n, amplitude in enumerate(amplitudes):
            if n == 0 and self.density:
                coherence = DENSITIES[self.density](2 * np.pi * self.spread_bins * lags / sensors)
                fading = np.linalg.cholesky(coherence + 1e-9 * white(lags))
                fading = fading @ noise(rng, trials, sensors, snapshots)
                data += amplitude * steering(angles[:, :1], sensors) * fading
                continue
            rays, width = (RAYS, self.spread_bins) if n == 0 and self.spread_bins else (1, 0)
            offsets = 2 / sensors * width * rng.standard_normal((trials, rays, snapshots))
            atoms = steering(angles[:, n : n + 1], sensors)[..., None] * np.exp(
                -1j * np.pi * np.arange(sensors)[:, None, None] * offsets[:, None]
            )
            data += amplitude * (atoms * noise(rng, trials, 1, rays, snapshots)).sum(2) / rays**0.5
        data[:, 1, 1] *= self.intact
        return data.astype(np.complex64), angles

    def shares(self, found, angles, sensors):
        """Of the trials: with all the sources; with those and no more; with a spread one."""
        gaps = abs(np.sin(found.angles)[:, :, None] - np.sin(angles)[:, None]) * sensors / 2
        seen = (gaps < 0.5 + self.spread_bins).any(1).all(1)
        right = seen & (found.num_sources == angles.shape[1])
        return seen.mean(), right.mean(), (np.nansum(found.spread, 1) > 0).mean()


def white(lags):
    return 1.0 * (lags == 0)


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
# Colours that are no first-order model, and look the most like a wide source.
HUMPED = {
    "correlated 0.7, and as much white noise": Coloured(
        lambda lags: (leaning(0.7)(lags) + white(lags)) / 2, intact=True
    ),
    "correlated 0.5, filtered twice": Coloured(
        lambda lags: leaning(0.5)(lags) * (1 + 0.6 * abs(lags)), intact=True
    ),
    "a moving average over three sensors": Coloured(
        lambda lags: np.interp(abs(lags), range(4), [1, 0.58, 0.19, 0]), intact=True
    ),
}


def wide(bins, level_db, density="Gaussian"):
    """One spread source in white noise, beside a point at 10 dB."""
    return Coloured(white, (level_db, 10), bins, density, intact=True)
