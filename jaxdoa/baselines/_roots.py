"""Roots of a polynomial that is positive on the unit circle, by Aberth's iteration.

It costs n^2 a step where the companion matrix's eigenvalues cost n^3, and it lowers for TPUs.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Int

from jaxdoa.arrays._kernel import phasor
from jaxdoa.numerics._algebra import abs2, epsilon

MAX_ITERATIONS = 100


def _ratio(top: Array, bottom: Array) -> Array:
    size = abs2(bottom)
    return jnp.where(size > 1e-36, top * bottom.conj() * (1 / jnp.where(size > 1e-36, size, 1)), 0)


def _value_and_slope(coefficients: Array, points: Array) -> tuple[Array, Array]:
    def horner(carry: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        value, slope = carry
        return (value * points + coefficient, slope * points + value), None

    zeros = jnp.zeros_like(points)
    return lax.scan(horner, (zeros, zeros), coefficients, reverse=True)[0]


def roots_inside(
    coefficients: Complex[Array, " twice_n_plus_1"],
) -> tuple[Complex[Array, " n"], Int[Array, ""], Bool[Array, ""]]:
    """The n roots inside the circle, the steps taken, and whether they settled.

    Coefficients ascend. The other n roots are the mirror images 1 / conj(z).
    """
    fixed = lax.stop_gradient(coefficients)
    count = len(fixed) // 2
    tolerance = 2 * epsilon(fixed) ** 0.5 / count

    def aberth(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots, steps, _ = carry
        value, slope = _value_and_slope(fixed, roots)
        here, there = roots[None, :], roots[:, None]
        others = _ratio(jnp.ones_like(here), here - there)
        mirrors = _ratio(there.conj(), here * there.conj() - 1)
        step = _ratio(value, slope - value * (others + mirrors).sum(0))
        moved = roots - step
        moved = moved / jnp.maximum(abs2(moved), 1)
        # Roots far inside are ill-conditioned, and are never chosen.
        matters = abs(moved) ** count + 1e-2
        return moved, steps + 1, (abs(moved - roots) * matters).max() < tolerance

    turns = (jnp.arange(count, dtype=fixed.real.dtype) + 0.37) / count
    start = jnp.zeros_like(fixed[:count]) + (2 * count) ** (-1 / count) * phasor(turns)
    zero = jnp.zeros_like(fixed[0].real, jnp.int32)
    roots, steps, settled = lax.while_loop(
        lambda carry: ~carry[2] & (carry[1] < MAX_ITERATIONS), aberth, (start, zero, zero > 0)
    )
    # Zero in value, this Newton step carries the roots' derivative.
    value, slope = _value_and_slope(coefficients, roots)
    return (
        roots - _ratio(value - lax.stop_gradient(value), lax.stop_gradient(slope)),
        steps,
        settled,
    )
