"""Receivers with flaws, in plain NumPy and independent of the package. Benchmarks use them too."""

from typing import NamedTuple

import numpy as np
from scenes import noise


def _correlated(white, correlation, axis):
    """Unit noise with this correlation between neighbours along an axis."""
    rows = np.moveaxis(white, axis, 0).copy()
    for n in range(1, len(rows) if correlation else 0):
        rows[n] = correlation * rows[n - 1] + np.sqrt(1 - correlation**2) * rows[n]
    return np.moveaxis(rows, 0, axis)


def impair(
    rng,
    atoms,
    signals,
    snr_db,
    *,
    gain_error_deg=0,
    coupling=0,
    spatial_correlation=0,
    time_correlation=0,
    noise_spread_db=0,
    hot_channel_db=0,
    burst_db=0,
    dc_offset=0,
):
    """Snapshots from batched atoms, in noise `snr_db` below a unit source."""
    trials, sensors, snapshots = *atoms.shape[:2], signals.shape[-1]
    atoms = atoms * np.exp(np.radians(gain_error_deg) * 2**0.5 * noise(rng, trials, sensors, 1))
    padded = np.pad(atoms, ((0, 0), (1, 1), (0, 0)))
    atoms = atoms + coupling * np.exp(1j) * (padded[:, 2:] + padded[:, :-2])
    hiss = _correlated(noise(rng, trials, sensors, snapshots), spatial_correlation, 1)
    hiss = _correlated(hiss, time_correlation, 2)
    levels = rng.normal(0, noise_spread_db, (trials, sensors, 1)) - snr_db
    levels[np.arange(trials), rng.integers(sensors, size=trials)] += hot_channel_db
    levels = levels + burst_db * np.eye(snapshots)[rng.integers(snapshots, size=trials), None]
    offsets = dc_offset * noise(rng, trials, sensors, 1)
    return (atoms @ signals + 10 ** (levels / 20) * hiss + offsets).astype(np.complex64)


class Flawed(NamedTuple):
    """A half-wave line with phase sign -1, and sources spread over +-53 degrees."""

    snr_db: float
    flaws: dict
    sensors: int = 128
    snapshots: int = 10
    powers_db: tuple = (0, 0, 0)

    def draw(self, rng, trials):
        count, flaws = len(self.powers_db), dict(self.flaws)
        sines = (
            2 * np.arange(count) + 1 + rng.uniform(-0.25, 0.25, (trials, count))
        ) * 0.8 / count - 0.8
        places = rng.normal(
            np.arange(self.sensors) / 2, flaws.pop("position_error", 0), (trials, self.sensors)
        )
        atoms = np.exp(-2j * np.pi * places[..., None] * sines[:, None])
        signals = np.exp(2j * np.pi * rng.random((trials, count, self.snapshots)))
        signals *= 10 ** (np.array(self.powers_db)[:, None] / 20)
        return impair(rng, atoms, signals, self.snr_db, **flaws), np.arcsin(sines)


def large(snr_db, powers_db=(0, 0, 0), snapshots=10, **flaws):
    return Flawed(snr_db, flaws, 128, snapshots, powers_db)


def small(snr_db, **flaws):
    return Flawed(snr_db, flaws, 16, 256, (0, 0))


def count_and_coverage(found, truth):
    """The share of right counts, and in those the share of angles within 1.96 std."""
    count = truth.shape[1]
    right = np.asarray(found.num_sources) == count
    errors, bars = (np.asarray(found.angles)[:, :count] - truth), np.asarray(found.std)[:, :count]
    return right.mean(), np.mean((abs(errors) <= 1.96 * bars)[right]) if right.any() else np.nan


SCENES = {
    "no flaw, 0 dB": large(0),
    "no flaw, -12 dB": large(-12),
    "gain errors of 2 degrees, 40 dB": large(40, gain_error_deg=2),
    "gain errors of 10 degrees, 20 dB": large(20, gain_error_deg=10),
    "gain errors of 5 degrees, T=1, 30 dB": large(30, snapshots=1, gain_error_deg=5),
    "the same, T=10, 35 dB, one source 30 dB down": large(35, (0, -30, 0), gain_error_deg=5),
    "position errors of 0.02 wavelengths, 25 dB": large(25, position_error=0.02),
    "coupling of 0.2, 30 dB": large(30, coupling=0.2),
    "noise correlated 0.5 over sensors, 0 dB": large(0, spatial_correlation=0.5),
    "noise correlated 0.9 over sensors, 10 dB": large(10, spatial_correlation=0.9),
    "noise correlated 0.9 over snapshots, 0 dB": large(0, time_correlation=0.9),
    "one snapshot 20 dB louder, 0 dB": large(0, burst_db=20),
    "DC offsets as large as a source, 10 dB": large(10, dc_offset=1),
    "small: no flaw, -12 dB": small(-12),
    "small: gain errors of 5 degrees, 20 dB": small(20, gain_error_deg=5),
    "small: one channel 15 dB louder, 0 dB": small(0, hot_channel_db=15),
    "small: noise correlated 0.85 over snapshots, 0 dB": small(0, time_correlation=0.85),
    "small: DC offsets as large as a source, 10 dB": small(10, dc_offset=1),
}

_MANY = {
    "gain_error_deg": 3,
    "spatial_correlation": 0.4,
    "time_correlation": 0.6,
    "noise_spread_db": 2,
    "dc_offset": 0.3,
}
MIXTURES = {
    "five flaws at once, 20 dB": large(20, **_MANY),
    "small: five flaws at once, 15 dB": small(15, **_MANY),
    "14 sources, gain errors of 5 degrees, 25 dB": large(25, (0,) * 14, gain_error_deg=5),
    "gain errors of 5 degrees, noise correlated 0.9 over sensors, 20 dB": large(
        20, gain_error_deg=5, spatial_correlation=0.9
    ),
    "T=1, noise correlated 0.7 over sensors, 10 dB": large(
        10, snapshots=1, spatial_correlation=0.7
    ),
    "T=1, position errors of 0.03 wavelengths, 30 dB": large(30, snapshots=1, position_error=0.03),
    "small: noise correlated 0.1 over sensors, 0 dB": small(0, spatial_correlation=0.1),
    "small: noise correlated 0.9 over sensors, 10 dB": small(10, spatial_correlation=0.9),
    "small: coupling of 0.2, 20 dB": small(20, coupling=0.2),
    "M=8, T=100, gain errors of 3 degrees, 20 dB": Flawed(
        20, {"gain_error_deg": 3}, 8, 100, (0, 0)
    ),
    "M=64, T=20, noise spread of 4 dB and a burst, 0 dB": Flawed(
        0, {"noise_spread_db": 4, "burst_db": 15}, 64, 20
    ),
}
