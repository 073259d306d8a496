"""One chunk of trials, sharded over every device of every process."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from jaxdoa.arrays._geometry import azimuth_and_elevation, unit_vectors
from jaxdoa.front._estimate import estimate
from jaxdoa.model._bounds import crb
from jaxdoa.model._method import Method
from jaxdoa.model._result import Estimate
from jaxdoa.numerics._placement import is_plain
from jaxdoa.study._scenario import Scenario

BY_TRIAL, SHARED = PartitionSpec("trials"), PartitionSpec()


def all_devices() -> Mesh:
    return Mesh(np.array(jax.devices()), ("trials",))


def draw_trials(
    scenario: Scenario, seed: Int[Array, ""], indices: Int[Array, " trials"]
) -> tuple[Array, Array, Array]:
    """Snapshots, places and bounds. A trial depends on the seed and its index alone.

    A place is an azimuth, an elevation and a distance, and a bound is on the direction's angle.
    """
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), indices)
    scene, array = jax.vmap(scenario.draw)(keys), scenario.array
    distances = scenario.distances and jax.vmap(scenario._distances)(keys)
    bound = crb(
        array,
        scene.angles,
        scene.source_covariance,
        1.0,
        scenario.num_snapshots,
        distances=distances,
    )
    pairs = array._checked_angles(scene.angles)
    variances = jnp.diagonal(bound, axis1=1, axis2=2).reshape(*pairs.shape[:2], -1)
    bounds = variances[..., 0]
    if variances.shape[2] - (distances is not None) == 2:
        bounds = bounds * jnp.cos(pairs[..., 1]) ** 2 + variances[..., 1]
    if not scenario._is_line:
        # The truth as the array must report it, which may be a mirror image.
        model = array._model(pairs.dtype, None, False)
        units = unit_vectors(*pairs.reshape(-1, 2).T)
        units = model.located(model.placed(units, units[:, 0]), jnp.zeros((), pairs.dtype))[0]
        pairs = jnp.stack(azimuth_and_elevation(units), 1).reshape(pairs.shape)
    distances = jnp.full_like(bounds, jnp.inf) if distances is None else distances
    return scene.snapshots, jnp.concatenate([pairs, distances[..., None]], -1), bounds


def _sharded(function: Callable[..., Any], mesh: Mesh, *specs: PartitionSpec) -> Any:
    # Devices never talk to each other, so there is nothing for the variance check to find.
    return jax.jit(
        jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=BY_TRIAL, check_vma=False)
    )


@functools.lru_cache(maxsize=8)
def simulator(mesh: Mesh) -> Any:
    return _sharded(draw_trials, mesh, SHARED, SHARED, BY_TRIAL)


@functools.lru_cache(maxsize=64)
def estimator(mesh: Mesh, array: Any, **options: Any) -> Any:
    def estimate_trials(method: Method, snapshots: Array) -> Estimate:
        return estimate(snapshots, array, method=method, **options)

    return _sharded(estimate_trials, mesh, SHARED, BY_TRIAL)


def ready_estimator(
    mesh: Mesh, array: Any, method: Method, example: Array, **options: Any
) -> Callable[[Array], Estimate]:
    """A function of a chunk of snapshots that has done its compiling, so that it can be timed."""
    if mesh.size == 1 and is_plain(example):
        # A plain call is the fastest on a CPU. Counting may compile more, once a trial needs it.
        plain: Any = functools.partial(estimate, array=array, method=method, **options)
        plain(np.asarray(example)[: 1 if "num_sources" in options else None])
        return plain
    leaves = method._as_arrays(example.real.dtype)
    return functools.partial(
        estimator(mesh, array, **options).lower(leaves, example).compile(), leaves
    )


def scatter(indices: Int[np.ndarray, " trials"], mesh: Mesh) -> Int[Array, " trials"]:
    sharding = NamedSharding(mesh, BY_TRIAL)
    return jax.make_array_from_callback(indices.shape, sharding, lambda part: indices[part])


def gather(tree: Any, trials: int) -> Any:
    """The first `trials` of every array, as NumPy on every process."""
    if jax.process_count() > 1:
        tree = multihost_utils.process_allgather(tree, tiled=True)
    return jax.tree.map(lambda x: np.asarray(x)[:trials], tree)


def from_first_process(content: bytes) -> bytes:
    """Hosts need share no disk: the first one reads and writes for all."""
    if jax.process_count() == 1:
        return content
    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(content))))
    padded = np.frombuffer(content.ljust(length + 1)[: length + 1], np.uint8).astype(np.int32)
    return np.asarray(multihost_utils.broadcast_one_to_all(padded), np.uint8).tobytes()[:length]
