"""Sound files, and narrow-band snapshots from them."""

import struct
import wave

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile
from scipy.signal import stft

from jaxdoa.io._load import load, read_recording
from jaxdoa.io.formats._sound import Sound
from jaxdoa.io.shaping._series import Series

RATE, TONE = 16000, 1234.5
DELAYS = np.arange(6) * 1e-4
PHASORS = 0.5 * np.exp(-2j * np.pi * TONE * DELAYS)
SIGNAL = 0.5 * np.cos(2 * np.pi * TONE * (np.arange(4000)[:, None] / RATE - DELAYS))


def write_pcm(path, width):
    counts = np.round(SIGNAL * 2 ** (8 * width - 1)).astype("<i4") + (128 if width == 1 else 0)
    with wave.open(str(path), "wb") as file:
        file.setparams((6, width, RATE, 0, "NONE", ""))
        file.writeframes(counts.reshape(-1, 1).view("u1")[:, :width].tobytes())
    return path


@pytest.mark.parametrize(("width", "tolerance"), [(1, 2e-3), (2, 1e-5), (3, 2e-6), (4, 2e-6)])
def test_a_delay_is_a_negative_phase(tmp_path, width, tolerance):
    recording = read_recording(write_pcm(tmp_path / "y.WAV", width), frequency=TONE)
    assert recording.frequency == TONE
    np.testing.assert_allclose(recording.data, np.tile(PHASORS[:, None], 9), atol=tolerance)


@pytest.mark.parametrize(("stored", "expected"), [("f4", "c8"), ("f8", "c16")])
def test_on_a_bin_it_is_scipys_stft(tmp_path, stored, expected):
    noise = np.random.default_rng(0).normal(size=(1000, 4)).astype(stored)
    wavfile.write(tmp_path / "y.wav", RATE, noise)
    frequencies, _, spectra = stft(
        noise.T, RATE, nperseg=128, noverlap=0, boundary=None, padded=False
    )
    found = load(tmp_path / "y.wav", frequency=frequencies[20], segment_length=128)
    assert found.dtype == expected
    np.testing.assert_allclose(found, 2 * spectra[:, 20], atol=1e-6)


def test_noise_is_independent_between_snapshots(tmp_path):
    wavfile.write(tmp_path / "y.wav", RATE, np.random.default_rng(1).normal(size=(100_000, 4)))
    found = load(tmp_path / "y.wav", frequency=3000)
    assert abs(np.vdot(found[:, 1:], found[:, :-1])) < 0.06 * np.vdot(found, found).real


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, r"give frequency \(--frequency\)"),
        ({"frequency": 8000}, "half the sample rate"),
        ({"frequency": np.nan}, "half the sample rate"),
        ({"frequency": 1.2}, "too few"),
        ({"frequency": TONE, "segment_length": 8}, "between 26 and 4000"),
        ({"frequency": TONE, "sensors": 8}, "6 channels, not 8"),
    ],
)
def test_impossible_options(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        load(write_pcm(tmp_path / "y.wav", 2), **options)


@pytest.mark.parametrize(
    ("size", "cause"), [(10**8, "cut off"), (2**32 - 1, "samples are missing")]
)
def test_claimed_size(tmp_path, size, cause):
    path = write_pcm(tmp_path / "y.wav", 2)
    path.write_bytes(path.read_bytes()[:40] + struct.pack("<I", size))
    with pytest.raises(ValueError, match=cause):
        load(path, frequency=TONE)


def test_mono_and_non_finite(tmp_path):
    spoiled = SIGNAL.copy()
    spoiled[7, 2] = np.nan
    for samples, cause in (SIGNAL[:, 0], "channel count is 1"), (spoiled, "channel 2, sample 7"):
        wavfile.write(tmp_path / "y.wav", RATE, samples)
        with pytest.raises(ValueError, match=cause):
            load(tmp_path / "y.wav", frequency=TONE)


@pytest.mark.parametrize("size", [0, 0x7FFFEFFC, 0x7FFF0000, 0x80000000, 0xFFFFFFFF])
@pytest.mark.parametrize("tail", [b"", b"\1\2\3", b"LIST\x18\0\0\0" + b"INFO" * 6])
def test_written_to_a_pipe(tmp_path, size, tail):
    path = write_pcm(tmp_path / "y.wav", 2)
    whole, expected = path.read_bytes(), Sound([path]).read(0, 4000)
    riff_size = struct.pack("<I", min(size + 36, 0xFFFFFFFF))
    path.write_bytes(
        b"RIFF" + riff_size + whole[8:40] + struct.pack("<I", size) + whole[44:] + tail
    )
    np.testing.assert_array_equal(
        np.vstack(list(Series(Sound([path]), 1, None).blocks(1500))), expected
    )


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("bits", "width"), [(12, 2), (24, 3), (24, 4), (40, 5), (64, 8)])
def test_any_container_and_many_channels_read_as_in_scipy(tmp_path, order, bits, width):
    frame = 1100 * width
    samples = np.random.default_rng(0).bytes(4 * frame)
    chunks = b"WAVEfmt " + struct.pack(order + "IHHIIHH", 16, 1, 1100, 8, 8 * frame, frame, bits)
    chunks += b"data" + struct.pack(order + "I", len(samples)) + samples
    riff = (b"RIFF" if order == "<" else b"RIFX") + struct.pack(order + "I", len(chunks))
    (tmp_path / "y.wav").write_bytes(riff + chunks)
    _, counts = wavfile.read(tmp_path / "y.wav")
    found = Sound([tmp_path / "y.wav"]).read(1, 9)
    np.testing.assert_array_equal(found, counts[1:] / 2.0 ** (8 * counts.itemsize - 1))


def test_stereo_and_a_dead_channel_of_nan(tmp_path):
    wavfile.write(tmp_path / "y.wav", RATE, SIGNAL[:, :2] * [1, np.nan])
    found = load(tmp_path / "y.wav", frequency=TONE, dead=[1])
    np.testing.assert_allclose(found, np.tile([[0.5], [0]], 9), atol=2e-6)


COUNTS = np.round(SIGNAL * 2**15).astype(np.int16)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("ending", ["flac", "aiff", "au", "caf", "w64", "nist", "ircam", "paf"])
def test_what_libsndfile_reads_is_the_same_sound(tmp_path, ending):
    soundfile.write(path := tmp_path / f"y.{ending}", COUNTS, RATE, "PCM_16")
    expected = load(write_pcm(tmp_path / "y.wav", 2), frequency=TONE)
    np.testing.assert_array_equal(load(path, frequency=TONE), expected, strict=True)
    np.testing.assert_array_equal(Sound([path]).read(3000, 2000), COUNTS[3000:] / 2**15)


def test_coded_sound(tmp_path):
    soundfile.write(tmp_path / "y.wav", SIGNAL, RATE, "ULAW")
    np.testing.assert_allclose(load(tmp_path / "y.wav", frequency=TONE)[:, 4], PHASORS, atol=0.005)
    soundfile.write(tmp_path / "y.ogg", SIGNAL, RATE)
    with pytest.warns(UserWarning, match="lossy"):
        found = load(tmp_path / "y.ogg", frequency=TONE)
    np.testing.assert_allclose(found[:, 4], PHASORS, atol=0.05)


def test_flac_from_a_pipe_and_sound_that_is_cut_off(tmp_path):
    flac, aiff = tmp_path / "y.flac", tmp_path / "y.aiff"
    for path in flac, aiff:
        soundfile.write(path, COUNTS, RATE)
    whole = flac.read_bytes()
    flac.write_bytes(whole[:22] + bytes(4) + whole[26:])  # a length of 0 is unknown
    np.testing.assert_array_equal(Sound([flac]).read(0, 5000), COUNTS / 2**15)
    flac.write_bytes(whole[:-500])
    with pytest.raises(ValueError, match=r"y\.flac: .*cut off"):
        load(flac, frequency=TONE)
    aiff.write_bytes(aiff.read_bytes()[:-600])
    with pytest.warns(UserWarning, match="shorter than its header"):
        assert Sound([aiff]).length == 3950


@pytest.mark.parametrize("coding", [b"\0\1\0\0\0\0\x10\0", b"\0\0\0\1\0\0\0\x10"])
def test_big_endian_and_extensible(tmp_path, coding):
    """With the GUID as SoX writes it, and with all its fields turned."""
    fields = struct.pack(">IHHIIHHHHI", 40, 0xFFFE, 6, RATE, 12 * RATE, 12, 16, 22, 16, 0)
    chunks = b"WAVEfmt " + fields + coding + bytes.fromhex("800000aa00389b71")
    chunks += b"data" + struct.pack(">I", COUNTS.nbytes) + COUNTS.astype(">i2").tobytes()
    (tmp_path / "y.wav").write_bytes(b"RIFX" + struct.pack(">I", len(chunks)) + chunks)
    np.testing.assert_array_equal(Sound([tmp_path / "y.wav"]).read(0, 4000), COUNTS / 2**15)
