"""Text as programs, spreadsheets and people write it."""

import numpy as np
import pytest

from jaxdoa.io._load import load, read_recording
from jaxdoa.io.sensors._gains import read_gains

RNG = np.random.default_rng(0)
Y = np.round(RNG.normal(size=(6, 5)), 4) + 1j * np.round(RNG.normal(size=(6, 5)), 4)
PAIRS = Y.view(float)


def matlab(value):
    return f"{value.real}{value.imag:+}i"


def spaced(value):
    return f"{value.real} {'-' if value.imag < 0 else '+'} {abs(value.imag)}i"


def table(values=Y, cell=matlab, delimiter=",", label=None):
    rows = [[cell(value) for value in row] for row in values.tolist()]
    if label:
        rows = [[label.format(index), *row] for index, row in enumerate(rows)]
    return "".join(delimiter.join(row) + "\n" for row in rows)


def header(*patterns, count=5):
    return ",".join(pattern.format(index) for index in range(count) for pattern in patterns) + "\n"


@pytest.fixture
def write(tmp_path):
    def write_text(text, encoding="utf-8"):
        (tmp_path / "y.CSV").write_bytes(text.encode(encoding))
        return tmp_path / "y.CSV"

    return write_text


CELLS = {
    "matlab": matlab,
    "spaced": spaced,
    "python": str,
    "space before sign": lambda z: f"{z.real} {z.imag:+}j",
    "plus minus": lambda z: f"({z.real}+{z.imag}j)",
    "julia": lambda z: spaced(z) + "m",
    "c++": lambda z: f"({z.real},{z.imag})",
    "quoted": lambda z: f'"{spaced(z)}"',
    "exponent": lambda z: f"{z.real:E}{z.imag:+E}I",
    "unicode minus": lambda z: matlab(z).replace("-", "\u2212"),
}


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t", " ", "   "])
def test_spellings_and_delimiters(write, cell, delimiter):
    np.testing.assert_array_equal(load(write(table(Y, CELLS[cell], delimiter))), Y, strict=True)


@pytest.mark.parametrize("cell", [matlab, spaced])
@pytest.mark.parametrize("delimiter", [";", "\t", " "])
@pytest.mark.parametrize("columns", [1, 5])
def test_decimal_comma(write, cell, delimiter, columns):
    text = table(Y[:, :columns], cell, delimiter).replace(".", ",")
    np.testing.assert_array_equal(load(write(text)), Y[:, :columns])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings(write, encoding, newline):
    text = ("Mesure à 20 °C\n" + table()).replace("\n", newline)
    np.testing.assert_array_equal(load(write(text, encoding)), Y)


LAYOUTS = {
    "pandas": "," + header("{}") + table(cell=str, label="{}"),
    "pandas without index": header("{}") + table(cell=str),
    "pandas twice": ",Unnamed: 0," + header("{}") + table(label="{0},{0}"),
    "numeric names": ",0.5,1.0,1.5,2.0,2.5\n" + table(label="rx{}"),
    "reversed": "ch5,ch4,ch3,ch2,ch1,ch0,time\n" + table(np.c_[Y.T[:, ::-1], np.arange(5)]),
    "r": '"",' + header('"V{}"') + table(label='"{}"'),
    "titles": "Run 7, 2024-05-01\nfs,1000\n\n" + header("Var{}") + "\n" + table() + "\nEnd\n",
    "excel": "sep=,\nTitle,,,,,,\n,,,,,,\n" + table(label=" ").replace("\n", ",\n") + ",,,,,,\n",
    "comments": "# 6 5\n% more\n" + table() + "# 1,2,3\n",
    "row names": table(label="rx{}"),
    "index": table(label="{}"),
    "no final newline": table().strip(),
    "iq header": header("I{}", "Q{}") + table(PAIRS, str),
    "savetxt header": "# " + header("re", "im") + table(PAIRS, str),
    "qi header": header("s{}_imag", "s{}_real") + table((1j * Y.conj()).view(float), str),
    "iq blocks": header("Re{}").strip() + "," + header("Im{}") + table(np.c_[Y.real, Y.imag], str),
    "iq and units": "sensor," + header("I{}", "Q{}") + "-," + header("V", "V")
    + table(PAIRS, str, label="{}"),
    "channels": header("ch{}", count=6) + table(Y.T),
    "iq channels": header("ch{}_I", "ch{}_Q", count=6) + table(Y.T.copy().view(float), str),
    "time": "time," + header("x{}", count=6) + table(Y.T, label="0.{}"),
    "dates": "Timestamp," + header("x{}", count=6) + table(Y.T, label="2024-05-01 10:00:0{}"),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(write, layout):
    np.testing.assert_array_equal(load(write(LAYOUTS[layout])), Y, strict=True)


@pytest.mark.parametrize("values", [Y, Y.real, Y[:, :1], Y[:1], Y.real + 0j, Y.real[:, :1]])
@pytest.mark.parametrize("delimiter", [" ", ","])
def test_savetxt(tmp_path, values, delimiter):
    np.savetxt(tmp_path / "y.txt", values, delimiter=delimiter, header="a title")
    expected = values.T if len(values) == 1 else values
    np.testing.assert_array_equal(load(tmp_path / "y.txt"), expected, strict=True)


def test_pandas_single_column(write):
    for text in "0\n" + table(Y[:, :1], str), ",0\n" + table(Y[:, :1], str, label="{}"):
        np.testing.assert_array_equal(load(write(text)), Y[:, :1])


def test_bare_real_columns_are_never_guessed(write):
    path = write(table(PAIRS, str))
    for options in {}, {"sensors": 6}:
        with pytest.raises(ValueError, match=r"real samples or I/Q pairs.*--iq-pairs"):
            load(path, **options)
    np.testing.assert_array_equal(load(path, iq_pairs=True), Y)
    np.testing.assert_array_equal(load(path, iq_pairs=False), PAIRS, strict=True)
    np.testing.assert_array_equal(load(path, sensors=5), Y.T)
    np.testing.assert_array_equal(load(path, sensors=10), PAIRS.T)


@pytest.mark.parametrize("title", ["Sensor data of one run", "Real and imag are apart", "a b c d"])
def test_a_title_is_not_a_header(write, title):
    np.testing.assert_array_equal(load(write(f"{title}\n{table(Y.real, str, ' ')}")), Y.real)


def test_notes_say_what_was_left_out(write):
    notes = " ".join(read_recording(write(LAYOUTS["pandas"])).notes)
    assert "start on line 2" in notes and "index" in notes


def spoil(row, column, text, values=Y):
    return table(values).replace(matlab(values[row, column]), text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (spoil(2, 1, "oops"), "line 3, column 2: 'oops' is not a number"),
        (spoil(0, 1, "o\x1bps"), r"line 1, column 2: 'o\x1bps'"),
        (spoil(0, 0, "#N/A"), "line 1, column 1"),
        (spoil(5, 0, "#DIV/0!"), "line 6, column 1"),
        (spoil(0, 0, "1.5x", Y[:, :1]), "line 1, column 1"),
        (spoil(5, 0, "1.5x", Y[:, :1]), "line 6, column 1"),
        (spoil(3, 2, ""), "line 4, column 3: the cell is empty"),
        (spoil(3, 2, "(1.5)"), "line 4, column 3"),
        (spoil(3, 2, "1_0"), "line 4, column 3"),
        (spoil(3, 2, "NaN+NaNi"), "line 4, column 3 is not finite"),
        (spoil(3, 2, "-Inf"), "line 4, column 3 is not finite"),
        (spoil(0, 4, ""), "line 1, column 5: the cell is empty"),
        (spoil(0, 4, "").replace(",\n", "\n"), "line 1 has 4 numbers where the other rows have 5"),
        (spoil(4, 4, "1,2"), "line 5 has 6 numbers"),
        (spoil(5, 4, "0.4").strip(), "no imaginary part"),
        (spoil(0, 0, ""), "line 1, column 1: the cell is empty"),
        ("1 2i,3 4i,5 6i,7 8i,1+2i\n" + table(), "line 1, column 1"),
        (header("I{}", "Q{}") + table(PAIRS[:, :9], str), "'Q4', has no values"),
        (table() + "Second run\n" + table(), "line 7: 'Second run' interrupts"),
        (table(label="a") + table(Y[:1], label="Total"), "line 7 is a summary"),
        (table() + "a,b,c,d,e\n", "line 7, column 1"),
        (table(label="1.5V"), "'1.5V' is not a number"),
        ("1,234\t5\t6\n" * 4, "decimals or thousands"),
        ("mag,phase\n" + table(PAIRS[:, :2], str), "looks like a phase"),
        ("I0,Q0,I1\n" + table(PAIRS[:, :3], str), "do not pair up"),
        (
            "sensor,snapshot,re,im\n" + "".join(f"{n // 2},{n % 2},1.5,2\n" for n in range(8)),
            "pivot",
        ),
        ("just,a,header\n", "no line holds numbers"),
        (" \n\n", "no line holds numbers"),
    ],
    ids=lambda text: text[:12],
)
def test_refusals_name_the_place(write, text, cause):
    with pytest.raises(ValueError) as caught:
        load(write(text))
    assert cause in str(caught.value)


def test_a_fault_far_down_is_found(write):
    with pytest.raises(ValueError, match="line 6001 has 2 numbers"):
        load(write(table() * 1000 + "1,2\n"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0\n1\n1\n0.5\n", [0, 1, 1, 0.5]),
        ("0\n1.0\n1.0\n0.0\n0.5\n", [1, 1, 0, 0.5]),
        ("1 1 0 1\n", [1, 1, 0, 1]),
        ("1+1i\n1-1i\n2+0i\n0\n", [1 + 1j, 1 - 1j, 2, 0]),
        ("re,im\n1,0\n0,0\n0,1\n1,2\n", [1, 0, 1j, 1 + 2j]),
        ("sensor,gain\n1,0.9\n2,0\n3,1.1\n4,1\n", [0.9, 0, 1.1, 1]),
    ],
)
def test_gains(write, text, expected):
    np.testing.assert_array_equal(read_gains(write(text), 4), expected)


def test_two_unnamed_columns_of_gains_could_be_polar(write):
    with pytest.raises(ValueError, match="header re,im"):
        read_gains(write(table(PAIRS[:, :2], str)), 6)
