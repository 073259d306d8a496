"""Every binary form of one recording gives the same array."""

import json
import struct
import subprocess
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf
from reading import assert_same, refusal

from jaxdoa.front._limits import MAX_SAMPLES, MAX_SENSORS
from jaxdoa.io._load import load, read_recording
from jaxdoa.io.sensors._gains import read_gains

RNG = np.random.default_rng(0)
Y = RNG.normal(size=(8, 5)) + 1j * RNG.normal(size=(8, 5))
COUNTS = np.round(30 * Y)
FRAMES = np.stack([Y, 2 * Y, 3 * Y])


def saved(folder, values, name="y.npy"):
    with (folder / name).open("wb") as file:
        np.save(file, values)
    return folder / name


def compound(values, names=("real", "imag"), component="f8"):
    packed = np.empty(values.shape, [(name, component) for name in names])
    packed[names[0]], packed[names[1]] = values.real, values.imag
    return packed


def interleaved(values, component):
    return np.stack([values.T.real, values.T.imag], axis=-1).astype(component).tobytes()


def write_v73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def put_v73(group, name, values, matlab_class="double"):
    values = np.atleast_2d(values).T
    dataset = group.create_dataset(
        name, data=compound(values) if values.dtype.kind == "c" else values
    )
    dataset.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return dataset


def write_sigmf(folder, data, datatype="cf64_le", channels=8, stem="y", captures=(), **fields):
    fields = {f"core:{name}": value for name, value in fields.items()}
    fields |= {"core:datatype": datatype, "core:num_channels": channels, "core:version": "1.2.0"}
    metadata = {"global": fields, "captures": list(captures), "annotations": []}
    (folder / f"{stem}.sigmf-meta").write_text(json.dumps(metadata))
    (folder / f"{stem}.sigmf-data").write_bytes(data)
    return folder / f"{stem}.sigmf-meta"


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (">c16", "c16"), ("<c8", "c8"), ("G", "c16"), (">f4", "f4"), ("f8", "f8"), ("f2", "f4"),
        ("i2", "f4"), (">i4", "f8"), ("i8", "f8"),
    ],
)  # fmt: skip
@pytest.mark.parametrize("order", "CF")
def test_npy_keeps_precision_in_any_layout(tmp_path, stored, expected, order):
    values = COUNTS if np.dtype(stored).kind == "c" else COUNTS.real
    path = saved(tmp_path, values.astype(stored, order=order), "y.NPY")
    assert_same(load(path), values.astype(expected))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_picks_the_array_among_scalars(tmp_path, save):
    save(tmp_path / "y.npz", fs=1e6, angles=[1.0, 2.0], name="run", info={"a": 1}, samples=Y)
    recording = read_recording(tmp_path / "y.npz")
    assert_same(recording.data, Y)
    assert (recording.key, recording.frequency) == ("samples", None)


def test_several_arrays_are_listed_and_key_chooses(tmp_path):
    path = tmp_path / "y.npz"
    np.savez(path, **{"a\x1b[31m\n": Y, "b": 2 * Y[:6]})
    assert r"'a\x1b[31m\n' (8 x 5), 'b' (6 x 5); choose one with key (--key)" in refusal(path)
    assert "no array is called 'c'" in refusal(path, key="c")
    assert_same(load(path, key="b"), 2 * Y[:6])


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([Tripwire()] * 4)
    np.savez(tmp_path / "y.npz", y=objects)
    objects.dump(tmp_path / "dumped.npy")
    for path in saved(tmp_path, objects), tmp_path / "y.npz", tmp_path / "dumped.npy":
        assert "pickled" in refusal(path)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_mat_picks_the_array_among_scalars_and_text(tmp_path, options):
    scipy.io.savemat(tmp_path / "y.mat", {"fs": 1e6, "note": "some text", "Y": Y}, **options)
    assert_same(load(tmp_path / "y.mat"), Y)


@pytest.mark.parametrize("compress", [False, True])
def test_mat_v5_and_v73_agree_inside_structs_and_cells(tmp_path, compress):
    cell = np.empty(2, object)
    cell[:] = 1.0, FRAMES
    content = {"run": {"fs": 2.0, "note": "text", "rx": {"Y": Y}}, "c": cell, "none": []}
    scipy.io.savemat(tmp_path / "v5.mat", content, do_compression=compress)

    def fill(file):
        put_v73(file, "run/fs", 2.0)
        put_v73(file, "run/note", np.arange(9, dtype="u2"), "char")
        put_v73(file, "run/rx/Y", Y)
        put_v73(file, "none", np.zeros(4, "u8")).attrs["MATLAB_empty"] = 1
        items = [put_v73(file, "#refs#/a", 1.0).ref, put_v73(file, "#refs#/b", FRAMES).ref]
        put_v73(file, "c", np.array(items, h5py.ref_dtype), "cell")

    write_v73(tmp_path / "v73.mat", fill)
    for path in tmp_path / "v5.mat", tmp_path / "v73.mat":
        assert "'run.rx.Y' (8 x 5)" in refusal(path) and "note" not in refusal(path)
        for key in "run.rx.Y", "run/rx/Y", "Y":
            assert_same(load(path, key=key), Y)
        assert_same(load(path, key="c{2}"), FRAMES)
        assert "not a plain array" in refusal(path, key="note")


def test_mat_doubles_stored_as_small_big_endian_integers(tmp_path):
    matrix = struct.pack(">4I", 6, 8, 6, 0) + struct.pack(">4I", 5, 8, 1, 4)
    matrix += struct.pack(">HH4s", 1, 1, b"y") + struct.pack(">II4h", 3, 8, 1, -2, 3, 400)
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI"
    (tmp_path / "y.mat").write_bytes(header + struct.pack(">II", 14, len(matrix)) + matrix)
    assert_same(load(tmp_path / "y.mat"), np.array([[1.0], [-2], [3], [400]]))


@pytest.mark.parametrize("names", [("r", "i"), ("real", "imag"), ("Re", "Im"), ("I", "Q")])
def test_hdf5_compound_complex(tmp_path, names):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file.create_dataset("run/y", data=compound(COUNTS, names, ">i2"), compression="gzip")
        file["fs"], file["note"], file["run/loop"] = 1.0, "text", file["run"]
    recording = read_recording(tmp_path / "y.h5")
    assert_same(recording.data, COUNTS.astype("c8"))
    assert recording.key == "run/y"


def test_hdf5_never_reads_other_files(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["y"] = Y
    Y.tofile(tmp_path / "other.bin")
    virtual = h5py.VirtualLayout(Y.shape, Y.dtype)
    virtual[:] = h5py.VirtualSource(tmp_path / "other.h5", "y", Y.shape)
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file["link"] = h5py.ExternalLink(tmp_path / "other.h5", "y")
        file.create_dataset("stored", Y.shape, Y.dtype, external=tmp_path / "other.bin")
        file.create_virtual_dataset("virtual", virtual)
    for key in "link", "stored", "virtual":
        assert "other files" in refusal(tmp_path / "y.h5", key=key)


@pytest.mark.parametrize(
    ("name", "sample_format", "component", "offset"),
    [
        ("y.cf32", None, "<f4", 0), ("y.CI16", None, "<i2", 0), ("y.cfile", None, "<f4", 0),
        ("y.cu8", None, "u1", 127.5 + 127.5j), ("y.bin", "ci16_be", ">i2", 0),
    ],
)  # fmt: skip
def test_raw_interleaved(tmp_path, name, sample_format, component, offset):
    path = tmp_path / name
    codes = COUNTS + np.round(offset)
    path.write_bytes(interleaved(codes, component))
    assert_same(load(path, sensors=8, sample_format=sample_format), (codes - offset).astype("c8"))
    assert "give sensors (--sensors)" in refusal(path, sample_format=sample_format)
    assert "whole number of snapshots" in refusal(path, sensors=7, sample_format=sample_format)


def test_raw_with_unknown_extension_asks_for_the_format(tmp_path):
    (tmp_path / "y.bin").write_bytes(interleaved(Y, "<f4"))
    assert "sample_format (--sample-format)" in refusal(tmp_path / "y.bin", sensors=8)


@pytest.mark.parametrize(
    "name", ["y.sigmf-meta", "y.sigmf-data", "a.sigmf", "a.sigmf.gz", "a.sigmf.zip"]
)
def test_sigmf_as_its_package_writes_it(tmp_path, name):
    capture = {"core:sample_start": 0, "core:frequency": 915e6}
    written = sigmf.fromfile(write_sigmf(tmp_path, interleaved(Y, "<f8"), captures=[capture]))
    if name.startswith("a"):
        written.archive(tmp_path / name)
    recording = read_recording(tmp_path / name)
    assert_same(recording.data, Y)
    assert recording.frequency == 915e6


def test_sigmf_integers_in_upper_case_files_with_a_header(tmp_path):
    capture = {"core:sample_start": 0, "core:header_bytes": 3}
    write_sigmf(tmp_path, b"abc" + interleaved(COUNTS, ">i2"), "ci16_be", captures=[capture])
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_suffix(path.suffix.upper()))
    assert_same(load(tmp_path / "y.SIGMF-META"), COUNTS.astype("c8"))


def test_sigmf_collection_stacks_its_streams(tmp_path):
    for index, row in enumerate(Y):
        write_sigmf(tmp_path, row.tobytes(), channels=1, stem=f"ch{index}")
    streams = [{"name": f"ch{index}"} for index in range(8)]
    path = tmp_path / "y.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:streams": streams}}))
    assert_same(load(path), Y)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"channels": 10**12}, "whole number of snapshots"),
        ({"channels": 0}, "core:num_channels"),
        ({"channels": 1}, "channel count is 1"),
        ({"datatype": "complex"}, "core:datatype"),
        ({"sha512": "0" * 128}, "core:sha512"),
        ({"dataset": "../y.sigmf-data"}, "is missing"),
    ],
)
def test_sigmf_refusals(tmp_path, fields, cause):
    assert cause in refusal(write_sigmf(tmp_path, interleaved(Y, "<f8"), **fields))


@pytest.mark.parametrize(
    ("stored", "options", "expected", "note"),
    [
        (Y, {}, Y, "Rows are sensors"),
        (Y.T, {"sensors": 8}, Y, "transposed"),
        (Y[:5], {"sensors": 5}, Y[:5], "Rows are sensors"),
        (Y[:, 0], {}, Y[:, :1], "one snapshot"),
        (Y[:, :1].T, {}, Y[:, :1], "one snapshot"),
        (FRAMES, {}, FRAMES, "(frames, sensors, snapshots)"),
        (FRAMES[None], {}, FRAMES, "(frames, sensors, snapshots)"),
        (FRAMES.transpose(0, 2, 1), {"sensors": 8}, FRAMES, "(frames, snapshots, sensors)"),
        (FRAMES.transpose(1, 2, 0), {"sensors": 8}, FRAMES, "(sensors, snapshots, frames)"),
        (np.stack([Y.real, Y.imag], -1), {"iq_pairs": True}, Y, "I/Q pairs"),
        (Y.view("f8"), {"iq_pairs": True}, Y, "I/Q pairs"),
        (Y, {"frequency": 1e9}, Y, "Rows are sensors"),
    ],
)
def test_axes(tmp_path, stored, options, expected, note):
    recording = read_recording(saved(tmp_path, stored), **options)
    assert_same(recording.data, expected)
    assert note in " ".join(recording.notes)


@pytest.mark.parametrize(
    ("stored", "options", "cause"),
    [
        (Y.T[:2], {}, "if they are transposed, set sensors (--sensors) to 8"),
        (Y, {"sensors": 9}, "no axis has 9"),
        (Y, {"sensors": -1}, "sensors (--sensors) is -1"),
        (Y, {"key": "y"}, "leave out key"),
        (Y, {"segment_length": 64}, "not a sound file"),
        (Y, {"sample_format": "cf32"}, "leave out sample_format"),
        (Y, {"iq_pairs": True}, "leave out iq_pairs"),
        (np.ones((8, 5, 2)), {}, "could be I and Q"),
        (np.ones((4, 4, 4, 4)), {}, "too many axes"),
        (np.ones((8, 0)), {}, "holds no recording"),
        (np.ones(MAX_SENSORS + 1, "i1"), {}, "1,048,577 sensors"),
        (1.0, {}, "holds no recording"),
        (["a"] * 4, {}, "not a plain array"),
        (np.ones((4, 4), bool), {}, "true/false"),
        (np.where(np.equal(Y, Y[3, 2]), np.nan, Y), {}, "sensor 3, snapshot 2"),
        (FRAMES + np.inf, {}, "every frame"),
    ],
)
def test_refusals(tmp_path, stored, options, cause):
    assert cause in refusal(saved(tmp_path, stored), **options)


def test_one_bad_frame_passes(tmp_path):
    frames = FRAMES.copy()
    frames[1, 2, 3] = np.nan
    assert_same(load(saved(tmp_path, frames)), frames)


def test_missing_empty_and_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"a\\nb\.npy"):
        load(tmp_path / "a\nb.npy")
    with pytest.raises(OSError, match="folder"):
        load(tmp_path)
    (tmp_path / "y.csv").touch()
    assert "empty" in refusal(tmp_path / "y.csv")


def claim(path, shape):
    """Write a tiny file whose header claims `shape`."""
    header = {"descr": "<c16", "fortran_order": False, "shape": shape}
    if path.suffix == ".npy":
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
    elif path.suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive, archive.open("y.npy", "w") as file:
            np.lib.format.write_array_header_1_0(file, header)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {"run": {"y": Y}})
        shapes = struct.pack("<2i", *Y.shape), struct.pack("<2i", *shape)
        path.write_bytes(path.read_bytes().replace(*shapes))
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("y", shape, "c16", chunks=(4, 4) if path.suffix == ".h5" else None)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".hdf5"])
@pytest.mark.parametrize("shape", [(1000, 10**5), (10**6, 10**6)])
def test_claimed_sizes_are_refused_before_allocation(tmp_path, suffix, shape):
    path = tmp_path / f"y{suffix}"
    claim(path, shape)
    tracemalloc.start()
    try:
        message = refusal(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
    assert ("past the limit" in message) == (shape[0] * shape[1] > MAX_SAMPLES)


def test_gains(tmp_path):
    gains = Y[:, 0] * (np.arange(8) != 2)
    assert_same(read_gains(saved(tmp_path, gains), 8), gains)
    assert_same(read_gains(saved(tmp_path, gains != 0), 8), (gains != 0).astype(complex))
    scipy.io.savemat(tmp_path / "g.mat", {"g": gains, "Y": Y, "fs": 1.0})
    assert_same(read_gains(tmp_path / "g.mat", 8), gains)
    for values, cause in (
        (gains[1:], "expected 8"),
        (gains + np.nan, "finite"),
        (0 * gains, "every"),
    ):
        with pytest.raises(ValueError, match=cause):
            read_gains(saved(tmp_path, values), 8)


def test_format_libraries_are_imported_only_when_needed(tmp_path):
    script = (
        "import sys; from jaxdoa.io._load import load; load(sys.argv[1]);"
        "assert not {'h5py', 'sigmf', 'scipy.io', 'scipy.signal'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, saved(tmp_path, Y)], check=True)
