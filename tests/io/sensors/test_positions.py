"""Positions obey the names and units in their files, and say what they leave out."""

import h5py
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
from jaxdoa.io.sensors._positions import read_positions

pytestmark = pytest.mark.filterwarnings("error")

POSITIONS, SIZES, DEGREES = Y[:, 1:4].real, abs(Y[:, 0]), np.angle(Y[:, 0], deg=True)
DEAD = np.isin(SENSORS, [0, 8])
X, Y_, Z = POSITIONS.T
LINE = np.outer(SENSORS, [1.0, 0, 0])
NED = np.c_[Y_, X, -Z]


def headed(header, rows):
    return [header.split("|"), *rows]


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
    "survey": (columns(easting=X, northing=Y_, elevation=Z), POSITIONS),
    "altitude": (columns(north=Y_, east=X, alt=Z), POSITIONS),
    "depth": (columns(x=X, y=Y_, depth=-Z), POSITIONS),
    "down": (columns(north=Y_, east=X, down=-Z), POSITIONS),
    "initials": (columns(N=Y_, E=X, U=Z), POSITIONS),
    "initials, down": (columns(n_m=Y_, e_m=X, d_m=-Z), POSITIONS),
    "letters and compass": (headed("x (north)|y (east)|z (down)", NED), POSITIONS),
    "both ways": (headed("east-west|north/south|up-down", POSITIONS), POSITIONS),
    "a count called n": (columns(n=SENSORS, x=X, y=Y_), POSITIONS * [1, 1, 0]),
    "errors beside": (columns(x=X, x_std=SIZES, y=Y_, z=Z, temperature=DEGREES), POSITIONS),
    "numbered axes": (columns(x1=X, x2=Y_, x3=Z), POSITIONS),
    "both kinds": (columns(lat=SIZES, lon=DEGREES, x=X, y=Y_, z=Z), POSITIONS),
    "spelled": (headed("x (millimeters)|y (Metres)|z in cm", POSITIONS * [1e3, 1, 100]), POSITIONS),
    "inches": (headed("x [in]|y_in|z/ft", POSITIONS / [0.0254, 0.0254, 0.3048]), POSITIONS),
    "microns": (headed("x (\xb5m)|y (\u03bcm)|z_um", POSITIONS * 1e6), POSITIONS),
    "above the sea": (headed("x|y|height (m above sea level)", POSITIONS), POSITIONS),
    "a line of units": ([[*"xyz"], ["in"] * 3, *POSITIONS / 0.0254], POSITIONS),
    "a column of units": (columns(x=X * 100, y=Y_ * 100, z=Z * 100, unit=["cm"] * 12), POSITIONS),
    "units above": ([["# units: mm"], *POSITIONS * 1000], POSITIONS),
    "units below": ([[*"xyz"], *POSITIONS * 100, ["# All positions are in cm"]], POSITIONS),
    "a title's unit": ([["Array layout (mm)"], [*"xyz"], *POSITIONS * 1000], POSITIONS),
    "another's unit": ([["# 42 mm apart"], *columns(x=X, y=Y_, z=Z, d_mm=SIZES)], POSITIONS),
    "a number's unit": ([["# pitch", "(mm):", 42], *POSITIONS], POSITIONS),
    "names in a sentence": ([["# north east and down in km"], *NED / 1000], POSITIONS),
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
    with pytest.warns(UserWarning, match="2 x 2"):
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
        (columns(azimuth=DEGREES, elevation=X, distance=SIZES), "no Cartesian"),
        (headed("x (ell)|y (ell)", POSITIONS[:, :2]), "unit 'ell'"),
        (headed("x (0.1 mm)|y (0.1 mm)", POSITIONS[:, :2]), "unit '0.1 mm'"),
        (headed("x in half wavelengths|y", POSITIONS[:, :2]), "unit 'half wavelengths'"),
        ([["# Units: furlongs"], *POSITIONS], "unit 'furlongs'"),
        ([[*"xyz"], ["ell"] * 3, *POSITIONS], "unit 'ell'"),
        (columns(x_mm=X, y_cm=Y_, z=Z), "mm and cm"),
        (columns(x=X, y=Y_, height=["low", "high"] * 6), "'height' holds text"),
        (columns(lat=DEGREES, lon=X), "within 90"),
        (columns(lat=X, z=Z), "a longitude"),
    ],
)
def test_doubtful_positions_are_refused(tmp_path, rows, cause):
    assert cause in refusal(write_rows(tmp_path / "p.csv", rows), read=read_positions)


FLAT = POSITIONS * [1, 1, 0]


@pytest.mark.parametrize(
    ("rows", "expected", "doubt"),
    [
        (columns(x=X, y=Y_, Hoehe=Z), FLAT, "Left out.*'Hoehe'"),
        (columns(x=X, y=Y_, elevation=Z, depth=SIZES), POSITIONS, "Left out.*'depth'"),
        (columns(x=X, y=Y_, scale=[0.01] * 12), FLAT, "Left out.*'scale'"),
        (columns(x=X, y=Y_, depth=[""] * 12), FLAT, "Left out.*'depth'"),
        (columns(x=X, y=Y_, port=SHUFFLED), FLAT, "Left out.*'port'"),
        (columns(Ost=X, Nord=Y_, elevation=Z), POSITIONS, "Ost, Nord were taken as x, y"),
        (headed("x|y|z (mm)", POSITIONS * 1000), POSITIONS, "x and y: no unit"),
        (columns(x_ell=X, y_ell=Y_), FLAT, "'ell' was not taken"),
        ([["# positions in furlongs"], *POSITIONS], POSITIONS, "'furlongs' was not taken"),
        ([["# cables in ft"], *POSITIONS], POSITIONS, "'ft' was not taken"),
        ([["# Array in NM"], *POSITIONS], POSITIONS, "'NM' was not taken"),
    ],
)
def test_what_could_have_mattered_warns(tmp_path, rows, expected, doubt):
    with pytest.warns(UserWarning, match=doubt):
        found = jaxdoa.load_positions(write_rows(tmp_path / "p.csv", rows))
    np.testing.assert_allclose(found, expected)


def test_metres_and_wavelengths_are_not_confused(tmp_path):
    path = write_rows(tmp_path / "p.csv", columns(x_lambda=X, y_lambda=Y_))
    np.testing.assert_array_equal(read_positions(path, in_metres=False), FLAT)
    assert "in wavelengths" in refusal(path, read=read_positions, in_metres=True)
    with pytest.warns(UserWarning, match="taken as wavelengths"):
        read_positions(write_rows(path, columns(x_mm=X, y_mm=Y_)), in_metres=False)


def test_stored_names_and_units(tmp_path):
    np.savez(tmp_path / "a.npz", north_m=Y_, east_m=X, depth_cm=-100 * Z, other=np.ones((3, 5)))
    scipy.io.savemat(tmp_path / "b.mat", {"pos_ned_mm": 1000 * NED})
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("array/positions", data=100 * POSITIONS).attrs["units"] = "cm"
    for name in "a.npz", "b.mat", "c.h5":
        np.testing.assert_allclose(jaxdoa.load_positions(tmp_path / name), POSITIONS)
    path = tmp_path / "d.txt"
    path.write_text(octave_range("x", 0, 0.44, 0.04) + octave_row("y", Y_))
    np.testing.assert_allclose(jaxdoa.load_positions(path), np.c_[0.04 * SENSORS, Y_, 0 * Z])


@pytest.mark.parametrize(
    ("arrays", "doubt"),
    [
        ({"xy": POSITIONS[:, :2], "z": Z}, "'z'"),
        ({"x": X, "y": Y_, "z": Z.astype(object)}, "'z'"),
        ({"x": X, "y": Y_, "level": Z}, "'level'"),
        ({"x": X, "y": Y_, "units": "mm"}, "'units'"),
    ],
)
def test_a_stored_array_that_is_left_out_warns(tmp_path, arrays, doubt):
    np.savez(tmp_path / "p.npz", **arrays)
    with pytest.warns(UserWarning, match=f"Left out.*{doubt}"):
        np.testing.assert_array_equal(jaxdoa.load_positions(tmp_path / "p.npz"), FLAT)


@pytest.mark.parametrize(("latitude", "longitude"), [(48, 11), (-77.7, 180), (0, -60)])
def test_latitude_and_longitude(tmp_path, latitude, longitude):
    metres, angle = 30 * (POSITIONS - POSITIONS.mean(0)), np.radians(latitude)
    # The lengths of a degree on WGS 84, as series in the latitude.
    north = 111132.92 - 559.82 * np.cos(2 * angle) + 1.175 * np.cos(4 * angle)
    east = 111412.84 * np.cos(angle) - 93.5 * np.cos(3 * angle) + 0.118 * np.cos(5 * angle)
    lat, lon = latitude + metres[:, 1] / north, (longitude + metres[:, 0] / east + 180) % 360 - 180
    path = write_rows(tmp_path / "p.csv", columns(lat=lat, lon=lon, elev_km=metres[:, 2] / 1000))
    np.testing.assert_allclose(jaxdoa.load_positions(path), metres, atol=0.005)
    write_rows(path, headed("Long (\xb0W)|Latitude", np.c_[-lon, lat]))
    flat = jaxdoa.load_positions(path)
    np.testing.assert_allclose(flat[:, :2], metres[:, :2], atol=0.005)
    assert not flat[:, 2].any()


XML = '<?xml version="1.1" encoding="utf-8"?>{}<MicArray name="a">{}</MicArray>'
POINTS = "".join(f'<pos Name="P" z="{z}" x="\t{x} " y="{y}"/>\n' for x, y, z in POSITIONS)
GROUPS = ",".join(f"{{ sigma2 = (0, 0); mu = ({x:+},\n{y}, {z}); }}" for x, y, z in POSITIONS)
ODAS = f"""path = "#("; mapping: {{ map: (2, 3); }} general: {{ speed: {{ mu = 343.0; }};
# mics = ( {{ mu = (9, 9, 9); }} );
mics = ( /* {{ mu = (9, 9, 9); }}, */ {GROUPS} ); filters = ( {{ mu = (9, 9, 9); }} ); }};"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_acoular_and_odas(tmp_path, encoding):
    notes = []
    for text in XML.format("", f'<!-- <pos x="9" y="9" z="9"/> -->{POINTS}'), ODAS:
        (tmp_path / "array").write_text(text, encoding)
        np.testing.assert_array_equal(read_positions(tmp_path / "array", 12, notes), POSITIONS)
    assert "--channels 1,2." in notes[-1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (XML.format('<!DOCTYPE MicArray [<!ENTITY a "1">]>', POINTS), "entity 'a'"),
        (XML.format("", POINTS + '<pos x="1" y="2"/>'), "microphone 12"),
        (XML.format("", POINTS)[:-20], "well-formed"),
        (XML.format("", ""), "no microphone"),
        ('<?xml version="1.0"?><kml/>', "<kml> is neither"),
        (ODAS[:400], "does not end"),
    ],
    ids=range(6),
)
def test_faulty_array_files(tmp_path, text, cause):
    (tmp_path / "array").write_text(text)
    assert cause in refusal(tmp_path / "array", read=jaxdoa.load_positions)


def test_positions_in_columns_whose_first_looks_like_sensor_numbers(tmp_path):
    room, path = np.array([[2, 2.05, 2.1, 2.15], [3] * 4, [1] * 4]), tmp_path / "p.npy"
    np.save(path, room)
    np.testing.assert_array_equal(jaxdoa.load_positions(path), room.T)
    np.save(path, numbered := np.c_[[1, 2, 3], POSITIONS[:3]])
    assert "sensor numbers or the first sensor" in refusal(path, read=read_positions)
    np.testing.assert_array_equal(read_positions(path, 3), POSITIONS[:3])
    np.testing.assert_array_equal(read_positions(path, 4), numbered.T)


def test_a_square_table_is_in_doubt_unless_it_has_names(tmp_path):
    np.save(tmp_path / "p.npy", POSITIONS[:3])
    with pytest.warns(UserWarning, match="3 x 3, and each row"):
        np.testing.assert_array_equal(jaxdoa.load_positions(tmp_path / "p.npy"), POSITIONS[:3])
    for rows in columns(range(3), x=X, y=Y_, z=Z), columns(range(3), n=NAMES, x=X, y=Y_, z=Z)[1:]:
        found = jaxdoa.load_positions(write_rows(tmp_path / "p.csv", rows))
        np.testing.assert_array_equal(found, POSITIONS[:3])


SITES = [(48.870, 11.860, 200), (48.880, 11.850, 130), (48.865, 11.840, 260), (48.875, 11.87, 180)]


def test_fdsn_channel_tables_and_station_xml_keep_their_heights(tmp_path):
    expected = read_positions(write_rows(tmp_path / "p.csv", headed("lat|lon|height", SITES)))
    np.testing.assert_allclose(expected[:, 2], [7.5, -62.5, 67.5, -12.5], atol=0.2)
    header = "#Network|Station|Location|Channel|Latitude|Longitude|Elevation|Depth|Azimuth|Dip|"
    header += "SensorDescription|Scale|ScaleFreq|ScaleUnits|SampleRate|StartTime|EndTime"
    rest = [0.0, 0.0, -90.0, "MB3, 20 mV/Pa", 4e3, 1.0, "Pa", 20.0, "2020-01-01T00:00:00", ""]
    rows = [["XX", f"S{at}", "", "BDF", *site, *rest] for at, site in enumerate(SITES)]
    table = write_rows(tmp_path / "p.txt", headed(header, rows), "|")

    place = "<Latitude>{}</Latitude><Longitude>{}</Longitude><Elevation>{}</Elevation>".format
    channels = "".join(f"<Channel>{place(*site)}</Channel>" * 3 for site in SITES[1:])
    stations = f"<Station>{place(*SITES[0])}</Station><Station>{place(0, 0, 0)}{channels}</Station>"
    (tmp_path / "p.xml").write_text(
        '<?xml version="1.0"?><FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1">'
        f"<Network>{stations}</Network></FDSNStationXML>"
    )
    for path in table, tmp_path / "p.xml":
        np.testing.assert_allclose(jaxdoa.load_positions(path), expected)
