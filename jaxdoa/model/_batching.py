"""`vmap` over trials, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

# An accelerator wants all the work that fits. On a CPU a vmapped loop runs until its slowest trial
# ends and takes both sides of each branch, which costs more than batching saves.
ACCELERATOR_CHUNK_SAMPLES = 2**22


def chunk_size(samples_per_trial: int) -> int:
    if jax.default_backend() == "cpu":
        return 1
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
