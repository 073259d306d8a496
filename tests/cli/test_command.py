"""`jaxdoa estimate`, `demo` and `simulate`."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scenes
import scipy.io
import scipy.io.wavfile

TRUTH = [-25.0, 40.0]
DATA = scenes.draw(np.random.default_rng(0), np.radians([TRUTH]), 12, 6, 20).snapshots[0]
DATA = DATA.astype(complex)
QUICK = ("--method", "esprit", "--sources", 2)  # where the estimator is not the point


@pytest.fixture
def estimate(command):
    def call(*arguments):
        code, out, err = command("estimate", *arguments, "--json")
        assert code == 0, err
        return json.loads(out, parse_constant=pytest.fail)

    return call


def angles(result):
    return [source["angle_deg"] for source in result["sources"]]


def test_every_form_of_a_recording_gives_the_same_angles(estimate):
    np.save("clean.npy", DATA)
    np.savez("turned.npz", rate=1e6, y=DATA.T.astype(">c16"))
    scipy.io.savemat("nested.mat", {"run": {"y": DATA.conj(), "gain": 2.0}})
    with h5py.File("plain.h5", "w") as file:
        file["a/y"], file["a/other"] = DATA, np.ones((9, 9))
    np.savetxt("text.csv", DATA, delimiter=",")
    DATA.T.tofile("raw.cf64")
    clean = estimate("clean.npy", *QUICK)
    assert angles(clean) == pytest.approx(TRUTH, abs=0.2)
    assert clean["status"] == "converged" and not clean["warnings"]
    assert clean["sources"][0]["power"] == pytest.approx(100, rel=0.1)
    for line in (
        "turned.npz --sensors 12",
        "nested.mat --phase-sign +1",
        "plain.h5 --key y",
        "text.csv",
        "raw.cf64 --sensors 12",
        "clean.npy --pitch 0.05 --frequency 3430 --wave-speed 343",
    ):
        found = estimate(*line.split(), *QUICK)
        assert angles(found) == pytest.approx(angles(clean), abs=1e-6), line


def test_table_and_plot_say_how_the_file_was_read_and_keep_names_as_text(command):
    name = "[red]$\\x{$\x1b"
    np.savez("odd.npz", **{name: DATA})
    code, out, err = command("estimate", "odd.npz", *QUICK, "--plot", "spectrum.svg")
    assert (code, err) == (0, "")
    assert "M = 12 sensors, T = 6 snapshots, spacing 0.5 wavelengths, phase sign -1" in out
    assert name[:-1] in out and "\x1b" not in out and "2 sources" in out
    assert name[:-1] in Path("spectrum.svg").read_text()


def test_frames_give_a_result_each(command, estimate):
    np.save("frames.npy", [DATA, DATA * np.nan, DATA.conj()])
    options = ("--method", "dft", "--sources", 2)
    frames = estimate("frames.npy", *options, "--csv", "a.csv", "--plot", "a.png")["frames"]
    assert [frame["status"] for frame in frames] == ["converged", "non_finite_input", "converged"]
    assert angles(frames[2]) == pytest.approx([-40, 25], abs=0.5)
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert [row["frame"] for row in rows] == list("00122") and rows[2]["angle_deg"] == ""
    assert float(rows[0]["angle_deg"]) == pytest.approx(angles(frames[0])[0])
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "non finite input" in command("estimate", "frames.npy", *options)[1]


def test_covariance_input_and_its_warning(estimate):
    np.save("y.npy", DATA)
    np.save("r.npy", DATA @ DATA.conj().T / 6)
    found = estimate("r.npy", "--covariance", 6, "--plot", "r.png", *QUICK)
    assert angles(found) == pytest.approx(angles(estimate("y.npy", *QUICK)), abs=1e-6)
    assert "--covariance" in estimate("r.npy", "--method", "dft", "--sources", 2)["warnings"][0]


def test_gains_and_dead_sensors(estimate, rng):
    gains = np.exp(1j * rng.normal(size=12))
    np.save("gains.npy", gains)
    np.save("y.npy", DATA * (gains * (np.arange(12) != 5))[:, None])
    options = ("y.npy", "--gains", "gains.npy", "--method", "dft", "--sources", 2)
    assert "sensors 5 " in estimate(*options)["warnings"][0]
    found = estimate(*options, "--dead", 5)
    assert angles(found) == pytest.approx(TRUTH, abs=1) and not found["warnings"]


def test_a_wav_wave_that_reaches_channel_0_first_has_a_positive_angle(estimate, rng):
    delays = np.arange(12) * 0.04 * np.sin(np.radians(30)) / 343
    sound = np.cos(2 * np.pi * 3000 * (np.arange(4000)[:, None] / 16000 - delays))
    scipy.io.wavfile.write("a.wav", 16000, np.float32(sound + 0.1 * rng.normal(size=sound.shape)))
    line = "a.wav --frequency 3000 --pitch 0.04 --wave-speed 343 --method dft --sources 1"
    assert angles(estimate(*line.split())) == pytest.approx([30], abs=0.1)


def test_simulated_files_read_back_and_huge_single_precision_keeps_its_power(command, estimate):
    for name in ("s.npy", "s.npz", "s.mat"):
        assert command("simulate", name, "--angles", "-40,-9,12,50", "--snr", 10)[0] == 0
        found = estimate(name)
        assert angles(found) == pytest.approx([-40, -9, 12, 50], abs=0.05)
    np.save("huge.npy", np.load("s.npy") * np.float32(1e25))
    assert estimate("huge.npy")["noise_variance"] == pytest.approx(
        found["noise_variance"] * 1e50, 1e-3
    )


def test_demo_prints_truth_beside_estimate(command):
    code, out, _ = command("demo")
    rows = np.array([line.split() for line in out.splitlines()[4:7]], float)
    assert code == 0 and "3 sources" in out
    np.testing.assert_allclose(rows[:, 1], rows[:, 0], atol=0.06)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate missing.npy", "missing.npy"),
        ("estimate empty.npy", "empty"),
        ("estimate cut.npy", "cut off"),
        ("estimate pickled.npy", "pickle"),
        ("estimate nan.npy", "not finite"),
        ("estimate y.npy --sources 12 --plot out.png --csv out.csv", "at most 11"),
        ("estimate y.npy --sources many", "--sources"),
        ("estimate y.npy --sensors 7", "7"),
        ("estimate y.npy --spacing nan", "spacing"),
        ("estimate y.npy --phase-sign 2", "phase_sign"),
        ("estimate y.npy --pitch 0.1", "--frequency and --wave-speed"),
        ("estimate y.npy --pitch 0.1 --spacing 0.5", "either"),
        ("estimate y.npy --method y.npy", "not valid JSON"),
        ("estimate y.npy --method music --spacing 0.9", "--sources"),
        ("estimate y.npy --dead 3,x", "--dead"),
        ("estimate y.npy --covariance 6", "square"),
        ("estimate y.npy --csv out.csv --plot nowhere/out.png", "does not exist"),
        ("estimate y.npy --plot out.doc", ".png"),
        ("estimate y.npy --csv y.npy", "already an input"),
        ("estimate y.npy --colour", "--colour"),
        ("simulate out.npy --angles 100", "90 degrees"),
        ("simulate out.txt", ".npy"),
        ("simulate out.npy --snapshots 100000000", "at most"),
        ("simulate out.npy --frames 100000000", "at most"),
        ("demo --sensors 10000000", "at most 1,048,576 sensors"),
        ("demo --snapshots 1000000000", "at most 268,435,456 samples"),
        ("tune --out out.json --batch-size 1000000000", "at most"),
        ("estimate y.npy --frame 1e308", "--frame must be"),
        ("estimate y.npy --sample-rate 1e308 --frame 1e8", "shorter --frame"),
        ("estimate tall.npy", "give --sensors 4;"),
        ("study nothing", "paper-snapshots"),
        ("tune --method music --out out.json", "Only"),
    ],
)
def test_refusals_are_one_line_and_write_nothing(command, line, message):
    np.save("y.npy", DATA)
    np.save("nan.npy", DATA * np.nan)
    np.save("tall.npy", np.ones((10_000, 4), np.complex64))
    np.save("pickled.npy", np.array([{}]), allow_pickle=True)
    Path("empty.npy").touch()
    Path("cut.npy").write_bytes(Path("y.npy").read_bytes()[:-9])
    before = sorted(Path().iterdir())
    code, out, err = command(*line.split())
    assert code != 0 and not out and err.count("\n") == 1 and message in err
    assert sorted(Path().iterdir()) == before


def test_help_imports_no_jax():
    line = [sys.executable, "-X", "importtime", "-m", "jaxdoa", "estimate", "--help"]
    run = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {each.split("|")[-1].strip() for each in run.stderr.splitlines()}
    assert "recording" in run.stdout and "typer" in imported and not {"jax", "numpy"} & imported


def test_a_simulated_flaw_comes_back_as_a_finding(command):
    assert command("simulate", "flawed.npy", "--snr", 30, "--gain-error-deg", 3)[0] == 0
    report = json.loads(command("estimate", "flawed.npy", "--json")[1])
    assert report["num_sources"] == 3
    assert [finding["kind"] for finding in report["findings"]] == ["gain_errors"]
    assert "gain_errors: " in command("estimate", "flawed.npy")[1]
    assert (
        json.loads(command("estimate", "flawed.npy", "--noise", "white", "--json")[1])[
            "num_sources"
        ]
        > 3
    )
