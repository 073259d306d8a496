"""Strong sources that are not the plane waves expected, and the textbook's answer. Plain NumPy.

Positions are in wavelengths, and data have phase sign +1. Benchmarks use these too.
"""

from typing import NamedTuple

import numpy as np
from array_scenes import FAR, circle, line, rectangle, response, units
from scenes import noise, steering

import jaxdoa


class Layout(NamedTuple):
    positions: np.ndarray
    snapshots: int
    most: int  # sources

    @property
    def array(self):
        """For the conjugate of the data, so that a line shares its programs with other tests."""
        flat = np.ptp(self.positions, axis=0) == 0
        if not flat[0]:
            return jaxdoa.SensorArray(self.positions, -1)
        return jaxdoa.ULA(len(self.positions)) if flat[2] else jaxdoa.URA((8, 8), phase_sign=-1)

    @property
    def size(self):
        return 2 * np.linalg.norm(self.positions - self.positions.mean(0), axis=1).max()

    def beamwidths(self, first, second):
        """Between each of two lists of places, as far as the array can tell them apart."""
        seen = np.ptp(self.positions, axis=0) > 0
        return self.size * np.linalg.norm(
            (units(first)[:, None] - units(second))[..., seen], axis=2
        )

    def blur(self, places):
        """How far a plane wave's beam may lie from each source."""
        return 0.5 + self.size**2 / (2 * places[:, 2])

    def _places(self, rng):
        count, (deep, _, tall) = rng.integers(1, self.most + 1), np.ptp(self.positions, axis=0) > 0
        for _ in range(10_000):
            near = np.maximum(2 * self.size**2 * 20 ** -rng.random(count), 3 * self.size)
            places = np.c_[
                rng.uniform(-1, 1, count) * (np.pi if deep else 0.9),
                rng.uniform(-0.6, 0.6, count) * tall,
                np.where(rng.random(count) < 0.35, near, FAR),
            ]
            room = self.beamwidths(places, places) / np.add.outer(*[self.blur(places)] * 2)
            if (room + 9 * np.eye(count) > 1.2).all():
                return places
        raise AssertionError("no room for so many sources")

    def draw(self, rng):
        """One trial with its own mix of flaws, and its places, strongest first."""
        places, count = self._places(rng), len(self.positions)
        taper, leak, error = rng.random(3) * (rng.random(3) < [0.35, 0.35, 0.75])
        radii = 2 * np.linalg.norm(self.positions - self.positions.mean(0), axis=1) / self.size
        atoms = np.c_[*(response(self.positions, place[None]) for place in places)]
        beside = np.pad(atoms, ((1, 1), (0, 0)))
        atoms = atoms + 0.1 * leak * np.exp(7j * rng.random()) * (beside[2:] + beside[:-2])
        spread = np.radians(0.3 * 33**error) * (error > 0) * 2**0.5
        gains = (1 - 0.7 * taper * radii**2) * np.exp(spread * noise(rng, count))
        levels = rng.uniform(20, 40) - np.r_[0, np.sort(rng.uniform(0, 12, len(places) - 1))]
        signals = 10 ** (levels[:, None] / 20) * noise(rng, len(places), self.snapshots)
        return gains[:, None] * atoms @ signals + noise(rng, count, self.snapshots), places

    def hits(self, found, places):
        """Whether each source is among rows of azimuth and elevation."""
        return (self.beamwidths(found, places) <= self.blur(places)).any(0)


LAYOUTS = {
    "line of 128": Layout(line(np.arange(128)), 10, 3),
    "line of 16": Layout(line(np.arange(16)), 256, 3),
    "line of 4": Layout(line(np.arange(4)), 1000, 1),
    "ring of 5": Layout(circle(5, 0.4), 1000, 2),
    "ring of 8": Layout(circle(8, 0.6), 100, 2),
    "rectangle 8 x 8": Layout(rectangle(8, 8), 20, 3),
}


def directions(found):
    """One trial's sources as rows of azimuth and elevation."""
    pair = (
        (found.angles, 0 * found.angles)
        if isinstance(found, tuple)
        else (found.azimuth, found.elevation)
    )
    return np.stack(pair, 1)[: int(found.num_sources)].astype(float)


def signal_subspace(data):
    """The leading left singular vectors, as many as Wax and Kailath's MDL counts."""
    basis, values, _ = np.linalg.svd(data, full_matrices=False)
    low, high = sorted(data.shape)
    tails = [values[k:] ** 2 for k in range(low)]
    misfits = np.array([high * np.log(tail.mean() / tail).sum() for tail in tails])
    count = np.arange(low)
    return basis[:, : np.argmin(misfits + count * (2 * low - count) * np.log(high) / 2)]


def music(layout, data):
    """Recursive MUSIC on a grid: the highest peak, and again in what remains of the subspace."""
    deep, _, tall = np.ptp(layout.positions, axis=0) > 0
    steps = np.linspace(-1, 1, max(int(16 * layout.size), 60))
    grid = np.meshgrid(steps * np.pi / (2 - deep), steps * 1.5 if deep or tall else 0, FAR)
    grid = np.stack(grid, -1).reshape(-1, 3)
    beams, peaks = response(layout.positions, grid).conj().T @ signal_subspace(data), []
    for _ in range(beams.shape[1]):
        peaks.append(np.linalg.norm(beams, axis=1).argmax())
        top = beams[peaks[-1]] / np.linalg.norm(beams[peaks[-1]])
        beams = beams - np.outer(beams @ top.conj(), top)
    return grid[peaks]


def flawed_wave(
    rng, sensors=128, snapshots=10, snr_db=20, rayleigh=np.inf, phases=0, modules=0, rays=0,
    steady=True, drift=0,
):  # fmt: skip
    """On a line of phase sign -1: data, and the angle of a flawed source.

    With several snapshots there is also a plain source 20 dB down. Phases are RMS degrees, of each
    sensor or each block of 16; `rays` and `drift` are a width and a path, in bins.
    """
    sine, places = rng.uniform(0.35, 0.55), line(np.arange(sensors))
    offsets = rays * rng.normal(size=(20 if rays else 1, 1 if steady else snapshots))
    sines = sine + (offsets + drift * np.linspace(-0.5, 0.5, snapshots)) * 2 / sensors
    distance = min(rayleigh * (sensors - 1) ** 2 / 2, FAR)
    sources = np.stack(np.broadcast_arrays(np.arcsin(sines), 0, distance), -1)
    weights = np.exp(7j * rng.random(offsets.shape))[:, None] / len(offsets) ** 0.5
    data = (response(places, sources) * weights).sum(0) * np.exp(7j * rng.random(snapshots))
    if snapshots > 1:
        weak = response(places, np.array([[rng.uniform(-0.6, -0.4), 0, FAR]]))
        data = data + 0.1 * weak * np.exp(7j * rng.random(snapshots))
    errors = (
        phases * rng.normal(size=sensors)
        + modules * rng.normal(size=sensors)[np.arange(sensors) // 16]
    )
    data = 10 ** (snr_db / 20) * np.exp(1j * np.radians(errors))[:, None] * data
    return (data + noise(rng, sensors, snapshots)).conj().astype(np.complex64), np.arcsin(sine)


def wave_shares(rng, trials, **scene):
    """Shares of trials: the flawed source is reported; the count is right; its 95% bar covers."""
    size, marks = scene.get("sensors", 128), []
    reach = 1 + 2.5 * scene.get("rays", 0) + scene.get("drift", 0) / 2
    for data, angle in (flawed_wave(rng, **scene) for _ in range(trials)):
        found = jaxdoa.estimate(data)
        errors = np.nan_to_num(abs(np.asarray(found.angles) - angle), nan=9)
        seen = errors.min() * np.cos(angle) * size / 2 <= reach
        right = seen and found.num_sources == min(data.shape[1], 2)
        marks.append((seen, right, errors.min() <= 1.96 * np.asarray(found.std)[errors.argmin()]))
    return np.mean(marks, 0)


_SMALL = {"sensors": 16, "snapshots": 256}
# One wave each, which should give one source.
BENT = {
    "0.3 of the Rayleigh distance": {"rayleigh": 0.3},
    "0.02 of the Rayleigh distance": {"rayleigh": 0.02},
    "phase errors of 45 degrees": {"phases": 45},
    "blocks of 16 sensors off by 20 degrees": {"modules": 20},
    "small: 0.1 of the Rayleigh distance": {**_SMALL, "rayleigh": 0.1},
    "small: phase errors of 30 degrees": {**_SMALL, "phases": 30},
}
SPREAD = {
    "echoes over 2 bins RMS": {"rays": 2},
    "fading rays over 0.5 bins RMS": {"rays": 0.5, "steady": False},
    "fading rays over 2 bins RMS": {"rays": 2, "steady": False},
    "moving by 0.3 bins": {"drift": 0.3},
    "moving by 3 bins": {"drift": 3},
    "small: fading rays over 0.3 bins RMS": {**_SMALL, "rays": 0.3, "steady": False},
}


class Users(NamedTuple):
    """Four clusters of 40 fading rays on a half-wave line, Laplacian and cut at 2.3 deviations."""

    degrees: float  # RMS
    snr_db: float = 10
    sensors: int = 64
    snapshots: int = 32

    def draw(self, rng, trials):
        centres = np.radians(np.array([-42, -14, 14, 42]) + rng.uniform(-2, 2, (trials, 4)))
        half = -np.log1p(-0.9 * np.linspace(0.025, 0.975, 20))
        offsets = np.radians(self.degrees) * np.r_[half, -half] / np.sqrt(np.mean(half**2))
        rays = steering((centres[..., None] + offsets).reshape(trials, -1), self.sensors)
        waves = rays @ noise(rng, trials, 160, self.snapshots) * 10 ** (self.snr_db / 20) / 40**0.5
        return waves + noise(rng, *waves.shape), centres

    def shares(self, found, centres):
        """Users within one width of a report; trials with those alone; 95% bars that cover."""
        gaps = np.nan_to_num(abs(found.angles[:, None] - centres[..., None]), nan=9)
        seen = gaps.min(2) < np.radians(self.degrees)
        covered = gaps.min(2) < 1.96 * np.take_along_axis(found.std, gaps.argmin(2), 1)
        return seen.mean(), np.mean(seen.all(1) & (found.num_sources == 4)), covered.mean()


USERS = {
    "1 degree": Users(1),
    "2 degrees": Users(2),
    "4 degrees": Users(4),
    "2 degrees, 0 dB": Users(2, 0),
    "3 degrees, M=128, T=10": Users(3, 10, 128, 10),
}
