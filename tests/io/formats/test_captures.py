"""Captures as their tools save them."""

import io
import json
import struct

import h5py
import numpy as np
import pytest
import scipy.io
from reading import (
    Y,
    assert_same,
    octave_matrix,
    refusal,
    sigmf_collection,
    sigmf_files,
    write_files,
    write_rows,
)

import jaxdoa
from jaxdoa.cli._array import array_of
from jaxdoa.cli._groups import ArrayOptions
from jaxdoa.io._load import load, read_recording
from jaxdoa.io._options import Options
from jaxdoa.io._stream import Pipe, Stream, save
from jaxdoa.io.formats._sound import Sound

pytestmark = pytest.mark.filterwarnings("error")

CALIBRATION = {"spatial:calibration": {"caltype": "tone"}}


def capture(start, index=None, **more):
    counted = {} if index is None else {"core:global_index": index}
    return {"core:sample_start": start} | counted | more


def recording(folder, *arguments, **fields):
    write_files(folder, sigmf_files("y", *arguments, **fields))
    return folder / "y.sigmf-meta"


def collection(folder, *streams, **fields):
    names = [f"s{at}" for at in range(len(streams))]
    for name, stream in zip(names, streams, strict=True):
        write_files(folder, sigmf_files(name, *stream))
    (listed,) = map(json.loads, sigmf_collection("", names).values())
    listed["collection"] |= fields
    (folder / "y.sigmf-collection").write_text(json.dumps(listed))
    return folder / "y.sigmf-collection"


def test_calibration_captures_are_left_out_with_their_frequency(tmp_path):
    at_2, at_1 = {"core:frequency": 2e9}, {"core:frequency": 1e9}
    captures = [capture(0, **at_2, **CALIBRATION), capture(2, **at_1)]
    captures += [capture(4, **CALIBRATION), capture(5, **at_1)]
    found = read_recording(recording(tmp_path, Y, captures))
    assert_same(found.data, Y[:, [2, 3, 5, 6]])
    assert found.frequency == 1e9 and "3 samples" in " ".join(found.notes)
    path = collection(tmp_path, (Y[:4], captures), (Y[4:], [capture(0)]))
    assert_same(load(path), Y[:, [2, 3, 5, 6]])
    with pytest.warns(UserWarning, match="Every capture"):
        assert_same(load(recording(tmp_path, Y, captures[:1])), Y)


def test_streams_are_aligned_at_their_start_and_across_a_drop(tmp_path):
    late = Y[:4, 1:], [capture(0, 101)]
    dropped = Y[4:8, [0, 1, 2, 4, 5, 6]], [capture(0, 100), capture(3, 104)]
    short = Y[8:, :6], [capture(0, 100), capture(2)]
    assert_same(load(collection(tmp_path, late, dropped, short)), Y[:, [1, 2, 4, 5]])
    assert "share no instant" in refusal(collection(tmp_path, late, (Y, [capture(0, 0)])))
    backwards = Y, [capture(0, 100), capture(3, 0)]
    assert "backwards" in refusal(collection(tmp_path, late, backwards))
    assert_same(load(collection(tmp_path, backwards, backwards)), np.vstack([Y, Y]))


def test_header_bytes_stand_where_their_capture_begins(tmp_path):
    data = Y[:, :3].T.tobytes() + b"head" + Y[:, 3:].T.tobytes()
    path = recording(tmp_path, Y, [capture(3, **{"core:header_bytes": 4})], data=data)
    assert_same(load(path), Y)


def placed(points):
    stated = [{"point": list(point)} for point in points]
    return [capture(0, **{"core:frequency": 299_792_458.0, "spatial:element_geometry": stated})]


def array(path, channels=None, **flags):
    return array_of(read_recording(path, channels=channels), None, ArrayOptions(**flags))[0]


def test_a_files_geometry_is_the_array_unless_flags_say_otherwise(tmp_path):
    line = np.outer(range(12), [0, 0.24, 0])
    for points, flags, spacing, sign in (
        (line, {}, 0.24, 1),
        (line[::-1], {}, 0.24, -1),
        (line, {"channels": [4, 2, 0]}, 0.48, -1),
        (line, {"spacing": 0.4}, 0.4, 1),
        (line, {"phase_sign": -1, "frequency": 1000, "wave_speed": 1500}, 0.16, -1),
    ):
        found = array(recording(tmp_path, Y, placed(points)), **flags)
        assert (found.spacing, found.phase_sign) == (pytest.approx(spacing), sign)
    points = Y[:, :3].real / 2
    found = array(recording(tmp_path, Y, placed(points)))
    np.testing.assert_allclose(found.positions, points)
    assert (found.phase_sign, found.wavelength) == (1, 1)
    with pytest.raises(ValueError, match="--frequency"):
        array(recording(tmp_path, Y, [{"spatial:element_geometry": points.tolist()}]))


def test_geometry_from_each_stream_or_from_the_collection(tmp_path):
    points = Y[:, :3].real
    whole = {"spatial:element_geometry": placed(points)[0]["spatial:element_geometry"]}
    for first, second, fields in (
        (placed(points[:4]), placed(points), {}),
        ([], [], whole),
        (
            [],
            placed(points[4:]),
            {"spatial:element_geometry": [*points[:4].tolist(), *[[9] * 3] * 8]},
        ),
    ):
        path = collection(tmp_path, (Y[:4], first), (Y[4:], second), **fields)
        np.testing.assert_array_equal(jaxdoa.load_positions(path), points)
    unknown = [{"spatial:element_geometry": [{"unknown": True}] * 12}]
    with pytest.warns(UserWarning, match="does not place every channel"):
        assert read_recording(recording(tmp_path, Y, unknown)).setup.positions is None
    assert "write each element" in refusal(recording(tmp_path, Y, placed(points[:, :2])))


def test_a_stored_sign_and_spacing_are_the_defaults(tmp_path):
    scene = {"snapshots": Y, "angles_deg": [5.0], "spacing": 0.3, "phase_sign": 1}
    np.savez(tmp_path / "y.npz", **scene)
    scipy.io.savemat(tmp_path / "y.mat", scene)
    for path in tmp_path / "y.npz", tmp_path / "y.mat":
        assert array(path) == jaxdoa.ULA(12, 0.3, +1)
        assert array(path, spacing=0.4, phase_sign=-1) == jaxdoa.ULA(12, 0.4, -1)
    np.savez(tmp_path / "y.npz", y=Y, spacing=0.04)  # in any unit
    assert array(tmp_path / "y.npz") == jaxdoa.ULA(12)


@pytest.mark.parametrize("bits", [12, 14, 16])
def test_dca1000_signs(tmp_path, bits):
    path, options = tmp_path / "y.bin", {"sample_format": "dca1000_4lane", "sensors": 4}
    counts = np.round(Y[:4] / abs(Y[:4]).max() * (2 ** (bits - 1) - 1))
    words = np.hstack([counts.real.T, counts.imag.T]).astype(int)
    (words % 2**bits).astype("<u2").tofile(path)
    found = read_recording(path, **options)
    assert_same(found.data, counts.astype("c8"))
    assert array_of(found, None, ArrayOptions())[0].phase_sign == +1
    (words // 2 ** (bits - 8) + 2000).astype("<i2").tofile(path)  # all positive, over an offset
    assert load(path, **options).real.min() > 1800


COUNTS = np.random.default_rng(0).integers(-(2**23), 2**23, (50, 4), np.int32)


def wav(words, bits, size=None, magic=b"RIFF"):
    chunks = b"fmt " + struct.pack("<IHHIIHH", 16, 1, 4, 8000, 8000 * 16, 16, bits)
    size = words.nbytes if size is None else size
    whole = size + 36
    if magic != b"RIFF":
        chunks = b"ds64" + struct.pack("<IQQQI", 28, size + 84, size, len(words), 0) + chunks
        size = whole = 2**32 - 1
    head = magic + struct.pack("<I", whole) + b"WAVE" + chunks + b"data" + struct.pack("<I", size)
    return head + words.astype("<i4").tobytes() + b"JUNK\4\0\0\0junk" * (magic != b"RIFF")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (wav(COUNTS << 8, 24), COUNTS),
        (wav(COUNTS & 0xFFFFFF, 24), COUNTS),
        (wav(COUNTS, 24), COUNTS),
        (wav(COUNTS & 0xFFFF00, 24), COUNTS >> 8 << 8),
        (wav(COUNTS >> 16 << 8, 24), COUNTS >> 16),
        (wav(COUNTS << 8, 32, magic=b"BW64"), COUNTS),
        (wav(COUNTS << 8, 32, magic=b"RF64"), COUNTS),
    ],
    ids=["standard", "S24_LE", "with its sign", "of 16 bits", "standard, quiet", "BW64", "RF64"],
)
def test_wav_from_a_file_and_from_a_pipe(tmp_path, content, expected):
    (tmp_path / "y.wav").write_bytes(content)
    save(Pipe(io.BytesIO(content)), Options(), tmp_path / "piped")
    for path in tmp_path / "y.wav", tmp_path / "piped":
        np.testing.assert_array_equal(Sound([path]).read(0, 99), expected / 2**23)
    blocks = Stream(Pipe(io.BytesIO(content)), Options()).blocks(20)
    np.testing.assert_array_equal(np.vstack(list(blocks)), expected / 2**23)


def test_a_piped_wav_may_end_before_its_stated_size(tmp_path):
    save(Pipe(io.BytesIO(wav(COUNTS, 32, size=10**6))), Options(), tmp_path / "piped")
    assert Sound([tmp_path / "piped"]).length == 50


@pytest.mark.parametrize(("stated", "real"), [(2**31, 2**31 + 1600), (1600, 2**32 + 1600)])
def test_a_wav_that_outgrew_its_header_is_read_to_its_end(tmp_path, stated, real):
    with (tmp_path / "y.wav").open("wb") as file:  # sparse, so it takes no room
        file.write(wav(COUNTS[:0], 32, size=stated))
        file.seek(real - COUNTS.nbytes, 1)
        file.write(COUNTS.astype("<i4").tobytes())
    sound = Sound([tmp_path / "y.wav"])
    assert sound.length == real // 16
    np.testing.assert_array_equal(sound.read(sound.length - 50, 50), COUNTS / 2**31)


def test_snapshots_of_nan_alone_are_left_out(tmp_path):
    gaps = np.where(np.isin(range(7), [0, 3]), np.nan, Y)
    used = np.delete(Y, [0, 3], 1).copy()
    scipy.io.savemat(path := tmp_path / "y.mat", {"csi": gaps})
    for each in path, write_rows(tmp_path / "y.csv", gaps):
        assert_same(load(each), used)
    with pytest.raises(ValueError, match="not finite"):
        read_recording(path, keeps_time=True)
    scipy.io.savemat(path, {"csi": [gaps, 2 * gaps]})
    assert_same(load(path), np.array([used, 2 * used]))
    gaps[5, 2] = np.nan
    scipy.io.savemat(path, {"csi": gaps})
    assert "sensor 5, snapshot 2" in refusal(path)
    rows = [[*row[:3], "1.5V", *row[4:]] for row in Y]
    assert "'1.5V' is not a number" in refusal(write_rows(tmp_path / "y.csv", rows))


def test_what_an_octave_function_captured_is_no_variable(tmp_path):
    handle = "# name: {}\n# type: function handle\n@<anonymous>\n@(x) Y * x\n{}".format
    inner = handle("g", "# length: 1\n" + octave_matrix("Y", 3 * Y))
    outer = handle("f", "# length: 2\n" + inner + octave_matrix("Y", 2 * Y))
    for text in octave_matrix("Y", Y) + outer, outer + handle("h", "") + octave_matrix("Y", Y):
        (tmp_path / "y").write_text(text)
        for key in None, "Y":
            assert_same(load(tmp_path / "y", key=key), Y)


def test_octaves_hdf5_has_the_names_that_octave_shows(tmp_path):
    def variable(parent, name, kind, values=None):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"], group["type"] = 1, np.bytes_(kind)
        if values is None:
            return group.create_group("value")
        group["value"] = values.T

    with h5py.File(path := tmp_path / "y.h5", "w") as file:
        variable(file, "Y", "complex matrix", Y)
        variable(file, "note", "string", np.ones((1, 30), "i1"))
        variable(file, "mask", "bool matrix", np.ones((12, 7)))
        captured = variable(file, "f", "function handle").create_group("symbol table")
        variable(captured, "Y", "complex matrix", 2 * Y)
    assert read_recording(path).key == "Y"
    with h5py.File(path, "a") as file:
        cell = variable(variable(file, "run", "scalar struct"), "c", "cell")
        cell["dims"] = [1, 1]
        variable(cell, "_0", "complex matrix", 3 * Y)
    assert "'Y' (12 x 7), 'run.c{1}' (12 x 7);" in refusal(path)
    assert_same(load(path, key="Y"), Y)
    assert_same(load(path, key="run.c{1}"), 3 * Y)
