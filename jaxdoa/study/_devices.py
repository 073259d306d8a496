"""One chunk of trials, sharded over every device of every process."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from jaxdoa.numerics._batching import chunk_size, map_in_chunks

BY_TRIAL, SHARED = PartitionSpec("trials"), PartitionSpec()


def all_devices() -> Mesh:
    return Mesh(np.array(jax.devices()), ("trials",))


def one_device() -> Mesh:
    return Mesh(np.array(jax.local_devices()[:1]), ("trials",))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def on_devices(
    mesh: Mesh, function: Callable[..., Any], static: tuple[Any, ...], shared: Any, batch: Any
) -> Any:
    """`function(*static, shared, batch)` on each device's part of the batch."""
    part = functools.partial(function, *static)
    if mesh.size > 1:
        # Devices never talk to each other, so there is nothing for the variance check to find.
        specs = (SHARED, BY_TRIAL)
        part = jax.shard_map(part, mesh=mesh, in_specs=specs, out_specs=BY_TRIAL, check_vma=False)
    return part(shared, batch)


def each_trial(function: Callable[[Any, Any], Any], samples: int, shared: Any, batch: Any) -> Any:
    """`vmap`, but a CPU takes the trials in turn: batched LAPACK calls can deadlock there."""
    return map_in_chunks(functools.partial(function, shared), batch, chunk_size(samples))


class Chunk(NamedTuple):
    """`used` trials from `first` on, and after them as many as fill it up to `size`."""

    mesh: Mesh
    first: int
    used: int
    size: int

    def _scattered(self, part: Callable[[range], np.ndarray], shape: tuple[int, ...]) -> Array:
        rows = range(self.size)
        if self.mesh.size == 1:
            return jax.device_put(part(rows))

        def shard(index: Any) -> np.ndarray:
            return part(rows[index[0]])

        sharding = NamedSharding(self.mesh, BY_TRIAL)
        return jax.make_array_from_callback((self.size, *shape), sharding, shard)

    @property
    def indices(self) -> Int[Array, " size"]:
        return self._scattered(lambda rows: self.first + np.array(rows, np.int32), ())

    def to_host(self, batch: Any) -> dict[int, Any]:
        """The used trials that lie on this process's devices, by their rows."""
        leaves, structure = jax.tree.flatten(batch)
        trials = {}
        for shards in zip(*(leaf.addressable_shards for leaf in leaves), strict=True):
            parts = [np.array(shard.data) for shard in shards]  # copies, which may be changed
            for n, row in enumerate(range(self.size)[shards[0].index[0]]):
                if row < self.used:
                    trials[row] = jax.tree.unflatten(structure, [part[n] for part in parts])
        return trials

    def from_host(self, trials: dict[int, Any], filler: Any) -> Any:
        """The inverse of `to_host`, with `filler` for the rows that it lacks."""

        def scattered(filler: np.ndarray, *leaves: np.ndarray) -> Array:
            by_row, dtype = dict(zip(trials, leaves, strict=True)), filler.dtype

            def part(rows: range) -> np.ndarray:
                stacked = [by_row.get(row, filler) for row in rows]
                return np.array(stacked, jax.dtypes.canonicalize_dtype(dtype))

            return self._scattered(part, filler.shape)

        return jax.tree.map(scattered, filler, *trials.values())


def gather(tree: Any) -> Any:
    """As NumPy on every process."""
    if jax.process_count() > 1:
        tree = multihost_utils.process_allgather(tree, tiled=True)
    return jax.device_get(tree)


def largest_of_processes(count: int) -> int:
    if jax.process_count() == 1:
        return count
    return int(multihost_utils.process_allgather(np.int32(count)).max())


def from_first_process(content: bytes) -> bytes:
    """Hosts need share no disk: the first one reads and writes for all."""
    if jax.process_count() == 1:
        return content
    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(content))))
    padded = np.frombuffer(content.ljust(length + 1)[: length + 1], np.uint8).astype(np.int32)
    return np.asarray(multihost_utils.broadcast_one_to_all(padded), np.uint8).tobytes()[:length]
