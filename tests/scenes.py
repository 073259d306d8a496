"""Scenes and their bound in plain NumPy, independent of the package. Benchmarks use them too."""

from typing import NamedTuple

import numpy as np

PAPER_INTERVALS = np.array([[-60, -50], [-20, -10], [20, 30]])


class Trials(NamedTuple):
    snapshots: np.ndarray  # (trials, sensors, snapshots)
    angles: np.ndarray  # (trials, sources), ascending
    bound: np.ndarray  # (trials, sources), in radians squared


def steering(angles, sensors, spacing=0.5, sign=-1):
    index = np.arange(sensors)[:, None]
    return np.exp(sign * 2j * np.pi * spacing * index * np.sin(np.asarray(angles))[..., None, :])


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def draw(
    rng, angles, sensors, snapshots, snr_db, *, coherent=False, spacing=0.5, sign=-1, gains=None
):
    """Constant-modulus sources in unit noise, with the deterministic bound of each trial."""
    trials, count = angles.shape
    phases = rng.random((trials, 1 if coherent else count, snapshots))
    phases = phases + rng.random((trials, count, 1))
    levels = np.broadcast_to(10 ** (np.asarray(snr_db) / 20), (count,))
    signals = np.exp(2j * np.pi * phases) * levels[:, None]
    atoms = steering(angles, sensors, spacing, sign)
    if gains is not None:
        atoms = atoms * gains[:, None]
    data = atoms @ signals + noise(rng, trials, sensors, snapshots)
    bound = deterministic_bound(angles, signals, sensors, spacing, sign, gains)
    return Trials(data.astype(np.complex64), angles, bound)


def deterministic_bound(angles, signals, sensors, spacing=0.5, sign=-1, gains=None):
    """Stoica and Nehorai's, in noise of variance 1."""
    atoms = steering(angles, sensors, spacing, sign) * (1 if gains is None else gains[:, None])
    slopes = sign * 2j * np.pi * spacing * np.arange(sensors)[:, None] * atoms
    slopes = slopes * np.cos(angles)[:, None, :]
    basis = np.linalg.qr(atoms)[0]
    outside = slopes - basis @ (basis.conj().mT @ slopes)
    information = 2 * ((outside.conj().mT @ outside) * (signals.conj() @ signals.mT)).real
    return np.diagonal(np.linalg.inv(information), axis1=1, axis2=2)


def paper_angles(rng, trials):
    return np.radians(rng.uniform(*PAPER_INTERVALS.T, (trials, 3)))


def at_bins(bins, sensors, spacing=0.5):
    return np.arcsin(np.asarray(bins) / (sensors * spacing))


def pair_angles(rng, trials, sensors, separation):
    first = rng.uniform(-0.3 * sensors, 0.3 * sensors - separation, (trials, 1))
    return at_bins(first + np.array([0, separation]), sensors)


def spread_angles(rng, trials, sensors, count, separation=2.0):
    """Sources anywhere within 60 degrees, at least `separation` bins apart."""
    half = sensors / 2 * np.sin(np.radians(60))
    slack = np.sort(rng.uniform(0, 2 * half - separation * (count - 1), (trials, count)))
    return at_bins(slack + separation * np.arange(count) - half, sensors)


def cluster_angles(rng, trials, sensors, count, least=0.3, most=1.5):
    """Sources in a row, with gaps between `least` and `most` bins."""
    first = rng.uniform(-0.3 * sensors, 0.1 * sensors, (trials, 1))
    return at_bins(first + rng.uniform(least, most, (trials, count)).cumsum(1), sensors)


def misfit(snapshots, angles):
    """The energy that least squares leaves at these angles, in each trial."""
    basis = np.linalg.qr(steering(np.nan_to_num(np.asarray(angles, float)), snapshots.shape[1]))[0]
    return np.sum(abs(snapshots - basis @ (basis.conj().mT @ snapshots)) ** 2, (1, 2))


def paper_scene(rng, trials, snapshots=10, snr_db=0, sensors=128, **options):
    return draw(rng, paper_angles(rng, trials), sensors, snapshots, snr_db, **options)


def excess_db(angles, trials):
    """Mean of squared error over the bound. A missing estimate makes it NaN, and so a failure."""
    errors = np.asarray(angles, float)[:, : trials.angles.shape[1]] - trials.angles
    return float(10 * np.log10(np.mean(errors**2 / trials.bound)))


def _pair(separation, snapshots, snr_db, **options):
    return lambda rng, n: draw(
        rng, pair_angles(rng, n, 128, separation), 128, snapshots, snr_db, **options
    )


def _fixed(angles, sensors=128, snapshots=10, snr_db=10, **options):
    return lambda rng, n: draw(rng, np.tile(angles, (n, 1)), sensors, snapshots, snr_db, **options)


def _spread(count, sensors, snapshots, snr_db):
    return lambda rng, n: draw(
        rng, spread_angles(rng, n, sensors, count), sensors, snapshots, snr_db
    )


def _paper(*args, **options):
    return lambda rng, n: paper_scene(rng, n, *args, **options)


# Name: a function of a random generator and a number of trials. M=128 unless named.
SCENES = {
    "paper, T=1, 5 dB": _paper(1, 5),
    "paper, T=3, -5 dB": _paper(3, -5),
    "paper, T=10, -10 dB": _paper(10, -10),
    "paper, T=10, 0 dB": _paper(10, 0),
    "paper, T=20, 40 dB": _paper(20, 40),
    "paper, coherent, T=10, 0 dB": _paper(10, 0, coherent=True),
    "pair half a bin apart, T=10, 10 dB": _pair(0.5, 10, 10),
    "0 dB five bins from 40 dB, T=10": _pair(5, 10, [40, 0]),
    "20 sources, T=10, 10 dB": _spread(20, 128, 10, 10),
    "on bins, T=10, 10 dB": _fixed(at_bins([-30, 0, 17], 128)),
    "between bins, T=10, 10 dB": _fixed(at_bins([-30.5, 0.5, 17.5], 128)),
    "near endfire (-80, 10, 84 degrees), T=10, 10 dB": _fixed(np.radians([-80, 10, 84])),
    "paper, M=16, T=100, 0 dB": _paper(100, 0, 16),
    "paper, M=37, T=5, 10 dB": _paper(5, 10, 37),
    "paper, M=1000, T=2, -5 dB": _paper(2, -5, 1000),
    "one source, M=4, T=20, 10 dB": _spread(1, 4, 20, 10),
}
