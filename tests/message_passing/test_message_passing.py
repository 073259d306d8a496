import itertools

import flawed_scenes
import jax
import jax.numpy as jnp
import numpy as np
import paper_reference
import pytest
import scenes
from batches import estimate_all, least

import jaxdoa
from jaxdoa.front._trial import Task, normalise
from jaxdoa.message_passing import _paper_updates
from jaxdoa.message_passing._drivers import iterate, unroll


def problem_of(snapshots, slots=2):
    task = Task(snapshots.shape[1], slots, True)
    return jax.jit(normalise, static_argnums=2)(snapshots, jaxdoa.ULA(len(snapshots)), task)[0]


def unit_power_scene(rng, sensors, snapshots):
    data = scenes.draw(rng, np.radians([[-33.0, 21]]), sensors, snapshots, 8).snapshots[0]
    return data.astype(complex) / np.sqrt(np.mean(abs(data.astype(complex)) ** 2))


@pytest.mark.parametrize(("sensors", "snapshots", "taps"), [(16, 3, 7), (11, 1, 5)])
def test_paper_variant_follows_the_equations_step_by_step(float64, rng, sensors, snapshots, taps):
    data = unit_power_scene(rng, sensors, snapshots)
    method = jaxdoa.PaperMessagePassing(taps)
    graph, state = jax.jit(method._init)(problem_of(data))
    step = jax.jit(method._step)
    for expected in itertools.islice(paper_reference.iterations(data, taps), 8):
        state = step(graph, state)
        for name, value in expected.items():
            np.testing.assert_allclose(getattr(state, name), value, 1e-5, 1e-6, err_msg=name)


def test_loop_stops_by_the_papers_rule(float64, rng):
    data = unit_power_scene(rng, 16, 3)
    method = jaxdoa.PaperMessagePassing(tolerance=1e-3, max_iterations=100)._as_arrays(float)
    states = itertools.pairwise(s["amplitudes"] for s in paper_reference.iterations(data, 7))
    changes = (np.sum(abs(new - old) ** 2) / np.sum(abs(old) ** 2) for old, new in states)
    expected = next(n for n, change in enumerate(changes, 2) if change <= 1e-3)
    progress = jax.jit(lambda p: iterate(method, *method._init(p)))(problem_of(data))
    assert (progress.iterations, progress.converged) == (expected, True)


@pytest.mark.parametrize("alpha", [0.0, 1e-6, 1e-3, -0.31, 0.5])
def test_kernel_slope_from_jvp_matches_the_closed_form_in_float32(alpha):
    value, slope = jax.jit(_paper_updates.kernel_and_slope, static_argnums=1)(
        jnp.full(128, alpha), 7
    )
    for tap, lag in enumerate(range(-3, 4)):
        assert value[tap, 0] == pytest.approx(paper_reference.kernel(128, lag, alpha), abs=2e-5)
        assert slope[tap, 0] == pytest.approx(
            paper_reference.kernel_slope(128, lag, alpha), abs=1e-4
        )


def test_both_drivers_take_the_same_steps(rng):
    method = jaxdoa.MessagePassing(max_iterations=4, tolerance=0, damping=(0, 0.3))._as_arrays("f")
    problem = problem_of(unit_power_scene(rng, 16, 3))
    first = jax.jit(method._seen)(problem)[1]
    looped, scanned = jax.jit(lambda x: (iterate(method, *x), unroll(method, *x)))(first)
    assert looped.iterations == scanned.iterations == 4
    np.testing.assert_allclose(looped.state.amplitudes, scanned.state.amplitudes, atol=1e-4)


@pytest.mark.parametrize("snr_db", [-10, 0])
def test_messages_alone_come_within_one_and_a_half_db(rng, snr_db):
    trials = scenes.paper_scene(rng, 300, snr_db=snr_db)
    found = estimate_all(
        trials.snapshots, num_sources=3, method=jaxdoa.MessagePassing(refine=False)
    )
    assert scenes.excess_db(found.angles, trials) <= 1.5


def test_messages_alone_part_sources_that_share_one_periodogram_peak(rng):
    trials = scenes.draw(rng, scenes.at_bins(np.tile([-20.2, 7.1, 8.2], (50, 1)), 128), 128, 10, 5)
    found = estimate_all(
        trials.snapshots, num_sources=3, method=jaxdoa.MessagePassing(refine=False)
    )
    assert 64 * abs(np.sin(found.angles) - np.sin(trials.angles)).max() < 0.1


ALONE = jaxdoa.MessagePassing(refine=False)


@pytest.mark.parametrize(
    "name", [name for name, scene in flawed_scenes.SCENES.items() if scene[2:4] == (128, 10)]
)
def test_messages_alone_count_and_cover_on_flawed_receivers(rng, name):
    data, truth = flawed_scenes.SCENES[name].draw(rng, 100)
    right, covered = flawed_scenes.count_and_coverage(jaxdoa.estimate(data, method=ALONE), truth)
    assert right >= least(0.95, 100) and least(0.9, 100) <= covered


def test_messages_alone_have_bars_that_hold_their_own_bias_and_see_nothing_in_noise(rng):
    trials = scenes.paper_scene(rng, 100, snr_db=80)
    found = jaxdoa.estimate(trials.snapshots, method=ALONE)
    assert np.all(found.num_sources == 3)
    ratios = abs(found.angles[:, :3] - trials.angles) / found.std[:, :3]
    assert np.mean(ratios < 1.96) > 0.95 and np.median(ratios) > 0.5
    noise = scenes.noise(rng, 100, 128, 10).astype(np.complex64)
    assert np.mean(jaxdoa.estimate(noise, method=ALONE).num_sources == 0) >= least(0.99, 100)


@pytest.mark.parametrize("method", ["mp", "mp_paper"])
def test_no_array_grows_with_the_square_of_the_sensors(method):
    snapshots = jax.ShapeDtypeStruct((1009, 2), np.complex64)
    program = str(
        jax.make_jaxpr(lambda y: jaxdoa.estimate(y, max_sources=8, method=method))(snapshots)
    )
    assert "1009]" in program and "while" in program
    assert "1009,1009" not in program
