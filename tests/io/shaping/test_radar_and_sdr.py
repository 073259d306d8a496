"""Radar cubes, DCA1000 captures, and one file for each channel."""

import numpy as np
import pytest
from reading import NAMES, Y, assert_same, refusal, write_rows
from scipy.io import wavfile

from jaxdoa.io._load import load, read_recording

pytestmark = pytest.mark.filterwarnings("error")

# Frames, chirps, sensors and samples.
CUBE = np.random.default_rng(0).integers(-999, 999, (2, 3, 8, 32)).astype("f4").view("c8")
FRAMES = CUBE.transpose(0, 2, 1, 3).reshape(2, 8, -1)


def saved(folder, values):
    np.save(folder / "y.npy", values)
    return folder / "y.npy"


def two_lanes(chirps):
    samples = chirps.ravel()
    words = [
        (a.real, b.real, a.imag, b.imag) for a, b in zip(samples[::2], samples[1::2], strict=True)
    ]
    return np.array(words, "<i2").tobytes()


def test_dca1000(tmp_path):
    path, options = tmp_path / "adc_data.bin", {"sample_format": "dca1000", "sensors": 8}
    path.write_bytes(two_lanes(CUBE[0]))
    assert_same(load(path, chirp_samples=16, **options), FRAMES[0])
    assert "whole number of chirps" in refusal(path, chirp_samples=20, **options)
    assert "--sensors" in refusal(path, sample_format="dca1000")
    path.write_bytes(two_lanes(CUBE[0, 0]))
    with pytest.warns(UserWarning, match="one chirp of 16 samples"):
        assert_same(load(path, **options), CUBE[0, 0])
    path.write_bytes(bytes(2**20))
    assert "--chirp-samples" in refusal(path, **options)


@pytest.mark.parametrize("amplitude", [500, 10])
def test_dca1000_with_q_first(tmp_path, amplitude):
    """A target in cell 20 at 25 degrees, over an offset and noise of 30 counts a part."""
    steering = np.exp(1j * np.pi * np.sin(np.radians(25)) * np.arange(4))
    beat = amplitude * np.outer(steering, np.exp(2j * np.pi * 20 * np.arange(128) / 128))
    noise = np.random.default_rng(0).normal(90, 30, (16, 4, 256)).view(complex)
    chirps, path = np.round(beat + noise), tmp_path / "adc_data.bin"
    options = {"sensors": 4, "chirp_samples": 128, "range_cells": slice(20, 21)}
    for stored, right, wrong in (
        (chirps, "dca1000", "dca1000_qqii"),
        (chirps.imag + 1j * chirps.real, "dca1000_qqii", "dca1000"),
    ):
        path.write_bytes(two_lanes(stored))
        found = load(path, sample_format=right, **options)
        np.testing.assert_allclose(found[0].mean(1), amplitude * steering, atol=4)
        with pytest.warns(UserWarning, match=rf"negative ranges.* to {right}\.$"):
            load(path, sample_format=wrong, **options)
    path.write_bytes(two_lanes(noise))
    for layout in "dca1000", "dca1000_qqii":  # with no warning
        load(path, sample_format=layout, **options)


def test_dca1000_on_four_lanes_with_two_transmitters(tmp_path):
    instants = [row for chirp in CUBE[0] for receivers in np.split(chirp, 2) for row in receivers.T]
    np.array([[*row.real, *row.imag] for row in instants], "<i2").tofile(tmp_path / "y.bin")
    found = load(tmp_path / "y.bin", sample_format="dca1000_4lane", sensors=8, chirp_samples=16)
    assert_same(found, FRAMES[0])


@pytest.mark.parametrize(
    ("stored", "axes", "expected"),
    [
        (CUBE, "frame,chirp,sensor,sample", FRAMES),
        (CUBE.T, ["Samples", "RX", "chirps", "frames"], FRAMES),
        (CUBE[0].reshape(3, 2, 4, 16).swapaxes(1, 2), "chirp,rx,tx,sample", FRAMES[0]),
        (np.stack([Y.real, Y.imag]), "iq,sensor,snapshot", Y),
        (Y.T[None, :, :2], "snapshot,sensor", Y[:2]),
    ],
)
def test_named_axes(tmp_path, stored, axes, expected):
    assert_same(load(saved(tmp_path, stored), axes=axes), expected)


def test_range_cells_as_frames(tmp_path):
    path = saved(tmp_path, CUBE)
    found = load(path, axes="frame,chirp,sensor,range", range_cells=slice(4, 6))
    assert_same(found, np.array([CUBE[f, :, :, cell].T for f in (0, 1) for cell in (4, 5)]))

    beats = np.exp(2j * np.pi * np.outer([3, 10], np.arange(16)) / 16)
    path = saved(tmp_path, np.stack([Y, 2j * Y], axis=-1) @ beats)
    recording = read_recording(path, axes="sensor,chirp,sample", range_cells=slice(None))
    np.testing.assert_allclose(recording.data[[3, 10, 6]], [Y, 2j * Y, 0 * Y], atol=1e-12)
    assert "Frames are the range cells 0 to 15." in recording.notes


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "--axes"),
        ({"range_cells": slice(None)}, "--axes"),
        ({"axes": "chirp,sensor,sample"}, "names 3"),
        ({"axes": "frame,chirp,colour,sample"}, "name sensor"),
        ({"axes": "frame,chirp,sensor,sample", "sensors": 4}, "8 sensors, not 4"),
        ({"axes": "iq,chirp,sensor,sample"}, "2 real entries"),
        ({"axes": "frame,chirp,sensor,range", "range_cells": slice(9, 20)}, "0 to 15"),
        ({"axes": "frame,chirp,sensor,tx", "range_cells": slice(None)}, "called sample"),
        ({"chirp_samples": 16}, "dca1000"),
    ],
)
def test_cube_refusals(tmp_path, options, cause):
    assert cause in refusal(saved(tmp_path, CUBE), **options)


CHANNEL_WRITERS = {
    ".cf64": lambda path, row: row.tofile(path),
    ".npy": np.save,
    ".npz": lambda path, row: np.savez(path, I=row.real, Q=row.imag),
    ".csv": lambda path, row: write_rows(
        path, [["time", "I", "Q"], *([t / 8, z.real, z.imag] for t, z in enumerate(row))]
    ),
}


def write_channels(folder, ending):
    paths = [folder / (name + ending) for name in NAMES]
    for path, row in zip(paths, Y, strict=True):
        CHANNEL_WRITERS[ending](path, row)
    return paths


@pytest.mark.parametrize("ending", CHANNEL_WRITERS)
def test_a_file_a_channel(tmp_path, ending):
    paths = write_channels(tmp_path, ending)
    assert_same(load(paths), Y)
    assert_same(load(sorted(paths), sensors=12), Y)  # as a shell lists ch*
    assert_same(load(paths[::-1]), Y[::-1])
    assert_same(load(paths[:2]), Y[:2])
    assert "twice" in refusal([*paths, paths[0]])
    assert "12 channels, not 13" in refusal(paths, sensors=13)
    CHANNEL_WRITERS[ending](paths[3], Y[3, 1:])
    assert f"differ in length: 'ch3{ending}'" in refusal(paths)


def test_several_files_that_are_not_one_channel_each(tmp_path):
    paths = [tmp_path / name for name in ("a.cf64", "b.cf64")]
    for path, half in zip(paths, np.split(Y, 2), strict=True):
        half.T.tofile(path)
    assert_same(load(paths, sensors=12), Y)
    paths = [tmp_path / f"rx{sensor}.npy" for sensor in range(8)]
    for sensor, path in enumerate(paths):
        np.save(path, CUBE[0, :, sensor])
    assert "must be one channel" in refusal(paths)
    assert_same(load(paths, axes="chirp,sample"), FRAMES[0])
    parts = write_rows(tmp_path / "y_Q.csv", Y.imag), write_rows(tmp_path / "y_I.csv", Y.real)
    assert_same(load(parts), Y)


def test_mono_wav_files_read_as_one_with_their_channels(tmp_path):
    sound = np.random.default_rng(0).normal(size=(2000, 20))
    paths = [tmp_path / f"mic{at}.wav" for at in range(20)]
    wavfile.write(tmp_path / "all.wav", 8000, sound)
    for path, channel in zip(paths, sound.T, strict=True):
        wavfile.write(path, 8000, channel.copy())
    assert_same(load(paths, frequency=1000), load(tmp_path / "all.wav", frequency=1000))
    wavfile.write(paths[4], 16000, sound[:, 4].copy())
    assert "sample rate" in refusal(paths, frequency=1000)


def test_nan_in_a_dead_channel_becomes_zero(tmp_path):
    frames, expected = FRAMES.copy(), FRAMES.copy()
    frames[:, 5, ::2], expected[:, 5, ::2] = np.nan, 0
    path = saved(tmp_path, frames)
    for dead in [5], np.arange(8) == 5:
        assert_same(load(path, dead=dead), expected)
    assert "if sensor 5 is dead" in refusal(path, dead=[4])
    assert "from 0 to 7" in refusal(path, dead=[8])
