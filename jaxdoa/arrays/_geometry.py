"""Directions, path lengths, and what a set of positions can tell.

A source lies along u = (cos el cos az, cos el sin az, sin el). Lengths are in wavelengths.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoa.numerics._algebra import energy, matmul, safe_sqrt
from jaxdoa.numerics._lapack import eigh

Values = Array | np.ndarray  # the functions that take `xp` serve NumPy too

# RMS thickness below which an array counts as flat, or as a line. The mirror image of a source
# then differs by under 15 degrees RMS in phase, which real gain errors hide.
THIN = 0.02
THIN_SHARE = 0.05  # of its length, so that a small array is not thin in every direction
UPRIGHT = 1e-2  # a unit vector's component below this is taken for 0 in choosing a side


def unit_vectors(
    azimuth: Float[Values, "*n"], elevation: Float[Values, "*n"], xp: Any = jnp
) -> Any:
    flat = xp.cos(elevation)
    return xp.stack([flat * xp.cos(azimuth), flat * xp.sin(azimuth), xp.sin(elevation)], -1)


def azimuth_and_elevation(units: Float[Array, "*n 3"]) -> tuple[Array, Array]:
    x, y, z = jnp.moveaxis(units, -1, 0)
    flat = safe_sqrt(x**2 + y**2)
    return jnp.arctan2(y, jnp.where(flat > 0, x, 1)), jnp.arctan2(z, flat)


def path_differences(
    positions: Float[Values, "sensors 3"],
    units: Float[Values, "n 3"],
    curvatures: Values | None,
    xp: Any = jnp,
) -> Any:
    """r - |r u - p| with curvature 1 / r, written so that it passes smoothly through infinity."""
    # Written out, as XLA's CPU backend gives a sum over an axis a kernel of its own.
    along = sum(units[:, n, None] * positions[None, :, n] for n in range(3))
    if curvatures is None:
        return along
    curve = curvatures[:, None]
    excess = 2 * along - curve * (positions**2).sum(1)[None, :]
    return excess / (1 + xp.sqrt(xp.maximum(1 - curve * excess, 1e-12)))


def principal_axes(centred: Any, xp: Any = jnp) -> tuple[Any, Any, Any]:
    """Unit axes as rows, longest first; the RMS extent along each; and how many are not thin."""
    moments = (centred[:, :, None] * centred[:, None, :]).mean(0)
    axes = (np.linalg.eigh if xp is np else eigh)(moments)[1].T[::-1]
    spreads = xp.sqrt(((centred[:, None, :] * axes[None, :, :]).sum(2) ** 2).mean(0))
    return axes, spreads, (spreads > thinness(spreads, xp)).sum()


def thinness(spreads: Float[Values, " 3"], xp: Any = jnp) -> Any:
    """The RMS extent under which an axis does not count."""
    return xp.minimum(THIN, THIN_SHARE * spreads[0])


def facing(vector: Float[Array, " 3"], order: tuple[int, ...]) -> Float[Array, " 3"]:
    """The vector or its opposite: the one whose first real component in `order` is positive."""
    ordered = vector[jnp.asarray(order)]
    return vector * jnp.sign(ordered[jnp.argmax(abs(ordered) > UPRIGHT)])


def normalised(vectors: Float[Array, "*n 3"]) -> Float[Array, "*n 3"]:
    return vectors / jnp.sqrt(energy(vectors, -1) + 1e-30)[..., None]


def off_a_line(axis: Float[Array, " 3"], cosines: Float[Array, " n"], height: Array) -> Array:
    """The direction with these cosines to a line: in the xy plane if one is, on the +x side."""
    x, z = jnp.eye(3, dtype=axis.dtype)[::2]
    tilt = safe_sqrt(axis[0] ** 2 + axis[1] ** 2)
    vertical = tilt < UPRIGHT
    side = facing(normalised(jnp.where(vertical, x - axis[0] * axis, jnp.cross(axis, z))), (0, 1))
    up = normalised(z - axis[2] * axis)
    sines = safe_sqrt(jnp.maximum(1 - cosines**2, height**2))
    rise = jnp.clip(-cosines * axis[2] / jnp.maximum(tilt, UPRIGHT), -sines, sines)
    rise = jnp.where(vertical, 0, rise)
    parts = jnp.stack([cosines, rise, safe_sqrt(sines**2 - rise**2)], 1)
    return matmul(parts, jnp.stack([axis, up, side]))


def off_a_plane(axes: Float[Array, "3 3"], cosines: Float[Array, "n 2"], height: Array) -> Array:
    """The direction with these cosines in a plane: on its +z side, else +x, else +y."""
    front = safe_sqrt(jnp.maximum(1 - energy(cosines, 1), height**2))
    return matmul(cosines, axes[:2]) + front[:, None] * facing(axes[2], (2, 0, 1))[None, :]
