"""Eigenvalues of a small general matrix. XLA has no routine for them on an accelerator itself."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex

from jaxdoa.arrays._kernel import phasor
from jaxdoa.numerics._algebra import adjoint, energy, epsilon, matmul
from jaxdoa.numerics._control import loop

MAX_STEPS = 60  # for one eigenvalue; it takes about five


def by_qr_iteration(matrix: Complex[Array, "n n"]) -> Complex[Array, " n"]:
    """Shifted QR steps on the leading block, which shrinks whenever its last row has settled."""
    fixed, index = lax.stop_gradient(matrix), jnp.arange(len(matrix), dtype=jnp.int32)
    eye, rounding = jnp.eye(len(index), dtype=matrix.dtype), epsilon(matrix)
    scale = jnp.sqrt(energy(fixed) / len(index)) + 1e-15

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        current, last, steps = carry
        rest = jnp.sqrt(energy(jnp.where(index < last, current[last], 0)))
        settled = ~(rest > rounding * scale) | (steps == MAX_STEPS)
        # A turning nudge keeps the shift from resting midway between two eigenvalues.
        shift = current[last, last] + 0.1 * rest * phasor(0.37 * steps.astype(rest.dtype))
        leading = (index[:, None] <= last) & (index[None, :] <= last)
        rotation = jnp.linalg.qr(jnp.where(leading, current - shift * eye, eye))[0]
        turned = matmul(adjoint(rotation), matmul(current, rotation))
        return jnp.where(settled, current, turned), last - settled, jnp.where(settled, 0, steps + 1)

    values = jnp.diagonal(loop(lambda c: c[1] > 0, step, (fixed, index[-1], index[0]), fixed)[0])

    def change(value: Array) -> Array:
        # Next to an eigenvalue, the resolvent is a multiple of the projector on its eigenvector.
        resolvent = jnp.linalg.inv(fixed - (value + 100 * rounding * scale) * eye)
        return (resolvent.T * (matrix - fixed)).sum() / jnp.trace(resolvent)

    return values + jax.vmap(change)(values)  # zero in value, it carries the derivative


def eigenvalues(matrix: Complex[Array, "n n"]) -> Complex[Array, " n"]:
    return lax.platform_dependent(matrix, cpu=jnp.linalg.eigvals, default=by_qr_iteration)
