"""From the angles that a user's own method proposes to places."""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.model._method import Method
from jaxdoa.model._problem import Problem, Start


def proposed(
    method: Method, snapshots: Complex[Array, "sensors snapshots"], array: Sensors, problem: Problem
) -> Start:
    angles = jnp.asarray(method.propose(snapshots, array, problem.slots), snapshots.real.dtype)
    pair = () if isinstance(array, ULA) else (2,)
    if angles.ndim == 0 or angles.shape[1:] != pair or len(angles) > problem.slots:
        raise ValueError(
            f"{type(method).__name__}.propose returned shape {angles.shape}; it must return "
            f"{(problem.slots, *pair)} or fewer rows, with NaN where there is no source."
        )
    pairs = angles if pair else jnp.stack([angles, 0 * angles], 1)
    pairs = jnp.pad(pairs, ((0, problem.slots - len(pairs)), (0, 0)), constant_values=jnp.nan)
    active = jnp.isfinite(pairs).all(1)
    units = unit_vectors(*jnp.where(active[:, None], pairs, 0).T)
    places = problem.steering.placed(units, jnp.zeros_like(units[:, 0]))
    return Start(places, active, jnp.int32(0))
