"""Reading the recordings on other geometries, for tests and benchmarks."""

import json
import warnings

import jax
import numpy as np
from array_scenes import units

import jaxdoa


def estimate(folder, **options):
    setup = json.loads((folder / "setup.json").read_text())
    with warnings.catch_warnings(action="ignore"):
        array = jaxdoa.SensorArray.from_physical(
            np.loadtxt(folder / "positions.csv", delimiter=",", skiprows=1),
            frequency=setup["frequency_hz"],
            wave_speed=setup["wave_speed"],
            dead=setup.get("dead"),
        )
    if (folder / "covariance.npy").exists():
        covariance = np.load(folder / "covariance.npy").reshape(array.num_sensors, -1)
        return jax.device_get(
            jaxdoa.estimate_from_covariance(covariance, setup["num_snapshots"], array, **options)
        )
    return jax.device_get(jaxdoa.estimate(np.load(folder / "snapshots.npy"), array, **options))


def truth(folder, name="truth.csv"):
    """Rows of azimuth and elevation in radians, and distance."""
    table = np.genfromtxt(folder / name, delimiter=",", skip_header=1)
    return np.c_[np.radians(table[:, 1:3]), table[:, 3]]


def degrees_off(found, places):
    """(cases, slots), from the place of each case; for one trial, (places, slots)."""
    estimates = units(np.stack([found.azimuth, found.elevation], -1).astype(float))
    return np.degrees(np.arccos((estimates * units(places)[:, None]).sum(-1).clip(-1, 1)))
