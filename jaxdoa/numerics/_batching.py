"""The batch driver: `vmap` over trials, a chunk at a time, and only over those that need work."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import AxisType, PartitionSpec
from jaxtyping import Array, Bool, Int

from jaxdoa.numerics._control import loop
from jaxdoa.numerics._threads import in_threads

# An accelerator wants all the work that fits, and a CPU what stays in its cache.
ACCELERATOR_CHUNK_SAMPLES, CPU_CHUNK_SAMPLES = 2**22, 2**16
# What a device holds of a batch at a time. With their copies and states that is a few gigabytes.
BLOCK_SAMPLES = 2**26
_SEARCH = ("compare_all", "scan_unrolled")  # for few places, and for many; neither is a loop
_INSIDE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def chunk_size(samples_per_trial: int, on_cpu: int = 1) -> int:
    """A vmapped loop runs until its slowest trial ends, so a CPU takes at most `on_cpu` at once."""
    if jax.default_backend() == "cpu":
        return max(1, min(on_cpu, CPU_CHUNK_SAMPLES // samples_per_trial))
    return max(1, ACCELERATOR_CHUNK_SAMPLES // samples_per_trial)


def block_size(samples_per_trial: int) -> int:
    return max(1, BLOCK_SAMPLES // samples_per_trial)


def _evened(count: int, most: int) -> int:
    """The least size that covers `count` in as few parts as `most` does."""
    return -(-count // -(-count // most))


def in_blocks(
    run: Callable[[Callable[[Array], Array], Bool[Array, " block"]], Any], count: int, most: int
) -> Any:
    """`run(trial, wanted)` on at most `most` trials at once; `trial` numbers a block's rows."""
    if count <= most:
        return run(lambda n: n, jnp.ones(count, bool))
    size = _evened(count, most)

    def one_block(first: Int[Array, ""]) -> Any:
        wanted = first + jnp.arange(size, dtype=jnp.int32) < count
        return run(lambda n: jnp.minimum(first + n, count - 1), wanted)

    results = lax.map(one_block, jnp.arange(0, count, size, dtype=jnp.int32))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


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


def row_of(tree: Any, trial: Int[Array, "*chunk"]) -> Any:
    return jax.tree.map(lambda x: x.at[trial].get(**_INSIDE), tree)


def until_done(
    step: Callable[[Int[Array, ""], Any], tuple[Any, Bool[Array, ""]]],
    states: Any,
    waiting: Bool[Array, " trials"],
    chunk: int,
) -> Any:
    """Repeat `state, again = step(n, state)` on each trial n that waits, a chunk at a time.

    A trial that ends gives its place in the chunk to the next, so a slow one holds up no other.
    """
    count, chunk = len(waiting), _evened(len(waiting), chunk)

    def advanced(trials: Int[Array, " chunk"], rows: Any) -> tuple[Any, Array]:
        return map_in_chunks(lambda row: step(*row), (trials, rows), chunk)

    if count == 1:
        only, first = jnp.zeros(1, jnp.int32), (states, waiting)
        return loop(lambda carry: carry[1][0], lambda c: advanced(only, c[0]), first, waiting)[0]

    def with_next_chunk(states: Any, waiting: Array) -> tuple[Any, Array, Array, Any]:
        # The last chunk is filled up with copies of its last trial, which keep no loop going.
        ranks = jnp.cumsum(waiting, dtype=jnp.int32)
        places = jnp.minimum(jnp.arange(chunk, dtype=jnp.int32), ranks[-1] - 1)
        trials = jnp.searchsorted(ranks, places, "right", method=_SEARCH[chunk > 64])
        return states, waiting, trials.astype(jnp.int32), row_of(states, trials)

    def one_chunk(carry: tuple[Any, Array, Array, Any]) -> tuple[Any, Array, Array, Any]:
        # The rows are read a turn ahead, or XLA would copy all the states to write these few.
        after, trials = advanced(*carry[2:]), carry[2]
        written = jax.tree.map(
            lambda old, new: old.at[trials].set(new, **_INSIDE), carry[:2], after
        )
        return with_next_chunk(*written)

    return loop(lambda carry: carry[1].any(), one_chunk, with_next_chunk(states, waiting), waiting)[
        0
    ]


def map_where(
    function: Callable[[Int[Array, ""]], Any],
    wanted: Bool[Array, " trials"],
    results: Any,
    chunk: int,
) -> Any:
    """`results`, or zeros for None, with `function(n)` in each row n that is wanted."""
    function = jax.jit(function)  # so that it is traced once
    if results is None:
        shapes = function.eval_shape(jnp.int32(0))
        results = jax.tree.map(lambda x: jnp.zeros((len(wanted), *x.shape), x.dtype), shapes)
    return until_done(lambda n, _: (function(n), n < 0), results, wanted, chunk)


def in_parts(
    work: Callable[[Any, Bool[np.ndarray, " capacity"]], Any],
    rows: Any,
    capacity: int,
    threads: int,
) -> Any:
    """The same for a plain call: `work(part, wanted)` on parts of one shape, shared among threads.

    `rows` and the result are pytrees of NumPy arrays with a row a trial. A part is filled up with
    zeros that are not `wanted`, so a batch of a new size compiles nothing.
    """
    trials = len(jax.tree.leaves(rows)[0])
    parts = min(threads * -(-trials // (threads * capacity)), trials)

    def one_part(part: int) -> Any:
        first, last = (trials * n // parts for n in (part, part + 1))

        def filled_up(x: np.ndarray) -> np.ndarray:
            if last - first == capacity:
                return x[first:last]
            filled = np.zeros((capacity, *x.shape[1:]), x.dtype)
            filled[: last - first] = x[first:last]
            return filled

        results = work(jax.tree.map(filled_up, rows), np.arange(capacity) < last - first)
        return jax.tree.map(lambda x: np.asarray(x)[: last - first], results)

    return jax.tree.map(
        lambda *each: np.concatenate(each), *in_threads(one_part, range(parts), threads)
    )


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
