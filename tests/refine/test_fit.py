"""The exact-model fit, against plain least squares and where it is singular."""

import jax
import numpy as np
import pytest
import scenes

import jaxdoa
from jaxdoa.arrays._kernel import from_bins
from jaxdoa.front._trial import Task, normalise
from jaxdoa.refine._fit import evaluate
from jaxdoa.refine._split import white


@jax.jit
def fit_at(snapshots, bins):
    problem, _ = normalise(snapshots, jaxdoa.ULA(64), Task(2, 5, False))
    return evaluate(problem, white(problem), from_bins(bins, 64).column(), bins < 99)


def test_cost_and_amplitudes_are_those_of_least_squares(rng):
    data, bins = scenes.noise(rng, 64, 2), np.array([-31.8, -3.5, 0, 0.6, 31.4])
    data /= np.sqrt(np.mean(abs(data) ** 2))
    signals, cost, *_ = np.linalg.lstsq(scenes.steering(scenes.at_bins(bins, 64), 64), data)
    fit = fit_at(data, bins)
    assert float(fit.cost) == pytest.approx(cost.sum(), rel=1e-5)
    np.testing.assert_allclose(abs(fit.amplitudes), abs(signals), rtol=1e-3)


def test_sources_that_all_but_coincide_leave_everything_finite(rng):
    for _ in range(1000):
        bins = 1.2 + rng.normal(size=5) * 10 ** rng.uniform(-5, -0.5)
        fit = fit_at(scenes.noise(rng, 64, 2), bins)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fit))
