"""Channels, radar cubes and antennas with patterns, in plain NumPy. Lines have phase sign +1."""

import numpy as np

STEP = 120e3
LIGHT = 299_792_458.0


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def line(azimuths, sensors):
    return np.exp(1j * np.pi * np.sin(azimuths)[..., None] * np.arange(sensors))


def antennas(azimuths):
    """Eight elements with patterns of their own, each of which hears its neighbours."""
    looks = 0.25 * np.sin(np.arange(8) ** 2)
    patterns = (1.2 + np.cos(azimuths[..., None] - looks)) * np.exp(
        2j * looks * np.cos(azimuths)[..., None]
    )
    coupling = np.eye(8) + 0.3j * (np.eye(8, k=1) + np.eye(8, k=-1))
    return patterns * line(azimuths, 8) @ coupling / 2


def pairs_of_sources(rng, response, limits, least_gap, trials=300):
    """Two sources at 20 dB in 50 snapshots; also their azimuths and their signals."""
    azimuths = np.sort(rng.uniform(*limits, (20 * trials, 2)))
    azimuths = azimuths[np.diff(azimuths)[:, 0] > least_gap][:trials]
    signals = 10 * gaussian(rng, trials, 2, 50)
    clean = response(azimuths).mT @ signals
    return (clean + gaussian(rng, *clean.shape)).astype(np.complex64), azimuths, signals


def paths(rng, trials, count, fastest=0.0, latest=0.6 / STEP):
    """Azimuths, delays and Doppler shifts (trials, 3, count), spread out; and gains over 12 dB."""
    even = (
        rng.permuted(np.tile(np.arange(count), (trials, 3, 1)), axis=2)
        + rng.uniform(0.3, 0.7, (trials, 3, count))
    ) / count
    places = even * [[1.8], [latest], [2 * fastest]] - [[0.9], [0], [fastest]]
    return places, np.geomspace(1, 0.25, count) * np.exp(2j * np.pi * rng.random((trials, count)))


def response(places, gains, sensors, frequencies, times=(0.0,)):
    times = np.broadcast_to(times, (sensors, np.shape(times)[-1]))
    return np.einsum(
        "nk,nkm,nkf,nkmt->nmft",
        gains,
        line(places[:, 0], sensors),
        np.exp(-2j * np.pi * places[:, 1, :, None] * frequencies),
        np.exp(2j * np.pi * places[:, 2, :, None, None] * times),
    )


def nearest(found, truth, bins):
    """Of each true place (trials, axes, count): the nearest found one's index, and its errors."""
    errors = np.nan_to_num(found[:, :, None, :] - truth[..., None], nan=1e9)
    index = abs(errors / np.reshape(bins, (-1, 1, 1))).max(1).argmin(2)
    return index, np.take_along_axis(errors, index[:, None, :, None], 3)[..., 0]


def error_db(rebuilt, clean):
    return 10 * np.log10(np.sum(abs(np.asarray(rebuilt) - clean) ** 2) / np.sum(abs(clean) ** 2))


RADAR = {"carrier": 77e9, "slope": 30e12, "sample_rate": 2.5e6, "period": 60e-6, "transmitters": 2}
CHIRPS, SAMPLES = 32, 64
RADAR_BINS = np.array([LIGHT * 2.5e6 / 60e12 / SAMPLES, LIGHT / 154e9 / 120e-6 / CHIRPS, 0.25])


def echoes(targets, amplitudes):
    """From distances, velocities and azimuths (cubes, 3, count), for 2 x 4 virtual antennas."""
    sent = 60e-6 * (2 * np.arange(CHIRPS)[:, None] + np.arange(8) // 4)
    beat = 2 * 30e12 * targets[:, 0, :, None] / LIGHT * np.arange(SAMPLES) / 2.5e6
    moved = 2 * 77e9 * targets[:, 1, :, None, None] / LIGHT * sent
    across = np.exp(2j * np.pi * moved) * line(targets[:, 2], 8)[:, :, None]
    return np.einsum("nk,nkcm,nks->ncms", amplitudes, across, np.exp(2j * np.pi * beat))


def targets(rng, cubes, count=6):
    """Movers from 10 dB to -15 dB a sample. The first two share their cell."""
    places, amplitudes = paths(rng, cubes, count)[0], np.geomspace(3, 0.18, count)
    distances = 1 + places[:, 1] * STEP / 0.6 * 5
    speeds = rng.uniform(2, 7.5, (cubes, count)) * rng.choice([-1, 1], (cubes, count))
    truth = np.stack([2 * distances - 0.5, speeds, places[:, 0]], 1)
    truth[:, :, 1] = truth[:, :, 0] - np.sign(truth[:, :, 0]) * [0, 0, 0.6]
    return truth, amplitudes * np.exp(2j * np.pi * rng.random((cubes, count)))
