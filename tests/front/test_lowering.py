"""What can be proved about accelerators without one."""

import jax
import numpy as np
import pytest
from lowering import check_lowering

import jaxdoa
from jaxdoa import study, tuning
from jaxdoa.front._methods import METHODS
from jaxdoa.study import _devices, _points, _scoring
from jaxdoa.tuning._data import Batch
from jaxdoa.tuning._objective import loss_and_gradient
from jaxdoa.tuning._parameters import to_free

SNAPSHOTS = jax.ShapeDtypeStruct((3, 64, 6), np.complex64)


@pytest.mark.parametrize("method", METHODS)
def test_estimate_lowers(method):
    count = None if method == "mp" else 3
    check_lowering(lambda y: jaxdoa.estimate(y, num_sources=count, method=method), SNAPSHOTS)


@pytest.mark.slow
def test_a_gpu_gets_few_loops_and_branches(monkeypatch):
    """At each of them it may wait for the host. No other test has traces of this shape to share."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    batch = jax.ShapeDtypeStruct((4096, 118, 9), np.complex64)
    assert check_lowering(jax.vmap(jaxdoa.estimate), batch, platforms=("cuda",)) <= 20


@pytest.mark.slow
@pytest.mark.parametrize(("near_field", "method"), [(False, "mp"), (True, "nomp")])
def test_other_geometries_lower(near_field, method):
    options = {"array": jaxdoa.URA((8, 8)), "near_field": near_field, "method": method}
    check_lowering(lambda y: jaxdoa.estimate(y, max_sources=4, **options), SNAPSHOTS)


def test_a_study_chunk_lowers_from_its_indices_to_its_totals():
    mesh, scenario = _devices.all_devices(), study.Scenario()

    def chunk(indices):
        drawn = jax.vmap(lambda n: _points._of_scenario(scenario, jax.random.key(n)))(indices)
        truth = _scoring.truth_of(scenario.array, None, drawn)
        found = jaxdoa.estimate(drawn[0].snapshots, num_sources=3, method="dft")
        batch, static = (indices, found, truth, []), (scenario.array, True, False)
        return _devices.on_devices(mesh, _scoring.scored, static, 2, batch)

    check_lowering(chunk, np.arange(2 * mesh.size, dtype=np.uint32))


@pytest.mark.parametrize("method", [jaxdoa.MessagePassing(), jaxdoa.PaperMessagePassing()])
def test_a_tuning_step_lowers(method):
    def step(free, batch):
        return loss_and_gradient(free, batch, jaxdoa.ULA(64), method, tuning.default_loss)

    check_lowering(step, to_free(method, None, True), Batch(SNAPSHOTS, np.zeros((3, 2), "f")))


@pytest.mark.parametrize(("precision", "dtype"), [("default", "f4"), ("highest", "f8")])
def test_the_check_catches_low_precision_and_wide_types(float64, precision, dtype):
    with pytest.raises(AssertionError):
        check_lowering(lambda x: jax.numpy.dot(x, x, precision=precision), np.eye(4, dtype=dtype))


@pytest.mark.slow
def test_estimate_traces_inside_a_users_shard_map():
    mesh, spec = _devices.all_devices(), _devices.BY_TRIAL
    sharded = jax.shard_map(jaxdoa.estimate, mesh=mesh, in_specs=spec, out_specs=spec)
    data = jax.ShapeDtypeStruct((2 * mesh.size, 8, 2), np.complex64)
    assert jax.eval_shape(sharded, data).angles.shape == (2 * mesh.size, 7)
