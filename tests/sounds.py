"""Wideband scenes and their bound, in plain NumPy."""

import csv
import itertools

import numpy as np

RATE, SPEED = 16000, 343.0


def ring(sensors, radius):
    turns = 2 * np.pi * np.arange(sensors) / sensors
    return radius * np.stack([np.cos(turns), np.sin(turns), 0 * turns], 1)


def line(sensors, pitch):
    return np.outer(np.arange(sensors) - (sensors - 1) / 2, [0, pitch, 0])


def leads(positions, azimuth, elevation=0.0, distance=np.inf):
    """Seconds by which each sensor hears a source before the centroid. Angles are degrees."""
    az, el = np.radians([azimuth, elevation])
    unit = np.array([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)])
    centred = positions - positions.mean(0)
    if np.isinf(distance):
        return centred @ unit / SPEED
    return (distance - np.linalg.norm(distance * unit - centred, axis=1)) / SPEED


def arriving(waveform, positions, *place):
    """The waveform at each sensor, by exact circular delays."""
    shifts = np.outer(leads(positions, *place), np.fft.fftfreq(len(waveform), 1 / RATE))
    signals = np.fft.ifft(np.fft.fft(waveform) * np.exp(2j * np.pi * shifts))
    return signals if np.iscomplexobj(waveform) else signals.real


def scene(rng, positions, places, waveforms, snr_db=10):
    """Waveforms of unit power from (azimuth, elevation, distance), in white noise."""
    clean = sum(arriving(w, positions, *p) for w, p in zip(waveforms, places, strict=True))
    return (clean + 10 ** (-snr_db / 20) * rng.normal(size=clean.shape)).astype(np.float32)


def white_scene(rng, positions, places, samples, snr_db=10):
    return scene(rng, positions, places, rng.normal(size=(len(places), samples)), snr_db)


def band_noise(rng, samples, low, high):
    hertz = np.fft.rfftfreq(samples, 1 / RATE)
    spectrum = np.fft.rfft(rng.normal(size=samples)) * ((hertz >= low) & (hertz <= high))
    noise = np.fft.irfft(spectrum, samples)
    return noise / noise.std()


def talker(rng, samples):
    """Syllables of gliding harmonics and hiss, with pauses between, at unit power."""
    seconds = np.arange(samples) / RATE

    def wave(low, high):
        return np.sin(2 * np.pi * (rng.uniform(low, high) * seconds + rng.random()))

    pitch = rng.uniform(100, 240) * (1 + 0.12 * wave(0.5, 2))
    cycles = np.cumsum(pitch) / RATE
    voice = sum(
        np.sin(2 * np.pi * (n * cycles + rng.random())) / n * (n * pitch < 0.45 * RATE)
        for n in range(1, 50)
    )
    speech = (voice + 0.05 * rng.normal(size=samples)) * np.maximum(wave(2.5, 4.5), 0) ** 2
    return speech / speech.std()


def reverberant(rng, waveform, positions, azimuth, elevation=0.0, rt60=0.4, echoes=300):
    """A direct wave, and as much power again in decaying echoes from random directions."""
    hertz = np.fft.rfftfreq(len(waveform), 1 / RATE)
    delays = 0.003 + rng.uniform(0, rt60 / 2, echoes)
    sizes = rng.normal(size=echoes) * 10 ** (-3 * delays / rt60)
    ways = zip(
        rng.uniform(0, 360, echoes), np.degrees(np.arcsin(rng.uniform(-1, 1, echoes))), strict=True
    )
    arrivals = np.array([leads(positions, *way) for way in ways]) - delays[:, None]
    fine = 16  # echoes land on a grid this much finer than the samples
    taps = np.zeros((len(positions), fine * len(waveform)))
    for row, times in zip(taps, arrivals.T, strict=True):
        np.add.at(row, np.rint(-times * RATE * fine).astype(int), sizes / np.linalg.norm(sizes))
    tail = np.fft.irfft(np.fft.rfft(taps)[:, : len(hertz)] * np.fft.rfft(waveform), len(waveform))
    return arriving(waveform, positions, azimuth, elevation) + tail


def ping(rng, positions, azimuth, samples, motor=1):
    """12 ms at 3 kHz and 20 echoes that begin to overlap it, 10 dB over a motor at 180 degrees."""
    clock = np.arange(samples) / RATE - rng.uniform(0.2, 0.5)

    def burst(late):
        since = clock - late
        return np.clip(np.minimum(since, 0.012 - since) / 6e-4, 0, 1) * np.sin(6e3 * np.pi * since)

    signals = arriving(burst(0), positions, azimuth, 20)
    for late in rng.uniform(0.003, 0.12, 20):
        way = rng.uniform(-180, 180), rng.uniform(0, 60)
        signals += arriving(0.6 * np.exp(-late / 0.06) * burst(late), positions, *way)
    signals = 14 * signals + 3 * motor * arriving(
        band_noise(rng, samples, 100, 7000), positions, 180
    )
    return np.float32(signals + rng.normal(size=signals.shape))


def bound(positions, places, samples, snr_db, free=(0, 1)):
    """Standard deviations (sources, free) of the places of real white sources: the stochastic
    Cramér-Rao bound of Stoica and Nehorai, summed over frequencies."""
    noise, count = 10 ** (-snr_db / 10), len(places)
    hertz = (np.arange(256) + 0.5) * RATE / 512
    delays = np.array([leads(positions, *place) for place in places]).T
    nudges = 1e-4 * np.eye(len(places[0]))[list(free)]
    slopes = [
        (leads(positions, *(p + n)) - leads(positions, *(p - n))) / 2e-4
        for p in np.array(places, float)
        for n in nudges
    ]
    owner = np.repeat(np.arange(count), len(free))
    information = 0
    for f in hertz:
        a = np.exp(2j * np.pi * f * delays)
        d = 2j * np.pi * f * np.array(slopes).T * a[:, owner]
        away = np.eye(len(a)) - a @ np.linalg.pinv(a)
        shrunk = a.conj().T @ np.linalg.solve(a @ a.conj().T + noise * np.eye(len(a)), a)
        information += (d.conj().T @ away @ d * shrunk[np.ix_(owner, owner)].T).real
    information *= 2 / noise * samples / 2 / len(hertz)
    return np.sqrt(np.diag(np.linalg.inv(information))).reshape(count, len(free))


def matched(found_deg, true_deg):
    """For each true azimuth, the slot that is paired with it and its error; -1 and 180 if none."""
    from scipy.optimize import linear_sum_assignment

    found = np.asarray(found_deg, float)
    gaps = (found[~np.isnan(found)][None, :] - np.asarray(true_deg)[:, None] + 180) % 360 - 180
    rows, columns = linear_sum_assignment(np.sqrt(abs(gaps)))
    slots, errors = np.full(len(gaps), -1), np.full(len(gaps), 180.0)
    slots[rows], errors[rows] = columns, gaps[rows, columns]
    return slots, errors


def recordings(folder):
    """A folder's positions, and for each of its clips the signals and the true azimuths."""
    from scipy.io import wavfile

    cases = {}
    with (folder / "truth.csv").open() as file:
        for row in csv.DictReader(file):
            signals = wavfile.read(folder / row["case"])[1].T / np.float32(2**15)
            cases.setdefault(row["case"], (signals, []))[1].append(float(row["azimuth_deg"]))
    return np.loadtxt(folder / "positions.csv", delimiter=",", skiprows=1), cases


def pairs(cases):
    """Sums of two clips from one room, 60 degrees or more apart, the second half a clip late."""
    for (name, (one, a)), (other, (two, b)) in itertools.combinations(cases.items(), 2):
        if name.split("_")[0] == other.split("_")[0] and abs(matched(a, b)[1][0]) >= 60:
            late = one.shape[1] // 2
            yield np.pad(one, ((0, 0), (0, late))) + np.pad(two, ((0, 0), (late, 0))), a + b


def plane_wave(waveform, positions, slowness, sample_rate):
    """The waveform at each sensor, for a slowness vector (s/m) that points to the source."""
    ahead = (positions - positions.mean(0)) @ slowness
    shifts = np.outer(ahead, np.fft.rfftfreq(len(waveform), 1 / sample_rate))
    return np.fft.irfft(np.fft.rfft(waveform) * np.exp(2j * np.pi * shifts), len(waveform))


def towards(back_azimuth, speed):
    return np.array([np.sin(np.radians(back_azimuth)), np.cos(np.radians(back_azimuth)), 0]) / speed


def cross(rng):
    """18 seismometers on two arms of 20 km."""
    arms = np.r_[np.outer(np.arange(-6, 3), [2500, 0]), np.outer(np.r_[-4:0, 1:6], [0, 2200])]
    return np.c_[arms + rng.normal(0, 40, arms.shape), np.zeros(18)]


def earthquake(rng, positions, slowness, snr_db, samples=400, rate=20):
    """A P wave as a real array hears it: each site has its own gain, delay and coda, and an ocean
    swell is louder than the noise."""
    from scipy.signal import butter, sosfilt

    def within(low, high, envelope):
        shape = butter(3, [low, high], "band", fs=rate, output="sos")
        return sosfilt(shape, envelope * rng.normal(size=envelope.shape))

    since = (np.arange(4 * samples) - 1.85 * samples) / rate
    sites = np.ones((len(positions), len(since)))
    pulse = within(0.6, 2.5, (since > 0) * np.exp(-abs(since) / 2))
    ground = positions + np.outer(rng.normal(0, 0.02, len(sites)), slowness) / (slowness @ slowness)
    signals = plane_wave(2 * pulse / abs(pulse).max(), ground, slowness, rate)
    signals *= rng.lognormal(0, 0.25, (len(sites), 1))
    signals += within(0.6, 2.5, sites * (since > 1.5) * np.exp(-abs(since) / 8)) / 2
    swell = sum(
        plane_wave(within(0.12, 0.3, sites[0]), positions, towards(way, 3200), rate)
        for way in rng.normal(270, 30, 6)
    )
    signals += 10 ** (-snr_db / 20) * (3 * swell / swell.std() + 2 * within(0.3, 9, sites))
    return np.float32(signals[:, 3 * samples // 2 :][:, :samples])


def moving(waveform, positions, azimuth, elevation, turn):
    """A source that turns by `turn` degrees, and is at `azimuth` in the middle of the clip."""
    from scipy.signal import resample

    samples, fine = np.arange(len(waveform)), 32
    az, el = np.radians(azimuth + turn * (samples / len(samples) - 0.5)), np.radians(elevation)
    units = np.stack([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el) + 0 * az])
    when = fine * (samples + (positions - positions.mean(0)) @ units * RATE / SPEED)
    smooth = resample(waveform, fine * len(samples))
    return np.interp(when, np.arange(len(smooth)), smooth, period=len(smooth))


def diffuse(rng, positions, samples, uneven=0.5, waves=200):
    """The rumble of an empty room at unit power: it falls by 6 dB an octave above 100 Hz, and is
    stronger on one side by the share `uneven`."""
    hertz = np.fft.rfftfreq(samples, 1 / RATE)
    units = rng.normal(size=(waves, 3))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    spectra = rng.normal(size=(waves, len(hertz), 2)) @ [1, 1j] / np.hypot(100, hertz)
    spectra *= np.sqrt(1 + uneven * units @ units[0])[:, None]
    ahead = positions @ units.T / SPEED
    heard = [(np.exp(2j * np.pi * np.outer(row, hertz)) * spectra).sum(0) for row in ahead]
    noise = np.fft.irfft(heard, samples)
    return noise / noise.std()


def slowness_bound(positions, band, seconds, snr):
    """The covariance of one wave's horizontal slowness, by the stochastic Cramér-Rao bound."""
    centred, sensors = (positions - positions.mean(0))[:, :2], len(positions)
    squares = (2 * np.pi) ** 2 * (band[1] ** 3 - band[0] ** 3) / 3 * seconds
    return np.linalg.inv(2 * squares * snr**2 * sensors / (1 + snr * sensors) * centred.T @ centred)


def infrasound(folder):
    """The record, its positions, and its f-k windows: start, coherence, back-azimuth and s/km."""
    tables = (
        np.loadtxt(folder / f"{n}.csv", delimiter=",", skiprows=1) for n in ("positions", "fk")
    )
    return np.load(folder / "signals.npy"), *tables
