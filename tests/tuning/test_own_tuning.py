"""Methods of one's own that hold arrays: tuned, compared and stored."""

import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scenes

import jaxdoa
from jaxdoa import study, tuning
from jaxdoa.tuning._data import Batch, sources_of
from jaxdoa.tuning._objective import loss_and_gradient
from jaxdoa.tuning._parameters import to_free

ARRAY = jaxdoa.ULA(8)
GAINS = np.exp(0.1j * np.arange(8) ** 2)


@dataclasses.dataclass(frozen=True)
class PhaseSlope(jaxdoa.Method):
    name = "phase_slope"
    weights: Any = jaxdoa.hyperparameter(
        {"mix": np.ones((7, 1), complex), "rows": np.arange(7), "line": [0.7, -0.1]}
    )
    scale: float = jaxdoa.hyperparameter(1.0)

    def propose(self, snapshots, array, slots):
        rows, (slope, offset) = self.weights["rows"], self.weights["line"]
        turn = (self.weights["mix"] * snapshots[rows] * snapshots[rows + 1].conj()).sum()
        return jnp.arcsin(self.scale * slope * jnp.angle(turn) / jnp.pi + offset)[None]


def scene(key):
    angle_key, key = jax.random.split(key)
    angles = jax.random.uniform(angle_key, (1,), minval=-0.4, maxval=0.4)
    return jaxdoa.simulate(key, jaxdoa.ULA(8, gains=GAINS), angles, 4, 10)


def unseen_error_db(rng, method):
    trials = scenes.draw(rng, rng.uniform(-0.4, 0.4, (500, 1)), 8, 4, 10, gains=GAINS)
    found = jaxdoa.estimate(trials.snapshots, num_sources=1, method=method)
    return scenes.excess_db(found.angles, trials)


def test_a_method_of_ones_own_gains_ten_db_from_a_bad_start(rng, tmp_path):
    tuned = tuning.tune(PhaseSlope(), scene, array=ARRAY)
    jaxdoa.save_method(tuned.method, tmp_path / "tuned.json")
    assert jaxdoa.load_method(tmp_path / "tuned.json") == tuned.method != PhaseSlope()
    before, after = (unseen_error_db(rng, each) for each in (PhaseSlope(), tuned.method))
    assert after <= before - 10
    assert (tuned.before_db, tuned.after_db) == pytest.approx((before, after), abs=1.5)
    np.testing.assert_array_equal(tuned.method.weights["rows"], np.arange(7))


def test_a_numpy_scene_and_a_loss_of_ones_own_serve_too(rng):
    def drawn(key):
        rng = np.random.default_rng(key)
        trials = scenes.draw(rng, rng.uniform(-0.4, 0.4, (1, 1)), 8, 4, 10, gains=GAINS)
        return jaxdoa.Scene(trials.snapshots[0], trials.angles[0], None, None)

    options = {"parameters": "weights", "loss": lambda found, true: ((found - true) ** 2).sum()}
    tuned = tuning.tune(PhaseSlope(), study.on_host(drawn), array=ARRAY, **options)
    assert tuned.method.scale == 1 and tuned.history.loss[-1] < 1e-2
    assert unseen_error_db(rng, tuned.method) <= unseen_error_db(rng, PhaseSlope()) - 10


def test_gradients_in_complex_arrays_match_finite_differences(float64, rng):
    trials = scenes.draw(rng, np.array([[0.2]]), 8, 4, 10, gains=GAINS)
    batch, free = (
        Batch(trials.snapshots.astype(complex), trials.angles),
        to_free(PhaseSlope(), None, True),
    )
    direction = jax.tree.map(
        lambda x: rng.normal(size=x.shape) * np.sqrt(1j if x.ndim == 2 else 1), free
    )

    def at(step):
        moved = jax.tree.map(lambda x, d: np.asarray(x) + step * d, free, direction)
        return loss_and_gradient(moved, batch, ARRAY, PhaseSlope(), None)

    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, jax.device_get(at(0)[1]), direction))).real
    assert slope == pytest.approx(float(at(1e-6)[0] - at(-1e-6)[0]) / 2e-6, rel=1e-4)


@dataclasses.dataclass(frozen=True)
class Guess(jaxdoa.Method):
    place: Any = jaxdoa.hyperparameter(np.zeros((1, 2)))
    rounded: bool = False

    def propose(self, snapshots, array, slots):
        return jnp.round(self.place) if self.rounded else self.place


@pytest.mark.slow
def test_any_array_serves_and_a_method_with_no_gradient_is_pointed_out():
    array = jaxdoa.URA((3, 3))
    options = {"array": array, "validation_trials": 8}

    def fixed(key):
        return jaxdoa.simulate(key, array, [[0.4, -0.3]], 2, 20)

    np.testing.assert_allclose(
        tuning.tune(Guess(), fixed, **options).method.place, [[0.4, -0.3]], 0, 0.01
    )
    with pytest.warns(UserWarning, match="No finite gradient reached place"):
        tuning.tune(Guess(rounded=True), fixed, steps=2, **options)
    with pytest.raises(ValueError, match="uniform line"):
        tuning.tune("mp", fixed, **options)


def test_simulated_and_recorded_trials_stay_on_the_device(rng):
    recordings = tuning.Recordings(*scenes.draw(rng, np.zeros((8, 1)), 8, 4, 10)[:2])
    for source in sources_of([scene, recordings], ARRAY, 0, 8, 16):
        leaves = jax.tree.leaves((source.training(1), source.validation))
        assert leaves and all(isinstance(leaf, jax.Array) for leaf in leaves)


def test_new_arrays_compile_nothing(rng, compilations):
    unseen_error_db(rng, PhaseSlope())
    compilations.clear()
    unseen_error_db(rng, PhaseSlope(PhaseSlope().weights | {"line": [1.0, 0.0]}))
    assert not compilations


class Layer(NamedTuple):
    matrix: Any
    bias: Any


@dataclasses.dataclass(frozen=True)
class Network(jaxdoa.Method):
    layers: Any = jaxdoa.hyperparameter([Layer(np.zeros((2, 2)), None)])


def test_any_pytree_survives_a_file_or_is_refused_before_it_is_written(tmp_path):
    path = tmp_path / "method.json"
    deeper = Network([Layer(jnp.full((3, n), 0.1), None) for n in (1, 2)])
    for method in deeper, Network({"a": (1, [True, np.complex64(1j)]), "b": None}):
        jaxdoa.save_method(method, path)
        assert jaxdoa.load_method(path) == method
        assert hash(jaxdoa.load_method(path)) == hash(method)
    with pytest.raises(ValueError, match="could not be read back"):
        jaxdoa.save_method(Network({"other": Layer(1.0, 2.0)}), tmp_path / "other.json")
    assert list(tmp_path.iterdir()) == [path]


def test_the_version_2_sample_opens_whole():
    path = Path(__file__).parents[1] / "samples" / "method_v2.json"
    assert json.loads(path.read_text())["version"] == 2
    weights = {"mix": np.full((7, 1), 1 - 0.5j), "rows": np.arange(7), "line": [1.0, -0.25]}
    assert jaxdoa.load_method(path) == PhaseSlope(weights, 2.0)


@pytest.mark.parametrize(("weights", "message"), [({"a": "b"}, "only numbers"), ([np.nan], "NaN")])
def test_bad_arrays_are_refused(weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Network(weights)
