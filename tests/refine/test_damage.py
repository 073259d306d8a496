"""Bad samples, jammers, echoes and crowds. Small versions of benchmarks/flaws.py."""

import damaged_scenes
import numpy as np
import pytest
import scenes
from batches import estimate_all, least

import jaxdoa

TRIALS = 40
SHAPES = (16, 256), (128, 10)  # which other tests compile too


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_rough_recordings_lose_no_source_and_seldom_gain_one(rng, shape):
    right = []
    for name, scene in damaged_scenes.SCENES.items():
        data, truth = scene.draw(rng, TRIALS, *shape)
        seen, whole = damaged_scenes.shares(estimate_all(data), truth, shape[0])
        assert seen >= least(0.99, TRIALS), name
        right.append(whole)
    assert np.mean(right) >= least(0.94, TRIALS * len(right))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("name", damaged_scenes.MENDED)
def test_the_powers_are_right_after_mending(rng, name, shape):
    scene = damaged_scenes.MENDED[name]
    data, truth = scene.draw(rng, TRIALS, *shape)
    found = estimate_all(data)
    nearest = np.nanargmin(abs(found.angles[:, None] - truth[..., None]), 2)
    powers = np.take_along_axis(found.powers, nearest, 1)
    # Where snapshots are empty, a power is the mean over the others.
    np.testing.assert_allclose(10 * np.log10(powers.mean(0)), scene.levels_db, atol=0.6)


@pytest.mark.slow
def test_a_long_recording_is_mended_too(rng):
    data, truth = damaged_scenes.MENDED["one sample at 32767"].draw(rng, 1, 8, 5000)
    found = jaxdoa.estimate(data[0], max_sources=3)
    assert found.num_sources == 2
    np.testing.assert_allclose(found.angles[:2], np.sort(truth[0]), atol=2e-3)
    np.testing.assert_allclose([*found.powers[:2], found.noise_variance], [10, 10, 1], rtol=0.03)


def test_a_badly_distorted_source_on_eight_sensors_keeps_its_power(rng):
    gains = np.exp(1j * np.radians(50) * rng.standard_normal((60, 8, 1)))
    waves = gains * scenes.steering([0.3], 8) * 10 * scenes.noise(rng, 60, 1, 100)
    found = estimate_all(waves + scenes.noise(rng, 60, 8, 100))
    seen = found.num_sources > 0
    assert seen.mean() > 0.5 and np.nanmax(found.powers[seen], 1).min() > 10


def test_eight_sensors_find_four_echoes_and_what_a_jammer_hides(rng):
    data, truth = damaged_scenes.FOUR_ECHOES.draw(rng, 100, 8, 100)
    assert damaged_scenes.shares(estimate_all(data), truth, 8)[1] >= least(0.9, 100)
    jammed = damaged_scenes.SCENES["a jammer 55 dB up, gain errors of 1 degree"]
    data, truth = jammed.draw(rng, 100, 8, 100)
    assert damaged_scenes.shares(estimate_all(data), truth, 8)[0] >= least(0.99, 100)


def test_far_more_sources_than_slots_never_look_converged(rng):
    angles = scenes.spread_angles(rng, TRIALS, 128, 64, 1.5)
    found = estimate_all(scenes.draw(rng, angles, 128, 10, 10).snapshots)
    assert np.mean(found.status != jaxdoa.Status.CONVERGED) >= least(0.97, TRIALS)
