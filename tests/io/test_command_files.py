"""What the commands make of their files: calibration, advice, and the compilation cache."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reading import Y, write_rows

import jaxdoa
from jaxdoa.cli import _cache
from jaxdoa.cli._groups import ArrayOptions, FileOptions
from jaxdoa.cli._reading import read_files
from jaxdoa.cli._recording import advise_on_axes
from jaxdoa.front._mistakes import transposed_advice
from jaxdoa.io._load import read_recording
from jaxdoa.io.sensors._gains import read_gains

ANGLES = [-30, 5, 40]
GAINS = np.exp(Y[:, 0] * 0.3) * np.exp(1j * Y[:, 1].real)


def scene(rng, degrees, sensors=12, snapshots=30, noise=0.02):
    waves = np.exp(-1j * np.pi * np.outer(np.arange(sensors), np.sin(np.radians(degrees))))
    signals = np.exp(2j * np.pi * rng.random((len(degrees), snapshots)))
    return waves @ signals + noise * rng.normal(size=(sensors, snapshots, 2)) @ [1, 1j]


@pytest.fixture
def takes(command, rng):
    takes = [GAINS[:, None] * scene(rng, [angle]) for angle in ANGLES]
    for name, take, snapshots in zip("abc", takes, (30, 8, 20), strict=True):
        np.save(name, take[:, :snapshots])
    return np.array(takes)


def assert_true_gains(path, live=slice(None)):
    ratios = (read_gains(path, 12) / GAINS)[live]
    np.testing.assert_allclose(ratios / ratios.mean(), 1, atol=0.02)


@pytest.mark.parametrize("out", ["g.csv", "g.npy", "g.mat"])
def test_calibrate_writes_gains_that_read_back(command, takes, out):
    code, text, err = command(*f"calibrate a.npy b.npy c.npy --angles -30,5,40 --out {out}".split())
    assert (code, err) == (0, "") and "fit before" in text and "99.9% after" in text
    assert_true_gains(out)


def test_calibrate_frames_with_a_dead_channel(command, takes):
    takes[:, 4] = np.nan
    np.save("all.npy", takes)
    line = "calibrate all.npy --angles -30 --angles 5,40 --dead 4 --out g.txt --json"
    result, live = json.loads(command(*line.split())[1]), np.arange(12) != 4
    unaided = abs(GAINS[live].sum()) ** 2 / (11 * np.linalg.norm(GAINS[live]) ** 2)
    assert result["fit_before"] == pytest.approx(unaided, abs=0.01) and result["fit_after"] > 0.99
    assert [each["angle_deg"] for each in result["recordings"]] == ANGLES
    assert read_gains("g.txt", 12)[4] == 0
    assert_true_gains("g.txt", live)


def test_calibrate_from_a_file_a_channel(command, takes):
    names = [f"take{take}_ch{sensor}.cf64" for take in range(3) for sensor in range(12)]
    for name, row in zip(names, takes.reshape(36, -1), strict=True):
        row.tofile(name)
    flags = "--channel-files 12 --angles -30,5,40 --out g.csv".split()  # noqa: SIM905
    assert command("calibrate", *names, *flags)[0] == 0
    assert_true_gains("g.csv")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--angles -30,5,40 --phase-sign +1", "sign"),
        ("--angles 5,-30,40", "angles"),
        ("--angles -30,5", "2 angles for 3 recordings"),
        ("--angles -30,5,140", "90 degrees"),
        ("--angles nan", "90 degrees"),
        ("--angles 0 --channel-files 2", "recordings of 2"),
        ("--angles 0 --out a.npy", "already an input"),
        ("--angles 0 --out g.wav", ".csv"),
        ("--angles 0 --range-cells near", "10-40"),
    ],
)
def test_a_refused_calibration_keeps_the_old_file(command, takes, flags, cause):
    Path("g.csv").write_text("old")
    before = sorted(Path().iterdir())
    code, out, err = command(*f"calibrate a.npy b.npy c.npy --out g.csv --force {flags}".split())
    assert code == 1 and not out and err.count("\n") == 1 and cause in err
    assert sorted(Path().iterdir()) == before and Path("g.csv").read_text() == "old"


def test_a_missing_option_is_named(command):
    code, _, err = command("calibrate", "a.npy", "--angles", 0)
    assert code == 2 and "Missing option '--out'" in err


def test_flags_reach_the_readers(tmp_path):
    cube = np.stack([Y, 2 * Y, 3 * Y], axis=-1)
    cube[[2, 7]] = np.nan
    np.save(tmp_path / "y.npy", cube)
    mask = write_rows(tmp_path / "g.csv", [["dead"], *([at == 7] for at in range(12))])
    reading = FileOptions(axes="sensor,chirp,range", range_cells="1-2")
    recording, gains = read_files([tmp_path / "y.npy"], reading, ArrayOptions(gains=mask, dead="2"))
    np.testing.assert_array_equal(gains == 0, np.isin(range(12), [2, 7]))
    np.testing.assert_array_equal(recording.data, [2 * Y, 3 * Y] * gains[:, None])
    assert "'dead' as dead sensors" in " ".join(recording.notes)


@pytest.mark.parametrize(("sensors", "snapshots"), [(4, 200), (12, 400), (64, 100), (128, 10)])
@pytest.mark.parametrize("noise", [0.02, 0.5])
def test_only_transposed_data_get_that_advice(rng, sensors, snapshots, noise):
    data = scene(rng, [-24, 41], sensors, snapshots, noise)
    assert f"--sensors {sensors}" in transposed_advice(data.T, slots_full=False)
    tone = scene(rng, [20], sensors, 1, 0) * np.exp(0.3j * np.arange(snapshots)) + data
    crowd = scene(rng, np.linspace(-60, 60, 20), sensors, snapshots, noise)
    for right in data, tone, crowd, scene(rng, [], sensors, snapshots):
        assert transposed_advice(right, slots_full=True) is None


def test_the_advice_replaces_raise_max_sources(tmp_path, rng):
    np.save(tmp_path / "y.npy", scene(rng, [10], snapshots=400).T)
    results = [{"status": "slots_full", "message": "raise max_sources"}]
    advise_on_axes(read_recording(tmp_path / "y.npy", sensors=400), results)
    assert "max_sources" in results[0]["message"]
    with pytest.warns(UserWarning, match="transposed"):
        advise_on_axes(read_recording(tmp_path / "y.npy"), results)
    assert "--sensors 12" in results[0]["message"] and "max_sources" not in results[0]["message"]


def test_dc_offsets_beside_a_source_do_not_look_transposed(tmp_path, rng, recwarn):
    results = [{"status": "converged", "sources": [{"angle_deg": 10}]}]
    np.save(tmp_path / "y.npy", scene(rng, [10], snapshots=400) + 3 * Y[:, :1])
    advise_on_axes(read_recording(tmp_path / "y.npy"), results)
    assert not recwarn
    for degrees, found in ([0, 10], results), ([0], [{"status": "converged", "sources": []}]):
        np.save(tmp_path / "y.npy", scene(rng, degrees, snapshots=400).T)
        with pytest.warns(UserWarning, match="transposed"):
            advise_on_axes(read_recording(tmp_path / "y.npy"), found)


@pytest.mark.filterwarnings("error")
def test_dead_sensors_that_leave_a_coarser_lattice_warn():
    with pytest.warns(UserWarning, match=r"\+-30.0 degrees.*alias"):
        jaxdoa.ULA(12, dead=range(0, 12, 2))
    with pytest.warns(UserWarning, match=r"\+-41.8 degrees"):
        jaxdoa.ULA(12, 0.25, gains=np.arange(12) % 3 == 1)
    jaxdoa.ULA(12, 0.25, dead=range(0, 12, 2))
    jaxdoa.ULA(12, dead=range(2, 12, 2))


def test_a_truncated_cache_entry_is_made_anew_in_the_same_run(tmp_path):
    script = """
import pathlib, sys, jax
from jaxdoa.cli import _shared, app, run

@app.command()
def double():
    _shared.use_compilation_cache()
    jax.jit(lambda x: 2 * x)(1.0)

run(["double"])
(entry,) = pathlib.Path(sys.argv[1]).glob("*-cache")
entry.write_bytes(entry.read_bytes()[:50])
jax.clear_caches()
run(["double"])
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    line = [sys.executable, "-c", script, tmp_path]
    done = subprocess.run(line, env=os.environ | settings, capture_output=True, check=True)
    (entry,) = tmp_path.glob("*-cache")
    assert entry.stat().st_size > 50 and b"cache" not in done.stderr


def test_the_cache_keeps_its_latest_entries_within_the_limit(tmp_path):
    for age, name in enumerate(["c-cache", "a-cache", "b-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    _cache.trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "c-cache", "notes.txt"]
