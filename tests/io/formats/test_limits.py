"""A small file is refused before it can take much memory or work."""

import gzip
import io
import struct
import tarfile
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from reading import Y, assert_same, refusal, sigmf_files

from jaxdoa.io._load import load
from jaxdoa.io.formats import _archives, _hdf5, _matlab

MEGABYTE = 2**20


def frugal_refusal(path, **options):
    tracemalloc.start()
    try:
        message = refusal(path, **options)
        assert tracemalloc.get_traced_memory()[1] < 10 * MEGABYTE
    finally:
        tracemalloc.stop()
    return message


def write_zip(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def test_packed_json(tmp_path):
    files = sigmf_files("y", Y)
    files["y.sigmf-meta"] += b" " * 20 * MEGABYTE
    assert "past the limit" in frugal_refusal(write_zip(tmp_path / "y.sigmf.zip", files))


def test_archives_that_unpack_to_far_more(tmp_path, monkeypatch):
    monkeypatch.setattr(_archives, "_ALLOWANCE_BYTES", MEGABYTE)
    write_zip(tmp_path / "y.sigmf.zip", sigmf_files("y", Y, data=bytes(12 * MEGABYTE)))
    header = tarfile.TarInfo("y")
    header.type, header.size = tarfile.XHDTYPE, 12 * MEGABYTE
    (tmp_path / "y.sigmf.gz").write_bytes(gzip.compress(header.tobuf() + bytes(header.size)))
    for name in "y.sigmf.zip", "y.sigmf.gz":
        assert "unpacks to more than" in frugal_refusal(tmp_path / name)


def test_packed_npy_header(tmp_path):
    member = b"\x93NUMPY\2\0" + struct.pack("<I", 12 * MEGABYTE) + b" " * 12 * MEGABYTE
    assert "NumPy header" in frugal_refusal(write_zip(tmp_path / "y.npz", {"y.npy": member}))


@pytest.mark.parametrize("rows", [2**31 - 1, -1])
def test_a_mat_v4_header_that_claims_an_impossible_size(tmp_path, rows):
    (tmp_path / "y.mat").write_bytes(struct.pack("<5i", 0, rows, 4, 0, 2) + b"y\0" + bytes(64))
    assert "damaged" in frugal_refusal(tmp_path / "y.mat")


def test_second_wav_data_chunk(tmp_path):
    chunks = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 4, 8000, 64000, 8, 16)
    chunks += b"data" + struct.pack("<I", 8000) + bytes(8000) + b"data\xf0\xff\xff\xff"
    (tmp_path / "y.wav").write_bytes(b"RIFF\xff\xff\xff\xff" + chunks)
    assert "second data chunk" in frugal_refusal(tmp_path / "y.wav", frequency=1000)


def test_large_contiguous_hdf5_with_little_written(tmp_path):
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file.create_dataset("y", (12, 400_000), Y.dtype)[:, :7] = Y
    assert "were written" in frugal_refusal(tmp_path / "y.h5")


def test_nested_mat_cells_share_one_limit(tmp_path, monkeypatch):
    def cell(name, count, element):
        body = struct.pack("<8I", 6, 8, 1, 0, 5, 8, 1, count) + struct.pack("<HH4s", 1, 1, name)
        return struct.pack("<II", 14, len(body) + count * len(element)) + body + count * element

    monkeypatch.setattr(_matlab, "_ENTRIES", 1000)
    packed = zlib.compress(cell(b"c", 40, cell(b"x", 40, struct.pack("<II", 14, 0))))
    scipy.io.savemat(beside := io.BytesIO(), {"y": Y})
    nested = struct.pack("<II", 15, len(packed)) + packed
    (tmp_path / "y.mat").write_bytes(beside.getvalue()[:128] + nested)
    assert "past the limit of the search" in refusal(tmp_path / "y.mat")
    (tmp_path / "y.mat").write_bytes(beside.getvalue() + nested)
    assert_same(load(tmp_path / "y.mat"), Y)


def test_nested_hdf5_cells_and_links_share_one_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(_hdf5, "_CELL_ENTRIES", 100)
    monkeypatch.setattr(_hdf5, "_LINKED_ENTRIES", 100)
    with h5py.File(tmp_path / "y.mat", "w") as file:
        item = file.create_dataset("#refs#/leaf", data=[[1.0]])
        for name in "#refs#/a", "#refs#/b", "c":
            item = file.create_dataset(name, data=np.full((100, 1), item.ref, h5py.ref_dtype))
            item.attrs["MATLAB_class"] = "cell"
    assert "past the limit of the search" in refusal(tmp_path / "y.mat")
    with h5py.File(tmp_path / "y.h5", "w") as file:  # with 2**30 paths to the array
        file["30/y"] = Y
        for level in range(30):
            file[f"{level}/a"] = file[f"{level}/b"] = h5py.SoftLink(f"/{level + 1}")
    assert_same(load(tmp_path / "y.h5"), Y)
