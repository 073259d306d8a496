"""Gains and positions obey the names in their files."""

import numpy as np
import pytest
import scipy.io
from reading import NAMES, SHUFFLED, Y, refusal, write_rows

from jaxdoa.io.sensors._gains import read_gains
from jaxdoa.io.sensors._positions import read_positions

pytestmark = pytest.mark.filterwarnings("error")

GAINS, SENSORS = Y[:, 0], np.arange(12)
SIZES, DB, DEGREES = abs(GAINS), 20 * np.log10(abs(GAINS)), np.angle(GAINS, deg=True)
DEAD = np.isin(SENSORS, [0, 8])
POSITIONS = Y[:, 1:4].real


def columns(order=SENSORS, **named):
    return [list(named), *([values[at] for values in named.values()] for at in order)]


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
    "reversed wiring": ([[-1.1], *[[0.9]] * 11], [-1.1, *[0.9] * 11]),
}


@pytest.mark.parametrize("name", GAIN_TABLES)
def test_gains_obey_their_header(tmp_path, name):
    rows, expected = GAIN_TABLES[name]
    for saved_as in {}, {"separator": "\t", "change": str.upper, "encoding": "utf-16"}:
        found = read_gains(write_rows(tmp_path / "g.csv", rows, **saved_as), 12)
        np.testing.assert_allclose(found, expected, atol=1e-12)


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


X, Y_, Z = POSITIONS.T
LINE = np.outer(SENSORS, [1.0, 0, 0])
POSITION_TABLES = {
    "bare": (POSITIONS, POSITIONS),
    "flat": (POSITIONS[:, :2], POSITIONS * [1, 1, 0]),
    "any order": (columns(z=Z, x=X, y=Y_), POSITIONS),
    "upright": (columns(pos_y=Y_, pos_z=Z), POSITIONS * [0, 1, 1]),
    "numbered": (columns(SHUFFLED, mic=SENSORS + 1, x=X, y=Y_, z=Z, gain=SIZES), POSITIONS),
    "numbered, no header": (columns(SHUFFLED, n=SENSORS, x=X, y=Y_, z=Z)[1:], POSITIONS),
    "named": (columns(SHUFFLED, name=NAMES, x=X, y=Y_, z=Z), POSITIONS),
    "millimetres": (columns(x_mm=1000 * X, y_cm=100 * Y_, z_m=Z), POSITIONS),
    "pandas": ([["", 0, 1, 2], *([at, *row] for at, row in enumerate(POSITIONS))], POSITIONS),
    "a line that counts": (LINE.astype(int), LINE),
    "a named line": (columns(x=SENSORS, y=0 * SENSORS), LINE),
    "transposed": (POSITIONS.T, POSITIONS),
    "a transposed line": (LINE.T * 0.5, LINE * 0.5),
    "a transposed line that counts": (LINE.T.astype(int), LINE),
    "named rows": ([["z", *Z], ["x", *X], ["y", *Y_]], POSITIONS),
    "two sensors": (POSITIONS[:2], POSITIONS[:2]),
    "pandas without index": ([[0, 1, 2], *POSITIONS], POSITIONS),
}


@pytest.mark.parametrize("name", POSITION_TABLES)
def test_positions(tmp_path, name):
    rows, expected = POSITION_TABLES[name]
    for saved_as in {}, {"separator": ";", "change": lambda text: text.upper().replace(".", ",")}:
        found = read_positions(write_rows(tmp_path / "p.csv", rows, **saved_as))
        np.testing.assert_allclose(found, np.array(expected, float), strict=True)


def test_the_sensor_count_tells_a_header_from_a_position(tmp_path):
    path = write_rows(tmp_path / "p.csv", [[0, 1], [0.5, 0], [-0.5, 0]])
    assert "header or values" in refusal(path, read=read_positions)
    assert read_positions(path, 3).tolist() == [[0, 1, 0], [0.5, 0, 0], [-0.5, 0, 0]]
    assert read_positions(path, 2).tolist() == [[0.5, 0, 0], [-0.5, 0, 0]]


def test_stored_positions(tmp_path):
    np.save(tmp_path / "p.npy", POSITIONS)
    scipy.io.savemat(tmp_path / "p.mat", {"pos": POSITIONS.T, "other": np.ones((3, 5)), "fs": 1})
    np.savez(tmp_path / "p.npz", y=Y_, z=Z, x=X)
    for name in "p.npy", "p.mat", "p.npz":
        np.testing.assert_array_equal(read_positions(tmp_path / name, 12), POSITIONS)
    assert "12 positions, not 8" in refusal(tmp_path / "p.npy", 8, read=read_positions)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (np.c_[SENSORS, X, Y_], "sensor numbers or x"),
        (columns(radius=SIZES, azimuth=DEGREES), "no Cartesian"),
        (X[:, None], "1 columns"),
        (Y[:, :3], "complex"),
        (columns(x=X, y=np.where(DEAD, "?", Y_)), "line 2, column 2"),
        (columns(x=X, x_mm=X), "one axis"),
    ],
)
def test_doubtful_positions_are_refused(tmp_path, rows, cause):
    assert cause in refusal(write_rows(tmp_path / "p.csv", rows), read=read_positions)
