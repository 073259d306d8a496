"""Random draws from folded keys alone.

`jax.random`'s own samplers count in 64-bit integers, which TPUs lack, and JAX may change their
streams between releases, which would mix different trials into a resumed study.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, DTypeLike, Float, PRNGKeyArray

from jaxdoa.arrays._kernel import phasor


def uniform_pairs(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Two independent arrays, uniform on (0, 1]."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    words = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, counters))
    first, second = ((words[:, n].astype(dtype).reshape(shape) + 0.5) / 2.0**32 for n in (0, -1))
    return first, second


def unit_phasors(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
) -> Complex[Array, "*shape"]:
    return phasor(uniform_pairs(key, shape, dtype)[0])


def complex_normal(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
) -> Complex[Array, "*shape"]:
    """Circular Gaussians of variance 1, by Box and Muller's transform."""
    turns, tail = uniform_pairs(key, shape, dtype)
    return jnp.sqrt(abs(jnp.log(tail))) * phasor(turns)
