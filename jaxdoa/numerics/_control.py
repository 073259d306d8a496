"""Loops and choices over pytrees that suit `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def zeros_as(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in the shape of what `function` returns."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def choose(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def once(*conditions: Bool[Array, ""]) -> tuple[Bool[Array, ""], ...]:
    """The same conditions. XLA would repeat the cheap steps that lead to them in every kernel that
    reads one, and compile each copy; it does not repeat a root."""
    return tuple(jnp.sqrt(jnp.stack(conditions).astype(jnp.float32)) > 0)


def _varying_as(like: Array, tree: Tree) -> Tree:
    """Under `shard_map`, carries and branches must agree in how they vary over devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return choose(jnp.zeros_like(like, bool, shape=()), tree, tree)


def branch(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """`choose` between trees of equal shapes. It compiles no kernel for each leaf."""
    both = _varying_as(condition, (if_true, if_false))
    return lax.cond(condition, lambda: both[0], lambda: both[1])


def loop(
    going: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree, data: Array
) -> Tree:
    """`lax.while_loop` whose carry varies over devices as `data` do."""
    return lax.while_loop(
        going, lambda carry: _varying_as(data, body(carry)), _varying_as(data, first)
    )


def repeat(times: int, body: Callable[[Tree], Tree], first: Tree, data: Array) -> Tree:
    """The same for a fixed number of turns."""
    return lax.fori_loop(
        0, times, lambda _, carry: _varying_as(data, body(carry)), _varying_as(data, first)
    )


@custom_vmap
def _in_any_trial(wanted: Bool[Array, ""]) -> Bool[Array, ""]:
    return wanted


_in_any_trial.def_vmap(lambda _size, _batched, wanted: (_in_any_trial(wanted.any()), False))


def only_if(wanted: Bool[Array, ""], compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Like `lax.cond`, but under `vmap` it still skips work that no trial wants."""
    return lax.cond(
        _in_any_trial(wanted),
        lambda: branch(wanted, compute(), otherwise),
        lambda: _varying_as(wanted, otherwise),
    )
