"""Small seeded versions of benchmarks/accuracy.py."""

import numpy as np
import pytest
import scenes
from batches import estimate_all
from scipy import stats

import jaxdoa

OWN_SHAPES = ("T=3,", "T=20,", "pair half", "20 sources", "M=4,", "M=16,", "M=37,", "M=1000,")
OWN_SHAPES += ("T=1,", "five bins", "-10 dB")  # the last needs the thorough pass with K given


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * any(each in name for each in OWN_SHAPES))
        for name in scenes.SCENES
    ],
)
def test_within_half_a_db_of_the_bound(rng, name):
    make = scenes.SCENES[name]
    count = make(np.random.default_rng(0), 1).angles.shape[1]
    trials = make(rng, 2400 // count)  # enough errors to measure their mean to 0.13 dB
    # The search, which one white trial in 200 takes, is compiled for the main shape only.
    noise = "learned" if (*trials.snapshots.shape[1:], count) == (128, 10, 3) else "white"
    found = estimate_all(trials.snapshots, num_sources=count, noise=noise)
    assert scenes.excess_db(found.angles, trials) <= 0.5
    assert np.mean(found.status == jaxdoa.Status.CONVERGED) > 0.99


def test_count_error_bars_powers_and_noise_are_right(rng):
    trials = scenes.paper_scene(rng, 600)
    found = estimate_all(trials.snapshots)
    right = found.num_sources == 3
    assert right.mean() >= 0.97
    errors = (found.angles[:, :3] - trials.angles)[right]
    assert 0.93 <= np.mean(abs(errors) <= 1.96 * found.std[right, :3]) <= 0.97
    assert np.mean(found.std[right, :3] ** 2 / trials.bound[right]) == pytest.approx(1, abs=0.03)
    assert found.powers[right, :3].mean() == pytest.approx(1, abs=0.02)
    assert found.noise_variance.mean() == pytest.approx(1, abs=0.005)
    assert np.isnan(found.angles[right, 3:]).all() and found.angles.shape[1] == 16


@pytest.mark.parametrize(("false_alarm", "trials"), [(0.01, 2000), (0.2, 500)])
def test_noise_gives_a_source_as_often_as_asked(rng, false_alarm, trials):
    found = estimate_all(scenes.noise(rng, trials, 128, 10), false_alarm=false_alarm)
    assert abs(np.mean(found.num_sources > 0) - false_alarm) < 3 * np.sqrt(false_alarm / trials)


@pytest.mark.parametrize(
    ("separation", "snr_db", "coherent"),
    [(0.5, 10, False), (0.5, 20, True), (0.25, 30, True), (3, [60, 0], False)],
)
def test_close_and_unequal_pairs_are_counted(rng, separation, snr_db, coherent):
    angles = scenes.pair_angles(rng, 100, 128, separation)
    found = estimate_all(scenes.draw(rng, angles, 128, 10, snr_db, coherent=coherent).snapshots)
    assert np.mean(found.num_sources == 2) >= 0.95


@pytest.mark.parametrize(("count", "gaps", "share"), [(3, (0.7, 0.7), 0.97), (5, (0.7, 1.5), 0.9)])
def test_a_coherent_cluster_is_not_taken_for_one_bent_wave(rng, count, gaps, share):
    angles = scenes.cluster_angles(rng, 60, 128, count, *gaps)
    found = estimate_all(scenes.draw(rng, angles, 128, 10, 25, coherent=True).snapshots)
    assert np.sum(found.num_sources == count) >= stats.binom.ppf(1e-3, 60, share)


@pytest.mark.slow
def test_sources_that_mask_each_other_on_a_short_array_are_counted(rng):
    trials = scenes.draw(rng, scenes.spread_angles(rng, 100, 16, 6, 1.5), 16, 1, 40)
    assert np.mean(estimate_all(trials.snapshots).num_sources == 6) >= 0.95
    assert np.mean(estimate_all(scenes.noise(rng, 500, 16, 1)).num_sources > 0) <= 0.025


@pytest.mark.slow
def test_no_strong_source_is_reported_twice_in_place_of_a_weak_one(rng):
    levels = rng.permutation(np.linspace(0, 55, 20))
    trials = scenes.draw(rng, scenes.spread_angles(rng, 200, 128, 20), 128, 10, levels)
    found = estimate_all(trials.snapshots, num_sources=20, noise="white")
    assert scenes.excess_db(found.angles, trials) <= 0.5


def test_a_distorted_wave_gives_no_phantom_pair(rng):
    position = np.linspace(-1, 1, 128)
    gains = (1 + 0.3 * position) * np.exp(0.4j * position**2 + 0.2j * np.sin(9 * position))
    trials = scenes.draw(rng, scenes.spread_angles(rng, 50, 128, 1), 128, 10, 30, gains=gains)
    found = estimate_all(trials.snapshots)
    strongest = found.angles[np.arange(50), np.nanargmax(found.powers, 1)]
    assert 64 * abs(np.sin(strongest) - np.sin(trials.angles[:, 0])).max() < 0.05
    assert np.nansum(found.powers, 1).max() < 1.2 * 1000 * np.mean(abs(gains) ** 2)


def test_more_sources_than_slots_keeps_the_strongest_and_says_so(rng):
    levels = rng.permutation(np.r_[np.full(16, 20), np.full(4, 5)])
    trials = scenes.draw(rng, scenes.spread_angles(rng, 10, 128, 20, 4), 128, 10, levels)
    found = estimate_all(trials.snapshots)
    assert (found.status == jaxdoa.Status.SLOTS_FULL).all()
    np.testing.assert_allclose(found.angles, trials.angles[:, levels == 20], atol=2e-3)


@pytest.mark.slow
def test_dead_sensors_and_gains_cost_nothing_beyond_their_own_bound(rng):
    dead = rng.choice(128, 13, replace=False)
    gains = 10 ** (rng.normal(size=128) / 20) * np.exp(2j * np.pi * rng.random(128))
    array = jaxdoa.ULA(128, phase_sign=1, gains=gains, dead=dead)
    trials = scenes.paper_scene(rng, 200, snr_db=20, sign=1, gains=np.asarray(array.gains))
    trials.snapshots[:, dead] = np.nan  # whatever a dead sensor holds is ignored
    found = estimate_all(trials.snapshots, array)
    right = found.num_sources == 3
    assert right.mean() >= 0.97
    nearest = np.nanmin(abs(found.angles[:, None, :] - trials.angles[:, :, None]), 2)
    assert 10 * np.log10(np.mean(nearest**2 / trials.bound)) <= 1
    assert found.powers[right, :3].mean() == pytest.approx(100, rel=0.01)
    assert found.noise_variance.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_powers_hold_no_share_of_the_noise(rng):
    found = estimate_all(scenes.paper_scene(rng, 300, snr_db=-10).snapshots, num_sources=3)
    assert found.powers.mean() == pytest.approx(0.1, rel=0.03)  # with it they would be 0.108


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "snr_db", "coherent"), [(0.7, 25, True), (0.3, 35, False)])
def test_close_triples_reach_the_bound(rng, gap, snr_db, coherent):
    trials = scenes.draw(
        rng, scenes.cluster_angles(rng, 300, 128, 3, gap, gap), 128, 10, snr_db, coherent=coherent
    )
    assert scenes.excess_db(estimate_all(trials.snapshots, num_sources=3).angles, trials) <= 1


@pytest.mark.slow
def test_coherent_clusters_fit_as_well_as_the_truth_does(rng):
    trials = scenes.draw(rng, scenes.cluster_angles(rng, 150, 128, 5), 128, 10, 20, coherent=True)
    found = estimate_all(trials.snapshots, num_sources=5, noise="white")
    ours, truth = (scenes.misfit(trials.snapshots, x) for x in (found.angles, trials.angles))
    assert np.mean(ours > truth + 1) <= 0.02


@pytest.mark.slow
def test_a_very_long_array_keeps_its_phases_in_float32(rng):
    trials = scenes.draw(rng, np.radians([[-41.3, 17.7]]), 65536, 1, 10)
    found = jaxdoa.estimate(trials.snapshots[0], max_sources=3)
    assert found.num_sources == 2
    np.testing.assert_allclose(found.angles[:2], trials.angles[0], atol=2e-7)
    assert found.noise_variance == pytest.approx(1, abs=0.02)
