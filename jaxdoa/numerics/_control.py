"""Loops and choices over pytrees that suit `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def zeros_as(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in the shape of what `function` returns."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def choose(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def loop(
    going: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree, data: Array
) -> Tree:
    """`lax.while_loop` whose carry varies over devices as `data` do, as `shard_map` asks."""
    varying = jnp.zeros_like(data, bool, shape=())

    def varied(tree: Tree) -> Tree:
        return choose(varying, tree, tree)

    return lax.while_loop(going, lambda carry: varied(body(carry)), varied(first))


def only_if(wanted: Bool[Array, ""], compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Like `lax.cond`, but under `vmap` it still skips work that no trial wants."""
    first = (wanted, otherwise)
    return loop(lambda carry: carry[0], lambda _: (wanted & False, compute()), first, wanted)[1]
