"""Factorisations that are safe under `vmap`.

On a CPU, jaxlib spreads a batched LAPACK call over the thread pool that it runs in, and waits. As
many such calls at once as there are cores wait for ever. A call on one matrix never does.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array


def one_at_a_time(factorise: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """`factorise` for matrices with any leading axes."""

    def in_turn(matrices: Array) -> Any:
        batch = matrices.shape[:-2]
        results = lax.map(factorise, matrices.reshape(math.prod(batch), *matrices.shape[-2:]))
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    @custom_vmap
    def safe(matrices: Array) -> Any:
        if matrices.ndim == 2:
            return factorise(matrices)
        return lax.platform_dependent(matrices, cpu=in_turn, default=factorise)

    @safe.def_vmap
    def _(_size: int, _batched: list[bool], matrices: Array) -> tuple[Any, Any]:
        results = safe(matrices)
        return results, jax.tree.map(lambda _: True, results)

    differentiable = jax.custom_jvp(lambda matrices: safe(matrices))
    differentiable.defjvp(lambda primals, tangents: jax.jvp(in_turn, primals, tangents))
    return differentiable


eigh = one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
qr = one_at_a_time(lambda matrix: tuple(jnp.linalg.qr(matrix)))
triangle = one_at_a_time(functools.partial(jnp.linalg.qr, mode="r"))
