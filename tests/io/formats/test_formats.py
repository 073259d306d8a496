"""SigMF, HDF5, MATLAB and Octave as they are specified, and the choice among a file's arrays."""

import io
import shutil
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from reading import (
    Y,
    assert_same,
    octave_matrix,
    octave_range,
    refusal,
    sigmf_collection,
    sigmf_files,
    write_files,
)

from jaxdoa.io._load import load, read_recording

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("packing", [None, "tar", "gztar", "xztar", "zip"])
def test_sigmf_folders_and_macos_twins(tmp_path, packing):
    files = sigmf_collection("all.sigmf-collection", ["a/rx", "b/rx", "c/rx"])
    for folder, values in zip("abc", np.split(Y, 3), strict=True):
        files |= sigmf_files(f"{folder}/rx", values)
    write_files(tmp_path / "in/site", files | {"._all.sigmf-collection": b"\0\5\26\7"})
    path = tmp_path / "in/site/all.sigmf-collection"
    if packing:
        ending = {"tar": "", "gztar": ".gz", "xztar": ".xz", "zip": ".zip"}[packing]
        made = shutil.make_archive(tmp_path / "made", packing, tmp_path / "in")
        path = shutil.move(made, tmp_path / f"y.sigmf{ending}")
    assert_same(load(path), Y)


def test_sigmf_headers_and_phases_of_each_capture(tmp_path):
    turned = Y * np.exp(1j * np.radians([30] * 2 + [0] * 3 + [-100] * 2))
    data = b"abc" + turned[:, :2].T.tobytes() + b"defgh" + turned[:, 2:].T.tobytes() + b"end"
    captures = [
        {"core:sample_start": 500, "core:header_bytes": 3, "spatial:phase_offset": 30},
        {"core:sample_start": 502, "core:header_bytes": 5},
        {"core:sample_start": 505, "spatial:phase_offset": -100},
    ]
    fields = {"data": data, "core_trailing_bytes": 3}
    write_files(tmp_path, sigmf_files("y", Y, captures, core_offset=500, **fields))
    np.testing.assert_allclose(load(tmp_path / "y.sigmf-meta"), Y)
    write_files(tmp_path, sigmf_files("y", Y, captures, **fields))
    assert "core:sample_start" in refusal(tmp_path / "y.sigmf-meta")


def write_two_streams(folder, first, second, listed="ab"):
    files = sigmf_files("a", Y[8:], **first) | sigmf_files("b", Y[:8], **second)
    write_files(folder, files | sigmf_collection("y.sigmf-collection", listed))
    return folder / "y.sigmf-collection"


def test_sigmf_channel_index_orders_a_collection_and_loose_files(tmp_path):
    path = write_two_streams(tmp_path, {"spatial_channel_index": 8}, {"spatial_channel_index": 0})
    assert_same(load(path), Y)
    assert_same(load([tmp_path / "a.sigmf-meta", tmp_path / "b.sigmf-data"]), Y)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({"core_sample_rate": 1e6}, {"core_sample_rate": 2e6}, "sample rate"),
        ({"datatype": "ci16_le", "data": bytes(Y[8:].size * 4)}, {}, "data type"),
        ({"data": Y[8:, 1:].tobytes()}, {}, "length"),
        ({"spatial_channel_index": 9}, {"spatial_channel_index": 0}, "9 where 8 is next"),
        ({"spatial_channel_index": 4}, {"spatial_channel_index": 0}, "4 where 8 is next"),
        ({"spatial_channel_index": 8}, {}, "8 where 0 is next"),
        ({"captures": [{"spatial:phase_offset": "big"}]}, {}, "phase_offset"),
    ],
)
def test_sigmf_streams_that_do_not_belong_together(tmp_path, first, second, cause):
    assert cause in refusal(write_two_streams(tmp_path, first, second))


def test_sigmf_stream_listed_twice(tmp_path):
    assert "twice" in refusal(write_two_streams(tmp_path, {}, {}, "aba"))


def test_hdf5_links_inside_the_file(tmp_path):
    path = tmp_path / "y.h5"
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["y"] = Y
    with h5py.File(path, "w") as file:
        file["runs/7/y"], file["runs/7/z"] = Y, h5py.SoftLink("y")
        for name, target in {
            "a": "/runs/7/y", "latest": "runs/7", "chain": "/latest/z", "runs/up": "/",
            "gone": "/nothing", "loop": "/loop", "out": "/outside/y",
        }.items():  # fmt: skip
            file[name] = h5py.SoftLink(target)
        file["twin"], file["outside"] = file["runs/7/y"], h5py.ExternalLink("other.h5", "/")
    for key in None, "y", "a", "latest/y", "latest/z", "chain", "twin":
        assert_same(load(path, key=key), Y)
    for key, cause in ("gone", "nowhere"), ("loop", "nowhere"), ("out", "other files"):
        assert cause in refusal(path, key=key)


def test_hdf5_missing_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        options = {"chunks": Y.shape, "compression": 32015, "allow_unknown_filter": True}
        file.create_dataset("y", Y.shape, Y.dtype, **options).id.write_direct_chunk((0, 0), b"?")
    assert "filter 32015 (Zstandard)" in refusal(tmp_path / "y.h5")


@pytest.mark.parametrize("name", ["y.h5", "y.mat", "y.dat"])
@pytest.mark.parametrize("mark", [None, "MATLAB_class", "OCTAVE_NEW_FORMAT"])
def test_hdf5_axes_follow_the_content_not_the_name(tmp_path, name, mark):
    with h5py.File(tmp_path / name, "w") as file:
        file["y"] = Y.T if mark else Y
        if mark:
            file["y"].attrs[mark] = "double"
    assert_same(load(tmp_path / name), Y)


@pytest.mark.parametrize("options", [{}, {"fillvalue": np.complex128(-9)}, {"chunks": (12, 80)}])
def test_hdf5_that_was_mostly_not_written(tmp_path, options):
    def write(snapshots):
        with h5py.File(tmp_path / "y.h5", "w") as file:
            file.create_dataset("y", (12, snapshots), Y.dtype, **options)[:, :7] = Y
        return tmp_path / "y.h5"

    assert "were written" in refusal(write(80))
    if "chunks" not in options:
        with pytest.warns(UserWarning, match="Only 35%"):
            assert_same(load(write(20))[:, :7].copy(), Y)


@pytest.mark.parametrize("flush", [zlib.Z_SYNC_FLUSH, zlib.Z_FULL_FLUSH, zlib.Z_PARTIAL_FLUSH])
def test_mat_streams_that_were_flushed_but_not_finished(tmp_path, flush):
    def element(variables, cut=None):
        scipy.io.savemat(stored := io.BytesIO(), variables)
        packer = zlib.compressobj()
        packed = packer.compress(stored.getvalue()[128:cut]) + packer.flush(flush)
        return struct.pack("<II", 15, len(packed)) + packed

    path, header = tmp_path / "y.mat", b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    path.write_bytes(header + element({"run": {"y": Y, "note": "text"}}) + element({"fs": 1.0}))
    assert_same(load(path), Y)
    path.write_bytes(header + element({"y": Y}, cut=-16) + element({"fs": 1.0}))
    assert "cut off" in refusal(path)


def test_octave_text(tmp_path):
    cube = np.arange(60).reshape(3, 4, 5)
    path = tmp_path / "y.txt"
    path.write_text(
        "# Created by Octave 9.2.0\n# name: fc\n# type: global scalar\n2400000000\n\n\n"
        "# name: note\n# type: string\n# elements: 1\n# length: 13\nsee\n# name: Y\n\n\n"
        "# name: run\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
        "# name: c\n# type: cell\n# rows: 1\n# columns: 2\n"
        + octave_matrix("<cell-element>", Y)
        + octave_matrix("<cell-element>", 2 * Y)
        + "# name: t\n# type: double_range\n# base, limit, increment\n0 9 1\n\n\n"
        "# name: cube\n# type: int16 matrix\n# ndims: 3\n 3 4 5\n"
        + "".join(f"  {value}\n" for value in cube.ravel("F"))
    )
    assert "'run.c{1}' (12 x 7), 'run.c{2}' (12 x 7), 'cube' (3 x 4 x 5);" in refusal(path)
    assert_same(load(path, key="c{2}"), 2 * Y)
    assert_same(load(path, key="cube"), cube.astype(float))
    assert_same(load(path, key="run.t"), np.arange(10.0)[:, None])
    path.write_text(path.read_text()[:-2])
    assert "cut off" in refusal(path, key="cube")


@pytest.mark.parametrize(
    ("base", "limit", "step", "count"),
    [(0, 0.3, 0.1, 4), (1.8, 1.9, 0.05, 3), (5, 0.5, -1, 5), (0, 0.2999, 0.1, 3)],
)
def test_an_octave_range_ends_where_octave_ends_it(tmp_path, base, limit, step, count):
    (tmp_path / "t").write_text(octave_range("t", base, limit, step))
    found = load(tmp_path / "t", sensors=count)
    np.testing.assert_allclose(found[:, 0], base + step * np.arange(count))


def test_an_octave_struct_array_is_named_as_in_matlab(tmp_path):
    (tmp_path / "y").write_text(
        "# name: a\n# type: struct\n# ndims: 2\n 1 2\n# length: 1\n"
        "# name: Y\n# type: cell\n# rows: 1\n# columns: 2\n"
        + octave_matrix("<cell-element>", Y)
        + octave_matrix("<cell-element>", 2 * Y)
    )
    assert "'a(1).Y' (12 x 7), 'a(2).Y' (12 x 7);" in refusal(tmp_path / "y")
    for key in "a(2).Y", "a.Y{2}":
        assert_same(load(tmp_path / "y", key=key), 2 * Y)


def test_a_name_that_was_appended_means_its_last_array(tmp_path):
    (tmp_path / "y.txt").write_text(octave_matrix("Y", Y) + octave_matrix("Y", 2 * Y))
    with (tmp_path / "y.mat").open("wb") as file:
        for values in Y, 2 * Y:
            scipy.io.savemat(file, {"Y": values})
    for path in tmp_path / "y.txt", tmp_path / "y.mat":
        with pytest.warns(UserWarning, match="saved 2 times.*'Y#1'"):
            assert_same(load(path), 2 * Y)
        assert_same(load(path, key="Y#1"), Y)


@pytest.mark.parametrize("start", [b"Octave-1-L\0\1", b"\x1f\x8b\x08\0"])
def test_octave_binary_gets_the_remedy(tmp_path, start):
    (tmp_path / "y.mat").write_bytes(start + bytes(50))
    assert "save -v7" in refusal(tmp_path / "y.mat")


def write_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


SAVERS = {
    ".npz": lambda path, variables: np.savez(path, **variables),
    ".mat": scipy.io.savemat,
    ".h5": write_hdf5,
}
FIELDS = Y.view([("a", float), ("b", float)])


@pytest.mark.parametrize(
    ("ending", "recording"),
    [
        (".npz", FIELDS), (".npz", Y.astype(object)), (".npz", {"y": Y}), (".npz", Y.astype(str)),
        (".h5", FIELDS), (".h5", h5py.ExternalLink("other.h5", "y")),
        (".mat", scipy.sparse.csc_array(Y)), (".mat", Y.astype(object)),
        (".mat", Y.real.astype(object)), (".mat", np.zeros((12, 400), object)),
    ],
)  # fmt: skip
def test_an_unreadable_recording_never_loses_to_a_vector(tmp_path, ending, recording):
    path = tmp_path / f"y{ending}"
    for beside in np.arange(12.0), Y[:, 0], Y[:, :3].real:
        SAVERS[ending](path, {"recording": recording, "beside": beside})
        assert "'recording" in refusal(path)
    assert_same(load(path, key="beside"), Y[:, :3].real.copy())


def test_one_snapshot_wins_over_names_and_settings(tmp_path):
    np.savez(tmp_path / "y.npz", y=Y[:, 0], names=["a"] * 12, settings={"fs": 1.0, "site": "roof"})
    assert_same(load(tmp_path / "y.npz"), Y[:, :1])


@pytest.mark.parametrize("ending", SAVERS)
@pytest.mark.parametrize(
    "names", ["I Q", "re im", "rx_real rx_imag", "Yr Yi", "I_data Q_data", "realPart imagPart"]
)
def test_i_and_q_as_two_arrays(tmp_path, ending, names):
    real, imaginary = names.split()
    path = tmp_path / f"y{ending}"
    SAVERS[ending](path, {imaginary: Y.imag, "fs": 1.0, real: Y.real})
    recording = read_recording(path)
    assert_same(recording.data, Y)
    assert recording.key == f"{real},{imaginary}"
    assert_same(load(path, key=real), Y.real.copy())


def test_key_names_a_pair_or_its_group(tmp_path):
    path = tmp_path / "y.h5"
    write_hdf5(path, {"rx/I": Y.real, "rx/Q": Y.imag, "a": Y.real, "b": Y.imag, "c": Y})
    assert "several arrays" in refusal(path)
    for key in "rx", "a,b", "I, Q":
        assert_same(load(path, key=key), Y)
    assert "cannot be I and Q" in refusal(path, key="a,c")


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_npz_packed_by_other_programs(tmp_path, method):
    with zipfile.ZipFile(tmp_path / "y.npz", "w", method) as archive:
        np.save(stored := io.BytesIO(), Y)
        archive.writestr("y.npy", stored.getvalue())
        archive.writestr("__MACOSX/._y.npy", b"\0\5\26\7")
    if method == zipfile.ZIP_DEFLATED:
        assert_same(load(tmp_path / "y.npz"), Y)
    else:
        assert "bzip2 or LZMA; unpack" in refusal(tmp_path / "y.npz")
