"""A pytree's small leaves as one vector.

XLA compiles and launches kernels for each array that a loop gathers, scatters or carries.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

LARGE = 1024  # values, from which a leaf costs more to copy in and out than to carry apart


def _words(leaf: Array) -> UInt32[Array, " words"]:
    parts = (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,)
    if leaf.dtype == bool:
        return leaf.astype(jnp.uint32).ravel()
    return jnp.concatenate([lax.bitcast_convert_type(x, jnp.uint32).ravel() for x in parts])


def _leaf(words: UInt32[Array, " words"], shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if dtype.kind == "b":
        return words.reshape(shape) != 0
    if dtype.kind == "c":
        return lax.complex(*(_leaf(x, shape, np.finfo(dtype).dtype) for x in jnp.split(words, 2)))
    return lax.bitcast_convert_type(words.reshape(shape + (2,) * (dtype.itemsize // 8)), dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """It has no derivative."""

    words: UInt32[Array, " words"]
    large: list[Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    kinds: tuple[tuple[tuple[int, ...], np.dtype], ...] = dataclasses.field(
        metadata={"static": True}
    )

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
        words = jnp.concatenate([_words(leaf) for leaf in leaves if leaf.size < LARGE])
        large = [leaf for leaf in leaves if leaf.size >= LARGE]
        return cls(words, large, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def opened(self) -> Any:
        leaves, large, end = [], iter(self.large), 0
        for shape, dtype in self.kinds:
            if math.prod(shape) >= LARGE:
                leaves.append(next(large))
                continue
            start, end = end, end + math.prod(shape) * max(dtype.itemsize // 4, 1)
            leaves.append(_leaf(self.words[start:end], shape, dtype))
        return jax.tree.unflatten(self.structure, leaves)
