"""`vmap` over trials, a chunk at a time, and only over those that need the work."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import AxisType, PartitionSpec
from jaxtyping import Array, Bool, Int

from jaxdoa.numerics._control import loop

# An accelerator wants all the work that fits, and a CPU what stays in its cache.
ACCELERATOR_CHUNK_SAMPLES, CPU_CHUNK_SAMPLES = 2**22, 2**16


def chunk_size(samples_per_trial: int, on_cpu: int = 1) -> int:
    """A vmapped loop runs until its slowest trial ends, so a CPU takes at most `on_cpu` at once."""
    if jax.default_backend() == "cpu":
        return max(1, min(on_cpu, CPU_CHUNK_SAMPLES // samples_per_trial))
    return max(1, ACCELERATOR_CHUNK_SAMPLES // samples_per_trial)


def map_in_chunks(function: Callable[[Any], Any], inputs: Any, chunk: int) -> Any:
    """Like `lax.map` with a batch size, but it pads, so that `function` is compiled once."""
    count = len(jax.tree.leaves(inputs)[0])
    if count == 1:
        single = function(jax.tree.map(lambda x: x[0], inputs))
        return jax.tree.map(lambda x: x[None], single)
    if chunk == 1:
        return lax.map(function, inputs)
    if count <= chunk:
        return jax.vmap(function)(inputs)
    chunks = -(-count // chunk)

    def split(x: jax.Array) -> jax.Array:
        padding = [(0, chunks * chunk - count)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding).reshape(chunks, chunk, *x.shape[1:])

    outputs = lax.map(jax.vmap(function), jax.tree.map(split, inputs))
    return jax.tree.map(lambda x: x.reshape(chunks * chunk, *x.shape[2:])[:count], outputs)


def map_where(
    function: Callable[[Int[Array, ""]], Any],
    wanted: Bool[Array, " trials"],
    results: Any,
    chunk: int,
) -> Any:
    """`results`, or zeros for None, with `function(n)` in each row n that is wanted."""
    count, chunk = wanted.sum(dtype=jnp.int32), min(chunk, len(wanted))
    order = jnp.flatnonzero(wanted, size=len(wanted)).astype(jnp.int32)
    rows_of = jax.jit(lambda trials: map_in_chunks(function, trials, chunk))
    if results is None:
        shapes = rows_of.eval_shape(order[:chunk])
        results = jax.tree.map(lambda x: jnp.zeros((len(wanted), *x.shape[1:]), x.dtype), shapes)

    def next_chunk(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        done, results = carry
        # The last chunk is filled up with copies of its last trial, which keep no loop going.
        trials = order[jnp.minimum(done + jnp.arange(chunk, dtype=jnp.int32), count - 1)]
        filled = jax.tree.map(lambda old, new: old.at[trials].set(new), results, rows_of(trials))
        return done + chunk, filled

    return loop(lambda carry: carry[0] < count, next_chunk, (0 * count, results), wanted)[1]


def _shards(leaf: Array, axes: int) -> tuple[Any, PartitionSpec] | None:
    """The mesh that a batch lies on, and how its leading `axes` are to be split over it."""
    sharding = jax.typeof(leaf).sharding
    mesh, given = sharding.mesh, (*sharding.spec, *[None] * axes)[:axes]
    if mesh.empty or mesh.manual_axes:
        return None
    # Automatic axes do not show in a trace, so any that divide the first axis share it.
    automatic = [
        n for n, t in zip(mesh.axis_names, mesh.axis_types, strict=True) if t == AxisType.Auto
    ]
    if automatic and axes and not any(given):
        devices = math.prod(mesh.shape[name] for name in automatic)
        given = (tuple(automatic), *given[1:]) if len(leaf) % devices == 0 else given
    return mesh, PartitionSpec(*given)


def over_trials(
    run: Callable[[Sequence[Array], Sequence[bool]], Any],
    leaves: Sequence[Array],
    mapped: Sequence[bool],
    axes: int,
) -> Any:
    """`run` on one flat batch a device, which a caller's `vmap` joins. It has no derivative.

    The `mapped` leaves, the first among them, have `axes` leading axes of trials.
    """

    def flat(*leaves: Array) -> Any:
        batch = leaves[0].shape[:axes]
        rows = [
            x.reshape(math.prod(batch), *x.shape[axes:]) if each else x
            for x, each in zip(leaves, mapped, strict=True)
        ]
        return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), run(rows, mapped))

    @custom_vmap
    def call(*leaves: Array) -> Any:
        if (shards := _shards(leaves[0], axes)) is None:
            return flat(*leaves)
        mesh, spec = shards
        specs = tuple(spec if each else PartitionSpec() for each in mapped)
        # Devices never talk to each other, so there is nothing for the variance check to find.
        return jax.shard_map(flat, mesh=mesh, in_specs=specs, out_specs=spec, check_vma=False)(
            *leaves
        )

    @call.def_vmap
    def _(size: int, batched: list[bool], *leaves: Array) -> tuple[Any, Any]:
        batch = size, *leaves[0].shape[batched[0] :][:axes]

        def joined(leaf: Array, old: bool, new: bool) -> Array:
            if old == new:
                return leaf
            leaf = jnp.expand_dims(leaf, 0 if old else range(1, axes + 1))
            return jnp.broadcast_to(leaf, (*batch, *leaf.shape[axes + 1 :]))

        either = [old or new for old, new in zip(mapped, batched, strict=True)]
        results = over_trials(run, list(map(joined, leaves, mapped, batched)), either, axes + 1)
        return results, jax.tree.map(lambda _: True, results)

    return call(*leaves)
