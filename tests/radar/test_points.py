"""Points in radar cubes that NumPy made, and in a capture as TI's boards write it."""

import json

import channel_scenes as scenes
import jax
import numpy as np
import pytest
from channel_scenes import RADAR, RADAR_BINS, echoes, gaussian, nearest
from lowering import check_lowering

import jaxdoa
from jaxdoa import Status, point_cloud
from jaxdoa.io._ti_config import read_config

ARRAY, CHIRPS = jaxdoa.ULA(8, phase_sign=1), jaxdoa.Chirps(**RADAR)
CONFIG = """\
% Platform:xWR16xx
sensorStop
dfeDataOutputMode 1
channelCfg 15 3 0
adcCfg 2 1
adcbufCfg -1 0 1 1 1
profileCfg 0 76.436 20 6 40 0 0 30 1 64 2500 0 0 30
chirpCfg 0 0 0 0 0 0 0 1
chirpCfg 1 1 0 0 0 0 0 2
frameCfg 0 1 32 0 50 1 0
lvdsStreamCfg -1 0 1 0
"""


def cubes(rng, count=100):
    truth, amplitudes = scenes.targets(rng, count)
    clean = echoes(truth, amplitudes)
    return clean + gaussian(rng, *clean.shape), truth


def judged(points, truth):
    """The errors in bins, and whether the bars cover them."""
    found = np.stack([points.distance, points.velocity, points.azimuth], 1)
    index, errors = nearest(found, truth, RADAR_BINS)
    bars = np.stack([points.distance_std, points.velocity_std, points.azimuth_std], 1)
    return abs(errors) / RADAR_BINS[:, None], abs(errors) < 1.96 * np.take_along_axis(
        bars, index[:, None], 2
    )


def test_targets_are_found_between_the_bins(rng):
    data, truth = cubes(rng)
    points = jax.device_get(point_cloud(data, ARRAY, CHIRPS))
    errors, covered = judged(points, truth)
    hits = errors.max(1) < 0.5
    assert hits.mean() >= 0.97 and hits[:, :2].mean() >= 0.99
    assert (points.num_sources.sum() - hits.sum()) / len(data) <= 0.1
    assert (np.median(errors, (0, 2)) < 0.03).all() and (covered.mean((0, 2)) > 0.9).all()
    assert np.median(points.powers[:, 0]) == pytest.approx(9, rel=0.02)
    assert np.median(points.noise_variance) == pytest.approx(1, abs=0.2)
    np.testing.assert_allclose(
        points.xyz[:, 0, 1], truth[:, 0, 0] * np.sin(truth[:, 2, 0]), atol=0.05
    )


def test_noise_and_sidelobes_make_no_points(rng):
    noise = gaussian(rng, 200, scenes.CHIRPS, 8, scenes.SAMPLES)
    noise[0], noise[1, 0, 0, 0] = 0, np.nan
    points = point_cloud(noise, ARRAY, CHIRPS)
    assert (points.num_sources > 0).mean() <= 0.03 and points.status[1] == Status.NON_FINITE_INPUT
    strong = echoes(scenes.targets(rng, 100)[0][..., :1], np.full((100, 1), 1000))
    assert (point_cloud(strong + noise[100:], ARRAY, CHIRPS).num_sources == 1).mean() >= 0.95


@pytest.mark.parametrize("flaw", ["gain errors", "clutter", "leak"])
def test_no_mover_is_lost_on_a_rough_radar(rng, flaw):
    data, truth = cubes(rng, 50)
    data = {
        "gain errors": data * (1 + 0.2 * gaussian(rng, 50, 1, 8, 1)),
        "clutter": data + 10 * gaussian(rng, 50, 1, 8, scenes.SAMPLES),
        "leak": data + 1000 * gaussian(rng, 50, 1, 8, 1) * np.exp(0.1j * np.arange(scenes.SAMPLES)),
    }[flaw]
    points = point_cloud(data, ARRAY, CHIRPS)
    hits = judged(points, truth)[0].max(1) < 0.5
    assert hits[:, 0].all() and hits[:, 2:].mean() >= 0.98 and np.mean(points.num_sources) < 7.5


def test_it_lowers_under_vmap():
    find = jax.vmap(lambda cube: point_cloud(cube, jaxdoa.URA((2, 4)), CHIRPS, max_points=8))
    check_lowering(find, jax.ShapeDtypeStruct((3, 8, 8, 16), np.complex64))


@pytest.mark.parametrize(
    ("shape", "words"),
    [((32, 4, 64), "sensor axis"), ((1, 8, 64), "chirp axis"), ((32, 8, 512), "sample axis")],
)
def test_axes_that_do_not_fit_are_named(shape, words):
    with pytest.raises(ValueError, match=words):
        point_cloud(np.ones(shape, complex), ARRAY, CHIRPS)


def test_the_command_reads_a_capture_by_its_configuration(command, rng, tmp_path):
    data, truth = cubes(rng, 3)
    pairs = (100 * data).reshape(-1, 2)
    np.c_[pairs.imag, pairs.real].round().astype("<i2").tofile("adc.bin")  # Q Q I I
    (tmp_path / "r.cfg").write_text(CONFIG)
    code, out, err = command(
        "points", "adc.bin", "--config", "r.cfg", "--json", "--csv", "p.csv", "--plot", "p.png"
    )
    assert code == 0, err
    frames = json.loads(out)["frames"]
    assert [frame["time_s"] for frame in frames] == pytest.approx([0, 0.05, 0.1])
    for frame, true in zip(frames, truth, strict=True):
        first = frame["sources"][0]
        found = first["distance"], first["velocity"], np.radians(first["azimuth_deg"])
        np.testing.assert_allclose(found, true[:, 0], atol=0.01)
        assert first["x"] == pytest.approx(true[0, 0] * np.cos(true[2, 0]), abs=0.05)
    assert "velocity (m/s)" in command("points", "adc.bin", "--config", "r.cfg")[1]
    (tmp_path / "r.cfg").write_text(CONFIG.replace(" 1 32 0 50", " 1 128 0 50"))
    code, _, err = command("points", "adc.bin", "--config", "r.cfg")
    assert code == 1 and "128 chirps x 8 sensors x 64 samples" in err


def test_a_third_transmitter_is_raised_and_odd_waveforms_are_refused(tmp_path):
    three = CONFIG.replace("0 0 2\n", "0 0 4\nchirpCfg 2 2 0 0 0 0 0 2\n").replace(
        "Cfg 0 1 32", "Cfg 0 2 32"
    )
    (path := tmp_path / "r.cfg").write_text(three.upper())
    np.testing.assert_array_equal(read_config(path).places[::4], [[0, 0], [2, 0], [1, 0.5]])
    for old, new, words in (
        ("0 0 2\n", "0 0 3\n", "take turns"),
        ("profileCfg", "%", "no profileCfg"),
        ("adcCfg 2 1", "adcCfg 2 0", "real"),
        ("-1 0 1 0", "-1 1 1 1", "headers"),
        ("76.436", "76,436", "line 7"),
    ):
        path.write_text(CONFIG.replace(old, new))
        with pytest.raises(ValueError, match=words):
            read_config(path)
