"""Pilots on a comb or a diamond cannot tell some delays and Doppler shifts apart."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdoa.arrays._kernel import phasor
from jaxdoa.numerics._algebra import abs2, matmul
from jaxdoa.numerics._control import only_if
from jaxdoa.paths._channel import EARLIEST

# The periods that are looked for divide these, in time and in frequency. Those of LTE and NR do.
PERIODS = 84, 240


def earliest(
    cycles: Float[Array, "2 paths"],
    taken: Bool[Array, "times frequencies"],
    even: tuple[bool, bool],
) -> Float[Array, "2 paths"]:
    """Of each path's aliases, the one of least delay and Doppler shift, in cycles a step.

    Only an axis that is `even` has any.
    """
    real = cycles.dtype
    periods = [
        n if each and size > 1 else 1
        for n, each, size in zip(PERIODS, even, taken.shape, strict=True)
    ]

    def moved() -> Array:
        first, second = (
            phasor(jnp.asarray(np.outer(np.arange(n), np.arange(size)) % n / n, real))
            for n, size in zip(periods, taken.shape, strict=True)
        )
        pattern = abs2(matmul(first, matmul(taken.astype(first.dtype), second.T)))
        alias = pattern > (1 - 1e-4) * pattern[0, 0]
        lowest = jnp.stack(
            [jnp.asarray(-0.5, real), EARLIEST / jnp.maximum(alias.sum(dtype=real), 1)]
        )
        shifts = [np.arange(n, dtype=real)[None, :] / n for n in periods]
        doppler, delay = (
            own[:, None] + jnp.where(shift > 0, shift - jnp.floor(own[:, None] + shift - low), 0)
            for own, shift, low in zip(cycles, shifts, lowest, strict=True)
        )
        costs = abs(doppler)[:, :, None] + ((delay - lowest[1]) % 1)[:, None, :]
        best = jnp.argmin(jnp.where(alias[None], costs, jnp.inf).reshape(len(costs), -1), 1)
        paths = jnp.arange(len(best))
        return jnp.stack([doppler[paths, best // periods[1]], delay[paths, best % periods[1]]])

    return only_if(2 * taken.sum() <= taken.size + max(taken.shape), moved, cycles)
