"""Derivatives through the estimate."""

import array_scenes
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scenes
from calibration_scenes import degrees_left, survey

import jaxdoa
from jaxdoa import ULA, URA, SensorArray


def scalar(found):
    """Touches every real output, and every empty slot."""
    fields = found.angles + 3 * found.std + 1e-3 * found.powers
    return jnp.nansum(fields * jnp.arange(1.0, fields.shape[-1] + 1)) + 0.01 * found.noise_variance


@pytest.mark.slow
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


@pytest.mark.slow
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


LINE = array_scenes.line([0, 1, 2, 3, 5, 7, 9, 10, 12, 13])
EVEN, RING = 0.9 * array_scenes.line(range(10)), array_scenes.circle(10, 0.8)
LEVEL = np.array([[-0.5, 0, np.inf], [0.4, 0, np.inf]])
RAISED = np.array([[-1.0, 0.6, np.inf], [0.8, 0.5, np.inf]])
COMBINER = scenes.noise(np.random.default_rng(1), 10, 10)
FIELDS = "angles", "std", "azimuth", "elevation", "distance", "azimuth_std", "delay", "powers"


def two_waves(rng, positions, places):
    signals = np.exp(7j * rng.random((2, 4))) * [[1.5], [1]]
    return array_scenes.response(positions, places) @ signals + 0.1 * scenes.noise(
        rng, len(positions), 4
    )


def assert_slopes_are_differences(rng, result, *point):
    """In reverse mode, of each field by each input."""

    @jax.jit
    def fields(*inputs):
        def values(*inputs):
            found = result(*inputs)
            each = [getattr(found, name) for name in FIELDS if hasattr(found, name)]
            each = [jnp.where(jnp.isfinite(x), x, 0) @ jnp.array([1, 0.6]) for x in each]
            return (jnp.stack([*each, found.noise_variance]),) * 2

        return jax.jacrev(values, range(len(point)), has_aux=True)(*inputs)

    for index, gradients in enumerate(fields(*point)[0]):
        step = rng.normal(size=np.shape(point[index]))
        step = step * np.exp(7j * rng.random(step.shape)) if np.iscomplexobj(point[index]) else step
        above, below = (
            fields(*point[:index], point[index] + size * step, *point[index + 1 :])[1]
            for size in (1e-5, -1e-5)
        )
        slopes = (np.asarray(gradients) * step).reshape(len(above), -1).real.sum(1)
        np.testing.assert_allclose(slopes, (above - below) / 2e-5, rtol=1e-3, atol=1e-7)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("nominal", "places", "options"),
    [
        (LINE, LEVEL, {}),
        slow(RING, RAISED, {}),
        slow(0.6 * array_scenes.VOLUME[:10], RAISED, {}),
        slow(LINE, np.array([[-0.5, 0, 12], [0.4, 0, 20]]), {"near_field": True}),
        slow(LINE, LEVEL, {"method": "mp"}),
        slow(RING, RAISED, {"method": "ml"}),
        slow(RING, RAISED, {"method": "music"}),
    ],
    ids=["line", "plane", "volume", "near field", "mp", "ml", "music"],
)
def test_gradients_by_traced_positions(float64, rng, nominal, places, options):
    def result(data, positions, gains):
        array = SensorArray(positions, gains=gains, nominal=nominal)
        return jaxdoa.estimate(data, array, num_sources=2, **{"method": "nomp", **options})

    point = two_waves(rng, nominal, places), nominal, 1 + 0.02 * scenes.noise(rng, 10)
    assert_slopes_are_differences(rng, result, *point)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        "dft",
        "music",
        "root_music",
        "esprit",
        jaxdoa.MessagePassing(refine=False, max_iterations=4),
        jaxdoa.PaperMessagePassing(max_iterations=4),
    ],
    ids=lambda method: getattr(method, "name", method),
)
def test_gradients_of_the_other_methods(float64, rng, method):
    def result(data, spacing, gains):
        return jaxdoa.estimate(data, ULA(10, spacing, 1, gains=gains), num_sources=2, method=method)

    point = two_waves(rng, EVEN, LEVEL), np.float64(0.45), 1 + 0.02 * scenes.noise(rng, 10)
    assert_slopes_are_differences(rng, result, *point)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rectangle", "combiner", "table"])
def test_gradients_on_the_other_arrays(float64, rng, kind):
    if kind == "rectangle":
        data, own = two_waves(rng, 0.9 * array_scenes.rectangle(2, 5), RAISED), np.full(2, 0.45)
        build = lambda spacing: URA((2, 5), tuple(spacing))  # noqa: E731
    elif kind == "combiner":
        data, own, build = (
            COMBINER @ two_waves(rng, EVEN, LEVEL),
            COMBINER,
            ULA(10, 0.45, 1).through,
        )
    else:
        turns = np.radians(np.arange(0, 360, 5))
        responses = array_scenes.response(RING, np.c_[turns, 0 * turns, turns + np.inf])
        table = jaxdoa.MeasuredArray(turns, responses.T)
        data, own = two_waves(rng, RING, LEVEL), 1 + 0.02 * scenes.noise(rng, 10)
        build = lambda gains: table._with(gains=gains)  # noqa: E731

    def result(data, own):
        return jaxdoa.estimate(data, build(own), num_sources=2, method="nomp")

    assert_slopes_are_differences(rng, result, data, own)


@pytest.mark.slow
def test_gradients_of_paths(float64, rng):
    frequencies, array = np.arange(8) / 8, ULA(4, 0.45, 1)
    delays = np.exp(-2j * np.pi * np.outer([1.3, 3.6], frequencies))
    response = array_scenes.response(EVEN[:4], LEVEL) * [1.5, 1] @ delays

    def result(response):
        return jaxdoa.estimate_paths(response[..., None], array, frequencies, num_sources=2)

    assert_slopes_are_differences(rng, result, response + 0.05 * scenes.noise(rng, 4, 8))


def test_the_bound_and_the_response_need_no_nominal_positions(float64, rng):
    @jax.jit
    @jax.value_and_grad
    def value(positions):
        array = SensorArray(positions)
        near = array.steering(RAISED[:, :2], 9.0)
        return 1e3 * jaxdoa.crb(array, RAISED[:, :2], 1.0, 1.0, 10).trace() + near[0].real.sum()

    step = 1e-6 * rng.normal(size=RING.shape)
    change = value(RING + step)[0] - value(RING - step)[0]
    assert np.sum(value(RING)[1] * step) == pytest.approx(float(change) / 2, rel=1e-5)


def test_traced_positions_are_never_scanned_by_a_guess(rng):
    def wave(positions):
        return array_scenes.response(positions, LEVEL[:1]) + 0.01 * scenes.noise(rng, 10, 1)

    with pytest.raises(TypeError, match="nominal="):
        jax.jit(lambda p: jaxdoa.estimate(wave(LINE), SensorArray(p)))(LINE)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda p: SensorArray(p, nominal=p))(LINE)

    wide = array_scenes.line([0, 1, 3, 9, 27, 49, 56, 61, 177, 281])

    @jax.jit
    def found(data, positions):
        array = SensorArray(positions, nominal=wide)
        return jaxdoa.estimate(data, array, num_sources=1, method="nomp")

    bend = np.outer(np.cos(np.arange(10)), [1, 0, 0])
    for near in (wide, 1.1 * wide, wide + 0.05 * bend):
        result = found(wave(near), near)
        assert result.status == jaxdoa.Status.CONVERGED
        assert result.azimuth[0] == pytest.approx(-0.5, abs=1e-4)
    for far in (2 * wide, wide + bend):
        assert found(wave(far), far).status == jaxdoa.Status.ARRAY_MOVED


@pytest.mark.slow
def test_training_on_the_residual_learns_the_gains_in_100_steps(rng):
    nominal = array_scenes.line(range(16))
    truth = survey(rng, nominal, snapshots=10)

    def loss(errors):
        array = ULA(16, phase_sign=1, gains=jnp.exp(errors[0] + 1j * errors[1]))
        found = jaxdoa.estimate(truth.data, array, num_sources=2, method="nomp")
        return jnp.log(found.noise_variance).mean()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 100))
    errors, gradient = jnp.zeros((2, 16)), jax.jit(jax.grad(loss))
    state = optimiser.init(errors)
    for _ in range(100):
        updates, state = optimiser.update(gradient(errors), state)
        errors = optax.apply_updates(errors, updates)
    # One phase is seen 32 * 2 * 10 times at 20 dB, which bounds it at 0.16 degrees.
    assert degrees_left(np.exp(1j * np.asarray(errors[1])), truth.gains, nominal) < 0.3
