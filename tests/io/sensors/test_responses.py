"""Tables of measured responses, as people save them."""

import numpy as np
import pytest
import scipy.io

from jaxdoa import load_responses

DEGREES = np.array([-30.0, -10, 0, 15, 40])
ROWS = np.exp(1j * np.outer(np.radians(DEGREES) + 0.2, np.arange(11))) * np.linspace(0.5, 2, 11)
PARTS = {
    "re": ROWS.real,
    "im": ROWS.imag,
    "db": 20 * np.log10(abs(ROWS)),
    "mag": abs(ROWS),
    "deg": np.angle(ROWS, deg=True),
}


def written(path, columns, separator=",", above=""):
    rows = zip(*columns.values(), strict=True)
    lines = [separator.join(columns), *(separator.join(map(str, row)) for row in rows)]
    path.write_text(above + "\n".join(lines) + "\n")
    return path


def check(path):
    azimuths, responses, elevations = load_responses(path)
    np.testing.assert_allclose(azimuths, np.radians(DEGREES))
    np.testing.assert_allclose(responses, ROWS, atol=1e-9)
    assert elevations is None


@pytest.mark.parametrize(
    "names",
    [
        {"re": "re{}", "im": "im{}"},
        {"db": "Ant{} (dB)", "deg": "Ant{} (deg)"},
        {"mag": "mag_{}", "deg": "PHASE_DEG_{}"},
    ],
)
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_column_for_each_part_in_any_order(tmp_path, names, separator):
    columns = {
        name.format(n + 1): PARTS[kind][:, n] for kind, name in names.items() for n in range(11)
    }
    columns = dict(sorted(columns.items())) | {"Angle (deg)": DEGREES}
    check(written(tmp_path / "t.csv", columns, separator, "Chamber run of Tuesday\n\n"))


def test_a_row_for_each_sensor(tmp_path):
    sensors = [f"ant{n}" for n in range(11)] * 5
    columns = {"azimuth_deg": DEGREES.repeat(11), "antenna": sensors}
    check(
        written(
            tmp_path / "t.csv",
            columns | {"gain_dB": PARTS["db"].ravel(), "phase_deg": PARTS["deg"].ravel()},
        )
    )


def test_stored_arrays(tmp_path):
    np.savez(tmp_path / "t.npz", azimuth_rad=np.radians(DEGREES), a_re=ROWS.real, a_im=ROWS.imag)
    check(tmp_path / "t.npz")
    scipy.io.savemat(tmp_path / "t.mat", {"az": DEGREES, "A": ROWS.T, "fc": 2.4e9})
    with pytest.warns(UserWarning, match="taken as degrees"):
        check(tmp_path / "t.mat")
    grid = np.stack([ROWS, 2 * ROWS, 3 * ROWS]).transpose(2, 0, 1)
    np.savez(tmp_path / "g.npz", az_deg=DEGREES, el_deg=[0, 5, 10], pattern=grid)
    azimuths, responses, elevations = load_responses(tmp_path / "g.npz")
    np.testing.assert_allclose(np.degrees([azimuths[4], elevations[4]]), [-10, 5])
    np.testing.assert_allclose(responses[4], 2 * ROWS[1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"azimuth_deg": None, "azimuth_rad": DEGREES}, "in radians, but reaches 40"),
        ({"re1": [1, 2, np.nan, 3, 4]}, "line 4"),
        ({"im1": None}, "do not pair up"),
        ({"azimuth_deg": None}, "named as the azimuth"),
        ({"freq": [1, 1, 2, 2, 2]}, "several frequencies"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(tmp_path, changes, words):
    columns = {f"{kind}{n}": PARTS[kind][:, n] for n in range(2) for kind in ("re", "im")}
    columns = {"azimuth_deg": DEGREES} | columns | changes
    with pytest.raises(ValueError, match=words):
        load_responses(
            written(tmp_path / "t.csv", {k: v for k, v in columns.items() if v is not None})
        )
