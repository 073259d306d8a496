"""The command reads a long recording a block at a time."""

import hashlib
import json
import tracemalloc

import h5py
import numpy as np
import pytest
import scenes
from reading import sigmf_collection, sigmf_files, write_files

import jaxdoa
from jaxdoa.cli._long import root_of
from jaxdoa.cli._recording import gathered
from jaxdoa.front._compression import compressed_on_host
from jaxdoa.io import _refusal
from jaxdoa.io._load import load, read_recording
from jaxdoa.io.shaping import _blocks

Y = scenes.draw(np.random.default_rng(0), np.radians([[-20.0, 31]]), 6, 1003, 10).snapshots[0]
Y = Y.astype(complex)


@pytest.fixture(autouse=True)
def short_is_long(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_blocks, "LONG_SAMPLES", 1000)
    monkeypatch.setattr(_blocks, "BLOCK_SAMPLES", 600)
    monkeypatch.setattr(_refusal, "MAX_SAMPLES", 1000)


def npy(values):
    np.save("y.npy", values)
    return "y.npy"


def hdf5(values, matlab=False):
    with h5py.File("y.h5", "w") as file:
        file["Y"] = values.T if matlab else values
        if matlab:
            file["Y"].attrs["MATLAB_class"] = np.bytes_("double")
    return "y.h5"


def raw(*parts):
    for number, part in enumerate(parts):
        part.T.tofile(f"ch{number}.cf64")
    return [f"ch{number}.cf64" for number in range(len(parts))]


def sigmf(folder, digest):
    write_files(folder, sigmf_files("y", Y, **{"core:sha512": digest}))
    return "y.sigmf-meta"


def interrupted(folder):
    data = Y[:, :250].T.tobytes() + bytes(5 * 6 * 16) + b"head" + Y[:, 250:].T.tobytes()
    captures = [
        {"core:sample_start": 250, "spatial:calibration": {}},
        {"core:sample_start": 255, "core:header_bytes": 4},
    ]
    write_files(folder, sigmf_files("y", Y, captures, data=data))
    return "y.sigmf-meta"


def collection(folder):
    parts = sigmf_files("a", Y[:2]) | sigmf_files("b", Y[2:])
    write_files(folder, parts | sigmf_collection("y.sigmf-collection", ["a", "b"]))
    return "y.sigmf-collection"


FILES = {
    "npy": lambda _: npy(Y),
    "npy, transposed": lambda _: npy(Y.T.copy()),
    "npy, Fortran's order, big-endian": lambda _: npy(np.asfortranarray(Y, ">c16")),
    "HDF5": lambda _: hdf5(Y),
    "HDF5 from MATLAB": lambda _: hdf5(Y, True),
    "raw": lambda _: raw(Y),
    "a raw file a channel": lambda _: raw(*Y),
    "SigMF": lambda folder: sigmf(folder, hashlib.sha512(Y.T.tobytes()).hexdigest()),
    "SigMF with headers and a calibration": interrupted,
    "a SigMF collection": collection,
}


def in_blocks(path, **options):
    recording = read_recording(path, in_blocks=True, sensors=6, **options)
    return [recording.data, *recording.rest]


@pytest.mark.parametrize("kind", FILES)
def test_blocks_hold_the_whole_recording_past_the_limit_of_load(tmp_path, kind):
    path = FILES[kind](tmp_path)
    blocks = in_blocks(path)
    assert len(blocks) == 11
    np.testing.assert_array_equal(np.hstack(blocks), Y)
    np.testing.assert_array_equal(np.hstack(in_blocks(path, channels=[4, 1])), Y[[4, 1]])
    with pytest.raises(ValueError, match="past the limit"):
        load(path, sensors=6)


def test_faults_in_a_late_block_are_named(tmp_path):
    faulty = Y.copy()
    faulty[2, 777] = np.nan
    with pytest.raises(ValueError, match=r"y\.npy: sensor 2, snapshot 777 "):
        in_blocks(npy(faulty))
    assert np.hstack(in_blocks(npy(faulty), dead=[2]))[2, 777] == 0
    faulty[:, 777] = np.nan
    np.testing.assert_array_equal(np.hstack(in_blocks(npy(faulty))), np.delete(Y, 777, 1))
    with pytest.raises(ValueError, match="sha512"):
        in_blocks(sigmf(tmp_path, "0" * 128))
    with pytest.warns(UserWarning, match="Only 30%"):
        in_blocks(hdf5(np.where(np.arange(1003) < 300, Y, 0)))


def summed(path):
    return gathered(read_recording(path, in_blocks=True, sensors=6), jaxdoa.ULA(6), None, "mp")


def flawed(sensors=6):
    """With a DC offset on each channel, and a burst in a late block."""
    rng = np.random.default_rng(0)
    data = scenes.draw(rng, np.radians([[-20.0, 31]]), sensors, 1003, 10).snapshots[0]
    data = data + 5 * scenes.noise(rng, sensors, 1)
    data[:, 555] += 100 * scenes.noise(rng, sensors)
    return data.astype(complex)


def test_the_estimator_is_told_of_offsets_and_bursts_as_for_a_recording_in_memory():
    found, expected = summed(npy(flawed())).data, compressed_on_host(flawed(), jaxdoa.ULA(6))
    np.testing.assert_allclose(found[:, 6:], expected[:, 6:])


@pytest.mark.slow
def test_offsets_and_bursts_are_no_sources(command):
    found = json.loads(command("estimate", npy(flawed(16)), "--json")[1])
    assert [each["angle_deg"] for each in found["sources"]] == pytest.approx([-20, 31], abs=0.3)
    assert found["status"] == "converged"


@pytest.mark.filterwarnings("ignore:All samples are zero")
def test_a_silent_sensor_stays_exactly_silent():
    for silent in range(6):
        columns = summed(npy(Y * (np.arange(6) != silent)[:, None])).data
        assert np.flatnonzero(~columns.any(1)).tolist() == [silent]


def test_memory_stays_far_below_the_files_size(monkeypatch):
    monkeypatch.setattr(_blocks, "BLOCK_SAMPLES", 6000)
    paths = raw(np.tile(Y, 100))
    tracemalloc.start()
    columns, count, _ = summed(paths)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    root = root_of(columns)
    np.testing.assert_allclose(root @ root.conj().T / 6, Y @ Y.conj().T / 1003)
    assert count == 100_300 and peak < 10 * Y.nbytes


def test_the_command_gives_what_the_whole_file_gives(command, monkeypatch):
    arguments = ("estimate", npy(Y), "--sources", 2, "--method", "esprit", "--json")
    long = json.loads(command(*arguments, "--plot", "y.png")[1])
    monkeypatch.setattr(_blocks, "LONG_SAMPLES", 10**6)
    monkeypatch.setattr(_refusal, "MAX_SAMPLES", 10**6)
    whole = json.loads(command(*arguments)[1])
    assert long["input"] == whole["input"] and len(whole["sources"]) == 2
    assert long["sources"] == [pytest.approx(each) for each in whole["sources"]]
