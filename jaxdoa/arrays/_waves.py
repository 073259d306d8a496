"""Some sources' responses and their slopes, and all that a fit does with them."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxdoa.numerics._algebra import inner_products, matmul

FEW_WAVES = 5  # up to here, one kernel adds them faster than a library call
Weights = Float[Array, " sensors"] | None  # None if all are equal


def weighted(rows: Complex[Array, "n sensors"], weights: Weights) -> Complex[Array, "n sensors"]:
    return rows if weights is None else rows * weights[None, :]


class Waves(NamedTuple):
    """Held whole, with the weights in them. A model may give another form with the same methods."""

    values: Complex[Array, "1+parameters slots sensors"]  # zero in empty slots

    def products(
        self, rows: Complex[Array, "rows sensors"], weights: Weights
    ) -> tuple[Complex[Array, "waves waves"], Complex[Array, "waves rows"]]:
        """Their inner products with each other, and with the rows."""
        basis = self.values.reshape(-1, rows.shape[1])
        # On a CPU this is faster than a line's closed form, the kernel and its two derivatives.
        both = inner_products(basis, jnp.concatenate([basis, rows]))
        return both[:, : len(basis)], both[:, len(basis) :]

    def summed(
        self, amplitudes: Complex[Array, "rows slots"], weights: Weights
    ) -> Complex[Array, "rows sensors"]:
        if amplitudes.shape[1] > FEW_WAVES:
            return matmul(amplitudes, self.values[0])
        return functools.reduce(jnp.add, map(jnp.outer, amplitudes.T, self.values[0]))

    def scan(
        self, steering: Any, amplitudes: Complex[Array, "rows slots"], weights: Weights
    ) -> Float[Array, " points"]:
        """The beams of those sums, all together."""
        return steering.scan(weighted(self.summed(amplitudes, weights), weights)).ravel()
