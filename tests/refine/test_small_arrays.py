"""Five sensors or fewer, whose residual has too few dimensions to test a source against."""

import numpy as np
import pytest
from array_scenes import FAR, response
from batches import estimate_all
from imperfect_scenes import LAYOUTS, directions, signal_subspace
from scenes import draw, noise, spread_angles
from scipy import stats

import jaxdoa

RING = LAYOUTS["ring of 5"]
pytestmark = pytest.mark.slow


def estimate(data, layout=RING):
    return jaxdoa.estimate(data.conj().astype(np.complex64), layout.array)


@pytest.mark.parametrize("name", ["ring of 5", "line of 4"])
def test_any_mix_of_flaws_leaves_as_many_sources_as_eigenvalues(rng, name):
    layout, right = LAYOUTS[name], []
    for data, places in (layout.draw(rng) for _ in range(200)):
        found = directions(estimate(data, layout))
        hits = layout.hits(found, places)
        assert hits[0]
        right.append(hits.all() and len(found) == signal_subspace(data).shape[1])
    assert np.mean(right) >= 0.95


@pytest.mark.parametrize(
    ("amplitudes", "waveforms", "trials"),
    [([1, 1, 1, 1], 4, 40), ([1, 1, 1], 3, 40), ([1, 0.5], 1, 300)],
)
def test_a_crowd_and_an_echo_are_counted_and_placed(rng, amplitudes, waveforms, trials):
    count, right = len(amplitudes), []
    for _ in range(trials):
        turns = rng.random() + (np.arange(count) + rng.uniform(-0.15, 0.15, count)) / count
        places = np.c_[2 * np.pi * turns, np.zeros(count), np.full(count, FAR)]
        signals = noise(rng, waveforms, RING.snapshots) * np.exp(7j * rng.random((count, 1)))
        data = response(RING.positions, places) * amplitudes @ signals * 10**0.5
        found = directions(estimate(data + noise(rng, *data.shape)))
        right.append(len(found) == count and (RING.beamwidths(found, places).min(0) < 0.2).all())
    assert np.mean(right) >= 0.95 - 2.9 * np.sqrt(0.95 * 0.05 / trials)


def test_a_tapered_line_given_as_positions_gives_one_source_near_either_end(rng):
    positions, counts = LAYOUTS["line of 4"].positions, []
    for sine in rng.uniform(0.5, 0.8, 200) * rng.choice([-1, 1], 200):
        gains = np.array([0.4, 1, 1, 0.4]) * (1 + 0.03 * noise(rng, 4))
        wave = gains * np.exp(2j * np.pi * positions[:, 1] * sine)
        data = 30 * wave[:, None] * noise(rng, 1, 1000) + noise(rng, 4, 1000)
        found = jaxdoa.estimate(data.astype(np.complex64), jaxdoa.SensorArray(positions, 1))
        counts.append(found.num_sources)
    assert np.mean(np.equal(counts, 1)) >= 0.95


def test_a_nested_line_of_six_places_five_sources(rng):
    positions, right = np.outer([0, 1, 2, 3, 7, 11], [0, 0.5, 0]), []
    for sines in np.linspace(-0.7, 0.7, 5) + rng.uniform(-0.08, 0.08, (300, 5)):
        data = np.exp(2j * np.pi * positions[:, 1:2] * sines) @ noise(rng, 5, 2000) * 10**0.5
        data = (data + noise(rng, 6, 2000)).astype(np.complex64)
        found = jaxdoa.estimate(data, jaxdoa.SensorArray(positions, 1))
        errors = np.sort(np.sin(found.azimuth[:5])) - sines
        right.append(found.num_sources == 5 and abs(errors).max() < 0.03)
    assert np.mean(right) >= 0.97


def test_noise_alone_seldom_gives_a_source_or_a_warning_status(rng):
    found = [estimate(noise(rng, 5, RING.snapshots)) for _ in range(300)]
    assert np.mean([each.num_sources > 0 or each.status > 0 for each in found]) <= 0.03


@pytest.mark.parametrize("sensors", [2, 4])
def test_one_source_fewer_than_sensors_is_counted_from_ten_snapshots_with_bars(rng, sensors):
    angles = spread_angles(rng, 100, sensors, sensors - 1, 0.9)
    trials = draw(rng, angles, sensors, 10, 20)
    found = estimate_all(trials.snapshots, jaxdoa.ULA(sensors))
    right = (found.num_sources == sensors - 1) & (found.status == jaxdoa.Status.CONVERGED)
    assert right.sum() >= stats.binom.ppf(1e-3, 100, 0.95)
    covered = (abs(found.angles - angles) <= 1.96 * found.std)[right]
    assert covered.mean() >= stats.binom.ppf(1e-3, 100, 0.95) / 100


def test_two_sensors_take_loud_noise_for_no_signal(rng):
    trials = draw(rng, spread_angles(rng, 100, 2, 1), 2, 10, 3)
    found = estimate_all(trials.snapshots, jaxdoa.ULA(2))
    assert np.mean(found.status == jaxdoa.Status.UNEXPLAINED) <= 0.05
