"""Steps between directions, along the local axes east and north, so that no place is special.

A place is a unit vector, or one angle if a line gave it. Components are the first axis throughout.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdoa.arrays._geometry import azimuth_and_elevation
from jaxdoa.numerics._algebra import safe_sqrt

Place = Float[Array, "components *n"]
Step = Float[Array, "axes *n"]  # radians
Turn = Float[Array, "2 *n"] | None  # the cosine and sine of the angle from old axes to new


def _dot(a: Place, b: Place) -> Float[Array, "*n"]:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _axes(place: Place) -> tuple[Place, Place]:
    x, y, z = place
    flat = safe_sqrt(x**2 + y**2)
    cosine, sine = (part / jnp.where(flat > 0, flat, 1) for part in (jnp.where(flat > 0, x, 1), y))
    return jnp.stack([-sine, cosine, 0 * z]), jnp.stack([-z * cosine, -z * sine, flat])


def step_to(start: Place, end: Place) -> Step:
    if len(start) == 1:
        return end - start
    east, north = (_dot(axis, end - start) for axis in _axes(start))
    sine = jnp.sqrt(east**2 + north**2 + 1e-30)
    angle = jnp.arctan2(sine, _dot(start, end))
    return jnp.stack([jnp.where(sine < 1e-14, angle, east * angle / sine), north * angle / sine])


def moved(start: Place, step: Step) -> Place:
    if len(start) == 1:
        return start + step
    east, north = _axes(start)
    angle = jnp.sqrt(step[0] ** 2 + step[1] ** 2 + 1e-30)
    end = jnp.cos(angle) * start + jnp.sin(angle) / angle * (step[0] * east + step[1] * north)
    return end / jnp.sqrt(_dot(end, end))


def turn(start: Place, end: Place) -> Turn:
    """How the axes at `end` lie to those at `start`, once these are carried over."""
    if len(start) == 1:
        return None
    old = _axes(start)[0]
    carried = old - _dot(old, end) / jnp.maximum(1 + _dot(start, end), 1e-6) * (start + end)
    return jnp.stack([_dot(carried, axis) for axis in _axes(end)])


def turned(vectors: Float[Array, "axes *n"], by: Turn) -> Float[Array, "axes *n"]:
    if by is None:
        return vectors
    east, north = vectors
    return jnp.stack([by[0] * east - by[1] * north, by[1] * east + by[0] * north])


def shared(variances: Float[Array, "axes *n"], by: Turn) -> Float[Array, "axes *n"]:
    """Variances along the new axes. Their correlation is dropped, as it is in error bars."""
    return variances if by is None else by[0] ** 2 * variances + by[1] ** 2 * variances[::-1]


def angles(place: Place) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
    if len(place) == 1:
        return jnp.clip(place[0], -jnp.pi / 2, jnp.pi / 2), jnp.zeros_like(place[0])
    return azimuth_and_elevation(jnp.moveaxis(place, 0, -1))
