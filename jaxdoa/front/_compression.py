"""More snapshots than sensors shrink to as many as sensors, with the same sample covariance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxdoa.model._numerics import adjoint, matmul


@jax.custom_jvp
def compressed(rows: Complex[Array, "snapshots sensors"]) -> Complex[Array, "sensors sensors"]:
    """By QR factorisation, which squares nothing and so keeps weak sources in float32."""
    return jnp.linalg.qr(rows, mode="r") * (rows.shape[1] / len(rows)) ** 0.5


@compressed.defjvp
def _compressed_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Any rotation of the rows serves, so it is held still. That holds at a low rank too.
    (rows,), (tangent,) = primals, tangents
    rotation = adjoint(jnp.linalg.qr(jax.lax.stop_gradient(rows))[0])
    rotation *= (rows.shape[1] / len(rows)) ** 0.5
    return matmul(rotation, rows), matmul(rotation, tangent)
