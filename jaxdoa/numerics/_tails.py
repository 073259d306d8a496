"""Tail chances, as logarithms. An energy of `n` complex samples has `n` degrees of freedom."""

import math
import statistics
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

# Of each test of a model, such as white noise or a free field. Data that fail one by chance lose
# little accuracy, but take many times as long.
LEVEL = math.log(1e-3)
KNOWN = 1e6  # degrees of freedom of a level that is not estimated
Values = Float[Array, "*shape"]


def log_ratio(excess: Values, top: Any, bottom: Any) -> Values:
    """The log likelihood ratio of two mean energies whose quotient is 1 + excess."""
    return (top + bottom) * jnp.log1p(excess * (top / (top + bottom))) - top * jnp.log(1 + excess)


def ratio_chance(ratio: Values, top: Any, bottom: Any) -> Values:
    """The F test: that a mean energy of `top` degrees of freedom is `ratio` times one of `bottom`.

    The root of the likelihood ratio is taken as normal, with Birnbaum's form of the normal tail.
    """
    square = 2 * jnp.maximum(log_ratio(jnp.maximum(ratio - 1, 0), top, bottom), 0)
    return (
        -square / 2
        - jnp.log(jnp.sqrt(square) + jnp.sqrt(square + 8 / math.pi))
        + math.log(2 / math.pi) / 2
    )


def unevenness(dimensions: Array, samples: Array) -> tuple[Array, Array]:
    """John's test of sphericity: the variance of a white covariance's eigenvalues over their mean
    squared, as so many `samples` in all give it on average; and its degrees of freedom."""
    pairs = dimensions**2 - 1
    return pairs / (samples + 1), pairs / 2


def sum_limit(log_chance: float, mean: Any, variance: Any) -> Any:
    """What a sum of positive terms passes with this chance, taken as a gamma variable.

    Its cube root is taken as normal, after Wilson and Hilferty.
    """
    score = -statistics.NormalDist().inv_cdf(math.exp(log_chance))
    spread = (variance / (mean**2 + 1e-12)) ** 0.5 / 3
    return mean * (1 + spread * (score - spread)) ** 3


def sum_chance(total: Array, mean: Array, variance: Array) -> Array:
    """The log chance that such a sum reaches `total`, however few its terms."""
    mean = jnp.maximum(mean, 1e-6)
    return ratio_chance(total / mean, mean**2 / jnp.maximum(variance, 1e-12), KNOWN)
