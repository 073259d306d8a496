"""From bins to radians with one rounding: on a very long array, each more would pass the bound."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoa.arrays._kernel import Frequencies

NODES = 64  # a unit of sine; a power of two, so that a node's product with the aperture is exact


def to_angles(frequencies: Frequencies, aperture: Float[Array, ""]) -> Float[Array, " sources"]:
    """arcsin(frequency / aperture), as a tabulated angle plus a small one; +-pi/2 past endfire."""
    real = frequencies.offsets.dtype
    sines = frequencies.total() / aperture
    inside = abs(sines) < 1
    exact = np.arcsin(np.arange(1 - NODES, NODES) / NODES)
    table = np.stack([exact, exact - exact.astype(real), np.cos(exact)], axis=1)
    nearest = jnp.clip(jnp.round(sines * NODES), 1 - NODES, NODES - 1)
    high, low, node_cosine = jnp.asarray(table, real)[nearest.astype(jnp.int32) + NODES - 1].T

    node = nearest / NODES
    rest = (frequencies.bins.astype(real) - aperture * node + frequencies.offsets) / aperture
    rest = jnp.where(inside, rest, 0)
    cosine = jnp.sqrt(jnp.maximum((1 - node - rest) * (1 + node + rest), 1e-30))
    small = jnp.arcsin(rest * (node_cosine + node * (2 * node + rest) / (node_cosine + cosine)))
    return jnp.where(inside, high + (low + small), jnp.sign(sines) * jnp.pi / 2)
