"""Humps of a spectrum on a steering model's grid: smoothing, and a watershed between them."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._steering import Steering, beside
from jaxdoa.numerics._control import loop

VALLEY = 4.0  # the factor by which the level falls between two humps
LOOKS = 16.0  # behind a smoothed level; noise then passes VALLEY times its floor once in 10^8
Spectrum = Float[Array, " points"]


def smoothed(steering: Steering, spectrum: Spectrum, looks: Array) -> Spectrum:
    """Averaged over as many beams as make up LOOKS values."""
    # A bell of deviation s holds 3.5 s beams along an axis. A turn adds 1/8 to s squared.
    turns = 8 * ((LOOKS / looks) ** (1 / len(steering.periodic)) / 3.5) ** 2

    def turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, level = carry
        for axis, closed in enumerate(steering.periodic):
            level = level / 2 + sum(beside(level, axis, closed)) / 4
        return done + 1, level

    first = 0 * turns, spectrum.reshape(steering.grid())
    return loop(lambda carry: carry[0] < turns, turn, first, spectrum)[1].ravel()


def summits(steering: Steering, level: Spectrum) -> Int[Array, " points"]:
    """For each point, the highest that it reaches without crossing a VALLEY, or a level of 0.

    Each point floods its neighbours up to a VALLEY under itself, and a higher flood takes over.
    """
    ground = level.reshape(steering.grid())

    def spill(carry: tuple[Bool[Array, ""], Array, Array]) -> tuple[Array, Array, Array]:
        _, water, sources = carry
        for axis, closed in enumerate(steering.periodic):
            sides = (beside(each, axis, closed) for each in (water, sources))
            for other, source in zip(*sides, strict=True):
                other = jnp.minimum(other, ground)
                sources, water = (
                    jnp.where(other > water, source, sources),
                    jnp.maximum(other, water),
                )
        sources = sources.ravel()[sources]
        return (water > carry[1]).any() | (sources != carry[2]).any(), water, sources

    own = jnp.arange(ground.size, dtype=jnp.int32).reshape(ground.shape)
    first = level.max() > 0, ground / VALLEY, own
    return loop(lambda carry: carry[0], spill, first, level)[2].ravel()
