"""Labels choose and order the sensors, however the table was saved."""

import numpy as np
import pytest
from reading import NAMES, SHUFFLED, Y, assert_same, refusal, write_rows

from jaxdoa.io._load import load, read_recording

pytestmark = pytest.mark.filterwarnings("error")

T = Y.shape[1]
TIMES = [round(0.1 * t**1.3, 3) for t in range(T)]
PAIRS, BLOCKS = Y.T.copy().view(float), np.hstack([Y.T.real, Y.T.imag])
WARM = [21.5, 21.25, 22.5, 20.75, 21.125, 23.5, 22.25]


def labelled(labels, rows):
    return [[label, *row] for label, row in zip(labels, rows, strict=True)]


def shuffled(label):
    return [[label(sensor), *Y[sensor]] for sensor in SHUFFLED]


TABLES = {
    "text sort": sorted(labelled(NAMES, Y), key=lambda row: row[0]),
    "descending": labelled(NAMES, Y)[::-1],
    "other stem": shuffled("probe_{:02}".format),
    "labels last": [[*Y[sensor], f"mic{sensor + 1}"] for sensor in SHUFFLED],
    "sensor column": [["sensor", *(f"s{t}" for t in range(T))], *shuffled(int)],
    "sensor column, numbers above": [["Antenna", *range(50, 50 + T)], *shuffled(int)],
    "unnamed numbers": shuffled(int),
    "pandas index": [["", *range(T)], *shuffled(int)],
    "site and sensor": [["roof", *row] for row in shuffled("rx{}".format)],
    "time row": [["time", *TIMES], *shuffled("ch{}".format)],
    "extra row": [*shuffled("ch{}".format), ["temperature", *WARM]],
    "rows of parts": [
        [f"ch{sensor}_{name}", *part(Y[sensor])]
        for name, part in (("Q", np.imag), ("I", np.real))
        for sensor in SHUFFLED
    ],
    "parts over channels": [
        ["", *["real"] * 12, *["imag"] * 12], ["", *NAMES, *NAMES], *labelled(range(T), BLOCKS),
    ],
    "index last": [[*["real"] * 12, *["imag"] * 12, ""], [*NAMES, *NAMES, ""], *np.c_[BLOCKS, :T]],
    "channels over parts": [np.repeat(NAMES, 2), ["I", "Q"] * 12, *PAIRS],
    "numbers over parts": [
        ["time", *np.repeat(range(12), 2)], ["", *["re", "im"] * 12], *labelled(TIMES, PAIRS),
    ],
    "named levels": [
        ["part", *["real"] * 12, *["imag"] * 12], ["channel", *range(12), *range(12)],
        ["time", *[""] * 24], *labelled(TIMES, BLOCKS),
    ],
    "merged cells": [
        ["t", *(cell for name in NAMES for cell in (name, ""))], ["", *["I", "Q"] * 12],
        *labelled(TIMES, PAIRS),
    ],
    "parts in another order": [
        [*(f"{name}_re" for name in NAMES), *(f"ch{sensor}_im" for sensor in SHUFFLED)],
        *np.hstack([Y.T.real, Y.T.imag[:, SHUFFLED]]),
    ],
    "spaces in names": [
        ["Time (s)", *(f"Mic {m} (V)" for m in SHUFFLED)], *labelled(TIMES, Y[SHUFFLED].T),
    ],
    "spaces in labels": shuffled("mic {}".format),
    "a title like the labels": [["Probe 7"], *shuffled("probe{}".format)],
    "units": [["t", *NAMES], ["s", *["V"] * 12], *labelled(TIMES, Y.T)],
    "letters": [["t", *"ABCDEFGHIJKL"], *labelled(TIMES, Y.T)],
    "letters and more": [["t", *"FGHIJKLMNOPQ", "volts"], *labelled(TIMES, np.c_[Y.T, WARM])],
    "extra columns": [
        ["temperature", *NAMES[:6], "angle", *NAMES[6:], "frame", "note"],
        *([WARM[t], *y[:6], -WARM[t], *y[6:], 700 + t // 3, "ok"] for t, y in enumerate(Y.T)),
    ],
    "extra numbered columns": [
        [*NAMES, "temp1", "temp2"], *([*y, WARM[t], "nan"] for t, y in enumerate(Y.T)),
    ],
    "levels": [[*NAMES, *(f"{name}_level" for name in NAMES)], *np.c_[Y.T, abs(Y.T)]],
    "extra beside pairs": [
        [*(f"{name}_{part}" for name in NAMES for part in "IQ"), "battery"], *np.c_[PAIRS, WARM],
    ],
    "named sensors and more": [
        ["time", *(f"site_{letter}" for letter in "abcdefghjklm"), "wind"],
        *([TIMES[t], *y, WARM[t]] for t, y in enumerate(Y.T)),
    ],
    "numbers from 100": [range(100, 100 + T), *Y],
    "numbers falling": [range(T, 0, -1), *Y],
    "even times": [[0.25 * t for t in range(T)], *Y],
    "uneven times": [TIMES, *Y],
}  # fmt: skip
SAVED_AS = [
    {},
    {"separator": "\t", "change": str.upper, "encoding": "utf-16"},
    {"separator": ";", "change": lambda text: text.lower().replace(".", ",")},
    {"separator": " "},
]


@pytest.mark.parametrize("name", TABLES)
def test_labels_choose_and_order_the_sensors(tmp_path, name):
    has_empty_cells = any(cell == "" for row in TABLES[name] for cell in map(str, row))
    for saved_as in SAVED_AS[: 3 if has_empty_cells else 4]:
        assert_same(load(write_rows(tmp_path / "y.csv", TABLES[name], **saved_as)), Y)


def test_a_header_of_numbers_orders_the_columns_that_are_sensors(tmp_path):
    path = write_rows(tmp_path / "y.csv", [SHUFFLED, *Y[SHUFFLED].T])
    assert_same(load(path, sensors=12), Y)


def test_labels_of_snapshots_do_not_reorder_them(tmp_path):
    rows = [["name", *NAMES], *labelled([f"run{9 - t}" for t in range(T)], Y.T)]
    assert_same(load(write_rows(tmp_path / "y.csv", rows)), Y)


def test_a_labelled_covariance_is_sorted_on_both_axes_and_not_transposed(tmp_path):
    covariance, names = Y @ Y.conj().T, np.array(NAMES)[SHUFFLED]
    rows = [["", *names], *labelled(names, covariance[SHUFFLED][:, SHUFFLED])]
    assert_same(load(write_rows(tmp_path / "r.csv", rows)), covariance)


@pytest.mark.parametrize("first", [[1] * T, [0] * T, [1, 0, 1, 0, 1, 0, 1]])
def test_a_reference_or_dead_first_sensor_is_no_header(tmp_path, first):
    assert_same(load(write_rows(tmp_path / "y.csv", [first, *Y[1:]])), np.vstack([first, Y[1:]]))


@pytest.mark.parametrize(
    "rows",
    [
        [["time", "I", "Q"], *zip(TIMES, Y[0].real, Y[0].imag, strict=True)],
        [["t", "signal"], *zip(TIMES, Y[0], strict=True)],
        [["ch0_re", "ch0_im"], *zip(Y[0].real, Y[0].imag, strict=True)],
        [["time", *TIMES], ["I", *Y[0].real], ["Q", *Y[0].imag]],
    ],
)
def test_one_channel_is_no_array_unless_the_caller_says_so(tmp_path, rows):
    path = write_rows(tmp_path / "y.csv", rows)
    assert "one channel" in refusal(path)
    assert_same(load(path, sensors=T), Y[:1].T)


def test_a_value_for_each_sensor_is_one_snapshot(tmp_path):
    rows = [["sensor", "I", "Q"], *([m, Y[m, 0].real, Y[m, 0].imag] for m in SHUFFLED)]
    assert_same(load(write_rows(tmp_path / "y.csv", rows)), Y[:, :1])


def test_two_sensors_need_labels_or_the_option(tmp_path):
    assert_same(load(write_rows(tmp_path / "y.csv", [NAMES[:2], *Y[:2].T])), Y[:2])
    path = write_rows(tmp_path / "y.csv", Y[:3])
    assert "only 3 sensors" in refusal(path)
    assert_same(load(path, sensors=3), Y[:3])


def test_notes_say_what_was_decided(tmp_path):
    for name, said in (
        ("extra columns", "left out: temperature, angle."),
        ("text sort", "rows were sorted"),
        ("uneven times", "line 1 were taken as a header"),
    ):
        assert said in " ".join(read_recording(write_rows(tmp_path / "y.csv", TABLES[name])).notes)


def test_a_line_break_in_a_name_and_a_markdown_fence(tmp_path):
    rows = [["```csv"], [f'"{NAMES[m]}\n(V)"' for m in SHUFFLED], *Y[SHUFFLED].T, ["```"]]
    assert_same(load(write_rows(tmp_path / "y.csv", rows)), Y)


def test_a_spoiled_label_or_first_row_does_not_pass_in_silence(tmp_path):
    path = tmp_path / "y.csv"
    with pytest.warns(UserWarning, match="left out for their names: spare"):
        assert_same(load(write_rows(path, labelled([*NAMES[:11], "spare"], Y))), Y[:11])
    rows = [["sensor", *"abcdefg"], *labelled(["nan", *SHUFFLED[1:]], Y)]
    assert "line 2, column 1" in refusal(write_rows(path, rows))
    assert "line 1, column 1" in refusal(write_rows(path, [["(1.5)"] * T, *Y.real]))


def test_missing_and_repeated_sensors(tmp_path):
    with pytest.warns(UserWarning, match="jump from 4 to 6"):
        load(write_rows(tmp_path / "y.csv", labelled(NAMES[:5] + NAMES[6:], Y[:11])))
    assert "pivot" in refusal(write_rows(tmp_path / "y.csv", labelled(NAMES[:6] * 2, Y)))
    stacked = [["frame", *"abcdefg"], *labelled(np.arange(12) // 6, Y)]
    assert "pivot" in refusal(write_rows(tmp_path / "y.csv", stacked))


@pytest.mark.parametrize("cell", ["nan", "", "NA", "#N/A"])
@pytest.mark.parametrize("dead", [0, 5, 11])
def test_a_dead_channel_may_be_missing(tmp_path, cell, dead):
    cells, expected = Y.astype(object), Y.copy()
    cells[dead], expected[dead] = cell, 0
    for rows in labelled(NAMES, cells), [NAMES, *cells.T]:
        path = write_rows(tmp_path / "y.csv", rows)
        assert_same(load(path, dead=[dead]), expected)
        assert f"if sensor {dead} is dead" in refusal(path, dead=[3])


def test_a_fault_is_placed_in_the_file_after_sorting_and_pairing(tmp_path):
    rows = [list(row) for row in TABLES["rows of parts"]]
    rows[2][3] = "oops"
    assert "line 3, column 4: 'oops'" in refusal(write_rows(tmp_path / "y.csv", rows))


def test_empty_cells_under_a_whole_header(tmp_path):
    rows = [["time", *NAMES], *([t / 10, *values] for t, values in enumerate(Y.T))]
    rows[1][0] = ""  # which is no empty corner, so the first snapshot is no header
    assert_same(load(write_rows(tmp_path / "y.csv", rows)), Y)
    rows = [rows[0], *([*row[:-1], ""] for row in rows[2:])]
    assert "line 2, column 13: the cell is empty" in refusal(write_rows(tmp_path / "y.csv", rows))
