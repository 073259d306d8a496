"""More sources than sensors."""

import jax
import numpy as np
import pytest
from batches import estimate_all
from channel_scenes import gaussian

import jaxdoa
from jaxdoa import Status
from jaxdoa.front._estimate import task_for

NESTED = np.array([0, 1, 2, 3, 7, 11])
ARRAY, SNAPSHOTS = jaxdoa.SensorArray(np.outer(NESTED / 2, [0, 1, 0])), 500


def draw(rng, count, trials):
    sines = np.linspace(-0.8, 0.8, count) + rng.uniform(-0.2, 0.2, (trials, count)) / count
    waves = np.exp(1j * np.pi * NESTED[:, None] * sines[:, None])
    return waves @ (10**0.5 * gaussian(rng, trials, count, SNAPSHOTS)), sines


def bound(sines):
    """Slepian and Bangs's formula, on the sines, with the powers and the noise unknown."""
    lags = 1j * np.pi * (NESTED[:, None] - NESTED)
    parts = np.exp(sines[:, None, None] * lags)
    slopes = np.linalg.solve(
        10 * parts.sum(0) + np.eye(6), np.r_[10 * parts * lags, parts, [np.eye(6)]]
    )
    information = SNAPSHOTS * np.einsum("aij,bji->ab", slopes, slopes).real
    return np.diagonal(np.linalg.inv(information))[: len(sines)]


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 9])
def test_a_nested_line_is_at_the_uncorrelated_bound(rng, count, optimised):
    clean, truth = draw(rng, count, 60)
    found = estimate_all(clean + gaussian(rng, *clean.shape), ARRAY)
    right = (found.num_sources == count) & (found.status == Status.CONVERGED)
    assert right.mean() >= 0.95 and found.azimuth.shape[1] == 11
    order = np.argsort(found.azimuth[right])[:, :count]
    azimuth, std = (
        np.take_along_axis(x[right], order, 1) for x in (found.azimuth, found.azimuth_std)
    )
    errors, least = np.sin(azimuth) - truth[right], np.array([bound(x) for x in truth[right]])
    assert 10 * np.log10(np.mean(errors**2 / least)) < 1
    assert 0.9 <= np.mean(abs(errors) < 1.96 * std * np.cos(azimuth)) <= 0.99
    assert np.nanmedian(found.powers) == pytest.approx(10, rel=0.05)


@pytest.mark.slow
def test_unequal_noise_makes_no_sources(rng, optimised):
    clean, _ = draw(rng, 4, 40)
    found = estimate_all(
        clean + rng.uniform(1, 2.2, (40, 6, 1)) * gaussian(rng, *clean.shape), ARRAY
    )
    assert (found.num_sources == 4).mean() >= 0.9


def test_the_bound_takes_more_sources_than_sensors():
    sines = np.linspace(-0.8, 0.8, 9)
    ours = jaxdoa.crb(ARRAY, np.c_[np.arcsin(sines), 0 * sines], 10, 1, SNAPSHOTS, "uncorrelated")
    np.testing.assert_allclose(np.diagonal(ours) * (1 - sines**2), bound(sines), rtol=0.01)


def test_the_co_array_sets_the_most_sources():
    def slots(array, snapshots=100, method="mp", most=None):
        return task_for(array, method, snapshots, None, most, False).slots

    thinned = jaxdoa.ULA(12, dead=[4, 5, 6, 8, 9, 10])
    assert [slots(each) for each in (ARRAY, thinned, jaxdoa.ULA(6))] == [11, 11, 5]
    assert slots(ARRAY, 8) == slots(ARRAY, method="music") == 5
    assert jax.jit(slots)(ARRAY) == 11
    with pytest.raises(ValueError, match="at most 11"):
        slots(ARRAY, most=12)
    with pytest.raises(ValueError, match="co-array allows 11"):
        slots(ARRAY, 8, most=9)


def test_tracing_does_not_hide_the_co_array():
    def slots(array):
        return task_for(array, "mp", SNAPSHOTS, None, None, False).slots

    design, build = ARRAY.positions, jaxdoa.SensorArray
    calibrated = build._moved_from(ARRAY, design + np.outer(np.cos(NESTED), [0, 0.003, 0]))
    assert slots(calibrated) == jax.jit(slots)(calibrated) == 11
    assert jax.jit(lambda places: slots(build(places, nominal=design)))(design) == 11
    assert jax.jit(lambda gains: slots(build(design, gains=gains)))(np.ones(6)) == 11


@pytest.mark.slow
def test_a_plane_from_its_covariance(rng):
    places = 0.5 * np.array([[0, 0], [1, 0], [3, 0], [0, 1], [0, 3], [2, 2]])
    turns = np.linspace(0, 2 * np.pi, 7, endpoint=False)
    cosines = np.c_[np.cos(turns), np.sin(turns)] * np.linspace(0.45, 0.8, 7)[:, None]
    data = np.exp(2j * np.pi * places @ cosines.T) @ (3 * gaussian(rng, 7, 2000)) + gaussian(
        rng, 6, 2000
    )
    array = jaxdoa.SensorArray(np.pad(places, ((0, 0), (0, 1))))
    found = jaxdoa.estimate_from_covariance(data @ data.conj().T / 2000, 2000, array)
    ours = np.cos(found.elevation[:7]) * np.exp(1j * found.azimuth[:7])
    assert found.num_sources == 7 and abs(ours[:, None] - cosines @ [1, 1j]).min(0).max() < 0.03
