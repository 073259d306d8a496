"""Scenes that keep each source's waveform or path, and the textbook's beamformers. Plain NumPy.

Benchmarks use these too.
"""

import numpy as np
from scenes import noise


def line_atoms(sensors, angles):
    """(..., sensors, sources) of a half-wave line with phase sign -1, about its centre."""
    places = np.arange(sensors) - (sensors - 1) / 2
    return np.exp(-1j * np.pi * places[:, None] * np.sin(angles)[..., None, :])


def uncalibrated(rng, sensors, snapshots, degrees, levels_db, error_deg=0, correlation=0):
    """Snapshots in unit noise, and the waveforms. Amplitudes err as much as phases."""
    waves = noise(rng, len(degrees), snapshots)
    waves[1:] = correlation * waves[0] + np.sqrt(1 - abs(correlation) ** 2) * waves[1:]
    waves *= 10 ** (np.array(levels_db)[:, None] / 20)
    gains = np.exp(np.radians(error_deg) * 2**0.5 * noise(rng, sensors, 1))
    data = gains * line_atoms(sensors, np.radians(degrees)) @ waves + noise(rng, sensors, snapshots)
    return data.astype(np.complex64), waves


def beamformers(data, atoms):
    """The textbook's outputs. MVDR is loaded by the noise's unit power if snapshots are few."""
    sensors, snapshots = data.shape
    covariance = data.astype(complex) @ data.conj().T / snapshots
    load = np.trace(covariance).real / sensors * (1e-9 if snapshots > 2 * sensors else 1)
    weights = np.linalg.solve(covariance + load * np.eye(sensors), atoms)
    return {
        "delay-and-sum": atoms.conj().T @ data / sensors,
        "least squares": np.linalg.pinv(atoms) @ data,
        "MVDR": (weights / (atoms.conj() * weights).sum(0)).conj().T @ data,
    }


def sinr_db(outputs, waves):
    """Of each row: the part along the true waveform over the rest, which is SI-SDR.

    One snapshot has no rest, so there the scale counts too.
    """
    scale = (outputs * waves.conj()).sum(-1, keepdims=True) / (abs(waves) ** 2).sum(-1)[..., None]
    wanted = waves * (scale if waves.shape[-1] > 1 else 1)
    return 10 * np.log10((abs(wanted) ** 2).sum(-1) / (abs(outputs - wanted) ** 2).sum(-1))


def moving(rng, path, frames, sensors=32, snapshots=16, snr_db=0):
    """Frames of a line, and the angles at their middles. Sources move within a frame too.

    `path` maps times in frames to degrees (times, sources), with NaN for silence.
    """
    instants = (np.arange(frames)[:, None] + (np.arange(snapshots) + 0.5) / snapshots - 0.5).ravel()
    atoms = np.nan_to_num(line_atoms(sensors, np.radians(path(instants))))
    waves = 10 ** (snr_db / 20) * noise(rng, len(instants), atoms.shape[-1], 1)
    data = (atoms @ waves).reshape(frames, snapshots, sensors).swapaxes(1, 2)
    data = data + noise(rng, frames, sensors, snapshots)
    return data.astype(np.complex64), np.radians(path(np.arange(frames, dtype=float)))


def crossing(rng, frames=60):
    """Two curved paths that cross near the middle; the second pauses for five frames, anywhere."""
    place, when = rng.uniform(-25, 25), frames * rng.uniform(0.4, 0.6)
    rates = rng.uniform(0.1, 0.5, 2) * [1, -1]
    bends, pause = rng.normal(0, 0.002, 2), rng.integers(8, frames - 13)

    def path(times):
        since = (times - when)[:, None]
        silent = (abs(times - pause - 2) < 2.5)[:, None] & np.array([False, True])
        return np.where(silent, np.nan, place + rates * since + bends * since**2 / 2)

    return path


def followed(tracks, truth):
    """Errors and bars (2, n) if each source has one track from its start to its end, else None.

    A track may lack three frames, and must stay within 1.5 degrees of its own source.
    """
    sources, marks = [], []
    for number in range(int(tracks.id.max()) + 1):
        frames, slots = np.nonzero(tracks.id == number)
        errors = np.asarray(tracks.azimuth)[frames, slots, None] - truth[frames]
        sources.append(np.nanmean(errors**2, 0).argmin())
        own = errors[:, sources[-1]]
        if len(frames) < len(truth) - 3 or np.nanmax(abs(own)) > np.radians(1.5):
            return None
        marks.append(np.stack([own, np.asarray(tracks.azimuth_std)[frames, slots]])[:, own == own])
    return np.hstack(marks) if sorted(sources) == list(range(truth.shape[1])) else None
