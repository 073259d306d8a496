"""How likely noise alone is to do what a source seems to. All chances are logarithms.

An energy of `n` complex Gaussian samples is said to have `n` degrees of freedom.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._tails import Values, log_ratio


def _places_tried(problem: Problem, roughness: Values) -> Values:
    """Rice's formula: how many independent tries a search over all places amounts to.

    `roughness` is the slope of the root likelihood ratio's level, per radian of RMS phase.
    """
    lengths = problem.steering.extents * math.sqrt(math.pi / 3)
    return sum(jnp.log1p(length * roughness) for length in lengths)  # type: ignore[return-value]


def freedom(problem: Problem, count: Array) -> Array:
    """The degrees of freedom that `count` sources leave to the residual."""
    used = count.astype(problem.resolution.dtype)
    return problem.num_snapshots * (problem.live - used) - used * len(problem.steering.periodic) / 2


def share_chance(problem: Problem, share: Values, top: Any, bottom: Any, added: Any = 1) -> Values:
    """That `added` sources, anywhere, gain `share` times the energy that they leave.

    In white noise the gain of each, with `top` degrees of freedom, is a beta process over places.
    Stirling's series keeps its tail accurate in float32.
    """
    whole = top * added
    excess = jnp.maximum(share * bottom / whole - 1, 1e-6)
    mean_share = whole / (whole + bottom)
    tail = (
        -log_ratio(excess, whole, bottom)
        - 0.5 * jnp.log(2 * math.pi * whole * (1 - mean_share))
        + jnp.log1p(excess * mean_share)
        - jnp.log(excess)
        - 1 / (12 * whole)
    )
    roughness = excess * jnp.sqrt(top / (1 + excess))
    orders = lax.lgamma(jnp.asarray(added + 1, tail.dtype))
    return tail + added * _places_tried(problem, roughness) - orders


def white_chance(
    problem: Problem, gain: Values, cost: Array, count: Array, added: Any = 1
) -> Values:
    """For the last `added` of `count` sources, which explain `gain` and leave `cost`."""
    # The rate of crossings already allows for the places of the sources on trial.
    added = jnp.asarray(added, gain.dtype)
    spare = freedom(problem, count) + added * len(problem.steering.periodic) / 2
    share = gain / jnp.maximum(cost, 1e-6 * problem.floor)
    chance = share_chance(problem, share, problem.num_snapshots, jnp.maximum(spare, 1), added)
    return jnp.where((gain > problem.floor) & (freedom(problem, count) > 0), chance, jnp.inf)


def allowed(problem: Problem) -> Float[Array, ""]:
    """The rate of crossings at which noise alone gives a source in `false_alarm` of trials."""
    return jnp.log(-jnp.log1p(-problem.false_alarm))


def significant(problem: Problem, gain: Values, cost: Array, count: Array) -> Array:
    """Whether the `count`th source, which explains `gain` and leaves `cost`, beats white noise."""
    return white_chance(problem, gain, cost, count) < allowed(problem)


def coloured_chance(
    problem: Problem,
    gains: Float[Array, "sources rows"],
    loadings: Float[Array, " rows"],
    spare: Float[Array, ""],
) -> Float[Array, " sources"]:
    """The same in noise of any colour over snapshots, given the residual's eigenvalues.

    Without the source, the residual's eigenvectors over the `spare` + 1 free sensor dimensions
    are uniformly random, whatever that colour. So the Capon power along the source is a mean of
    the reciprocal eigenvalues with Dirichlet weights, and Chernoff's bound gives its tail. With
    few snapshots this is Kelly's test. The eigenvalues enter by the determinant lemma.

    Args:
        gains: each source's gain along each eigenvector, over its loaded eigenvalue.
        loadings: the share of the loading in each loaded eigenvalue.
    """
    total = gains.sum(1)
    level = (1 / (1 + total))[:, None]

    def rate(log_tilt: Float[Array, " sources"]) -> Float[Array, " sources"]:
        tilt = jnp.exp(log_tilt)[:, None]
        factors = 1 + tilt * (loadings[None, :] - level)
        empty = 1 + tilt * (1 - level)
        update = 1 + ((1 - tilt * level) * gains / factors).sum(1)
        value = jnp.log(factors / empty).sum(1) + (spare + 1) * jnp.log(empty[:, 0])
        value += jnp.log(update) - jnp.log1p(total)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def narrow(carry: tuple[Array, Array], spacing: Array) -> tuple[tuple[Array, Array], None]:
        tried = carry[0][None, :] + spacing * jnp.arange(-4, 5, dtype=total.dtype)[:, None]
        rates = jax.vmap(rate)(tried)
        return (jnp.where(rates == rates.max(0)[None], tried, -jnp.inf).max(0), rates.max(0)), None

    # The best tilt lies between exp(-3) and exp(22), and is found to 3%.
    zero, spacings = jnp.zeros_like(total), 3.1 / 4 ** jnp.arange(4, dtype=total.dtype)
    best = jnp.maximum(lax.scan(narrow, (zero + 9.5, zero), spacings)[0][1], 0)
    # As in the normal tail, the bound overstates the chance by sqrt(4 pi rate).
    roughness = jnp.sqrt(2 * best * (1 + total / spare))
    return -best - 0.5 * jnp.log1p(4 * math.pi * best) + _places_tried(problem, roughness)
