"""Gains obey the names and units in their files, and say what they leave out."""

import numpy as np
import pytest
import scipy.io
from reading import (
    NAMES,
    SENSORS,
    SHUFFLED,
    Y,
    columns,
    octave_range,
    octave_row,
    refusal,
    write_rows,
)

import jaxdoa
from jaxdoa.io.sensors._gains import read_gains

pytestmark = pytest.mark.filterwarnings("error")

GAINS = Y[:, 0]
SIZES, DB, DEGREES = abs(GAINS), 20 * np.log10(abs(GAINS)), np.angle(GAINS, deg=True)
DEAD = np.isin(SENSORS, [0, 8])

GAIN_TABLES = {
    "numbered": (columns(SHUFFLED, sensor=SENSORS, re=GAINS.real, im=GAINS.imag), GAINS),
    "numbered last, from 1": (columns(SHUFFLED, gain=GAINS, channelNo=SENSORS + 1), GAINS),
    "numbered, no header": (columns(SHUFFLED, a=SENSORS, b=GAINS)[1:], GAINS),
    "named": (columns(SHUFFLED, name=NAMES, imag=GAINS.imag, real=GAINS.real), GAINS),
    "decibels": (columns(gain_dB=DB, phase_deg=DEGREES), GAINS),
    "camel case": (columns(phaseDeg=DEGREES, gainDb=DB), GAINS),
    "loss": (columns(loss_dB=-DB, phase_deg=DEGREES), GAINS),
    "radians": (columns(amplitude=SIZES, phase_rad=np.angle(GAINS), snr_dB=DB + 30), GAINS),
    "units below": ([["gain", "phase"], ["dB", "deg"], *zip(DB, DEGREES, strict=True)], GAINS),
    "brackets": ([["Gain (dB)", "Phase [°]"], *zip(DB, DEGREES, strict=True)], GAINS),
    "only phases": (columns(phase_deg=DEGREES), GAINS / SIZES),
    "a ramp of phases": (columns(phase_deg=10 * SENSORS, gain=SIZES), SIZES * 1j ** (SENSORS / 9)),
    "only decibels": (columns(dB=DB), SIZES),
    "dead": (columns(dead=DEAD), ~DEAD),
    "dead as digits": (columns(SHUFFLED, sensor=SENSORS, is_dead=DEAD * 1), ~DEAD),
    "dead as yes": (columns(dead=np.where(DEAD, "yes", "no")), ~DEAD),
    "alive": (columns(gain=GAINS, alive=~DEAD), GAINS * ~DEAD),
    "bare mask": (columns(mask=~DEAD)[1:], ~DEAD),
    "status": (columns(gain=GAINS, status=np.where(DEAD, "dead", "ok")), GAINS * ~DEAD),
    "crosses": (columns(gain=GAINS, dead=np.where(DEAD, "x", "")), GAINS * ~DEAD),
    "no gain if dead": (columns(gain_dB=np.where(DEAD, np.nan, DB), dead=DEAD), SIZES * ~DEAD),
    "minus infinity": (columns(gain_dB=np.where(DEAD, -np.inf, DB)), SIZES * ~DEAD),
    "a row": ([np.array(NAMES)[SHUFFLED], GAINS[SHUFFLED]], GAINS),
    "a row of pairs": ([["re", "im"] * 12, GAINS.copy().view(float)], GAINS),
    "named rows": ([["gain_dB", *DB], ["phase_deg", *DEGREES]], GAINS),
    "a numbered row": ([SHUFFLED, GAINS[SHUFFLED]], GAINS),
    "a row of a ramp": (
        [["phase_deg", *10 * SENSORS], ["gain", *SIZES]],
        SIZES * 1j ** (SENSORS / 9),
    ),
    "both forms": (columns(re=GAINS.real, im=GAINS.imag, dB=DB, phase_deg=DEGREES), GAINS),
    "beside positions": (columns(x=DB, y=DEGREES, gain=GAINS), GAINS),
    "units above": ([["# gain in dB; phase in degrees"], *columns(gain=DB, phase=DEGREES)], GAINS),
    "reversed wiring": ([[-1.1], *[[0.9]] * 11], [-1.1, *[0.9] * 11]),
}


@pytest.mark.parametrize("name", GAIN_TABLES)
def test_gains_obey_their_header(tmp_path, name):
    rows, expected = GAIN_TABLES[name]
    for saved_as in {}, {"separator": "\t", "change": str.upper, "encoding": "utf-16"}:
        path = write_rows(tmp_path / "g.csv", rows, **saved_as)
        for sensors in 12, None:
            np.testing.assert_allclose(jaxdoa.load_gains(path, sensors), expected, atol=1e-12)


def test_the_names_of_stored_vectors_are_a_header_too(tmp_path):
    np.savez(tmp_path / "g.npz", gain_db=DB, phase_deg=DEGREES, dead=DEAD, fs=1.0)
    scipy.io.savemat(tmp_path / "g.mat", {"gr": GAINS.real * ~DEAD, "gi": GAINS.imag * ~DEAD})
    notes = []
    for name in "g.npz", "g.mat":
        np.testing.assert_allclose(read_gains(tmp_path / name, 12, notes), GAINS * ~DEAD)
    assert "'gain_db' as decibels, 'phase_deg' as phases in degrees" in notes[0]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (DEGREES[:, None], "may be phases"),
        (np.radians(DEGREES)[:, None], "may be phases"),
        (columns(sensor=SENSORS // 2, gain=GAINS), "sensor 0 is listed twice"),
        (columns(name=NAMES[:6] * 2, gain=GAINS), "sensor ch0 is listed twice"),
        (columns(dead=SENSORS), "True and False"),
        ([["dead"], [3], [8]], "--dead"),
        (columns(re=SIZES, im=[""] * 12), "'im' has no values"),
        ([["gain", "phase (turns)"], *zip(SIZES, DB, strict=True)], "unit 'turns'"),
        ([["gain (Np)"], *DB[:, None]], "unit 'Np'"),
        (columns(im=SIZES), "or none"),
        (columns(gain=SIZES, weight=SIZES), "keep one"),
        (columns(foo=SIZES, phase_deg=DEGREES), "name them"),
        (columns(gain=np.where(DEAD, np.nan, SIZES)), "line 2, column 1 is not finite"),
    ],
)
def test_doubtful_gains_are_refused(tmp_path, rows, cause):
    assert cause in refusal(write_rows(tmp_path / "g.csv", rows), 12, read=read_gains)


@pytest.mark.parametrize(
    ("rows", "expected", "doubt"),
    [
        (DEGREES[:, None] % 360, DEGREES % 360, "may be phases"),
        (columns(gain=SIZES, phase=DEGREES), GAINS, "taken as degrees"),
        (columns(gain=SIZES, phase=np.angle(GAINS)), GAINS, "taken as radians"),
    ],
)
def test_a_guess_about_gains_warns(tmp_path, rows, expected, doubt):
    with pytest.warns(UserWarning, match=doubt):
        found = read_gains(write_rows(tmp_path / "g.csv", rows), 12)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("rows", "doubt"),
    [
        (columns(gain=SIZES, delay_ns=DEGREES), "'delay_ns'"),
        (columns(gain=SIZES + 0j, re=SIZES, im=DB), "'gain'"),
        (columns(gain=SIZES, polarity=["normal", "reversed"] * 6), "'polarity'"),
    ],
)
def test_a_column_that_is_left_out_warns(tmp_path, rows, doubt):
    with pytest.warns(UserWarning, match=f"Left out.*{doubt}"):
        jaxdoa.load_gains(write_rows(tmp_path / "g.csv", rows))


@pytest.mark.parametrize(
    "beside", [{"dead": [0, 8]}, {"dead": 3}, {"phase_deg": DEGREES.astype(object)}]
)
def test_a_stored_array_that_is_left_out_warns(tmp_path, beside):
    np.savez(tmp_path / "g.npz", gain=SIZES, **beside)
    with pytest.warns(UserWarning, match=f"Left out.*'{next(iter(beside))}'"):
        np.testing.assert_array_equal(jaxdoa.load_gains(tmp_path / "g.npz"), SIZES)


def test_an_octave_range_of_phases(tmp_path):
    (tmp_path / "g").write_text(octave_row("gain", SIZES) + octave_range("phase_deg", 0, -110, -10))
    np.testing.assert_allclose(jaxdoa.load_gains(tmp_path / "g"), SIZES / 1j ** (SENSORS / 9))
