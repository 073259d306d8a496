"""Many sources on a perfect half-wave line in white noise, in plain NumPy. Benchmarks use them too.

Each would be lost by a rule that guards against a colour, a spread source or an array's errors.
"""

from typing import NamedTuple

import numpy as np
from batches import estimate_all
from scenes import at_bins, draw, noise, spread_angles, steering

import jaxdoa


class Crowd(NamedTuple):
    sensors: int
    snapshots: int
    levels_db: tuple
    waveforms: str = "own"  # or "shared", or "steady"
    row: tuple = ()  # the least and the most bins between neighbours; else anywhere, 1.5 or more
    kept: tuple = ()  # the sensors of a thinned line

    def draw(self, rng, trials):
        """Snapshots, and the true angles."""
        size, count = self.sensors, len(self.levels_db)
        angles = spread_angles(rng, trials, size, count, 1.5)
        if self.row:
            first = rng.uniform(-0.3 * size, 0.3 * size - 2 * count, (trials, 1))
            angles = at_bins(first + rng.uniform(*self.row, (trials, count)).cumsum(1), size)
        angles = rng.permuted(angles, axis=1)
        if self.waveforms == "steady":
            waves = 10 ** (np.array(self.levels_db) / 20) * np.exp(7j * rng.random(angles.shape))
            data = steering(angles, size) @ waves[..., None]
            return (data + noise(rng, trials, size, self.snapshots)).astype(np.complex64), angles
        shared = self.waveforms == "shared"
        return draw(rng, angles, size, self.snapshots, self.levels_db, coherent=shared)[:2]

    def found(self, data, as_dead=False):
        """The gaps of a thinned line are left out, or given as a whole line's dead sensors."""
        if not self.kept:
            return estimate_all(data).angles
        if as_dead:
            dead = ~np.isin(range(self.sensors), self.kept)
            return estimate_all(data * ~dead[:, None], jaxdoa.ULA(self.sensors, dead=dead)).angles
        array = jaxdoa.SensorArray(np.outer(self.kept, [0, 0.5, 0]), phase_sign=-1)
        return estimate_all(data[:, self.kept], array).azimuth

    def shares(self, found, angles):
        """Of the sources, those within half a bin; of the trials, those with all and no more."""
        gaps = abs(np.sin(found)[:, :, None] - np.sin(angles)[:, None]) * self.sensors / 2
        seen = (gaps < 0.5).any(1)
        return seen.mean(), np.mean(seen.all(1) & (np.isfinite(found).sum(1) == angles.shape[1]))


SCENES = {
    "3 at -6 dB, M=16, T=256": Crowd(16, 256, (-6,) * 3),
    "8 at -9 dB, M=16, T=256": Crowd(16, 256, (-9,) * 8),
    "12 at -7 dB": Crowd(128, 10, (-7,) * 12),
    "8 in a row, 3 dB": Crowd(128, 10, (3,) * 8, row=(1, 2)),
    "14 in a row, 3 dB": Crowd(128, 10, (3,) * 14, row=(1, 2)),
    "14 coherent, -5 dB": Crowd(128, 10, (-5,) * 14, "shared"),
    "14 static, 10 dB": Crowd(128, 10, (10,) * 14, "steady"),
}
UNEQUAL = {
    f"{count} from 0 to 30 dB, T=1": Crowd(128, 1, tuple(np.linspace(0, 30, count)))
    for count in (8, 14)
}
FAINT = {
    "14 at -13 dB": Crowd(128, 10, (-13,) * 14),
    "14 coherent, -13 dB": Crowd(128, 10, (-13,) * 14, "shared"),
}
CLOSE = {
    "3 at 0.7 bins from each other, T=1, 15 dB": Crowd(128, 1, (15,) * 3, row=(0.7, 0.7)),
    "4 at 0.7 bins from each other, T=1, 22 dB": Crowd(128, 1, (22,) * 4, row=(0.7, 0.7)),
}
TWELVE = 0, 1, 4, 9, 11, 16, 17, 23, 26, 30, 34, 36
NESTED = *range(8), *range(8, 72, 9)
THINNED = {
    "3 on 12 of 37 sensors, T=1, 20 dB": Crowd(37, 1, (20,) * 3, kept=TWELVE),
    "4 on 12 of 37 sensors, T=1, 20 dB": Crowd(37, 1, (20,) * 4, kept=TWELVE),
    "3 coherent on 16 nested, T=20, 10 dB": Crowd(72, 20, (10,) * 3, "shared", (), NESTED),
    "2 on 16 nested, T=20, -5 dB": Crowd(72, 20, (-5,) * 2, kept=NESTED),
}
