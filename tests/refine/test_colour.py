"""Noise that the sensors share is no source, and hides none. See benchmarks/flaws.py."""

import colour_scenes
import numpy as np
import pytest
import scenes
from batches import estimate_all, least

import jaxdoa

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


@pytest.mark.parametrize(("floor", "count"), [(0.1, 2), (1e-3, 1), (1e-3, 0)])
def test_diffuse_noise_on_a_dense_line_hides_no_source_and_makes_none(rng, floor, count):
    """It fills only 60% of the spatial spectrum, so the eigenvalues have a gap under it too."""
    lags = np.subtract.outer(*[np.arange(8)] * 2)
    field = np.linalg.cholesky(np.sinc(0.6 * lags) + floor * np.eye(8))
    angles = np.radians(rng.uniform([-50, 20], [-20, 50], (TRIALS, 2)))[:, :count]
    waves = scenes.steering(angles, 8, 0.3) @ scenes.noise(rng, TRIALS, count, 100)
    data = 10**0.5 * waves + field @ scenes.noise(rng, TRIALS, 8, 100)
    found = estimate_all(data, jaxdoa.ULA(8, spacing=0.3))
    seen = (abs(found.angles[:, :, None] - angles[:, None]) < 0.1).any(1).all(1)
    assert seen.mean() >= least(0.99, TRIALS)
    assert (found.num_sources == count).mean() >= least(0.9, TRIALS)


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
