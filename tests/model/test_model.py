"""The array, the simulator and the bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scenes

import jaxdoa
from jaxdoa import ULA
from jaxdoa.arrays._angles import to_angles
from jaxdoa.arrays._kernel import Frequencies

COVARIANCE = [[10, 1 + 0.3j, 0.5 - 0.1j], [1 - 0.3j, 11, 0.9 - 0.2j], [0.5 + 0.1j, 0.9 + 0.2j, 9]]
# From the tests of doatools.py, by Mianzhi Wang.
PUBLISHED = {
    "deterministic": (COVARIANCE, [2.636339e-6, 5.868361e-7, 1.495266e-6]),
    "stochastic": (COVARIANCE, [2.663109e-6, 5.922466e-7, 1.512018e-6]),
    "uncorrelated": ([2.0, 3, 1], [1.3757938e-5, 2.2173076e-6, 1.4740719e-5]),
}


@pytest.mark.parametrize("kind", PUBLISHED)
def test_bounds_match_published_values(kind):
    covariance, expected = PUBLISHED[kind]
    angles = np.radians([-60, -7.5, 45])
    bound = jaxdoa.crb(ULA(10, phase_sign=1), angles, np.array(covariance), 1.0, 100, kind)
    np.testing.assert_allclose(np.diagonal(bound), expected, rtol=1e-5)


def test_bound_is_batched_and_follows_gains(rng):
    gains = scenes.noise(rng, 12) * (np.arange(12) != 4)
    angles = scenes.pair_angles(rng, 6, 12, 0.7)
    signals = scenes.noise(rng, 6, 2, 5)
    bound = jaxdoa.crb(ULA(12, gains=gains), angles, signals @ signals.conj().mT / 5, 2.0, 5)
    expected = scenes.deterministic_bound(angles, signals, 12, gains=gains)
    np.testing.assert_allclose(np.diagonal(bound, axis1=1, axis2=2), 2 * expected, rtol=2e-4)


def test_bound_has_the_closed_forms_gradient():
    def bound(angle, spacing):
        return jaxdoa.crb(ULA(20, spacing), angle[None], 2.0, 1.0, 7)[0, 0]

    value, gradient = jax.jit(jax.value_and_grad(bound, (0, 1)))(jnp.float32(0.6), 0.4)
    closed = 6 / (7 * 2 * 20 * (20**2 - 1) * (2 * np.pi * 0.4 * np.cos(0.6)) ** 2)
    assert value == pytest.approx(closed, rel=1e-5)
    np.testing.assert_allclose(gradient, [2 * np.tan(0.6) * closed, -2 / 0.4 * closed], rtol=1e-4)


def test_steering_matches_matlabs_steervec():
    array = ULA.from_physical(5, pitch=0.1, frequency=1e9, wave_speed=299792458, phase_sign=1)
    expected = [1, 0.0887 + 0.9961j, -0.9843 + 0.1767j, -0.2633 - 0.9647j, 0.9376 - 0.3478j]
    np.testing.assert_allclose(jax.jit(ULA.steering)(array, np.pi / 4)[:, 0], expected, atol=1e-4)


@pytest.mark.parametrize(("sensors", "sign"), [(4, -1), (7, 1)])
def test_steering_matches_its_formula(float64, sensors, sign):
    angles = np.linspace(-np.pi / 2, np.pi / 2, 30).reshape(2, 15)
    steering = jax.jit(ULA.steering)(ULA(sensors, 0.5, sign), angles)
    np.testing.assert_allclose(steering, scenes.steering(angles, sensors, 0.5, sign), atol=1e-13)


@pytest.mark.parametrize("signal", ["gaussian", "constant_modulus"])
@pytest.mark.parametrize("correlation", [0.0, 0.6, 1.0])
def test_simulator_gives_the_asked_statistics(signal, correlation):
    angles = np.radians([-20.0, 40])
    scene = jax.device_get(
        jaxdoa.simulate(
            jax.random.key(0),
            ULA(8),
            angles,
            20000,
            [0, 10],
            signal=signal,
            correlation=correlation,
        )
    )
    coherence = correlation * np.sqrt(10)
    expected = [[1, coherence], [coherence, 10]]
    np.testing.assert_allclose(abs(scene.source_covariance), expected, rtol=0.03, atol=0.06)
    noise = scene.snapshots - scenes.steering(angles, 8) @ scene.signals
    np.testing.assert_allclose(noise @ noise.conj().T / 20000, np.eye(8), atol=0.03)
    if correlation in (0, 1):
        assert (np.ptp(abs(scene.signals[0])) < 1e-5) == (signal == "constant_modulus")


def test_bins_become_angles_with_one_rounding(rng):
    bins, offsets = rng.integers(-32000, 32000, 5000), np.float32(rng.random(5000) - 0.5)
    angles = np.asarray(jax.jit(to_angles)(Frequencies(bins, offsets), 32768.0), float)
    exact = np.arcsin((bins + offsets.astype(float)) / 32768)
    assert np.std(angles - exact) < 1.05 * np.std(np.float32(exact) - exact)


def test_degrees_in_place_of_radians_are_refused():
    with pytest.raises(ValueError, match=r"numpy\.radians"):
        jaxdoa.simulate(jax.random.key(0), ULA(8), [-20, 40], 5)
