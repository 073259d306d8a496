"""`estimate_wideband`. A geometry costs a compilation, so they are few."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest
import sounds
from scipy.signal import hilbert
from sounds import RATE, SPEED, matched, scene, talker, white_scene
from test_lowering import check_lowering

import jaxdoa
from jaxdoa import Status

RING = sounds.ring(8, 0.1)  # aliases above 2.2 kHz
SQUARE = sounds.ring(4, 0.0323)  # as a ReSpeaker
TWO = [(40, 30), (-100, 20)]


def estimate(signals, positions=RING, **options):
    options = {"sample_rate": RATE, "wave_speed": SPEED, **options}
    return jax.device_get(jaxdoa.estimate_wideband(signals, positions, **options))


def errors(found, places):
    return matched(found.azimuth_deg, [place[0] for place in places])[1]


@pytest.mark.parametrize("places", [TWO[:1], TWO])
def test_white_sources_reach_the_bound_with_honest_bars(rng, places):
    found = estimate(np.stack([white_scene(rng, RING, places, RATE) for _ in range(100)]))
    count, truth = len(places), np.array(places)
    order = np.argsort(-found.azimuth[:, :count])
    angles, bars = (
        np.degrees([np.take_along_axis(each, order, 1) for each in pair]).transpose(1, 2, 0)
        for pair in ((found.azimuth, found.elevation), (found.azimuth_std, found.elevation_std))
    )
    excess = np.mean(((angles - truth) / sounds.bound(RING, places, RATE, 10)) ** 2)
    assert 10 * np.log10(excess) < 1
    assert np.mean(found.num_sources == count) >= 0.95
    assert 0.9 <= np.mean(abs(angles - truth) < 1.96 * bars) <= 0.98
    assert found.free_field.all() and np.isinf(found.distance[:, 0]).all()
    np.testing.assert_allclose(found.powers[:, :count].mean(), 1, rtol=0.05)
    np.testing.assert_allclose(found.noise_variance.mean(), 0.1, rtol=0.05)


def test_each_source_has_its_own_spectrum_and_the_band_is_found(rng):
    waveforms = [sounds.band_noise(rng, RATE, *band) for band in ((600, 1500), (3000, 5000))]
    signals = scene(rng, RING, TWO, waveforms)
    found = estimate(signals)
    assert found.num_sources == 2 and abs(errors(found, TWO)).max() < 0.3
    np.testing.assert_allclose(found.band, [600, 5000], atol=300)


def test_a_tone_between_bins_keeps_its_direction(rng):
    tone = np.sin(2 * np.pi * 1012 * np.arange(RATE) / RATE)
    found = estimate(scene(rng, RING, TWO[:1], [tone], snr_db=60))
    assert found.num_sources == 1
    np.testing.assert_allclose([found.azimuth_deg[0], found.elevation_deg[0]], TWO[0], atol=0.1)


def test_a_click_is_found_wherever_it_falls(rng):
    for at in (100, 8192, 8192 + 128, RATE - 100):
        found = estimate(scene(rng, RING, TWO[:1], [10 * (np.arange(RATE) == at)], snr_db=30))
        assert found.num_sources == 1 and abs(errors(found, TWO[:1])) < 0.5


def test_gain_errors_and_a_weak_source_are_told_apart(rng):
    waveforms = rng.normal(size=(2, RATE)) * [[1], [0.05]]
    found = estimate(scene(rng, RING, TWO, waveforms, 30) * rng.uniform(0.85, 1.15, (8, 1)))
    assert found.num_sources == 2 and abs(errors(found, TWO)).max() < 1


def test_a_source_that_is_asked_for_but_absent_does_not_look_sure(rng):
    found = estimate(white_scene(rng, RING, TWO[:1], RATE), num_sources=2)
    assert found.azimuth.shape == (2,) and found.status == Status.TOO_FEW_SOURCES
    assert found.azimuth_std[0] < 1e-3 and found.azimuth_std[1] > 1


def test_too_few_slots_keep_the_strongest(rng):
    found = estimate(scene(rng, RING, TWO, rng.normal(size=(2, RATE)) * [[1], [2]]), max_sources=1)
    assert found.status == Status.SLOTS_FULL and abs(errors(found, TWO[1:])) < 0.1


def test_silence_noise_and_faults_give_no_source_and_spoil_no_other_trial(rng, compilations):
    good = white_scene(rng, RING, TWO, RATE)
    spoiled = np.where(np.arange(RATE) == 7, np.nan, good)
    found = estimate(np.stack([0 * good, rng.normal(size=good.shape), spoiled, 1e-20 * good]))
    assert found.num_sources.tolist() == [0, 0, 0, 2]
    assert found.status.tolist() == [0, 0, Status.NON_FINITE_INPUT, 0]
    assert np.isnan(found.azimuth[:3]).all()
    compilations.clear()
    estimate(good, RING * 1.01, wave_speed=345.0)
    assert not compilations


def test_talkers_in_reverberation_with_bars_that_hold(rng):
    gaps, bars, counts = [], [], []
    for _ in range(20):
        truth = rng.uniform(0, 360) + np.array([0, rng.uniform(50, 180)])
        signals = sum(sounds.reverberant(rng, talker(rng, RATE), RING, at) for at in truth)
        found = estimate(signals + 0.1 * rng.normal(size=signals.shape))
        slots, error = matched(found.azimuth_deg, truth)
        gaps.extend(abs(error))
        bars.extend(np.degrees(found.azimuth_std[slots]))
        counts.append(found.num_sources == 2 and not found.free_field)
    assert np.mean(counts) >= 0.9 and np.median(gaps) < 0.5 and np.median(bars) < 1
    assert np.mean(np.array(gaps) < 1.96 * np.array(bars)) >= 0.9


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


NOISE = np.random.default_rng(0).normal(size=(8, RATE)).astype("f")


@pytest.mark.parametrize(
    ("signals", "options", "words"),
    [
        (NOISE[[0] * 8], {}, "identical"),
        (NOISE * (np.arange(8) == 2)[:, None], {}, "0,1,3,4,5,6,7 .* silent"),
        (NOISE[:, :900], {"band": (40, 100)}, "too short for the band 40 to 100 Hz"),
        (NOISE[:, :60], {}, "too short for this array"),
        (NOISE, {"band": (300, 9000)}, "above half the sample rate"),
        (NOISE, {"band": (900, 300)}, "low < high"),
        (NOISE[:6], {}, "6 channels .* 8 positions"),
        (NOISE.T, {}, "transpose"),
        (NOISE[0], {}, "two channels"),
        (NOISE, {"sample_rate": 0}, "sample_rate must be"),
        (NOISE, {"num_sources": 3, "max_sources": 2}, "above max_sources"),
    ],
)
def test_bad_input_names_its_cause(signals, options, words):
    with pytest.raises(ValueError, match=words):
        estimate(signals, **options)


def test_a_silent_channel_is_left_out_and_a_copy_is_named(rng):
    signals = white_scene(rng, RING, TWO, RATE)
    with pytest.warns(UserWarning, match="Channels 0 .* silent"):
        found = estimate(np.vstack([0 * signals[:1], signals]), np.vstack([[1, 1, 1], RING]))
    np.testing.assert_allclose(found.azimuth, estimate(signals).azimuth, atol=1e-6)
    with pytest.warns(UserWarning, match="0 and 7 .* identical"):
        estimate(signals[[0, 1, 2, 3, 4, 5, 6, 0]])


def test_it_lowers_for_accelerators():
    def function(signals):
        return jaxdoa.estimate_wideband(signals, RING, sample_rate=RATE, wave_speed=SPEED)

    check_lowering(function, jax.ShapeDtypeStruct((2, 8, RATE), np.float32))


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
