"""The sparsity prior's shape parameter, shared by both variants."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def update_epsilon(gamma: Float[Array, " blocks"], gain: Float[Array, ""]) -> Float[Array, ""]:
    """The paper's rule from UAMP-SBL: the more the precisions differ, the sparser the prior."""
    spread = jnp.log(gamma.mean()) - jnp.log(gamma).mean()
    # Equal precisions give 0, where the square root has no slope.
    return gain * jnp.sqrt(jnp.maximum(spread, 1e-14))
