"""Whole stages as one machine-code routine each, for small trials on a CPU.

There a library call takes longer to start than to work, and XLA's runtime spends as long on
handing out some hundred kernels as they take. It can compile loops and all into one routine, if
they call no library. So while `FUSING` is set, products, sorts and transforms are written out.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jaxtyping import Array

Function = TypeVar("Function", bound=Callable[..., Any])
FUSING = jax.make_user_context(False)  # only under the options of front/_programs.py
LIBRARY_CALLS = {"dot_general", "fft", "sort", "top_k", "eigh", "qr", "svd", "lu", "cholesky"}


def zeros_as(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in the shape of what `function` returns."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def apart(function: Function) -> Function:
    """Compiled by itself. Merged with a reshape or a transpose, a loop may not vectorise."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not FUSING.value:
            return function(*arguments)
        return set_xla_metadata(jitted(*arguments), inlineable=False)

    return cast(Function, call)


def flat(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """An elementwise function in one long loop: short rows would not fill a vector."""
    whole = apart(function)
    return lambda values: whole(values.ravel()).reshape(values.shape)


def _calls_a_library(jaxpr: core.Jaxpr) -> bool:
    return any(
        each.primitive.name in LIBRARY_CALLS
        or any(map(_calls_a_library, core.jaxprs_in_params(each.params)))
        for each in jaxpr.eqns
    )


def _with_opaque_inputs(function: Callable[..., Any], *arguments: Any) -> Any:
    """XLA copies a constant input into a routine, and aborts if the one left unused is large."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    captured, given = lax.optimization_barrier((closed.consts, jax.tree.leaves(arguments)))
    results = jax.core.eval_jaxpr(closed.jaxpr, captured, *given)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def fused(function: Function) -> Function:
    """One routine where that can be had. The arguments must be pytrees of arrays."""
    jitted = jax.jit(function)

    # One turn of a loop is what XLA fuses itself. It aborts on an argument that goes unused.
    @jax.jit
    def routine(going: bool, arguments: Any) -> Any:
        first = going, zeros_as(jitted, *arguments)
        return lax.while_loop(lambda c: c[0], lambda _: (False, jitted(*arguments)), first)[1]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not FUSING.value:
            return function(*arguments)
        if _calls_a_library(jitted.trace(*arguments).jaxpr.jaxpr):
            return jitted(*arguments)
        results = _with_opaque_inputs(routine, True, arguments)
        return set_xla_metadata(results, xla_cpu_small_call=True, inlineable=False)

    return cast(Function, call)
