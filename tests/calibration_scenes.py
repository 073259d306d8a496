"""Recordings on an array with unknown errors, in plain NumPy. The benchmark uses them too."""

from typing import NamedTuple

import numpy as np
from array_scenes import FAR, response


class Survey(NamedTuple):
    data: np.ndarray
    places: np.ndarray
    gains: np.ndarray
    positions: np.ndarray


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def survey(
    rng,
    nominal,
    recordings=32,
    sources=2,
    snapshots=50,
    snr_db=20,
    degrees=20,
    shifts=(0, 0, 0),
    azimuths=(-60, 60),
    elevations=(0, 0),
    coherent=False,
):
    """Sources lie anywhere in the ranges, however close. Gains are off by 1 dB, and `degrees`."""
    size = len(nominal)
    gains = 10 ** (rng.normal(size=size) / 20) * np.exp(
        1j * np.radians(degrees) * rng.normal(size=size)
    )
    positions = nominal + np.multiply(shifts, rng.normal(size=(size, 3)))
    places = np.radians(
        rng.uniform(*np.transpose([azimuths, elevations]), (recordings, sources, 2))
    )
    signals = noise(rng, recordings, sources, snapshots)
    if coherent:
        signals = signals[:, :1] * np.exp(7j * rng.random((recordings, sources, 1)))
    waves = response(positions, np.concatenate([places, FAR + 0 * places[..., :1]], -1)) @ signals
    data = gains[:, None] * waves + 10 ** (-snr_db / 20) * noise(rng, *waves.shape)
    return Survey(data.astype(np.complex64), places, gains, positions)


def rms_off_a_plane(values, positions):
    """What is left of (sensors, ...) without a constant and a slope in the `positions`."""
    plane = np.c_[np.ones(len(values)), positions]
    return np.sqrt(np.mean((values - plane @ np.linalg.lstsq(plane, values, 1e-9)[0]) ** 2))


def degrees_left(gains, truth, positions):
    ratios = gains / truth
    return np.degrees(rms_off_a_plane(np.unwrap(np.angle(ratios / ratios[0])), positions))


def errors_left(learned, truth, nominal):
    """RMS degrees of phase and wavelengths of position, less what unknown sources cannot show."""
    own = truth.positions * nominal.any(0)
    off = getattr(learned, "positions", nominal) - truth.positions
    return degrees_left(learned.gains, truth.gains, own), 3**0.5 * rms_off_a_plane(off, own)
