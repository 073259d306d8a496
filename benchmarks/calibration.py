"""Blind calibration: python benchmarks/calibration.py simulated [TRIALS] | measured FOLDER"""

import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from _common import machine, table

import jaxdoa
from jaxdoa.calibration._calibrate import calibration

import array_scenes  # isort: skip
import measured_arrays  # isort: skip
from calibration_scenes import errors_left, survey  # isort: skip

LINE = array_scenes.line(range(16)), jaxdoa.ULA(16, phase_sign=1)
RING = array_scenes.CIRCLE, jaxdoa.SensorArray(array_scenes.CIRCLE)
SKY = {"azimuths": (-180, 180), "elevations": (10, 70)}
SCENES: dict[str, tuple[Any, dict[str, Any]]] = {
    "line": (LINE, {}),
    "line, 0 dB": (LINE, {"snr_db": 0}),
    "line, coherent sources": (LINE, {"coherent": True}),
    "line, phase errors of 60 degrees": (LINE, {"degrees": 60}),
    "line, 4 recordings": (LINE, {"recordings": 4}),
    "line, positions off along it": (LINE, {"shifts": (0, 0.05, 0)}),
    "line, positions off along and across it": (LINE, {"shifts": (0.05, 0.05, 0)}),
    "ring": (RING, SKY),
    "ring, positions off in x, y and z": (RING, {"shifts": (0.05,) * 3, **SKY}),
    "line, 10 snapshots": (LINE, {"snapshots": 10}),
    "line, 1 snapshot": (LINE, {"snapshots": 1}),
}


def simulated(trials: int) -> Iterator[list[Any]]:
    rng = np.random.default_rng(2718)
    for name, ((nominal, array), options) in SCENES.items():
        errors, moves = [], "shifts" in options
        for _ in range(trials):
            truth = survey(rng, nominal, **options)
            try:
                learned = jaxdoa.calibrate(truth.data, None, array, positions=moves)
            except ValueError:
                continue
            errors.append(errors_left(learned, truth, nominal))
        rms, worst = np.sqrt(np.mean(np.square(errors), 0)), np.max(errors, 0)
        shifts = f"{rms[1]:.4f} / {worst[1]:.4f}" if moves else ""
        yield [name, f"{rms[0]:.2f} / {worst[0]:.2f}", shifts, trials - len(errors)]


def _ultrasound(folder: Path) -> tuple[Any, ...]:
    data = np.load(folder / "echoes_5MHz.npy").T[:, :, None].astype(np.complex64)
    angles = np.radians(np.load(folder / "true_deg.npy"))

    def error(array: Any, cases: slice) -> np.ndarray:
        found = jaxdoa.estimate(data[cases], array)
        strongest = np.nanargmax(np.asarray(found.powers), 1)[:, None]
        return np.degrees(
            np.take_along_axis(np.asarray(found.angles), strongest, 1)[:, 0] - angles[cases]
        )

    return data, angles, jaxdoa.ULA(64, 0.23734, 1, gains=np.ones(64)), error


def _bluetooth(folder: Path) -> tuple[Any, ...]:
    data, places = np.load(folder / "snapshots.npy"), measured_arrays.truth(folder)
    setup = json.loads((folder / "setup.json").read_text())
    array = jaxdoa.SensorArray.from_physical(
        np.loadtxt(folder / "positions.csv", delimiter=",", skiprows=1),
        frequency=setup["frequency_hz"],
        wave_speed=setup["wave_speed"],
        gains=np.ones(16),
    )

    def error(array: Any, cases: slice) -> np.ndarray:
        found = jaxdoa.estimate(data[cases], array, num_sources=1, method="nomp")
        return measured_arrays.degrees_off(found, places[cases])[:, 0]

    return data, places[:, :2], array, error


def measured(folder: Path) -> Iterator[list[Any]]:
    """Every second recording calibrates the array for the others, and the reverse."""
    halves = slice(0, None, 2), slice(1, None, 2)
    for name, read in (("ultrasound64", _ultrasound), ("ble_ura", _bluetooth)):
        data, angles, nominal, error = read(folder / name)
        for kind in ("none", "blind", "known angles"):
            errors, fits = [], []
            for own, other in (halves, halves[::-1]):
                array = nominal
                if kind != "none":
                    known = None if kind == "blind" else angles[own]
                    array, shares, remarks = calibration(data[own], known, nominal, None, False)
                    fits.append((shares.before.mean(), shares.after.mean()))
                    print(name, *remarks, file=sys.stderr)
                errors += list(error(array, other))
            fit = "{:.1%} to {:.1%}".format(*np.mean(fits, 0)) if fits else ""
            rms = np.sqrt(np.mean(np.square(errors)))
            yield [name, kind, fit, f"{np.median(np.abs(errors)):.2f}", f"{rms:.2f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine())
    if sys.argv[1] == "measured":
        header = ["recordings", "calibration", "power explained", "median error", "RMS error"]
        table(header, measured(Path(sys.argv[2])))
    else:
        header = ["scene", "phase, degrees", "position, wavelengths", "refused"]
        table(header, simulated(int(sys.argv[2]) if sys.argv[2:] else 20))
