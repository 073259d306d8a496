"""Real recordings. They are other people's, so JAXDOA_MEASURED names the folder that has them."""

import json
import os
from pathlib import Path

import measured_arrays
import numpy as np
import pytest

import jaxdoa

pytestmark = pytest.mark.skipif(
    not os.environ.get("JAXDOA_MEASURED"), reason="JAXDOA_MEASURED is not set"
)
FOLDER = Path(os.environ.get("JAXDOA_MEASURED", "")).resolve()


def strongest(found, count):
    order = np.argsort(-np.asarray(found.powers))[..., :count]
    return np.sort(np.take_along_axis(np.asarray(found.degrees), order, -1))


@pytest.mark.slow
def test_radar_reflectors_from_the_command_line(command):
    path = FOLDER / "radar86/realData_demo.mat"
    code, out, _ = command("estimate", path, "--phase-sign", "+1", "--json")
    sources = sorted(json.loads(out)["sources"], key=lambda source: -source["power"])
    assert code == 0
    assert sorted(s["angle_deg"] for s in sources) == pytest.approx([0, 7], abs=0.1)
    assert sum(s["power"] for s in sources) < 1.3 * np.mean(abs(jaxdoa.load(path)) ** 2)


@pytest.mark.slow
def test_ultrasound_echoes(optimised):
    echoes = np.load(FOLDER / "ultrasound64/echoes_5MHz.npy").T[:, :, None]
    found = jaxdoa.estimate(echoes, jaxdoa.ULA(64, 0.23734, phase_sign=1))
    errors = strongest(found, 1)[:, 0] - np.load(FOLDER / "ultrasound64/true_deg.npy")
    assert np.sqrt(np.mean(errors**2)) <= 0.5
    bars = np.degrees(found.std[np.arange(64), np.nanargmax(found.powers, 1)])
    assert np.mean(abs(errors) <= 1.96 * bars) >= 0.7
    assert (np.nansum(found.powers, 1) < 1.3 * np.mean(abs(echoes) ** 2, (1, 2))).all()


@pytest.mark.slow
def test_no_rounding_of_an_echo_loses_its_source(optimised):
    echoes = np.load(FOLDER / "ultrasound64/echoes_5MHz.npy").T[:, :, None]
    truth = np.load(FOLDER / "ultrasound64/true_deg.npy")
    for phase in range(1, 9):
        found = jaxdoa.estimate(echoes * np.exp(1j * phase), jaxdoa.ULA(64, 0.23734, phase_sign=1))
        assert abs(strongest(found, 1)[:, 0] - truth).max() < 1.5


@pytest.mark.slow
def test_tide_lines():
    levels = np.load(FOLDER / "tides/honolulu_256x11.npy")
    with pytest.warns(UserWarning, match="real-valued"):
        found = jaxdoa.estimate(levels, jaxdoa.ULA(256, phase_sign=1))
    lines = np.array([13.437, 14.518, 28.294, 28.886, 30.0])
    np.testing.assert_allclose(strongest(found, 10), np.r_[-lines[::-1], lines], atol=0.05)
    assert np.nansum(found.powers) < 1.3 * np.mean(abs(levels) ** 2)


@pytest.mark.slow
def test_cassiopeia_a_and_cygnus_a_are_the_strongest_in_the_sky():
    found = measured_arrays.estimate(FOLDER / "lofar")
    errors = measured_arrays.degrees_off(found, measured_arrays.truth(FOLDER / "lofar")[:2])
    assert (errors[:, :2].diagonal() < 0.7).all()
