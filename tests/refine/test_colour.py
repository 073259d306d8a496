"""Noise that the sensors share is no source, and hides none. See benchmarks/flaws.py."""

import colour_scenes
import numpy as np
import pytest
from batches import estimate_all, least

TRIALS = 40


def white(lags):
    return 1.0 * (lags == 0)


def shares(rng, scene, shape):
    data, angles = scene.draw(rng, TRIALS, *shape)
    found = estimate_all(data)
    return found, *scene.shares(found, angles, shape[0])


@pytest.mark.parametrize("shape", [(8, 100), (16, 256), (128, 10)], ids=str)
@pytest.mark.parametrize("name", list(colour_scenes.SCENES)[:4])
def test_a_colour_makes_no_patch_and_no_point(rng, name, shape):
    _, _, right, patchy = shares(rng, colour_scenes.SCENES[name], shape)
    assert right >= least(0.95, TRIALS) and 1 - patchy >= least(0.98, TRIALS)


def test_a_field_from_the_horizon_counts_as_noise_on_a_small_array(rng):
    found, _, right, _ = shares(rng, colour_scenes.HORIZON, (8, 100))
    assert right >= least(0.9, TRIALS)
    assert np.median(found.noise_variance) == pytest.approx(1, rel=0.15)


def test_faint_sources_are_not_taken_for_a_field(rng):
    scene = colour_scenes.Coloured(white, (-5, -5, -5))
    assert shares(rng, scene, (8, 100))[2] >= least(0.95, TRIALS)


@pytest.mark.parametrize("name", colour_scenes.SPREAD)
def test_a_spread_source_stands_out_of_a_colour(rng, name):
    _, seen, right, _ = shares(rng, colour_scenes.SPREAD[name], (128, 10))
    assert seen >= least(0.98, TRIALS) and right >= least(0.9, TRIALS)


def test_a_source_over_half_of_a_small_array_s_sky_is_no_colour(rng):
    _, _, right, patchy = shares(rng, colour_scenes.Coloured(white, (10,), 1), (16, 256))
    assert min(right, patchy) >= least(0.95, TRIALS)
