"""The command on time series. Its wideband shapes are those of test_wideband.py."""

import csv
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sounds
from scipy.io import wavfile
from sounds import RATE, scene, white_scene

import jaxdoa
from jaxdoa.cli import _sound
from jaxdoa.io._load import read_recording

RING = sounds.ring(8, 0.1)
SECONDS = np.arange(RATE) / RATE


def write(signals, name="a.wav"):
    wavfile.write(name, RATE, np.int16(3000 * signals.T))


@pytest.fixture
def estimate(command):
    np.savetxt("ring.csv", RING, delimiter=",", header="x,y,z", comments="")
    return lambda line: command("estimate", *line.split())


def azimuths(result):
    return [source["azimuth_deg"] for source in result["sources"]]


def test_a_wav_file_gives_one_broadband_source_from_the_chosen_channels(estimate, rng):
    signals = white_scene(rng, RING, [(40, 30)], RATE)
    write(np.vstack([signals.mean(0), signals[::-1]]))
    line = "a.wav --positions ring.csv --channels 8,7,6,5,4,3,2,1"
    code, out, _ = estimate(line + " --json --plot a.png --band 100 7900")
    result = json.loads(out)
    (source,) = result["sources"]
    assert code == 0 and Path("a.png").stat().st_size
    assert [source["azimuth_deg"], source["elevation_deg"]] == pytest.approx([40, 30], abs=0.2)
    assert result["band_hz"] == pytest.approx([100, 7900], abs=32)
    assert "1 source," in estimate(line)[1]


def test_other_formats_work_with_a_sample_rate(estimate, rng):
    np.save("a.npy", white_scene(rng, RING, [(-70, 0)], RATE).T)
    _, out, _ = estimate("a.npy --sample-rate 16000 --positions ring.csv --json")
    assert azimuths(json.loads(out)) == pytest.approx([-70], abs=0.1)


def test_frames_follow_a_source_through_silence_and_faults(estimate, rng):
    first, last = (white_scene(rng, RING, [(azimuth, 0)], RATE) for azimuth in (20, 110))
    write(np.hstack([first, 0 * first, first[[0] * 8], last, last[:, : RATE // 2]]))
    code, out, err = estimate(
        "a.wav --positions ring.csv --frame 1 --json --csv a.csv --plot a.png"
    )
    frames = json.loads(out)["frames"]
    assert code == 0 and "frames: 5/5" in err and Path("a.png").stat().st_size
    assert [frame["time_s"] for frame in frames] == [0.5, 1.5, 2.5, 3.5, 4]
    assert [np.round(azimuths(frame)).tolist() for frame in frames] == [[20], [], [], [110], [110]]
    assert frames[2]["status"] == "unusable_channels"
    with Path("a.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["azimuth_deg"] == "" for row in rows] == [False, True, True, False, False]
    assert float(rows[3]["azimuth_deg"]) == pytest.approx(azimuths(frames[3])[0])
    table = estimate("a.wav --positions ring.csv --frame 1")[1].splitlines()
    assert table[-1].split()[:2] == ["4", "4.000"]


def test_frames_take_no_more_memory_in_a_longer_file(estimate, rng):
    second, peaks = white_scene(rng, RING, [(20, 0)], RATE), []
    for seconds in (2, 2, 20):
        write(np.tile(second, seconds))
        tracemalloc.start()
        assert estimate("a.wav --positions ring.csv --frame 1 --csv a.csv")[0] == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + second.nbytes


def test_a_wrong_set_up_is_named_in_the_file_s_own_channels_and_can_be_mended(estimate, rng):
    signals = white_scene(rng, RING, [(40, 20)], RATE, 30)
    write(np.vstack([0 * signals[:1], signals[np.arange(8) ^ 1]]))
    line = "a.wav --positions ring.csv --channels 1,2,3,4,5,6,7,8"
    for flags in ("", " --frame 1"):
        out = estimate(line + flags)[1]
        assert "channel_order: " in out and "--channels 2,1,4,3,6,5,8,7" in out

    gains = np.array([1, -1, 1, 0.5, 1, 1, 1, 1])
    write(signals * gains[:, None])
    np.save("gains.npy", gains)
    line = "a.wav --positions ring.csv --json"
    assert json.loads(estimate(line)[1])["findings"][0]["kind"] == "inverted_sensor"
    result = json.loads(estimate(line + " --gains gains.npy")[1])
    assert not result["findings"] and azimuths(result) == pytest.approx([40], abs=0.1)


def test_a_line_has_the_sign_that_it_has_with_frequency():
    from jaxdoa.cli._groups import ArrayOptions

    for sign, leading in ((None, 0), (-1, 0), (1, 3)):
        positions = _sound._placed(ArrayOptions(pitch=0.05, phase_sign=sign), 4, [])
        assert np.argmax(sounds.leads(positions, 30)) == leading


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a.wav", "--pitch or --positions"),
        ("a.wav --positions ring.csv --channels 0,1,2", "3 channels, but there are 8 positions"),
        ("a.wav --pitch 0.1 --channels 0,8", "from 0 to 7"),
        ("a.wav --pitch 0.1 --band 300 9000", "above half the sample rate"),
        ("a.wav --positions ring.csv --band 40 100 --frame 0.05", "too short for the band"),
        ("a.wav --pitch 0.1 --max-sources 100000000", "at most 256 sources"),
        ("a.wav --pitch 0.1 --frame 0", "--frame must be"),
        ("a.wav --pitch 0.1 --min-wave-speed 100", "goes with --wave-speed unknown"),
        ("a.wav --pitch 0.1 --frequency 900 --wave-speed unknown", "for real wideband signals"),
        ("a.wav --pitch 0.1 --method music", "takes no --method"),
        ("a.wav --frequency 1000 --frame 1", "no --frequency"),
        ("a.wav --frequency 1000 --band 1 2", "not both"),
        ("a.wav --pitch 0.1 --sample-rate 8000", "says 16000 Hz"),
        ("mono.wav --pitch 0.1", "identical"),
        ("mono.wav --pitch 0.1 --frame 0.5 --csv a.csv", "identical"),
    ],
)
def test_refusals_are_one_line(estimate, rng, line, words):
    signals = rng.normal(size=(8, RATE))
    write(signals)
    write(signals[[0, 0]], "mono.wav")
    code, out, err = estimate(line)
    assert code == 1 and not out and words in err.splitlines()[-1] and not Path("a.csv").exists()


def tone(hertz):
    return np.sin(2 * np.pi * hertz * SECONDS)


@pytest.mark.parametrize(
    ("waveform", "words"),
    [
        (lambda rng: tone(1000), None),
        (lambda rng: tone(1000) + 3 * tone(2500), None),
        (lambda rng: 0 * SECONDS, None),
        (lambda rng: tone(1020), "--frequency 1020"),
        (lambda rng: tone(2500), "--frequency 2500"),
        (lambda rng: rng.normal(size=RATE), "broadband"),
        (lambda rng: 8.0 * (np.arange(RATE) == 512 * 9), "transient"),
        (lambda rng: 8.0 * (np.arange(RATE) == RATE - 50), "transient"),
    ],
)
def test_narrow_band_snapshots_say_what_they_miss(estimate, rng, waveform, words):
    write(scene(rng, sounds.line(6, 0.1), [(20,)], [waveform(rng)], snr_db=25))
    cautions = read_recording("a.wav", frequency=1000).cautions
    assert len(cautions) == (words is not None) and all(words in each for each in cautions)


def test_a_real_matrix_gives_the_snapshots_of_its_wav_file(estimate, rng):
    write(rng.normal(size=(5, RATE)))
    np.save("a.npy", wavfile.read("a.wav")[1] / 2**15)
    options = {"frequency": 900, "channels": [4, 0, 2]}
    stored = jaxdoa.load("a.npy", sample_rate=RATE, **options)
    np.testing.assert_allclose(stored, jaxdoa.load("a.wav", **options), atol=1e-6)
    np.testing.assert_allclose(stored, jaxdoa.load("a.wav", frequency=900)[[4, 0, 2]], atol=1e-6)


def test_a_band_of_iq_samples_keeps_its_own_source_at_its_own_wavelength(estimate):
    centre, sensors = 50e3, np.arange(8)[:, None]
    samples = sum(
        np.exp(2j * np.pi * (offset * SECONDS - (centre + offset) * 0.01 * sensors * sine / 1500))
        for offset, sine in ((-5000, 0.5), (3000, -0.2))
    )
    np.save("iq.npy", samples.astype(np.complex64))
    kept = jaxdoa.load("iq.npy", sample_rate=RATE, band=(-5010, -4990))
    assert kept.shape == (8, 21) and np.mean(abs(kept) ** 2) == pytest.approx(1, abs=1e-3)
    array = "--frequency 50000 --pitch 0.01 --wave-speed 1500 --method dft --sources 1"
    _, out, _ = estimate(f"iq.npy --sample-rate 16000 --band -5010 -4990 {array} --json")
    assert json.loads(out)["sources"][0]["angle_deg"] == pytest.approx(30, abs=0.3)
    with pytest.raises(ValueError, match="within half the sample rate"):
        jaxdoa.load("iq.npy", sample_rate=RATE, band=(7000, 9000))


def test_the_command_passes_such_a_notice_on(estimate, rng):
    write(scene(rng, sounds.line(8, 0.1), [(20,)], [tone(1020)])[:, : 21 * 512])  # the shape above
    flags = "--frequency 1000 --pitch 0.1 --wave-speed 343 --method dft --sources 1"
    code, _, err = estimate(f"a.wav {flags}")
    assert code == 0 and "give --frequency 1020" in err
