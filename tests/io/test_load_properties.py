"""The readers round-trip any array, and answer any bytes with data or one line."""

import json

import h5py
import numpy as np
import pytest
import scipy.io.wavfile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxdoa.io._load import load

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=25)


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/y", data=values, compression="gzip")


def write_sigmf(path, values):
    fields = {"core:datatype": "cf64_le", "core:num_channels": len(values)}
    path.write_text(json.dumps({"global": fields, "captures": [{"core:sample_start": 0}]}))
    values.T.tofile(path.with_suffix(".sigmf-data"))


def write_european(path, values):
    rows = [";".join(f"{z.real:.17e}{z.imag:+.17e}i" for z in row) for row in values]
    path.write_text("\n".join(rows).replace(".", ","), encoding="utf-16")


WRITERS = {
    "y.npy": np.save,
    "y.npz": lambda path, y: np.savez_compressed(path, y=y, fs=1.0),
    "v4.mat": lambda path, y: scipy.io.savemat(path, {"y": y}, format="4"),
    "v5.mat": lambda path, y: scipy.io.savemat(path, {"run": {"y": y, "note": "text"}}),
    "v7.mat": lambda path, y: scipy.io.savemat(path, {"y": y}, do_compression=True),
    "y.h5": write_hdf5,
    "y.sigmf-meta": write_sigmf,
    "y.cf64": lambda path, y: y.T.tofile(path),
    "y.txt": np.savetxt,
    "y.csv": write_european,
}
MANGLED = WRITERS | {
    "y.wav": lambda path, y: scipy.io.wavfile.write(path, 8, y.real.T.repeat(4, 0))
}
Y = np.random.default_rng(0).normal(size=(6, 10)).view(complex)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def assert_data_or_one_line(path, **options):
    try:
        data = load(path, **options)
    except ValueError as error:
        assert type(error) is ValueError
        assert str(error).startswith(str(path)) and str(error).isprintable()
    else:
        assert data.ndim in (2, 3) and data.dtype.kind in "fc"


@pytest.mark.parametrize("name", WRITERS)
@SEEDED
@given(
    arrays(
        complex,
        st.tuples(st.integers(4, 9), st.integers(1, 5)),
        elements=st.complex_numbers(allow_nan=False, allow_infinity=False),
    )
)
def test_round_trip(folder, name, values):
    WRITERS[name](folder / name, values)
    np.testing.assert_array_equal(load(folder / name, sensors=len(values)), values, strict=True)


@pytest.mark.parametrize("name", MANGLED)
def test_mangled_bytes(tmp_path, name):
    path, rng = tmp_path / name, np.random.default_rng(1)
    MANGLED[name](path, Y)
    original = np.fromfile(path, np.uint8)
    for _ in range(150):
        mangled = original.copy()
        places = rng.integers(rng.choice([min(300, original.size), original.size]), size=3)
        mangled[places] = rng.choice([0, 255, *rng.integers(256, size=2)], size=3)
        mangled.tofile(path)
        assert_data_or_one_line(path, sensors=6, frequency=2.0)


@pytest.mark.parametrize(
    "name", [name for name in MANGLED if name not in ("y.cf64", "y.txt", "y.csv")]
)
def test_cut_off_files_are_refused(tmp_path, name):
    path = tmp_path / name
    MANGLED[name](path, Y)
    original = path.read_bytes()
    for length in np.linspace(0, len(original) - 1, 30, dtype=int):
        path.write_bytes(original[:length])
        with pytest.raises(ValueError, match=name):
            load(path, sensors=6, frequency=2.0)


@settings(SEEDED, max_examples=300)
@given(st.text('0123456789+-.,;eij ()"#\t\n\r\0IQ', max_size=80))
def test_any_text(folder, text):
    (folder / "any.csv").write_bytes(text.encode())
    assert_data_or_one_line(folder / "any.csv")
