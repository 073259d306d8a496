"""A caller's `vmap` and mesh, as one flat batch a device."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.sharding import AxisType, PartitionSpec
from jaxtyping import Array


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
