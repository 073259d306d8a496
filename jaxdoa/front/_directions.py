"""From a steering model's places and their covariances to angles and error bars."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdoa.arrays._geometry import azimuth_and_elevation, normalised
from jaxdoa.arrays._steering import Places, Steering, with_slot
from jaxdoa.numerics._algebra import safe_sqrt

Covariances = Float[Array, "sources parameters parameters"]


class Bearings(NamedTuple):
    """The fields of `Directions` that say where a source is."""

    azimuth: Float[Array, " sources"]
    elevation: Float[Array, " sources"]
    distance: Float[Array, " sources"]
    azimuth_std: Float[Array, " sources"]
    elevation_std: Float[Array, " sources"]
    distance_std: Float[Array, " sources"]


def std_along(covariances: Array, slopes: Float[Array, "*sources parameters"]) -> Array:
    return safe_sqrt((slopes[..., :, None] * covariances * slopes[..., None, :]).sum((-2, -1)))


def propagated(
    function: object, steering: Steering, places: Places, covariances: Covariances
) -> Array:
    """The standard deviation of each of a function's (sources, values), to first order."""
    still = jnp.zeros(covariances.shape[:2], covariances.dtype)
    _, slope = jax.linearize(lambda step: function(steering.moved(places, step)), still)  # type: ignore[operator]
    slopes = jnp.stack([slope(still.at[:, n].set(1)) for n in range(still.shape[1])], 2)
    return std_along(covariances[:, None], slopes)


def reach_std(steering: Steering, places: Places, covariances: Covariances) -> Array:
    return propagated(lambda at: steering.reach(at)[:, None], steering, places, covariances)[:, 0]


def angular_spread(steering: Steering, places: Places, spreads: Covariances) -> Array:
    height = lax.stop_gradient(
        jnp.sqrt(jnp.clip(reach_std(steering, places, spreads) / 2, 1e-6, 1))
    )
    widths = propagated(lambda at: steering.located(at, height)[0], steering, places, spreads)
    return safe_sqrt((widths**2).sum(1))


def exists(steering: Steering, places: Places, std: Array) -> Bool[Array, " sources"]:
    """Errors may push a source at the horizon just past it. Farther out, it is not a direction."""
    return steering.reach(places) <= 1 + steering.slack(std)


def bearings(steering: Steering, places: Places, covariances: Covariances, unit: Array) -> Bearings:
    """`unit` is a wavelength, in the unit that distances are wanted in."""

    def coordinates(at: Places) -> Float[Array, "sources 3"]:
        units, curvatures = steering.located(at, jnp.zeros((), covariances.dtype))
        return jnp.stack([*azimuth_and_elevation(units), curvatures], 1)

    # At the horizon the slope is infinite, but the error is the square root of the cosine's.
    height = lax.stop_gradient(
        jnp.sqrt(jnp.clip(reach_std(steering, places, covariances) / 2, 1e-6, 0.25))
    )
    units, curvatures = steering.located(places, height)
    low = 1 - steering.reach(places) ** 2 < height**2
    lifted = with_slot(places, low, steering.placed(normalised(units), curvatures))
    std = propagated(coordinates, steering, lifted, covariances)
    angle_std = jnp.where(steering.blind[None, :], jnp.inf, jnp.minimum(std[:, :2], jnp.pi))

    azimuth, elevation, curvatures = coordinates(places).T
    near = curvatures > 0
    radius = 1 / jnp.where(near, curvatures, 1)
    distance, distance_std = (
        jnp.where(near, unit * x, jnp.inf) for x in (radius, std[:, 2] * radius**2)
    )
    return Bearings(azimuth, elevation, distance, angle_std[:, 0], angle_std[:, 1], distance_std)
