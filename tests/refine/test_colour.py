"""Noise that the sensors share is no source, and hides none. See benchmarks/flaws.py."""

import colour_scenes
import numpy as np
import pytest
import scenes
from batches import estimate_all, least
from colour_scenes import white

import jaxdoa

TRIALS = 40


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


@pytest.mark.parametrize(
    ("bins", "level_db", "density", "shape"),
    [
        (1, 10, "Gaussian", (16, 256)),
        (8, 5, "Gaussian", (128, 10)),
        (8, 20, "Laplacian", (128, 10)),
    ],
    ids=str,
)
def test_a_wide_source_in_an_intact_recording_is_no_colour(rng, bins, level_db, density, shape):
    """Nothing but its hump sends such a trial on to the thorough pass."""
    found, seen, right, _ = shares(rng, colour_scenes.wide(bins, level_db, density), shape)
    assert seen >= least(0.95, TRIALS) and right >= least(0.9, TRIALS)
    assert np.median(found.noise_variance) == pytest.approx(1, rel=0.5)


@pytest.mark.parametrize("shape", [(16, 256), (128, 10)], ids=str)
@pytest.mark.parametrize("name", list(colour_scenes.HUMPED)[1:])
def test_a_colour_of_second_order_is_seldom_a_source(rng, name, shape):
    _, seen, right, _ = shares(rng, colour_scenes.HUMPED[name], shape)
    assert seen >= least(0.99, TRIALS) and right >= least(0.85, TRIALS)


@pytest.mark.parametrize("shape", [(16, 256), (128, 10)], ids=str)
def test_a_hump_that_may_be_a_source_or_a_colour_is_flagged(rng, shape):
    found = shares(rng, colour_scenes.wide(shape[0] / 16, 0), shape)[0]
    flagged = found.status == jaxdoa.Status.UNEXPLAINED
    assert np.mean(flagged | (found.num_sources > 1)) >= least(0.95, TRIALS)


def test_many_snapshots_tell_a_faint_narrow_spread_from_echoes(rng):
    assert shares(rng, colour_scenes.wide(0.25, 5), (16, 256))[2] >= least(0.95, TRIALS)
    angles = scenes.cluster_angles(rng, TRIALS, 16, 3, 0.8, 0.8)
    echoes = np.exp(2j * np.pi * rng.random((TRIALS, 3, 1))) * scenes.noise(rng, TRIALS, 1, 256)
    found = estimate_all(scenes.steering(angles, 16) @ echoes + scenes.noise(rng, TRIALS, 16, 256))
    assert np.nanmax(found.spread) == 0
