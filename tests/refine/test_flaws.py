"""Counts, error bars and findings on flawed receivers. Small versions of benchmarks/flaws.py."""

import re

import flawed_scenes
import imperfect_scenes
import jax
import numpy as np
import pytest
import scenes
from batches import estimate_all
from flawed_scenes import large, small
from scipy import stats

import jaxdoa

TRIALS = 60
# Shapes that other tests compile too.
FLAWED = {
    name: scene
    for name, scene in (flawed_scenes.SCENES | flawed_scenes.MIXTURES).items()
    if (scene.sensors, scene.snapshots) in ((128, 10), (16, 256))
}


@pytest.mark.parametrize("name", FLAWED)
def test_the_count_and_the_bars_hold(rng, name):
    data, truth = FLAWED[name].draw(rng, TRIALS)
    right, covered = flawed_scenes.count_and_coverage(estimate_all(data), truth)
    # Each would fail once in a thousand if the true share were 95%.
    # A trial's sources share its flaws, so only the trials are independent.
    assert min(right, covered) >= stats.binom.ppf(1e-3, TRIALS, 0.95) / TRIALS


def test_the_bars_are_no_wider_than_the_errors_ask_and_white_noise_is_fooled(rng):
    data, truth = large(40, gain_error_deg=2).draw(rng, 100)
    found = estimate_all(data)
    assert np.std((found.angles[:, :3] - truth) / found.std[:, :3]) == pytest.approx(1, abs=0.12)
    assert np.mean(estimate_all(data[:20], noise="white").num_sources == 3) < 0.3


def test_the_bars_hold_where_the_noise_is_as_strong_as_the_beam(rng):
    data, truth = small(-12).draw(rng, 400)
    assert 0.925 <= flawed_scenes.count_and_coverage(estimate_all(data), truth)[1] <= 0.975


def test_coherent_sources_that_hide_each_other_on_a_small_array_are_counted(rng):
    angles = scenes.spread_angles(rng, 30, 16, 6, 1.5)
    found = estimate_all(scenes.draw(rng, angles, 16, 256, 10, coherent=True).snapshots)
    assert np.sum(found.num_sources == 6) >= stats.binom.ppf(1e-3, 30, 0.95)


def test_a_covariance_learns_the_same_noise(rng):
    data = small(20, gain_error_deg=5, noise_spread_db=3).draw(rng, 1)[0][0]
    direct = jaxdoa.estimate(data)
    found = jaxdoa.estimate_from_covariance(data.astype(complex) @ data.conj().T / 256, 256)
    np.testing.assert_allclose(found.angles, direct.angles, atol=1e-4)
    np.testing.assert_allclose(found.std, direct.std, rtol=0.02)


def kinds(data, array=None):
    found = [jaxdoa.diagnose(y, jaxdoa.estimate(y, array), array) for y in data.astype("F")]
    return [{finding.kind for finding in findings} for findings in found]


def test_clean_recordings_seldom_get_a_finding(rng):
    found = [*kinds(large(20).draw(rng, 100)[0]), *kinds(small(0).draw(rng, 100)[0])]
    assert np.mean([bool(each) for each in found]) <= 0.02


@pytest.mark.parametrize(
    ("kind", "flaw"),
    [
        ("gain_errors", {"gain_error_deg": 5}),
        ("gain_errors", {"position_error": 0.02}),
        ("coloured_noise", {"spatial_correlation": 0.6}),
        ("correlated_snapshots", {"time_correlation": 0.8}),
        ("unequal_noise", {"hot_channel_db": 15}),
        ("unequal_noise", {"noise_spread_db": 3}),
        ("unequal_noise", {"burst_db": 15}),
        ("dc_offset", {"dc_offset": 0.5}),
    ],
)
@pytest.mark.parametrize("size", [large, small])
def test_each_flaw_is_named_and_seldom_another(rng, size, kind, flaw):
    found = kinds(size(20, **flaw).draw(rng, 8)[0])
    assert all(kind in each for each in found) and sum(len(each) for each in found) <= 10


def test_faults_of_the_wiring_and_the_description_are_named(rng):
    data = large(20).draw(rng, 1)[0]
    dead = data.copy()
    dead[:, 17] = 0.1 * scenes.noise(rng, 10)
    place, distance = (np.arange(128) - 63.5) / 2, 2 * 63.5**2
    near = np.exp(2j * np.pi * np.hypot(distance * 0.96, distance * 0.28 - place))[:, None]
    near = near * scenes.noise(rng, 1, 1, 10) + 0.1 * scenes.noise(rng, 1, 128, 10)
    assert kinds(dead) == [{"dead_sensor"}]
    assert "poor_fit" in kinds(data[:, rng.permutation(128)])[0]
    assert "clipping" in kinds(data.real.clip(-2, 2) + 1j * data.imag.clip(-2, 2))[0]
    assert kinds(data, jaxdoa.ULA(128, 0.15)) == [{"beyond_endfire"}]
    assert kinds(near) == [{"near_field"}]
    with pytest.warns(UserWarning, match="unambiguous"):
        assert kinds(data, jaxdoa.ULA(128, 0.9)) == [{"aliasing"}]
    (finding,) = jaxdoa.diagnose(dead[0], jaxdoa.estimate(dead[0]))
    assert "--dead 17" in finding.message
    with pytest.raises(ValueError, match="one recording"):
        jaxdoa.diagnose(data, jaxdoa.estimate(data[0]))


def test_simulated_flaws_have_the_sizes_asked_for():
    def draw(noise, snr_db=0, **flaws):
        angles = np.full((200, 1), 0.5)
        scene = jaxdoa.simulate(
            jax.random.key(0), jaxdoa.ULA(32), angles, 20, snr_db, noise=noise, **flaws
        )
        return np.asarray(scene.snapshots)

    errors = np.log(draw(False, gain_error_deg=3, position_error=0.02) / draw(False))
    assert errors.real.std() == pytest.approx(np.radians(3), rel=0.05)
    assert errors.imag.std() == pytest.approx(
        np.hypot(np.radians(3), 0.04 * np.pi * np.sin(0.5)), rel=0.05
    )
    leak = 1 + 0.2 * np.exp(1j) * 2 * np.cos(np.pi * np.sin(0.5))
    np.testing.assert_allclose(
        draw(False, coupling=0.2)[:, 1:-1], leak * draw(False)[:, 1:-1], atol=1e-5
    )

    hiss = draw(True, -200, spatial_correlation=0.7, time_correlation=-0.4)
    assert np.mean(hiss[:, 1:] * hiss[:, :-1].conj()) == pytest.approx(0.7, abs=0.02)
    assert np.mean(hiss[..., 1:] * hiss[..., :-1].conj()) == pytest.approx(-0.4, abs=0.02)
    plain = draw(True, -200)
    levels = 20 * np.log10(abs(draw(True, -200, hot_channel_db=10, burst_db=25) / plain)).round(3)
    assert [np.isclose(levels, x, atol=0.05).sum() for x in (10, 25, 35)] == [
        200 * 19,
        200 * 31,
        200,
    ]
    assert 20 * np.log10(abs(draw(True, -200, noise_spread_db=2) / plain)).std() == pytest.approx(
        2, rel=0.05
    )
    offsets = draw(True, -200, dc_offset=0.5) - plain
    assert offsets.std() == pytest.approx(0.5, rel=0.05) and offsets.std(-1).max() < 1e-5


@pytest.mark.parametrize("name", ["line of 128", "line of 16"])
def test_any_mix_of_flaws_leaves_as_many_sources_as_eigenvalues(rng, name):
    layout, right = imperfect_scenes.LAYOUTS[name], []
    for data, places in (layout.draw(rng) for _ in range(150)):
        found = imperfect_scenes.directions(jaxdoa.estimate(data.conj().astype("F")))
        hits = layout.hits(found, places)
        assert hits[0]
        right.append(hits.all() and len(found) == imperfect_scenes.signal_subspace(data).shape[1])
    assert np.mean(right) >= stats.binom.ppf(1e-3, 150, 0.97) / 150


@pytest.mark.parametrize("name", imperfect_scenes.BENT)
def test_a_bent_wave_is_one_source_with_a_bar_that_covers(rng, name):
    seen, right, covered = imperfect_scenes.wave_shares(rng, TRIALS, **imperfect_scenes.BENT[name])
    assert seen == 1 and right >= stats.binom.ppf(1e-3, TRIALS, 0.95) / TRIALS
    assert covered >= stats.binom.ppf(1e-3, TRIALS, 0.9) / TRIALS


@pytest.mark.parametrize("name", imperfect_scenes.SPREAD)
def test_a_spread_source_is_reported(rng, name):
    assert imperfect_scenes.wave_shares(rng, 20, **imperfect_scenes.SPREAD[name])[0] >= 0.95


def test_a_taper_alone_splits_no_source(rng):
    taper = 1 - 0.5 * np.linspace(-1, 1, 16) ** 2
    trials = scenes.draw(rng, scenes.spread_angles(rng, 20, 16, 2, 4), 16, 256, 20, gains=taper)
    assert np.mean(estimate_all(trials.snapshots).num_sources == 2) >= 0.9


def test_white_noise_loses_no_near_source(rng):
    for data, angle in (imperfect_scenes.flawed_wave(rng, rayleigh=0.1) for _ in range(10)):
        found = jaxdoa.estimate(data, noise="white")
        assert found.angles[np.nanargmax(found.powers)] == pytest.approx(angle, abs=1e-3)


def test_a_signal_with_no_direction_is_unexplained_and_a_known_nuisance_is_not(rng):
    shuffled = estimate_all(large(10).draw(rng, 10)[0][:, rng.permutation(128)])
    assert (shuffled.status == jaxdoa.Status.UNEXPLAINED).all()
    for scene in (
        large(10, dc_offset=1),
        large(0, time_correlation=0.9),
        large(0, burst_db=20),
        large(20, gain_error_deg=10),
        small(10, dc_offset=1),
        small(0, hot_channel_db=15),
    ):
        assert (
            np.mean(estimate_all(scene.draw(rng, 20)[0]).status == jaxdoa.Status.CONVERGED) >= 0.9
        )


def _quiet(data):
    data[:, 5] *= 0.01
    return data


LOST_DIMENSIONS = {
    "padding": (large, lambda data: np.pad(data[..., :7], ((0, 0), (0, 0), (0, 3)))),
    "a repeated snapshot": (large, lambda data: data[..., [0, 0, *range(2, 10)]]),
    "a removed mean": (large, lambda data: data - data.mean(2, keepdims=True)),
    "a quiet channel": (small, _quiet),
}


@pytest.mark.parametrize("name", LOST_DIMENSIONS)
def test_a_lost_dimension_makes_no_signal_of_the_noise(rng, name):
    size, spoil = LOST_DIMENSIONS[name]
    data, truth = size(10).draw(rng, TRIALS)
    found = estimate_all(spoil(data))
    right = (found.num_sources == truth.shape[1]) & (found.status == jaxdoa.Status.CONVERGED)
    assert right.sum() >= stats.binom.ppf(1e-3, TRIALS, 0.97)


@pytest.mark.parametrize("size", [large, small])
@pytest.mark.parametrize(
    "shaped",
    [
        lambda data: data * np.hanning(data.shape[2] + 2)[1:-1],
        lambda data: np.fft.fft(data * np.hanning(data.shape[2] + 2)[1:-1]),
        lambda data: data - np.roll(data, 1, 2),
    ],
    ids=["window", "windowed spectrum", "differences"],
)
def test_a_window_or_filter_over_the_snapshots_makes_no_signal_of_the_noise(rng, size, shaped):
    data, truth = size(10).draw(rng, 30)
    found = estimate_all(shaped(data))
    right = (found.num_sources == truth.shape[1]) & (found.status == jaxdoa.Status.CONVERGED)
    assert right.sum() >= stats.binom.ppf(1e-3, 30, 0.97)


def test_noise_that_lasts_over_snapshots_is_no_lost_source_and_hides_none(rng):
    data = large(0, time_correlation=0.9).draw(rng, 200)[0]
    lost = estimate_all(data).status == jaxdoa.Status.UNEXPLAINED
    assert lost.sum() <= stats.binom.isf(1e-3, 200, 0.02)
    data = large(30, time_correlation=0.9).draw(rng, 20)[0]
    stray = 10 * scenes.noise(rng, 20, 128, 1) * scenes.noise(rng, 20, 1, 10)
    assert (estimate_all(data + stray).status == jaxdoa.Status.UNEXPLAINED).all()


def test_shuffled_data_with_no_noise_have_lost_no_dimension(rng):
    found = estimate_all(large(200).draw(rng, 10)[0][:, rng.permutation(128)])
    assert (found.status == jaxdoa.Status.UNEXPLAINED).all()


@pytest.mark.parametrize(("weak", "snr_db"), [(12, 0), (8, -5)])
def test_many_weak_sources_beside_a_strong_one_are_no_colour(rng, weak, snr_db):
    angles = scenes.spread_angles(rng, 100, 128, weak + 1)
    levels = rng.permutation(snr_db + np.r_[20, np.zeros(weak)])
    found = estimate_all(scenes.draw(rng, angles, 128, 10, levels).snapshots)
    assert np.sum(found.num_sources == weak + 1) >= stats.binom.ppf(1e-3, 100, 0.98)


def test_sources_below_the_noise_beside_a_strong_one_with_gain_errors_are_no_colour(rng):
    angles, gains = scenes.spread_angles(rng, TRIALS, 16, 4), 1 + 0.05 * scenes.noise(rng, 16)
    found = estimate_all(scenes.draw(rng, angles, 16, 256, [-7, 20, -7, -7], gains=gains).snapshots)
    assert np.sum(found.num_sources == 4) >= stats.binom.ppf(1e-3, TRIALS, 0.97)


@pytest.mark.slow
def test_more_sources_than_snapshots_at_unequal_levels_are_no_colour(rng):
    angles, levels = scenes.spread_angles(rng, 100, 32, 8, 1.5), 10 + rng.permutation(8) * 3
    found = estimate_all(scenes.draw(rng, angles, 32, 4, levels).snapshots)
    assert np.sum(found.num_sources == 8) >= stats.binom.ppf(1e-3, 100, 0.97)


def test_a_near_sources_distance_is_found_from_its_estimate(rng):
    data, _ = imperfect_scenes.flawed_wave(rng, rayleigh=0.1)
    (finding,) = jaxdoa.diagnose(data, jaxdoa.estimate(data))
    distance = float(re.search(r"([\d.]+) wavelengths", finding.message)[1])
    assert finding.kind == "near_field" and distance == pytest.approx(0.05 * 127**2, rel=0.05)
