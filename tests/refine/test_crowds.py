"""Sources that hide each other. See benchmarks/flaws.py."""

import crowded_scenes
import numpy as np
import pytest
import scenes
from batches import estimate_all, least

import jaxdoa

TRIALS = 40


@pytest.mark.parametrize("name", crowded_scenes.SCENES)
def test_all_are_found_and_no_more(rng, name):
    scene = crowded_scenes.SCENES[name]
    data, angles = scene.draw(rng, TRIALS)
    assert scene.shares(estimate_all(data).angles, angles)[1] >= least(0.97, TRIALS)


@pytest.mark.slow
def test_weak_targets_beside_strong_ones_are_no_error_of_the_array(rng):
    scene = crowded_scenes.UNEQUAL["14 from 0 to 30 dB, T=1"]
    data, angles = scene.draw(rng, 100)
    assert scene.shares(estimate_all(data).angles, angles)[1] >= least(0.95, 100)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "steady"), [(3, True), (6, False)])
def test_echoes_are_found_with_no_messages_to_start_from(rng, count, steady):
    turns = 2 * np.pi * np.arange(32) / 32
    positions = 2.5 * np.c_[np.cos(turns), np.sin(turns), 0 * turns]
    azimuths = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.5, (TRIALS, 1, count))) / count
    atoms = np.exp(2j * np.pi * 2.5 * np.cos(0.5) * np.cos(azimuths - turns[:, None]))
    waveform = np.exp(7j * rng.random((TRIALS, 1, 100)) * (not steady))
    waves = atoms @ (2 * np.exp(7j * rng.random((TRIALS, count, 1))) * waveform)
    found = estimate_all(
        waves + scenes.noise(rng, *waves.shape), jaxdoa.SensorArray(positions, phase_sign=1)
    )
    seen = (abs(np.exp(1j * found.azimuth[:, :, None]) - np.exp(1j * azimuths)) < 0.05).any(1)
    assert np.mean(seen.all(1) & (found.num_sources == count)) >= least(0.9, TRIALS)


@pytest.mark.slow
def test_one_snapshot_of_an_uneven_line_gives_a_dozen_equal_targets(rng):
    places = np.arange(64) / 2 + rng.normal(0, 0.05, 64)
    sines = np.sin(scenes.spread_angles(rng, TRIALS, 64, 12, 1.5))
    atoms = np.exp(2j * np.pi * places[:, None] * sines[:, None])
    data = atoms @ (2 * np.exp(7j * rng.random((TRIALS, 12, 1)))) + scenes.noise(rng, TRIALS, 64, 1)
    found = estimate_all(data, jaxdoa.SensorArray(np.outer(places, [0, 1, 0]), phase_sign=1))
    seen = (abs(np.sin(found.azimuth)[:, :, None] - sines[:, None]) < 1 / 64).any(1)
    assert np.mean(seen.all(1) & (found.num_sources == 12)) >= least(0.95, TRIALS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("3 at 0.7 bins from each other, T=1, 15 dB", 0.95),
        ("4 at 0.7 bins from each other, T=1, 22 dB", 0.8),
    ],
)
def test_echoes_that_cancel_are_no_slope_in_the_gains(rng, name, share):
    scene = crowded_scenes.CLOSE[name]
    data, angles = scene.draw(rng, 200)
    assert scene.shares(scene.found(data), angles)[1] >= least(share, 200)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "share"), [(3, 0.97), (4, 0.8)])
def test_a_thinned_lines_sidelobes_take_no_echos_place(rng, count, share):
    scene = crowded_scenes.THINNED[f"{count} on 12 of 37 sensors, T=1, 20 dB"]
    data, angles = scene.draw(rng, 200)
    assert scene.shares(scene.found(data), angles)[1] >= least(share, 200)


@pytest.mark.slow
def test_a_line_whose_sensors_are_mostly_dead_is_a_thinned_one(rng):
    scene = crowded_scenes.THINNED["4 on 12 of 37 sensors, T=1, 20 dB"]
    data, angles = scene.draw(rng, 200)
    assert scene.shares(scene.found(data, as_dead=True), angles)[1] >= least(0.75, 200)


@pytest.mark.slow
@pytest.mark.parametrize("as_dead", [False, True])
def test_a_faint_source_s_own_sidelobes_are_no_hump_of_noise(rng, as_dead):
    scene = crowded_scenes.THINNED["2 on 16 nested, T=20, -5 dB"]
    data, angles = scene.draw(rng, 400)
    assert scene.shares(scene.found(data, as_dead), angles)[1] >= least(0.92, 400)


@pytest.mark.slow
def test_a_fit_that_stalls_on_a_tight_cluster_does_not_shrink_its_bars(rng):
    """Float32 barely resolves it, so 85% is what they cover."""
    angles = scenes.at_bins(rng.uniform(-40, 40, (200, 1)) + 0.3 * np.arange(3), 128)
    data = scenes.draw(rng, angles, 128, 10, 36, coherent=True).snapshots
    found = estimate_all(data, num_sources=3)
    assert np.mean(abs(found.angles - angles) < 1.96 * found.std) >= least(0.85, 200)


def test_a_near_source_that_is_louder_at_one_end_is_one_source(rng):
    sines, distances = rng.uniform(-0.7, 0.7, (TRIALS, 1)), 8192 / rng.uniform(8, 24, (TRIALS, 1))
    places = (np.arange(128) - 63.5) / 2
    paths = np.sqrt(distances**2 + 2 * distances * sines * places + places**2)
    atoms = distances / paths * np.exp(-2j * np.pi * paths)
    data = 20 * atoms[..., None] * np.exp(7j * rng.random((TRIALS, 1, 10)))
    found = estimate_all(data + scenes.noise(rng, *data.shape))
    right = (found.num_sources == 1) & (abs(np.sin(found.angles[:, 0]) - sines[:, 0]) < 1 / 128)
    assert right.mean() >= least(0.97, TRIALS)


def test_an_echo_half_the_sky_away_is_no_copy_if_another_source_has_none(rng):
    bins = rng.uniform(-50, -20, (TRIALS, 1)) + np.array([0, 20.3, 64])
    scene = crowded_scenes.Crowd(128, 10, (20, 18, 5))
    angles = scenes.at_bins(bins, 128)
    data = scenes.draw(rng, angles, 128, 10, scene.levels_db, coherent=True).snapshots
    assert scene.shares(estimate_all(data).angles, angles)[1] >= least(0.97, TRIALS)


def test_faint_echoes_that_pass_one_by_one_are_found_together(rng):
    scene = crowded_scenes.FAINT["14 coherent, -13 dB"]
    data, angles = scene.draw(rng, TRIALS)
    assert scene.shares(estimate_all(data).angles, angles)[1] >= least(0.7, TRIALS)


@pytest.mark.parametrize(("sensors", "snapshots", "level_db"), [(128, 10, 30), (16, 256, 8)])
def test_gains_that_repeat_add_no_source_loud_or_faint(rng, sensors, snapshots, level_db):
    scene = crowded_scenes.Crowd(sensors, snapshots, (35, level_db))
    angles = np.arcsin(rng.uniform(-0.9, 0.4, (TRIALS, 1)) + np.array([0, 0.45]))
    data = scenes.draw(rng, angles, sensors, snapshots, scene.levels_db).snapshots
    data *= np.resize([1, 1.1 + 0.2j], (sensors, 1))
    assert scene.shares(estimate_all(data).angles, angles)[1] >= least(0.97, TRIALS)
