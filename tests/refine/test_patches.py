"""One source is reported as one: spread, moving, clipped or windowed. See benchmarks/flaws.py."""

from pathlib import Path

import damaged_scenes
import imperfect_scenes
import jax
import numpy as np
import pytest
import scenes
from batches import estimate_all, least

import jaxdoa

TRIALS = 20


@pytest.mark.parametrize(
    ("scene", "bins", "kind"),
    [
        ({"rays": 0.5, "steady": False}, 0.5, "spread_source"),
        ({"drift": 3}, 0.957, "moving_source"),
    ],
)
def test_a_row_of_waves_is_one_source_beside_a_weak_point(rng, scene, bins, kind):
    data, angles = zip(
        *(imperfect_scenes.flawed_wave(rng, **scene) for _ in range(TRIALS)), strict=True
    )
    found = estimate_all(data)
    patch, point = (np.arange(TRIALS), np.nanargmax(found.powers, 1)), np.nanargmin(found.powers, 1)
    assert np.mean(found.num_sources == 2) >= least(0.9, TRIALS)
    assert np.mean(abs(found.angles[patch] - angles) < 1.96 * found.std[patch]) >= least(
        0.9, TRIALS
    )
    assert np.median(64 * found.spread[patch] * np.cos(angles)) == pytest.approx(bins, rel=0.2)
    assert not found.spread[patch[0], point].any()
    first = jax.tree.map(lambda x: x[0], found)
    assert [each.kind for each in jaxdoa.diagnose(data[0], first)] == [kind]


@pytest.mark.parametrize(
    ("bins", "snr_db", "shape"),
    [(2, 20, (128, 10)), (4, 30, (128, 10)), (8, 20, (128, 10)), (0.5, 20, (16, 256))],
    ids=str,
)
def test_a_strong_wide_source_is_not_taken_for_coloured_noise(rng, bins, snr_db, shape):
    scene = {"snr_db": snr_db, "rays": bins, "steady": False}
    data, angles = zip(
        *(imperfect_scenes.flawed_wave(rng, *shape, **scene) for _ in range(TRIALS)), strict=True
    )
    found = estimate_all(data)
    patch = np.arange(TRIALS), np.nanargmax(found.powers, 1)
    widths = shape[0] / 2 * np.cos(angles) * found.spread[patch]
    errors = shape[0] / 2 * abs(np.sin(found.angles[patch]) - np.sin(angles))
    assert np.mean(errors < bins) >= least(0.98, TRIALS)
    assert np.median(widths) == pytest.approx(bins, rel=0.2)
    assert np.median(found.noise_variance) == pytest.approx(1, rel=0.2)


@pytest.mark.slow
def test_with_the_count_given_a_patch_counts_once(rng):
    data = [imperfect_scenes.flawed_wave(rng, rays=0.5, steady=False)[0] for _ in range(TRIALS)]
    given, counted = estimate_all(data, num_sources=2), estimate_all(data)
    same = (64 * abs(given.angles - counted.angles[:, :2]) < 0.3).all(1)
    assert same.mean() >= least(0.9, TRIALS)


def test_wide_clusters_get_their_centres_widths_powers_and_noise(rng):
    users = imperfect_scenes.USERS["3 degrees, M=128, T=10"]
    data, centres = users.draw(rng, 2 * TRIALS)
    found = estimate_all(data)
    seen, right, covered = users.shares(found, centres)
    assert seen >= least(0.98, 8 * TRIALS) and covered >= least(0.9, 8 * TRIALS)
    assert right >= least(0.9, 2 * TRIALS) and np.mean(found.status == 0) >= least(0.9, 2 * TRIALS)
    assert np.nanmean(found.spread_deg) == pytest.approx(3, rel=0.1)
    assert np.nanmean(found.powers) == pytest.approx(10, rel=0.1)
    assert found.noise_variance.mean() == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize(("count", "gap", "snr_db"), [(2, 0.5, 10), (3, 0.7, 25), (5, 1, 10)])
def test_close_points_stay_points(rng, count, gap, snr_db):
    angles = scenes.cluster_angles(rng, TRIALS, 128, count, gap, gap)
    found = estimate_all(scenes.draw(rng, angles, 128, 10, snr_db).snapshots)
    assert np.nanmax(found.spread) == 0
    assert np.mean(found.num_sources == count) >= least(0.98, TRIALS)


def test_equal_points_whose_gaps_the_data_cannot_judge_stay_points(rng):
    """A spread source would fit their gaps as well, but its outer waves would be weaker."""
    angles = scenes.cluster_angles(rng, TRIALS, 16, 3, 0.4, 0.4)
    found = estimate_all(scenes.draw(rng, angles, 16, 256, 10).snapshots)
    assert np.mean(found.num_sources == 3) >= least(0.95, TRIALS)


def test_a_faint_source_is_not_hidden_by_its_own_taper(rng):
    angles = scenes.spread_angles(rng, TRIALS, 128, 2, 20)
    trials = scenes.draw(rng, angles, 128, 10, [20, -3], gains=np.hanning(130)[1:-1])
    found = estimate_all(trials.snapshots)
    gaps = np.nan_to_num(64 * abs(np.sin(found.angles) - np.sin(angles[:, 1:])), nan=9).min(1)
    assert np.mean(gaps < 0.5) >= least(0.98, TRIALS)


@pytest.mark.slow
def test_more_close_points_than_snapshots_stay_points(rng):
    angles = scenes.cluster_angles(rng, 3 * TRIALS, 32, 6, 0.8, 1.4)
    found = estimate_all(scenes.draw(rng, angles, 32, 4, 10).snapshots)
    assert np.mean(found.num_sources == 6) >= least(0.95, 3 * TRIALS)


@pytest.mark.parametrize("shape", [(16, 256), (128, 10)], ids=str)
def test_the_speckle_of_an_offset_and_a_burst_is_no_patch(rng, shape):
    data = scenes.draw(rng, scenes.spread_angles(rng, TRIALS, shape[0], 2), *shape, 10).snapshots
    data = data + 5 * scenes.noise(rng, TRIALS, shape[0], 1)
    data[..., 3] += 30 * scenes.noise(rng, TRIALS, shape[0])
    assert np.nanmax(estimate_all(data).spread) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("array", "angles"),
    [(jaxdoa.ULA(128), [0.4]), (jaxdoa.URA((16, 16)), [[0.4, 0.2]])],
    ids=["line", "rectangle"],
)
def test_a_simulated_spread_is_measured(array, angles):
    batch = np.broadcast_to(angles, (5, *np.shape(angles)))
    scene = jaxdoa.simulate(jax.random.key(0), array, batch, 10, 10, spread=0.05)
    assert np.mean(abs(scene.snapshots) ** 2) == pytest.approx(11, rel=0.25)
    found = estimate_all(scene.snapshots, array)
    assert np.median(found.num_sources) == 1
    assert np.median(found.spread[:, 0]) == pytest.approx(0.05, rel=0.2)


def test_a_spread_must_be_an_angle_for_each_source():
    for spread, words in (([0.1, 0.1], "does not fit"), (3, "radians")):
        with pytest.raises(ValueError, match=words):
            jaxdoa.simulate(jax.random.key(0), jaxdoa.ULA(8), [0.3], 4, spread=spread)


@pytest.mark.parametrize("name", damaged_scenes.FRONT_ENDS)
def test_front_ends_lose_no_source_and_seldom_make_one(rng, name):
    data, truth = damaged_scenes.FRONT_ENDS[name].draw(rng, TRIALS, 16, 256)
    seen, right = damaged_scenes.shares(estimate_all(data), truth, 16)
    assert seen >= least(0.99, TRIALS) and right >= least(0.9, TRIALS)


def test_the_command_prints_and_draws_the_spread(rng, command):
    np.save("y.npy", imperfect_scenes.flawed_wave(rng, drift=3)[0].astype(np.complex64))
    code, out, _ = command("estimate", "y.npy", "--csv", "y.csv", "--plot", "y.svg")
    assert code == 0 and "spread (deg)" in out
    assert command("estimate", "y.npy", "--signals", "s.npy")[0] == 0
    waves = jaxdoa.separate(np.load("y.npy"), jaxdoa.estimate(np.load("y.npy")))[:2]
    np.testing.assert_allclose(np.load("s.npy"), waves, atol=0.02)
    table = np.genfromtxt("y.csv", delimiter=",", names=True)
    assert sorted(table["spread_deg"]) == [0, pytest.approx(0.95, abs=0.25)]
    assert "RMS spread" in Path("y.svg").read_text("utf-8")


def test_a_map_draws_a_circle_of_the_spread(rng):
    names = "distance", "azimuth_std", "elevation_std", "distance_std", "powers"
    found = jaxdoa.Directions(
        azimuth=np.array([0.4]),
        elevation=np.array([0.9]),
        spread=np.array([0.1]),
        **dict.fromkeys(names, np.array([np.inf])),
        **dict.fromkeys(("num_sources", "noise_variance", "iterations", "status"), 1),
    )
    axes = jaxdoa.plot.sky(scenes.noise(rng, 16, 2), found, jaxdoa.URA((4, 4))).axes[0]
    (circle,) = (line for line in axes.lines if line.get_label() == "RMS spread")
    azimuth, elevation = np.radians(circle.get_data())
    along = np.cos(elevation) * np.cos(0.9) * np.cos(azimuth - 0.4)
    np.testing.assert_allclose(np.arccos(along + np.sin(elevation) * np.sin(0.9)), 0.1)
