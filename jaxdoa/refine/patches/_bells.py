"""Bells: the shapes of spread sources, fitted to the beams by Whittle's likelihood.

A bell's logarithm is a hyperbola less a parabola in the distance from its centre. That spans
Laplace's shape, Gauss's and a flat top, but not the long tails of an autoregression.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdoa.numerics._control import loop
from jaxdoa.refine.patches._colour import Spectrum

TURNS = 5  # of Fisher's scoring; twice as many change no decision
SHAPE_PARAMETERS = 2  # a height and a tail, beside a centre and a width along each axis


def _bell(squares: Spectrum, logs: Spectrum, weights: Spectrum) -> Spectrum:
    """The log bell nearest to `logs`, over `squares` of the distance in units of its width."""
    weights /= weights.sum() + 1e-30

    def share(term: Spectrum, whole: Spectrum) -> Float[Array, ""]:
        return (weights * term * whole).sum() / ((weights * term * term).sum() + 1e-9)

    hyperbola, parabola = (x - (weights * x).sum() for x in (jnp.sqrt(squares + 1), squares))
    parabola -= hyperbola * share(hyperbola, parabola)
    shape = hyperbola * share(hyperbola, logs) + parabola * jnp.minimum(share(parabola, logs), 0)
    return jnp.minimum((weights * logs).sum() + shape, logs.max() + 1)


def with_bells(
    level: Spectrum,
    values: Spectrum,
    floor: Spectrum,
    excess: Float[Array, "humps points"],
    gaps: Float[Array, "axes humps points"],
) -> Spectrum:
    """The floor, scaled anew, and a bell for each hump that has an `excess` over it.

    A point of the `level` counts for so many `values`. The moments give each centre and width.
    """
    shares, present = excess / (excess.sum(1, keepdims=True) + 1e-30), excess.any(1, keepdims=True)
    squares = (gaps - (gaps * shares[None]).sum(2, keepdims=True)) ** 2
    squares = (squares / ((squares * shares[None]).sum(2, keepdims=True) + 1e-3)).sum(0)

    def turn(last: tuple[Array, Spectrum, Array]) -> tuple[Array, Spectrum, Array]:
        count, floor, bells = last
        model = floor + bells.sum(0)
        weights, miss = values * (floor / model) ** 2, jnp.log(level / model).clip(-1, 1)
        floor *= jnp.exp((values * floor / model * miss).sum() / (weights.sum() + 1e-9))
        model = floor + bells.sum(0)
        own, miss = bells / model[None, :], jnp.log(level / model).clip(-1, 1)
        logs = jnp.log(bells + 1e-30) + (miss[None, :] / (own + 1e-3)).clip(-3, 3)
        logs = jax.vmap(_bell)(squares, logs, values[None, :] * own**2)
        return count + 1, floor, jnp.where(present, jnp.exp(logs), 0)

    first = jnp.int32(0), floor, excess
    _, floor, bells = loop(lambda last: present.any() & (last[0] < TURNS), turn, first, level)
    return floor + bells.sum(0)
