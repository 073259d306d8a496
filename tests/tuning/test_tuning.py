import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scenes

import jaxdoa
from jaxdoa import study, tuning
from jaxdoa.front._methods import METHODS
from jaxdoa.tuning._data import Batch
from jaxdoa.tuning._objective import loss_and_gradient
from jaxdoa.tuning._parameters import to_free, with_free

SAMPLES = Path(__file__).parents[1] / "samples"
VARIANTS = [jaxdoa.MessagePassing, jaxdoa.PaperMessagePassing]


@pytest.mark.slow
def test_the_command_tunes_a_method_that_wins_on_unseen_trials(command, rng):
    line = "tune --method mp_paper --sensors 32 --snapshots 4 --snr 10 --iterations 10 --steps 30"
    code, out, err = command(*line.split(), "--out", "tuned.json", "--plot", "loss.png")
    assert code == 0 and "before" in out and "30/30" in err
    assert Path("loss.png").read_bytes().startswith(b"\x89PNG")
    trials = scenes.paper_scene(rng, 256, 4, 10, sensors=32)
    before, after = (
        scenes.excess_db(jaxdoa.estimate(trials.snapshots, num_sources=3, method=m).angles, trials)
        for m in (jaxdoa.PaperMessagePassing(max_iterations=10), "tuned.json")
    )
    assert after <= before - 3


@pytest.mark.slow
def test_own_recordings_loss_and_optimiser_never_give_a_worse_method(rng):
    trials = scenes.draw(rng, scenes.spread_angles(rng, 40, 16, 2, 3), 16, 2, 10)
    start = jaxdoa.MessagePassing(refine=False, max_iterations=2)

    def harmful(beliefs, truth):
        return -tuning.default_loss(beliefs, truth)

    tuned = tuning.tune(
        start,
        tuning.Recordings(trials.snapshots, trials.angles),
        steps=2,
        parameters=["step_size", "damping"],
        optimizer=optax.sign_sgd(3.0),
        loss=harmful,
    )
    assert max(tuned.history.loss) < 0
    assert min(tuned.history.validation_db[1:]) > tuned.before_db == tuned.after_db
    assert tuned.method == start


@pytest.mark.parametrize("variant", VARIANTS)
def test_unrolled_gradients_match_finite_differences(float64, rng, variant):
    method = variant(max_iterations=3, damping=0.1)
    trials = scenes.draw(rng, np.radians([[-20.0, 30]]), 12, 2, 10)
    labelled = Batch(trials.snapshots.astype(complex), trials.angles), jaxdoa.ULA(12)
    free = to_free(method, None, True)
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), free)

    def at(step):
        moved = jax.tree.map(lambda x, d: np.asarray(x) + step * d, free, direction)
        return loss_and_gradient(moved, *labelled, method, tuning.default_loss)

    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, jax.device_get(at(0)[1]), direction)))
    assert slope == pytest.approx(float(at(1e-6)[0] - at(-1e-6)[0]) / 2e-6, rel=1e-4)


@pytest.mark.parametrize("variant", VARIANTS)
def test_unrolled_gradients_are_finite_in_float32_on_awkward_data(rng, variant):
    method = variant(max_iterations=10)
    wave = scenes.steering(scenes.at_bins([2], 16), 16)
    for data in (wave, *(wave + 0.1 * scenes.noise(rng, 20, 16, 1)), *scenes.noise(rng, 20, 16, 1)):
        angles = np.float32([[scenes.at_bins(2, 16), np.nan]])
        labelled = Batch(data[None].astype(np.complex64), angles), jaxdoa.ULA(16)
        free = to_free(method, None, True)
        value, gradient = loss_and_gradient(free, *labelled, method, tuning.default_loss)
        flat = np.hstack(jax.tree.leaves(gradient))
        # A non-finite gradient would have been dropped, and left zeros.
        assert np.isfinite(value) and np.isfinite(flat).all() and flat.any()


def test_loss_charges_errors_misses_and_ghosts_in_any_order():
    def loss(frequencies, energies, sources=(3.0, -7.0)):
        energies = jnp.array(energies)
        beliefs = tuning.Beliefs(jnp.array(frequencies), jnp.sqrt(energies)[:, None], energies)
        truth = tuning.Truth(
            jnp.array(sources), jnp.full(2, 1e-4), jnp.full(2, 100.0), jnp.ones(2, bool), 1.0, 32
        )
        return float(jax.jit(tuning.default_loss)(beliefs, truth))

    exact = loss([3.0, 25, 12], [100.0, 100, 0])  # 25 is -7, once round the circle
    assert exact < 0.02
    assert loss([3.01, 25, 12], [100.0, 100, 0]) - exact == pytest.approx(0.5, abs=0.02)
    assert loss([12.0, 25, 3], [0.0, 100, 100], (-7.0, 3.0)) == pytest.approx(exact, abs=1e-5)
    assert loss([3.0, 25, 12], [100.0, 0, 0]) > 2
    assert loss([3.0, 25, 12], [100.0, 100, 100]) > 2


@pytest.mark.parametrize("extreme", [-1e4, 1e4])
def test_no_free_value_leaves_the_range(extreme):
    method = jaxdoa.MessagePassing(damping=(0.2, 0.5), max_iterations=2)
    free = to_free(method, None, True)
    assert with_free(method, free).damping == pytest.approx((0.2, 0.5), rel=1e-5)
    moved = with_free(method, jax.tree.map(lambda x: x + extreme, free))
    assert 0 <= max(moved.damping) < 1 and 0 < moved.noise_start < np.inf


def test_a_baseline_cannot_be_tuned():
    with pytest.raises(ValueError, match="Only 'mp'"):
        tuning.tune("music", study.Scenario())


@pytest.mark.parametrize("name", METHODS)
def test_every_method_survives_a_file(tmp_path, name):
    jaxdoa.save_method(name, tmp_path / "method.json")
    assert jaxdoa.load_method(tmp_path / "method.json") == METHODS[name]()


def test_the_version_1_sample_opens_whole():
    method = jaxdoa.load_method(SAMPLES / "method_v1.json")
    stored = json.loads((SAMPLES / "method_v1.json").read_text())["settings"]
    assert isinstance(method, jaxdoa.PaperMessagePassing) and len(method.step_size) == 20
    assert json.loads(json.dumps(dataclasses.asdict(method))).items() >= stored.items()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade jaxdoa"),
        ({"format": "other"}, "not a method file"),
        ({"name": "os.system"}, "unknown method"),
        ({"settings": {"tap": 7}}, "only these settings"),
        ({"settings": {"eta": "small"}}, "eta must be a number"),
        ({"settings": {"damping": [0.1, float("nan")]}}, "damping must lie"),
    ],
)
def test_a_bad_method_file_is_refused(tmp_path, change, message):
    path = tmp_path / "method.json"
    path.write_text(json.dumps(json.loads((SAMPLES / "method_v1.json").read_text()) | change))
    with pytest.raises(ValueError, match=rf"method\.json: .*{message}"):
        jaxdoa.load_method(path)
