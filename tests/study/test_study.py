import csv
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import scenes

import jaxdoa
from jaxdoa import study
from jaxdoa.front._methods import METHODS
from jaxdoa.study import _checkpoint
from jaxdoa.study._result import ESTIMATOR

SAMPLES = Path(__file__).parents[1] / "samples"
CONFIG = """
trials = 60
seed = 3
chunk_size = 16
methods = ["dft"]
scenario = { num_sensors = 16, num_snapshots = 4, angles_deg = [[-40, -30], 20] }
sweep = { snr_db = [0, 10] }
"""


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "small.toml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="module")
def arguments(config):
    return study.read_config(config)


@pytest.fixture(scope="module")
def result(arguments):
    return study.run(**arguments)


def assert_agree(one, other):
    for row, expected in zip(one.rows, other.rows, strict=True):
        assert row.method == expected.method
        assert row[1:17] == pytest.approx(expected[1:17], rel=1e-3)  # up to the time


def test_figures_match_the_same_trials_scored_by_hand(arguments, result):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(3), np.arange(60))
    scene = jax.device_get(jax.jit(jax.vmap(arguments["scenario"].draw))(keys))
    errors = np.asarray(jaxdoa.estimate(scene.snapshots, num_sources=2, method="dft").angles)
    squared = (errors - scene.angles).astype(float) ** 2
    bounds = scenes.deterministic_bound(scene.angles.astype(float), scene.signals, 16)
    row = result.rows[0]
    assert (row.method, row.value, row.trials) == ("dft", 0, 60) and result.complete
    assert (row.mse, row.crb) == pytest.approx((squared.mean(), bounds.mean()), rel=1e-3)
    assert row.excess_db == pytest.approx(10 * np.log10(np.mean(squared / bounds)), abs=0.01)
    half_width = 1.96 * squared.mean(1).std(ddof=1) / np.sqrt(60)
    assert (row.mse_high - row.mse_low) / 2 == pytest.approx(half_width, rel=0.05)
    assert row.rmse_deg == pytest.approx(np.degrees(np.sqrt(squared.mean())), rel=1e-3)


def test_chunk_size_changes_no_result(arguments, result):
    assert_agree(study.run(**arguments | {"chunk_size": 7}), result)


def test_another_snr_sweep_compiles_nothing_and_methods_share_trials(
    arguments, result, compilations
):
    changes = {"sweep": {"snr_db": [-3, 7, 20]}, "methods": {"a": "dft", "b": jaxdoa.DFT()}}
    rows = study.run(**arguments | changes).rows
    assert not compilations
    assert [row.mse for row in rows[::2]] == [row.mse for row in rows[1::2]]


def test_a_stopped_study_resumes_and_other_settings_are_refused(arguments, result, tmp_path):
    out, seen = tmp_path / "out.json", []

    def stop(done, total):
        if done > 70:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study.run(**arguments, out=out, progress=stop)
    assert not study.load(out).complete and list(tmp_path.iterdir()) == [out]
    stored = out.read_bytes()
    with pytest.raises(ValueError, match=r"other settings \(seed\)"):
        study.run(**arguments | {"seed": 4}, out=out)
    assert out.read_bytes() == stored
    assert_agree(
        study.run(**arguments, out=out, progress=lambda done, _: seen.append(done)), result
    )
    assert seen == [76, 92, 108, 120]


def test_a_failed_write_leaves_the_old_file(result, tmp_path, monkeypatch):
    out = tmp_path / "out.json"
    out.write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        result.save(out)
    assert out.read_text() == "old" and list(tmp_path.iterdir()) == [out]


@pytest.mark.slow
def test_two_processes_of_two_devices_each_agree_with_one(config, result, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    line = [sys.executable, "-m", "jaxdoa", "study", config, "--coordinator", address]
    processes = [
        subprocess.Popen(
            [*line, "--processes", "2", "--process-id", str(n), "--out", tmp_path / f"{n}.json"],
            env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        )
        for n in range(2)
    ]
    try:
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert [path.name for path in tmp_path.iterdir()] == ["0.json"]
    assert_agree(study.load(tmp_path / "0.json"), result)


def test_the_command_writes_json_csv_and_a_plot_with_labels_as_text(command, result):
    label = r"=[bold]$\oops{$"
    text = CONFIG.replace('["dft"]', f"{{ '{label}' = {{ name = 'dft' }}, _saved = 'dft.json' }}")
    Path("mine.toml").write_text(text, encoding="utf-8-sig")
    jaxdoa.save_method("dft", "dft.json")
    code, out, err = command("study", "mine.toml", "--csv", "rows.csv", "--plot", "mse.svg")
    assert code == 0 and label in out and "120/120" in err
    assert label in Path("mse.svg").read_text() and "_saved" in Path("mse.svg").read_text()
    rows = list(csv.DictReader(Path("rows.csv").read_text().splitlines()))
    assert (rows[0]["method"], float(rows[0]["mse"])) == ("'" + label, result.rows[0].mse)
    again = command("study", "mine.toml", "--json", "--csv", "rows.csv", "--plot", "mse.svg")
    assert json.loads(again[1])["rows"][0]["method"] == label


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_sample_of_each_version_opens_whole(version):
    stored = json.loads((SAMPLES / f"study_v{version}.json").read_text())
    loaded = study.load(SAMPLES / f"study_v{version}.json")
    assert stored["version"] == version
    assert loaded.complete and loaded.settings == stored["settings"]
    for row, expected in zip(loaded.rows, stored["rows"], strict=True):
        figures = json.loads(json.dumps(row._asdict()))
        assert {name: figures[name] for name in expected} == expected
    assert (loaded.rows[0].failure_rate is None) == (version < 3)
    assert loaded.to_dict()["mse"] == [row["mse"] for row in stored["rows"]]
    if version == 3:
        assert len(loaded.trials["bias"]) == sum(row.trials for row in loaded.rows)


def test_an_unfinished_version_1_study_runs_again(arguments, result, tmp_path):
    stored, out = json.loads((SAMPLES / "study_v1.json").read_text()), tmp_path / "old.json"
    stored["sums"][1]["dft"]["trials"] = 16
    out.write_text(json.dumps(stored))
    with pytest.warns(UserWarning, match="the trials of dft run again"):
        resumed = study.run(**arguments, out=out)
    assert_agree(resumed, result)
    assert study.load(out).estimators == (ESTIMATOR,)
    assert [row.coverage for row in resumed.rows] == [row.coverage for row in result.rows]


def test_only_the_changed_methods_trials_run_again(arguments, result, tmp_path, monkeypatch):
    def stop(done, _):
        if done > 70:
            raise KeyboardInterrupt

    out, given = tmp_path / "old.json", arguments | {"methods": {"kept": "dft", "new": "dft"}}
    with pytest.raises(KeyboardInterrupt):
        study.run(**given, out=out, progress=stop)
    stored = json.loads(out.read_text()) | {"estimators": [ESTIMATOR - 1]}
    for point in stored["sums"]:
        point["kept"]["seconds"] = point["new"]["squared_error"] = 1e9
    out.write_text(json.dumps(stored))
    changed = iter([False, True])
    monkeypatch.setattr(_checkpoint, "_has_changed", lambda *_: next(changed))
    with pytest.warns(UserWarning, match="the trials of new run again"):
        rows = study.run(**given, out=out).rows
    assert [row.mse for row in rows] == pytest.approx(np.repeat([r.mse for r in result.rows], 2))
    assert [row.seconds_per_trial > 1e6 for row in rows] == [True, False, True, False]


def test_which_methods_count_as_changed():
    since = _checkpoint.UNCHANGED_SINCE["dft"]
    assert not _checkpoint._has_changed("dft", (since, ESTIMATOR))
    assert not _checkpoint._has_changed("mp", (ESTIMATOR,))
    for name, estimators in ("dft", (since - 1, since)), ("mp", (ESTIMATOR - 1,)):
        assert _checkpoint._has_changed(name, estimators)
    assert _checkpoint._has_changed("dft", (ESTIMATOR + 1,))
    assert ESTIMATOR == 14 and all(_checkpoint._has_changed(name, (6,)) for name in METHODS)


def test_a_finished_study_opens_though_its_methods_defaults_have_changed(
    arguments, result, tmp_path
):
    stored, out = json.loads(result._to_json()) | {"estimators": [2]}, tmp_path / "old.json"
    stored["settings"]["methods"]["dft"]["settings"] = {"gone": 500}
    out.write_text(json.dumps(stored))
    with pytest.warns(UserWarning, match="that release's"):
        assert study.run(**arguments, out=out).rows == result.rows
    out.write_text(json.dumps(stored | {"estimators": [ESTIMATOR]}))
    with pytest.raises(ValueError, match="other settings"):
        study.run(**arguments, out=out)
    study.run(**arguments, out=out, force=True)
    assert study.load(out).settings == result.settings


def test_a_second_study_cannot_take_a_running_ones_file(arguments, result, tmp_path):
    def second(*_):
        with pytest.raises(ValueError, match="Another run is writing"):
            study.run(**arguments | {"seed": 4}, out=tmp_path / "out.json", force=True)

    study.run(**arguments, out=tmp_path / "out.json", progress=second)
    assert_agree(study.load(tmp_path / "out.json"), result)


def test_the_coordinator_listens_on_the_address_that_it_was_given(command, monkeypatch):
    def refuse(*_, coordinator_bind_address):
        raise OSError(f"bound to {coordinator_bind_address}")

    monkeypatch.setattr(jax.distributed, "initialize", refuse)
    line = "study quick --coordinator 127.0.0.2:8476 --processes 2 --process-id 0"
    assert "bound to 127.0.0.2:8476" in command(*line.split())[2]


def test_sigterm_ends_a_study_that_waits_for_its_other_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    line = f"-m jaxdoa study quick --coordinator 127.0.0.1:{port} --processes 2 --process-id 0"
    process = subprocess.Popen([sys.executable, *line.split()])
    try:
        while process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.05)
        process.terminate()
        assert process.wait(30) == -signal.SIGTERM
    finally:
        process.kill()


def test_the_random_stream_is_the_one_that_stored_studies_began_with(result):
    assert_agree(result, study.load(SAMPLES / "study_v1.json"))


def test_placements_keep_their_separations():
    keys = jax.random.split(jax.random.key(0), 200)

    def bins(**placement):
        scenario = study.Scenario(num_sensors=32, sector_deg=(-30, 30), **placement)
        return 16 * np.sin(jax.jit(jax.vmap(scenario._angles))(keys))

    spread = bins(num_sources=5, min_separation=3)
    assert np.diff(spread).min() == pytest.approx(3, abs=0.05) and abs(spread).max() <= 8
    np.testing.assert_allclose(np.diff(bins(separation=0.5)), 0.5, atol=1e-4)


@pytest.mark.parametrize("name", study.presets())
def test_presets_are_valid(name):
    arguments = study.read_config(name)
    assert "mp" in arguments["methods"]
    assert arguments["scenario"].num_sensors == (32 if name == "gain-errors" else 128)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("trials = ", "not valid TOML"),
        pytest.param("\0\1\2\3" * 9, "not text", id="binary"),
        ("trails = 5", "unknown key 'trails'"),
        ("[scenario]\nsensors = 8", "num_sensors"),
        ("[sweep]\nspacing = [0.4]", "snr_db"),
        ("[sweep]\nsnr_db = []", "at least one value"),
        ("[sweep]\nnum_sources = [2, 100]", "do not fit"),
        ("[sweep]\nnum_sensors = [1]", "at least 2"),
        ("[sweep]\ngain_error_deg = [-1]", "RMS value"),
        ("[sweep]\nnum_snapshots = [10, 1000000000]", "at most"),
        ("trials = 100000000\nchunk_size = 100000000", "at most"),
        ("trials = 10000000000", "at most"),
        pytest.param("methods = " + "[" * 5000 + "]" * 5000, "too deep", id="brackets"),
        ("methods = [['dft']]", "a name or a file"),
        ("methods = ['dft', 'dft']", "twice"),
        ("methods = ['music']\ncount_known = false", "needs the number of sources"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(command, text, message):
    Path("bad.toml").write_text(text)
    code, out, err = command("study", "bad.toml")
    assert code != 0 and not out and message in err and err.count("\n") == 1
    assert list(Path().iterdir()) == [Path("bad.toml")]
