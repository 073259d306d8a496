"""What both front doors take in: the data, and where a result of any kind has its sources."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdoa.front._inputs import is_double
from jaxdoa.model._result import Estimate


class Places(NamedTuple):
    azimuth: Float[Array, "*trials slots"]
    elevation: Float[Array, "*trials slots"]
    distance: Float[Array, "*trials slots"]

    @property
    def present(self) -> Bool[Array, "*trials slots"]:
        return jnp.isfinite(self.azimuth) & jnp.isfinite(self.elevation)

    def filled(self, real: Any) -> tuple[Array, Array, Array]:
        """Azimuths, elevations and 1 / distances, all finite, and so with finite derivatives."""
        near = self.present & (self.distance > 0) & (self.distance < jnp.inf)
        curvature = jnp.where(near, 1 / jnp.where(near, self.distance, 1), 0)
        azimuth, elevation = (jnp.where(self.present, x, 0).astype(real) for x in self[:2])
        return azimuth, elevation, curvature.astype(real)


def places_of(found: Any, batch: tuple[int, ...]) -> Places:
    """`found` has the data's `batch`, or is one result for all of it."""
    if isinstance(found, Estimate):
        shape = np.shape(found.angles)
        places: Any = Places(found.angles, np.zeros(shape, "f"), np.full(shape, np.inf, "f"))  # type: ignore[arg-type]
    elif all(hasattr(found, name) for name in Places._fields):
        places = Places(found.azimuth, found.elevation, found.distance)
    else:
        raise TypeError(
            f"found must be the result of an estimate or of track, not {type(found).__name__}."
        )
    shape = np.shape(places.azimuth)
    if not shape or shape[:-1] not in ((), batch):
        raise ValueError(
            f"found has a batch of {shape[:-1]}, and the data one of {batch}; give the result of "
            "these data, or a single one for them all."
        )
    return places


def flat(by_slot: Any, batch: tuple[int, ...], xp: Any = jnp) -> Any:
    """A pytree of (..., slots) as (trials, slots)."""
    return jax.tree.map(
        lambda x: xp.broadcast_to(x, (*batch, x.shape[-1])).reshape(math.prod(batch), -1), by_slot
    )


def in_working_precision(data: Any) -> Any:
    """The input's own, as far as JAX is set to offer it."""
    single = np.complex64 if data.dtype.kind == "c" else np.float32
    dtype = jax.dtypes.canonicalize_dtype(
        np.result_type(single, float) if is_double(data) else single
    )
    return data if data.dtype == dtype else data.astype(dtype)
