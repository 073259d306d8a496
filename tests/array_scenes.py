"""Scenes on any geometry with their bound, in plain NumPy. Benchmarks use them too.

A place is an azimuth and an elevation in radians, and a distance in wavelengths.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from flawed_scenes import impair

import jaxdoa

FAR = 1e12


def units(places):
    azimuth, elevation = places[..., 0], places[..., 1]
    parts = (
        np.cos(azimuth) * np.cos(elevation),
        np.sin(azimuth) * np.cos(elevation),
        np.sin(elevation),
    )
    return np.stack(parts, -1)


def response(positions, places):
    """(..., sensors, sources), from the distance to each sensor."""
    centred, radius = positions - positions.mean(0), places[..., None, :, 2]
    along = centred @ units(places).mT
    if (radius >= FAR).all():
        return np.exp(2j * np.pi * along)
    return np.exp(
        2j
        * np.pi
        * (radius - np.sqrt(radius**2 - 2 * radius * along + (centred**2).sum(1)[:, None]))
    )


def bound(positions, places, signals, free):
    """The deterministic bound in unit noise by central differences: (trials, sources, free)."""
    atoms, count, slopes = response(positions, places), places.shape[-2], []
    for column in free:
        step = 1e-5 * np.eye(3)[column] * (places if column == 2 else 1)
        change = response(positions, places + step) - response(positions, places - step)
        slopes.append(change / (2 * np.broadcast_to(step, places.shape)[:, None, :, column]))
    slopes = np.concatenate(slopes, -1)
    slopes -= atoms @ (np.linalg.pinv(atoms) @ slopes)
    powers = np.tile(signals.conj() @ signals.mT, (len(free), len(free)))
    variances = np.linalg.inv(2 * (slopes.conj().mT @ slopes * powers).real).diagonal(0, 1, 2)
    return variances.reshape(-1, len(free), count).mT


def rectangle(rows, cols):
    return np.array([(0, col / 2, row / 2) for row in range(rows) for col in range(cols)])


def circle(count, radius):
    turns = 2 * np.pi * np.arange(count) / count
    return radius * np.c_[np.cos(turns), np.sin(turns), 0 * turns]


def line(places):
    return np.outer(places, [0, 0.5, 0])


CIRCLE = circle(16, 1.25)
VOLUME = np.random.default_rng(5).uniform(-1.5, 1.5, (32, 3))
SPARSE = line([0, 1, 2, 3, 7, 11, 15, 19, 24, 29])
RAYLEIGH = 2 * 63.5**2


class Geometry(NamedTuple):
    positions: np.ndarray
    array: Callable
    free: tuple  # the coordinates that it measures
    sources: list  # for each, intervals of azimuth and elevation in degrees, and of distance
    snapshots: int = 10
    snr_db: float = 10
    gap: float = 0  # if set, the second source lies this far from the first in azimuth's sine

    def draw(self, rng, trials, **flaws):
        ends = np.array([[*each, (FAR, FAR)][:3] for each in self.sources], float)
        places = rng.uniform(ends[..., 0], ends[..., 1], (trials, *ends.shape[:2]))
        places[..., :2] = np.radians(places[..., :2])
        if self.gap:
            places[:, 1] = places[:, 0]
            places[:, 1, 0] = np.arcsin(
                np.sin(places[:, 0, 0]) + self.gap / np.cos(places[:, 0, 1])
            )
        signals = np.exp(2j * np.pi * rng.random((trials, len(ends), self.snapshots)))
        data = impair(rng, response(self.positions, places), signals, self.snr_db, **flaws)
        return (
            data,
            places,
            bound(self.positions, places, signals * 10 ** (self.snr_db / 20), self.free),
        )

    @property
    def options(self):
        return {"array": self.array(), "near_field": 2 in self.free}

    def errors_and_bars(self, found, places):
        """Against each source's nearest estimate: two of (trials, sources, free)."""
        found_places = (
            np.stack([found.azimuth, found.elevation, found.distance], -1)
            if hasattr(found, "azimuth")
            else np.stack([found.angles, 0 * found.angles], -1)
        )
        bars = (
            np.stack([found.azimuth_std, found.elevation_std, found.distance_std], -1)
            if hasattr(found, "azimuth")
            else np.asarray(found.std)[..., None]
        )
        nearness = np.nan_to_num(units(places) @ units(found_places.astype(float)).mT, nan=-2)
        nearest, free = nearness.argmax(2)[..., None], list(self.free)
        errors = np.take_along_axis(found_places, nearest, 1)[..., free] - places[..., free]
        errors[..., 0] = (errors[..., 0] + np.pi) % (2 * np.pi) - np.pi
        return errors, np.take_along_axis(bars, nearest, 1)[..., free]


def _anywhere(positions, sources, free=(0, 1), **more):
    return Geometry(positions, lambda: jaxdoa.SensorArray(positions), free, sources, **more)


def _square(sources, **more):
    return Geometry(rectangle(16, 16), lambda: jaxdoa.URA((16, 16)), (0, 1), sources, **more)


THREE = [[(-50, -30), (-40, -20)], [(-10, 10), (20, 40)], [(30, 50), (-10, 10)]]
LEVEL = (0, 0)
SCENES = {
    **{
        f"16 x 16 URA, T={count}, {snr} dB": _square(THREE, snapshots=count, snr_db=snr)
        for count in (1, 10)
        for snr in (0, 30)
    },
    "16 x 16 URA, a pair half a beamwidth apart": _square([[(-30, 30), (-30, 30)]] * 2, gap=1 / 16),
    "16-sensor circle": _anywhere(CIRCLE, [[(-120, -60), (20, 60)], [(20, 100), (20, 60)]]),
    "the circle: around 180 degrees, and near the zenith": _anywhere(
        CIRCLE, [[(175, 185), (20, 40)], [(-180, 180), (84, 87)]], snr_db=20
    ),
    "32 sensors in a volume": _anywhere(
        VOLUME, [[(170, 190), (-60, -20)], [(-60, 0), (-20, 20)], [(60, 120), (40, 85)]]
    ),
    "sparse line of 10": _anywhere(SPARSE, [[(-50, -20), LEVEL], [(10, 40), LEVEL]], (0,)),
    "two sensors, 20 dB": Geometry(
        line([0, 1]), lambda: jaxdoa.ULA(2, phase_sign=1), (0,), [[(-50, 50), LEVEL]], snr_db=20
    ),
    "128-sensor line, 0.05 to 0.5 of the Rayleigh distance": Geometry(
        line(np.arange(128)),
        lambda: jaxdoa.ULA(128, phase_sign=1),
        (0, 2),
        [[(low, low + 30), LEVEL, (0.05 * RAYLEIGH, 0.5 * RAYLEIGH)] for low in (-40, 10)],
    ),
    "the volume, 8 to 20 wavelengths away, 20 dB": _anywhere(
        VOLUME,
        [[(170, 190), (-60, -20), (8, 20)], [(-60, 0), (-20, 20), (8, 20)]],
        (0, 1, 2),
        snr_db=20,
    ),
}
