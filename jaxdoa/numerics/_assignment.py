"""The linear assignment problem on the device."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def cheapest_columns(costs: Float[Array, "rows columns"]) -> Int[Array, " rows"]:
    """A column for each row, none twice, at the least total cost."""
    from optax.assignment import hungarian_algorithm  # slow to import

    rows, columns = hungarian_algorithm(costs)
    return jnp.zeros_like(columns).at[rows].set(columns)
