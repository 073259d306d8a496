"""`estimate_wideband` on more geometries. Each takes a compilation, so they run on request."""

import os
from pathlib import Path

import numpy as np
import pytest
import sounds
from scipy.signal import hilbert
from sounds import RATE, matched, scene, talker, white_scene
from test_wideband import errors, estimate

import jaxdoa

pytestmark = pytest.mark.slow
SQUARE = sounds.ring(4, 0.0323)  # as a ReSpeaker


def test_more_talkers_than_microphones(rng):
    places = [(azimuth, 10) for azimuth in range(-150, 180, 72)]
    found = estimate(
        scene(rng, SQUARE, places, [talker(rng, 4 * RATE) for _ in places], 30), SQUARE
    )
    assert found.num_sources == 5 and abs(errors(found, places)).max() < 3


def test_analytic_signals_in_the_near_field_of_a_line(rng):
    positions, places = sounds.line(5, 0.1), [(20, 0, 1.0), (-35, 0, 2.0)]
    signals = hilbert(white_scene(rng, positions, places, RATE)).astype(np.complex64)
    found = estimate(signals, positions, near_field=True, band=(500, 4000))
    slots, gaps = matched(found.azimuth_deg, [20, -35])
    assert found.num_sources == 2 and abs(gaps).max() < 0.1 and found.band.tolist() == [500, 4000]
    assert (abs(found.distance[slots] - [1, 2]) < 4 * found.distance_std[slots]).all()
    assert (found.distance_std[slots] < 0.1).all() and np.isinf(found.elevation_std[slots]).all()


measured = pytest.mark.skipif(
    not os.environ.get("JAXDOA_MEASURED"), reason="JAXDOA_MEASURED is not set"
)
FOLDER = Path(os.environ.get("JAXDOA_MEASURED", "")).resolve()


@measured
def test_respeaker_talkers():
    positions, cases = sounds.recordings(FOLDER / "respeaker")
    given = [
        matched(estimate(x, positions, num_sources=len(t)).azimuth_deg, t)[1]
        for x, t in cases.values()
    ]
    assert (abs(np.concatenate(given)) <= 10).sum() >= 11
    assert sum(estimate(x, positions).num_sources == len(t) for x, t in cases.values()) >= 5


@measured
def test_r3vival_clicks():
    positions, cases = sounds.recordings(FOLDER / "r3vival")

    def gaps(clips):
        found = [
            matched(estimate(x, positions, num_sources=len(t)).azimuth_deg, t) for x, t in clips
        ]
        return abs(np.concatenate([error for _, error in found]))

    assert np.median(gaps(cases.values())) <= 1.5
    assert np.mean(gaps(sounds.pairs(cases)) <= 10) >= 0.95


@measured
def test_r3vival_counts_and_bars():
    positions, cases = sounds.recordings(FOLDER / "r3vival")
    found = [estimate(signals, positions) for signals, _ in cases.values()]
    assert all(each.num_sources == 1 for each in found)
    scores = [
        matched(each.azimuth_deg, truth)[1] / np.degrees(each.azimuth_std[0])
        for each, (_, truth) in zip(found, cases.values(), strict=True)
    ]
    assert np.mean(np.abs(scores) < 1.96) >= 0.8


@measured
@pytest.mark.parametrize("speed", [None, 340])
def test_infrasound(speed):
    record, positions, windows = sounds.infrasound(FOLDER / "infrasound")

    def heard(start, seconds, band=None):
        signals = record[:, int(100 * start) :][:, : 100 * seconds]
        return estimate(signals, positions, sample_rate=100, wave_speed=speed, band=band)

    close = []
    for start, _, back_azimuth, slowness in windows[windows[:, 1] > 0.85]:
        found = heard(start, 10, (1, 5))
        turn, slower = found.back_azimuth_deg[0] - back_azimuth, 1e3 * found.slowness[0] - slowness
        close.append(abs(turn) < 2.5 and abs(slower) < 0.15)
    assert np.mean(close) >= 0.9
    for band in ((1, 5), None):
        for start in range(372, 424, 3):
            assert abs(heard(start, 60, band).back_azimuth_deg[0] - 319) < 2.5
    for start, back_azimuth in ((660, 250), (720, 250), (810, 321)):
        assert abs(heard(start, 60).back_azimuth_deg[0] - back_azimuth) < 2.5
    whole = heard(0, 1200)
    assert (
        whole.num_sources == 2 and abs(matched(whole.back_azimuth_deg, [250, 321])[1]).max() < 2.5
    )


@pytest.mark.parametrize("speed", [None, 4000])
def test_ten_seconds_of_a_p_wave_over_twenty_kilometres(rng, speed):
    positions = rng.uniform(-1, 1, (18, 3)) * [8000, 8000, 0]
    seconds = np.arange(1200) / 40 - 14
    onset = rng.normal(size=1200) * (seconds > 0) * np.exp(-abs(seconds) / 3)
    signals = sounds.plane_wave(onset, positions, sounds.towards(70, 8000), 40)[:, 400:800]
    signals += 0.1 * rng.normal(size=signals.shape)
    found = estimate(signals, positions, sample_rate=40, wave_speed=speed, band=(0.5, 3))
    assert found.num_sources == 1 and abs(found.back_azimuth_deg[0] - 70) < 1
    assert found.slowness[0] == pytest.approx(1 / 8000, rel=0.02)


def test_an_earthquake_in_fewer_frames_than_sensors(rng):
    positions, options = sounds.cross(rng), {"sample_rate": 20, "wave_speed": None}
    findings = 0
    for _ in range(30):
        slowness = sounds.towards(rng.uniform(0, 360), rng.uniform(8000, 22000))
        signals = sounds.earthquake(rng, positions, slowness, snr_db=15)
        found = estimate(signals, positions, band=(0.5, 3), **options)
        vector = sounds.towards(found.back_azimuth_deg[0], 1 / found.slowness[0])
        assert np.linalg.norm(vector - slowness) < 5e-6
        findings += bool(jaxdoa.diagnose_wideband(signals, found, positions, **options))
    assert findings <= 1


def test_a_volume_measures_the_speed_in_space(rng):
    positions = rng.uniform(-0.1, 0.1, (6, 3))
    found = estimate(white_scene(rng, positions, [(40, 30)], RATE), positions, wave_speed=None)
    assert found.num_sources == 1 and 1 / found.slowness[0] == pytest.approx(
        sounds.SPEED, rel=0.005
    )
    np.testing.assert_allclose([found.azimuth_deg[0], found.elevation_deg[0]], [40, 30], atol=0.2)
