"""No output replaces what a user would miss."""

import os
import stat
import threading
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import scenes
from reading import sigmf_collection, sigmf_files, write_files
from scipy.io import wavfile

import jaxdoa
from jaxdoa.front._atomic import reserved, write_text
from jaxdoa.plot._canvas import FORMATS, canvas

DATA = scenes.draw(np.random.default_rng(0), np.radians([[-25.0, 40]]), 12, 6, 20).snapshots[0]
DATA = DATA.astype(complex)
DFT = "--method dft --sources 2"
STUDY = Path(__file__).parents[1] / "samples" / "study_v2.json"


@pytest.fixture
def run(command):
    for name in "a", "b":
        np.save(name, DATA)
    for channel in range(3):
        wavfile.write(f"ch{channel}.wav", 8000, DATA[channel].real)
    files = sigmf_files("s", DATA) | sigmf_collection("all.sigmf-collection", ["s", "t"])
    files |= sigmf_files("t", DATA, core_dataset="raw.csv") | {"raw.csv": DATA.T.tobytes()}
    write_files(Path(), files | {"done.json": STUDY.read_bytes(), "photo.png": b"\x89PNG\r\n"})
    Path("link.npy").symlink_to("a.npy")
    Path("twin.npy").hardlink_to("a.npy")
    jaxdoa.save_method("mp", "tuned.json")
    Path("mine.toml").write_text("methods = ['tuned.json']")
    return lambda line: command(*line.split())


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


def assert_refused(run, line, words):
    before = contents()
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (1, "", 1) and words in err
    assert contents() == before


@pytest.mark.parametrize(
    "line",
    [
        "estimate --pitch 0.05 --signals ch0.wav ch1.wav ch2.wav",
        "estimate --csv a.npy b.npy",
        "estimate a.npy --csv raw.csv",
        "estimate a.npy --plot photo.png",
        "demo --plot photo.png",
        "calibrate --angles 0 --out a.npy b.npy",
        "simulate a.npy",
        "tune --out done.json",
        "study quick --csv done.json",
        "study quick --out done.json",
        "study quick --out a.npy",
    ],
)
def test_a_file_that_exists_needs_force(run, line):
    assert_refused(run, line, "--force")


@pytest.mark.parametrize(
    "line",
    [
        "estimate a.npy --signals link.npy",
        "estimate a.npy --signals twin.npy",
        "estimate a.npy --gains b.npy --signals b.npy",
        "estimate a.npy --method tuned.json --csv tuned.json",
        "estimate a.npy --signals new.npy --csv new.npy",
        "estimate s.sigmf-meta --csv s.sigmf-data",
        "estimate s.sigmf-data --csv s.sigmf-meta",
        "estimate all.sigmf-collection --csv raw.csv",
        "estimate - --signals a.npy",
        "calibrate t.sigmf-meta --angles 0 --out raw.csv",
        "tune --method tuned.json --out tuned.json",
        "study mine.toml --out tuned.json",
        "study mine.toml --csv mine.toml",
    ],
)
def test_an_input_is_never_replaced(run, line, monkeypatch):
    with Path("a.npy").open() as redirected:
        monkeypatch.setattr("sys.stdin", redirected)
        assert_refused(run, f"{line} --force", "already an input")


def test_only_an_options_own_report_is_replaced_unasked(run):
    assert run(f"estimate a.npy {DFT} --csv a.csv")[0] == 0
    report = Path("a.csv").read_text()
    Path("a.csv").write_text(report + "stale")
    assert run(f"estimate a.npy {DFT} --csv a.csv")[0] == 0 and Path("a.csv").read_text() == report
    assert_refused(run, "study quick --csv a.csv", "--force")
    Path("a.csv").write_text(report.replace("status", "status,my notes"))
    assert_refused(run, "estimate a.npy --csv a.csv", "--force")
    jaxdoa.study.load("done.json").to_csv("rows.csv")
    assert_refused(run, "estimate a.npy --csv rows.csv", "--force")


@pytest.mark.parametrize("kind", FORMATS)
def test_a_picture_of_any_kind_is_known_again(run, kind):
    jaxdoa.plot.save(canvas("", "", None, width=1)[0], f"a.{kind}")
    assert_refused(run, f"estimate missing.npy --plot a.{kind}", "missing.npy")


def test_force_replaces_through_a_link_and_keeps_the_mode(run):
    Path("a.npy").chmod(0o600)
    assert run(f"estimate b.npy {DFT} --signals link.npy --force")[0] == 0
    assert Path("link.npy").is_symlink() and np.load("a.npy").shape == (2, 6)
    assert stat.S_IMODE(Path("a.npy").stat().st_mode) == 0o600
    assert not list(Path().glob(".*"))


def test_a_pipe_is_written_to(run):
    os.mkfifo("pipe.csv")
    received = []
    reader = threading.Thread(target=lambda: received.append(Path("pipe.csv").read_text()))
    reader.daemon = True
    reader.start()
    assert run(f"estimate a.npy {DFT} --csv pipe.csv")[0] == 0
    reader.join(60)
    assert Path("pipe.csv").is_fifo() and received[0].startswith("frame,angle_deg")


def test_the_programs_own_output_is_added_to(capfd):
    os.write(1, b"before ")
    write_text("/dev/stdout", "after")
    assert capfd.readouterr().out == "before after"


@pytest.mark.parametrize("line", ["study quick --out new.json", "tune --out new.json --force"])
def test_an_output_that_another_run_is_writing_is_refused(run, line):
    with reserved("new.json"):
        assert_refused(run, line, "Another run is writing")


def test_control_characters_in_labels_give_a_valid_svg(run):
    label, result = "a\x01\x1b\ufffe", jaxdoa.study.load("done.json")
    result.settings["methods"] = {label: None}
    jaxdoa.plot.save(jaxdoa.plot.study(result, title=label), "a.svg")
    assert ElementTree.parse("a.svg").getroot().tag.endswith("svg")
    assert Path("a.svg").read_text().count(r"a\x01\x1b\ufffe") == 2
