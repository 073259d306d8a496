"""The table of docs/slowness.md: an unknown wave speed, beside ObsPy's `array_processing`.

`python benchmarks/slowness.py`. JAXDOA_MEASURED names the folder with the infrasound record.
"""

import os
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import obspy
from _common import table
from obspy.core.util import AttribDict
from obspy.signal.array_analysis import array_processing

import jaxdoa

import sounds  # isort: skip


class Station(NamedTuple):
    positions: np.ndarray
    rate: float
    band: tuple[float, float]
    limit: float  # of ObsPy's grid, in s/km
    step: float


def ours(signals: np.ndarray, station: Station) -> np.ndarray:
    """The strongest wave's slowness towards the east and the north, in s/km."""
    options = {"sample_rate": station.rate, "wave_speed": None, "band": station.band}
    found = jax.device_get(jaxdoa.estimate_wideband(signals, station.positions, **options))
    return 1e3 * found.slowness[0] * np.array([np.cos(found.azimuth[0]), np.sin(found.azimuth[0])])


def peer(signals: np.ndarray, station: Station) -> np.ndarray:
    stream = obspy.Stream()
    for row, (x, y, z) in zip(signals, station.positions / 1e3, strict=True):
        # ObsPy wants a sample past the end of its window.
        stream += obspy.Trace(np.append(row, row[-2:]), {"sampling_rate": station.rate})
        stream[-1].stats.coordinates = AttribDict(x=x, y=y, elevation=z)
    start, end, grid = (
        stream[0].stats.starttime,
        stream[0].stats.endtime,
        (-station.limit, station.limit),
    )
    window = (signals.shape[1] / station.rate, 1.0)
    search = (*grid, *grid, station.step, -1e9, -1e9, *station.band, start, end, 0)
    back_azimuth, slowness = array_processing(stream, *window, *search, coordsys="xy")[0, 3:]
    return sounds.towards(back_azimuth, 1 / slowness)[:2]


def compared(name: str, station: Station, cases: list[tuple[np.ndarray, np.ndarray]]) -> list:
    ours(cases[0][0], station)
    errors, seconds = np.zeros((2, 2, len(cases)))
    for case, (signals, truth) in enumerate(cases):
        for column, method in enumerate((ours, peer)):
            began = time.process_time()
            errors[column, case] = np.linalg.norm(method(signals, station) - truth)
            seconds[column, case] = time.process_time() - began
    own, other = np.median(seconds, 1)
    rms = (f"{each:.2g}" for each in np.sqrt((errors**2).mean(1)))
    return [name, *rms, f"{1e3 * own:.1f}", f"{1e3 * other:.0f}", f"{other / own:.0f}"]


def simulated(
    rng: np.random.Generator, station: Station, samples: int, speeds: tuple, snr_db: float
) -> tuple[np.ndarray, np.ndarray]:
    slowness = sounds.towards(rng.uniform(0, 360), rng.uniform(*speeds))
    wave = sounds.plane_wave(
        rng.normal(size=3 * samples), station.positions, slowness, station.rate
    )
    noise = 10 ** (-snr_db / 20) * rng.normal(size=(len(wave), samples))
    return (wave[:, samples:-samples] + noise).astype("f"), 1e3 * slowness[:2]


def main(trials: int = 12) -> None:
    rng, rows = np.random.default_rng(4), []
    square = np.array([[-67, -45, 0], [-32, 78, 0], [88, -22, 0], [11, -11, 0.0]])
    infrasound = Station(square, 100, (1, 5), 4, 0.03)
    seismic = Station(rng.uniform(-8000, 8000, (18, 3)) * [1, 1, 0], 40, (0.5, 3), 0.3, 0.003)
    for name, station, samples, speeds in (
        ("4 sensors over 160 m, 10 s", infrasound, 1000, (330, 450)),
        ("18 sensors over 20 km, 10 s", seismic, 400, (5000, 20000)),
    ):
        for snr_db in (20, 3):
            cases = [simulated(rng, station, samples, speeds, snr_db) for _ in range(trials)]
            rows.append(compared(f"{name}, {snr_db} dB", station, cases))
    cross = Station(sounds.cross(rng), 20, (0.5, 3), 0.3, 0.003)
    ways = (sounds.towards(*rng.uniform([0, 8000], [360, 22000])) for _ in range(trials))
    cases = [(sounds.earthquake(rng, cross.positions, way, 15), 1e3 * way[:2]) for way in ways]
    rows.append(compared("18 sensors, 20 s of a P wave with site effects and coda", cross, cases))
    if folder := os.environ.get("JAXDOA_MEASURED"):
        signals, positions, windows = sounds.infrasound(Path(folder) / "infrasound")
        cases = [
            (signals[:, int(100 * start) :][:, :1000], sounds.towards(way, 1 / slowness)[:2])
            for start, _, way, slowness in windows[windows[:, 1] > 0.85]
        ]
        name = f"{len(cases)} measured windows, from the stored f-k analysis"
        rows.append(compared(name, infrasound._replace(positions=positions), cases))
    table(("", "jaxdoa, s/km", "ObsPy, s/km", "jaxdoa, ms", "ObsPy, ms", "ratio"), rows)


if __name__ == "__main__":
    main()
