"""--track, --signals and standard input. The estimators' shapes are those of the other commands."""

import csv
import io
import json
import os
import signal
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pytest
import soundfile
import sounds
from scenes import noise
from sounds import RATE
from source_scenes import line_atoms, sinr_db

from jaxdoa.cli import _following, _report
from jaxdoa.cli._subject import Frames
from jaxdoa.io import _stream

RING = sounds.ring(8, 0.1)
DFT = "--method dft --sources 2"
IQ = f"--sample-format cf64 --sensors 12 --sample-rate 60 --frame 0.1 {DFT}"


@pytest.fixture
def estimate(command, monkeypatch):
    np.savetxt("ring.csv", RING, delimiter=",", header="x,y,z", comments="")

    def call(line, piped=b""):
        buffer = io.BytesIO(piped) if isinstance(piped, bytes) else piped
        monkeypatch.setattr("sys.stdin", types.SimpleNamespace(buffer=buffer, isatty=lambda: False))
        return command("estimate", *line.split())

    return call


@pytest.fixture
def passing(rng):
    """Twelve frames of two sources that move by a degree a frame."""
    degrees = np.c_[np.linspace(-25, -14, 12), np.linspace(30, 41, 12)]
    waves = 30 * np.exp(7j * rng.random((12, 2, 6)))
    return line_atoms(12, np.radians(degrees)) @ waves + noise(rng, 12, 12, 6), waves, degrees


def interleaved(frames):
    return np.hstack(frames).T.tobytes()


def test_a_file_of_frames_gets_tracks_in_every_output(estimate, passing):
    data, waves, degrees = passing
    np.save("a.npy", data)
    line = f"a.npy {DFT} --track --frame 0.5"
    code, out, _ = estimate(f"{line} --json --csv a.csv --plot a.svg --signals s.npz")
    report = json.loads(out)
    spans = [
        (each["channel"], each["first_frame"], each["last_frame"]) for each in report["tracks"]
    ]
    assert (
        code == 0 and spans == [(0, 0, 11), (1, 0, 11)] and "time (s)" in Path("a.svg").read_text()
    )
    last = report["frames"][-1]["tracks"]
    assert [each["source"] for each in last] == [0, 1]
    assert [each["angle_deg"] for each in last] == pytest.approx(degrees[-1], abs=0.5)
    assert [each["rate_deg"] for each in last] == pytest.approx([2, 2], abs=0.6)
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert [row["track_id"] for row in rows[-2:]] == ["0", "1"]
    assert float(rows[-1]["track_angle_deg"]) == pytest.approx(last[1]["angle_deg"])
    assert np.mean(abs(np.load("s.npz")["signals"] - waves) ** 2) < 0.01 * 30**2
    table = estimate(line)[1].splitlines()
    assert "rate (deg/s)" in table[3] and table[-1].split()[-4] == "1"


def test_one_recording_gives_its_signals_in_the_order_of_its_sources(estimate, passing):
    np.save("a.npy", passing[0][5])
    assert estimate(f"a.npy {DFT} --signals s.npy")[0] == 0
    assert sinr_db(np.load("s.npy"), passing[1][5]).min() > 25


def test_iq_samples_give_the_same_frames_from_a_pipe_and_from_a_file(estimate, passing):
    samples = interleaved(passing[0])
    Path("a.raw").write_bytes(samples)
    frames = json.loads(estimate(f"a.raw {IQ} --json --track --signals a.npy")[1])["frames"]
    code, out, err = estimate(f"- {IQ} --track --signals b.npy --plot b.png", samples + b"cut")
    lines = list(map(json.loads, out.splitlines()))
    assert code == 0 and "last 3 bytes" in err and Path("b.png").exists()
    assert [each["sources"] for each in lines] == [each["sources"] for each in frames]
    assert lines[1]["time_s"] == pytest.approx(0.15) and not lines[1]["tracks"]
    assert [each["id"] for each in lines[-1]["tracks"]] == [0, 1]
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))


def test_any_format_may_be_piped_whole(estimate, passing):
    np.save("a.npy", passing[0][5])
    stored = json.loads(estimate(f"a.npy {DFT} --json")[1])["sources"]
    raw = "--sample-format cf64 --sensors 12", interleaved(passing[0][5:6]) + b"cut"
    for flags, piped in (("", Path("a.npy").read_bytes()), raw):
        report = json.loads(estimate(f"- {DFT} {flags} --json", piped)[1])
        assert report["sources"] == stored and report["input"]["file"] == "-"


def test_a_pipe_loses_nothing_when_its_backlog_is_full_or_smaller_than_a_frame(monkeypatch, rng):
    monkeypatch.setattr(_stream, "BACKLOG_BYTES", 100)
    monkeypatch.setattr(_stream, "PIECE_BYTES", 30)
    sent = rng.bytes(5000)
    pipe = _stream.Pipe(io.BytesIO(sent))
    assert b"".join(map(pipe.read, (7, 64, 1000, 9000, 1))) == sent


def test_a_line_is_printed_before_the_next_frame_comes(estimate, passing, monkeypatch):
    reading, writing = os.pipe()
    printed, in_time = threading.Semaphore(0), []
    monkeypatch.setattr(_report, "print", lambda *_, flush, **__: printed.release(), raising=False)

    def send():
        for frame in passing[0][:3]:
            os.write(writing, interleaved([frame]))
            in_time.append(printed.acquire(timeout=200))
        os.close(writing)

    threading.Thread(target=send, daemon=True).start()
    with open(reading, "rb") as pipe:  # noqa: PTH123
        assert estimate(f"- {IQ}", pipe)[0] == 0 and in_time == [True] * 3


def raising(error):
    def stop():
        raise error

    return stop


@pytest.mark.parametrize(
    ("stop", "expected"),
    [
        (raising(KeyboardInterrupt), 130),
        (raising(BrokenPipeError), 0),
        (lambda: signal.raise_signal(signal.SIGTERM), 143),
        (raising(ValueError("a bad frame")), 1),
    ],
    ids=["Ctrl-C", "a closed pipe", "SIGTERM", "a failure"],
)
def test_however_a_live_run_ends_it_keeps_what_was_finished(
    estimate, passing, monkeypatch, stop, expected
):
    def print_four(line, **_):
        if json.loads(line)["frame"] == 3:
            assert not list(scratch.iterdir())
            stop()

    (scratch := Path("scratch").absolute()).mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    monkeypatch.setattr(_report, "print", print_four, raising=False)
    with Path("out").open("w") as out:
        monkeypatch.setattr(sys, "stdout", out)
        code, _, err = estimate(f"- {IQ} --csv a.csv --signals a.npy", interleaved(passing[0]))
    assert (code, err) == (expected, "error: -: a bad frame\n" * (expected == 1))
    assert np.load("a.npy").shape == (4, 2, 6) and not list(scratch.iterdir())
    assert Path("a.csv").read_text().splitlines()[-1].startswith("3,")


def test_sigterm_waits_for_the_files_of_a_live_run(estimate, passing, monkeypatch):
    write = _report.write_csv
    monkeypatch.setattr(
        _report, "write_csv", lambda *given: (signal.raise_signal(signal.SIGTERM), write(*given))
    )
    assert estimate(f"- {IQ} --csv a.csv --signals a.npy", interleaved(passing[0]))[0] == 143
    assert np.load("a.npy").shape == (12, 2, 6) and Path("a.csv").exists()


@pytest.mark.slow
def test_a_sound_too_brief_for_a_track_gets_a_channel(estimate, rng):
    waves = rng.normal(size=(2, 5, RATE)) / 8
    waves[1, [0, 1, 3, 4]] = 0
    seconds = [
        sounds.scene(rng, RING, [(20, 0), (-90, 0)], waves[:, n], snr_db=45) for n in range(5)
    ]
    soundfile.write("a.wav", np.hstack(seconds).T / 2, RATE)
    report = json.loads(estimate("a.wav --positions ring.csv --frame 1 --signals s.wav --json")[1])
    (brief,) = [each for each in report["frames"][2]["sources"] if "channel" in each]
    assert len(report["tracks"]) == 1 and (brief["channel"], round(brief["azimuth_deg"])) == (
        1,
        -90,
    )
    assert sinr_db(soundfile.read("s.wav")[0].T, waves.reshape(2, -1)).min() > 15


def test_brief_sources_keep_their_channels_and_a_movers_smear_gets_none():
    def frame(*angles):
        track = {"angle_deg": 0, "std_deg": 0.1, "rate_deg": 4, "source": 0, "channel": 0}
        return {"sources": [{"angle_deg": a, "std_deg": 0.1} for a in angles], "tracks": [track]}

    results = _following.with_brief_channels([frame(0, 3, 50), frame(0, -40, 51), frame(0)], 1)
    channels = [[each.get("channel") for each in result["sources"]] for result in results]
    assert channels == [[None, None, 1], [None, 2, 1], [None]]


def test_sounds_keep_their_channels_while_they_move_from_a_file_or_a_pipe(estimate, rng):
    waves = rng.normal(size=(2, 5, RATE)) / 8
    waves[1] *= np.array([0.7, 1.3, 0.7, 1.3, 0.7])[
        :, None
    ]  # so the strongest is now one, now the other
    seconds = [
        sounds.scene(rng, RING, [(20 + 5 * n, 0), (-90, 0)], waves[:, n], snr_db=45)
        for n in range(5)
    ]
    total = 4 * RATE + 3000
    soundfile.write("a.wav", np.hstack(seconds).T[:total] / 2, RATE)
    flags = "--positions ring.csv --frame 1"
    code, out, _ = estimate(f"a.wav {flags} --signals s.wav --json")
    outputs, rate = soundfile.read("s.wav")
    assert (code, rate, outputs.shape) == (0, RATE, (total, 2))
    order = np.argsort([-each["azimuth_deg"] for each in json.loads(out)["frames"][0]["tracks"]])
    assert sinr_db(outputs.T[order], waves.reshape(2, -1)[:, :total]).min() > 15

    endless = bytearray(Path("a.wav").read_bytes())
    endless[4:8] = endless[40:44] = (2**31).to_bytes(4, "little")
    code, out, _ = estimate(f"- {flags} --signals t.wav", bytes(endless))
    assert code == 0 and len(out.splitlines()) == 4
    np.testing.assert_allclose(soundfile.read("t.wav")[0], outputs, atol=1e-6)


@pytest.mark.parametrize(
    ("total", "starts"), [(3, [0]), (10, [0]), (24, [0, 10]), (25, [0, 10, 15]), (30, [0, 10, 20])]
)
def test_frames_are_the_same_however_the_samples_come(total, starts):
    samples = np.arange(total)[:, None]
    for size in (1, 7, 100):
        frames = Frames(lambda _, n=size: np.split(samples, range(n, total, n)), 10, 1)
        cut = [(times["start_s"], block[0, 0] / 10, len(block)) for times, block in frames]
        assert cut == [(start / 10, start / 10, min(total, 10)) for start in starts]


def test_a_channel_is_taken_over_only_when_none_is_new(monkeypatch):
    frames = [{"tracks": [{"id": n} for n in ids]} for ids in ([0, 1], [0], [0, 2], [0, 2, 3])]
    monkeypatch.setattr(_following, "MOST_CHANNELS", 3)
    monkeypatch.setattr(_following, "_with_tracks", lambda *_: frames)
    *_, last = _following.followed([], None, {})
    assert [each["channel"] for each in last["tracks"]] == [0, 2, 1]


def test_a_loud_signal_is_kept_exactly_and_with_a_warning(tmp_path):
    from jaxdoa.io._signals import write_sound

    with pytest.warns(UserWarning, match="3 times full scale"):
        write_sound(tmp_path / "a.wav", [np.full((2, 5), 3.0)], (2, 5), 8000)
    assert (soundfile.read(tmp_path / "a.wav")[0] == 3).all()


@pytest.mark.parametrize(
    ("line", "piped", "words"),
    [
        ("a.npy --track", b"", "give --frame"),
        ("a.npy --frame 1", b"", "--sample-rate"),
        ("a.npy --signals s.wav", b"", "end in .npy"),
        ("a.npy --signals a.npy", b"", "already an input"),
        ("a.npy --covariance 6 --signals s.npy", b"", "holds no signals"),
        ("- a.npy", b"1", "no file beside it"),
        ("-", b"", "is empty"),
        ("-", b"\x00\xff" * 99, "-: "),
        ("- --frame 1", b"1" * 99, "--sample-format"),
        ("- --frame 1 --sample-format ri16 --sensors 4", b"1" * 8, "--sample-rate"),
        ("- --frame 1 --pitch 0.1", b"RIFF\0\0\0\0WAVEfmt ", "cut off"),
    ],
)
def test_refusals_are_one_line_and_write_nothing(estimate, passing, line, piped, words):
    np.save("a.npy", passing[0][5])
    before = sorted(Path().iterdir())
    code, out, err = estimate(line, piped)
    assert code == 1 and not out and err.count("\n") == 1 and words in err
    assert sorted(Path().iterdir()) == before
