"""Derivatives through the estimate, and calibration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scenes
from batches import estimate_all

import jaxdoa
from jaxdoa import ULA


def scalar(found):
    """Touches every real output, and every empty slot."""
    fields = found.angles + 3 * found.std + 1e-3 * found.powers
    return jnp.nansum(fields * jnp.arange(1.0, fields.shape[-1] + 1)) + 0.01 * found.noise_variance


def test_gradients_match_finite_differences(float64, rng):
    data = scenes.draw(rng, np.radians([[-20.0, -11]]), 12, 3, 15, spacing=0.45).snapshots[0]
    point = (data.astype(complex), np.float64(0.45), 1 + 0.02 * scenes.noise(rng, 12))
    directions = (scenes.noise(rng, 12, 3), 1.0, scenes.noise(rng, 12))

    @jax.jit
    @jax.value_and_grad
    def function(inputs):
        array = ULA(12, inputs[1], gains=inputs[2])
        return scalar(jaxdoa.estimate(inputs[0], array, max_sources=3))

    gradients = function(point)[1]
    for index, direction in enumerate(directions):
        above, below = (
            function(tuple(x + step * direction if n == index else x for n, x in enumerate(point)))[
                0
            ]
            for step in (1e-5, -1e-5)
        )
        slope = np.sum(np.asarray(gradients[index]) * direction).real
        assert slope == pytest.approx(float(above - below) / 2e-5, rel=1e-5)


def test_forward_mode_matches_finite_differences(float64, rng):
    data = scenes.draw(rng, np.radians([[-20.0, 30]]), 12, 3, 10).snapshots[0].astype(complex)
    direction = scenes.noise(rng, 12, 3)

    @jax.jit
    def angles_and_slope(y):
        def angles(y):  # "nomp" has the same rule as "mp", and compiles in a fraction of the time
            return jaxdoa.estimate(y, num_sources=2, method="nomp").angles

        return jax.jvp(angles, (y,), (direction,))

    above, below = (angles_and_slope(data + step * direction)[0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(angles_and_slope(data)[1], (above - below) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    "method", ["mp", jaxdoa.MessagePassing(refine=False, max_iterations=3)], ids=["mp", "messages"]
)
def test_gradients_are_finite_in_float32_on_awkward_data(rng, method):
    on_bins = scenes.steering(scenes.at_bins([0, 5], 16), 16)
    cases = [
        on_bins.sum(1) + 0.1 * scenes.noise(rng, 16),
        on_bins[:, 0],
        on_bins.sum(1),
        scenes.noise(rng, 16),
        np.zeros(16),
        np.full(16, np.nan),
    ]
    gradient = jax.jit(jax.grad(lambda y: scalar(jaxdoa.estimate(y, max_sources=3, method=method))))
    gradients = np.array([gradient(case.astype(np.complex64)) for case in cases])
    assert np.isfinite(gradients).all() and gradients[:4].any(1).all()


def test_calibration_brings_the_error_back_to_a_perfect_arrays(rng):
    gains = 10 ** (rng.normal(size=64) / 20) * np.exp(1j * np.radians(20) * rng.normal(size=64))
    known = scenes.draw(rng, scenes.spread_angles(rng, 200, 64, 1), 64, 10, 20, gains=gains)
    array = jaxdoa.calibrate(known.snapshots, known.angles[:, 0])
    angles = scenes.paper_angles(rng, 400)
    faulty, perfect = (
        scenes.draw(np.random.default_rng(1), angles, 64, 10, 20, gains=g) for g in (gains, None)
    )

    def error_db(trials, gains):
        found = estimate_all(trials.snapshots, ULA(64, gains=gains), num_sources=3, method="nomp")
        return scenes.excess_db(found.angles, perfect)

    reference = error_db(perfect, np.ones(64))
    assert error_db(faulty, array.gains) <= reference + 1
    assert error_db(faulty, np.ones(64)) > reference + 10


def test_calibration_takes_mixed_counts_and_keeps_dead_sensors_dead(rng):
    gains = np.exp(0.5j * rng.normal(size=12)) * (np.arange(12) != 3)
    angles = scenes.spread_angles(rng, 8, 12, 2)
    signals = scenes.noise(rng, 8, 2, 6)
    signals[::2, 1] = 0
    data = gains[:, None] * scenes.steering(angles, 12, sign=1) @ signals
    angles[::2, 1] = np.nan
    learned = jaxdoa.calibrate(data, angles, ULA(12, phase_sign=1, dead=[3])).gains
    np.testing.assert_allclose(learned * gains[0] / learned[0], gains, atol=1e-4)
    with pytest.raises(ValueError, match=r"need \(8, sources\)"):
        jaxdoa.calibrate(data, angles[:5])
