"""Small numerical helpers that keep values and gradients finite."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxdoa.model._fusion import FUSING, apart

Tree = TypeVar("Tree")
TINY_PRODUCT = 512  # multiplications; up to here a fused loop beats a library call
FUSED_PRODUCT = 2**22  # the same in a fused stage
SHORT_SUM = 20  # terms; up to here the compiler unrolls a sum, and vectorises across sums


def abs2(z: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


@apart
def _down_columns(z: Inexact[Array, "m n"]) -> Float[Array, " n"]:
    return abs2(z).sum(0)


def energy(z: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    if axis is None and z.ndim == 2:
        return _down_columns(z).sum()  # two stages: faster on a CPU, and more exact
    return _down_columns(z) if axis == 0 or z.ndim == 1 else abs2(z).sum(axis)


@apart
def _row_products(a: Inexact[Array, "m k"], b: Inexact[Array, "n k"]) -> Inexact[Array, "m n"]:
    return (a[:, None, :] * b[None, :, :]).sum(2)


@apart
def _row_sums(a: Inexact[Array, "m k"], b: Inexact[Array, "k n"]) -> Inexact[Array, "m n"]:
    return (a[:, :, None] * b[None, :, :]).sum(1)


def matmul(a: Inexact[Array, "..."], b: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """A product in full precision: accelerators round float32 operands unless told not to."""
    if FUSING.value and a.ndim == b.ndim == 2 and a.size * b.shape[1] <= FUSED_PRODUCT:
        long_sums = len(b) > min(1.5 * b.shape[1], SHORT_SUM)
        return _row_products(a, b.T) if long_sums else _row_sums(a, b)
    if a.ndim == b.ndim == 2 and a.size * b.shape[1] <= TINY_PRODUCT:
        return (a[:, :, None] * b[None, :, :]).sum(1)
    if b.ndim == 1 and FUSING.value:
        return (a * b).sum(-1)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def largest(values: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Where the largest values are, from the top down. Of equal ones the first comes first."""
    if not FUSING.value:
        return lax.top_k(values, count)[1]
    # A float's bits, as an integer, keep its order, and an integer's maximum vectorises.
    bits = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    limits, index = jnp.iinfo(bits.dtype), jnp.arange(len(values), dtype=jnp.int32)

    def pick(keys: Array, _: None) -> tuple[Array, Array]:
        first = jnp.where(keys == keys.max(), index, len(index)).min()
        return jnp.where(index == first, limits.min, keys), first

    return lax.scan(pick, jnp.where(bits < 0, bits ^ limits.max, bits), length=count)[1]


def adjoint(a: Inexact[Array, "... m n"]) -> Inexact[Array, "... n m"]:
    return jnp.swapaxes(a, -1, -2).conj()


def epsilon(like: Inexact[Array, "..."]) -> float:
    return float(jnp.finfo(like.dtype).eps)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with value and slope 0 at and below 0."""
    positive = x > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1)), 0)


def choose(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def keep_if(condition: Bool[Array, ""], new: Tree, old: Tree) -> Tree:
    """`choose` for large trees, which a fused stage copies faster than it selects."""
    return (
        lax.cond(condition, lambda: new, lambda: old)
        if FUSING.value
        else choose(condition, new, old)
    )


def loop(
    going: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree, data: Array
) -> Tree:
    """`lax.while_loop` whose carry varies over devices as `data` do, as `shard_map` asks."""
    if FUSING.value:
        return lax.while_loop(going, body, first)
    varying = jnp.zeros_like(data, bool, shape=())

    def varied(tree: Tree) -> Tree:
        return choose(varying, tree, tree)

    return lax.while_loop(going, lambda carry: varied(body(carry)), varied(first))


def only_if(wanted: Bool[Array, ""], compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Like `lax.cond`, but under `vmap` it still skips work that no trial wants."""
    first = (wanted, otherwise)
    return loop(lambda carry: carry[0], lambda _: (wanted & False, compute()), first, wanted)[1]


@jax.custom_jvp
def positive_inverse(
    matrix: Inexact[Array, "n n"], used: Int[Array, ""] | None = None
) -> Inexact[Array, "n n"]:
    """Invert a small Hermitian positive definite matrix by sweeping its pivots.

    It batches as plain array code, where LAPACK pays a call a matrix, and a singular matrix
    gives large finite values, where Cholesky gives NaN. Past `used` it must be the identity.
    """
    index = jnp.arange(len(matrix))
    least_pivot = epsilon(matrix) * abs(jnp.diagonal(matrix).real) + 1e-30
    stop = len(matrix) if used is None else used

    def sweep(k: Any, swept: Array) -> Array:
        here = index == k
        row = lax.dynamic_index_in_dim(swept, k, keepdims=False)
        pivot = jnp.maximum(row[k].real, least_pivot[k])
        # A row that depends on the earlier ones is rounding error, which must not be amplified.
        row = jnp.where(here, -1, jnp.where(pivot > least_pivot[k], row, 0))
        rest = jnp.where(here[:, None] | here[None, :], 0, swept)
        return rest - row.conj()[:, None] * (row / pivot)[None, :]

    swept = lax.fori_loop(0, stop, sweep, matrix)
    return jnp.where(index[:, None] < stop, -swept, swept)


@positive_inverse.defjvp
def _positive_inverse_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    inverse = positive_inverse(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))
