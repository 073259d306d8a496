"""The residual around each source, where a smooth error of the array leaves its trace.

A taper, a ripple in the gains or a curved wavefront turns one wave into a cluster of coherent
ones. Its weaker members are tested against the level of the beams beside them, along their own
waveform, as in a cell-averaging CFAR detector. The same level sets the error bars.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdoa.model._numerics import abs2, choose, energy, matmul
from jaxdoa.model._problem import Problem
from jaxdoa.refine._chance import ratio_chance, share_chance
from jaxdoa.refine._fit import Fit, noise_energy
from jaxdoa.refine._noise import independent_snapshots
from jaxdoa.refine._whiteness import spare_sensors
from jaxdoa.refine._whitening import Noise, Rows, delayed, over_sensors, stages

RAISED = math.log(0.01)  # the level of the test that a neighbourhood is louder than the rest
DISTORTION = 0.1  # the most of a wave's energy that counts as the array's error: 18 degrees RMS
RESOLVED = 4.0  # standard deviations by which a cancelling pair's gap must differ from none


class Neighbourhood(NamedTuple):
    ratio: Float[Array, " slots"]  # the level there over the level everywhere; 1 unless raised
    cells: Float[Array, " slots"]  # the degrees of freedom of a raised level
    chance: Float[Array, " slots"]  # of the source against a raised level; else -inf
    companion: Bool[Array, " slots"]  # may be a stronger one's distortion, or noise beside it


def plain_neighbourhood(like: Float[Array, " slots"]) -> Neighbourhood:
    one = jnp.ones_like(like)
    return Neighbourhood(one, one * jnp.inf, -one * jnp.inf, one < 0)


def cancelling(fit: Fit) -> Bool[Array, " slots"]:
    """Sources that the others mostly undo."""
    own = fit.energies * jnp.diagonal(fit.gram).real
    return fit.active & ((fit.gram * fit.overlap).real.sum(1) < own / 2)


def unresolved(problem: Problem, fit: Fit) -> Bool[Array, " slots"]:
    """Sources that cancel, and fit as well in one place: they only mimic the slope of a wave."""
    return cancelling(fit) & (2 * fit.least_losses < RESOLVED**2 * noise_energy(problem, fit))


def _offsets(parameters: int) -> Float[np.ndarray, "cells parameters"]:
    """Whole beamwidths: up to four each way on a line, else up to two in all."""
    reach = 4 if parameters == 1 else 2
    box = itertools.product(range(-reach, reach + 1), repeat=parameters)
    return np.array([step for step in box if 0 < sum(map(abs, step)) <= reach], float)


def _coloured(problem: Problem, rows: Rows) -> Bool[Array, " rows"]:
    """Whether neighbouring sensors are correlated within each row."""
    layout = problem.steering.layout
    lags = [(rows * delayed(rows, layout, *stage).conj()).sum(1) for stage in stages(layout)]
    largest = abs2(jnp.stack([0 * rows[:, 0], *lags])).max(0) / (energy(rows, 1) ** 2 + 1e-30)
    return math.log(len(lags) + 1) - problem.live * largest < RAISED


def _against_learned_colour(problem: Problem, fit: Fit, noise: Noise) -> tuple[Array, Array]:
    """An F test that allows for the error of the autoregression's level at each source.

    That level's logarithm has the variance 2 p S / (M T) at order p, where S is the level over
    the mean. The holes at the sources take their share S / M of the evidence away.
    """
    snapshots, order = independent_snapshots(problem, fit), (noise.reflections != 0).sum()
    plain = energy(problem.weighted(noise.scales[None, :])) / problem.size
    levels = jnp.where(fit.active, plain / (jnp.diagonal(fit.gram).real + 1e-30), 0)
    evidence = jnp.maximum(problem.live - levels.sum(), problem.live / 4) * snapshots
    known = jnp.maximum(evidence / (2 * order.astype(levels.dtype) * levels + 1e-6), snapshots + 2)
    share = fit.losses / (fit.cost / spare_sensors(problem, fit) * known / snapshots + 1e-30)
    chance = share_chance(problem, share, snapshots, known)
    return jnp.where(order > 0, chance, -jnp.inf), known


def _beams_beside(
    problem: Problem, fit: Fit, noise: Noise, along: Rows, offsets: Float[Array, "cells parameters"]
) -> tuple[Float[Array, "cells slots"], Float[Array, "cells slots"], Array]:
    """Each beam's power, its share outside the sources, and its share in each of them."""
    steering, norms = problem.steering, jnp.maximum(jnp.diagonal(fit.gram).real, 1e-30)

    def cell(offset: Float[Array, " parameters"]) -> tuple[Array, Array, Array]:
        places = steering.moved(fit.places, jnp.tile(offset, (len(fit.active), 1)))
        beams = over_sensors(problem, noise, problem.weighted(steering.atoms(places)))
        beams /= jnp.sqrt(energy(beams, 1))[:, None]
        cross = matmul(beams.conj(), fit.atoms.T) / math.sqrt(problem.size)
        free = 1 - (matmul(cross, fit.gram_inverse) * cross.conj()).real.sum(1)
        return abs2((beams.conj() * along).sum(1)), free, abs2(cross) / norms[None, :]

    return jax.lax.map(cell, offsets)


def _relations(
    fit: Fit, noise: Noise, nearness: Float[Array, "slots slots"]
) -> tuple[Bool[Array, " slots"], Bool[Array, " slots"], Bool[Array, " slots"]]:
    """Sources beside a stronger one; beside a coherent one; and that could be its companion."""
    norms = jnp.maximum(jnp.diagonal(fit.gram).real, 1e-30)
    strengths = fit.energies * norms
    near = nearness + abs2(fit.gram) / jnp.outer(norms, norms) > 0.5
    beside = near & (strengths[:, None] < strengths[None, :])
    coherent = abs2(fit.overlap) > 0.5 * jnp.outer(fit.energies, fit.energies)
    slight = fit.losses[:, None] < DISTORTION * strengths[None, :]
    tiling = (noise.reflections != 0).any()  # a row of sources can stand in for a hump of noise
    companion = (beside & ((coherent & slight) | tiling)).any(1)
    return beside.any(1), (beside & coherent).any(1), companion


def neighbourhood(problem: Problem, fit: Fit, noise: Noise) -> Neighbourhood:
    spare = spare_sensors(problem, fit)
    waveforms = fit.amplitudes / jnp.sqrt(energy(fit.amplitudes, 1) + 1e-30)[:, None]
    along = matmul(waveforms.conj(), fit.residual)
    offsets = jnp.asarray(_offsets(problem.steering.parameters), fit.cost.dtype)
    powers, free, nearness = _beams_beside(problem, fit, noise, along, offsets)
    local, cells = powers.sum(0), free.sum(0)
    everywhere = energy(along, 1) / spare + 1e-30
    ratio = local / jnp.maximum(cells, 0.5) / everywhere
    cells = jnp.clip(cells, 0.5, spare)
    rest = jnp.maximum(spare - cells, 0.5)
    over_rest = ratio * rest / jnp.maximum(spare - ratio * cells, 1e-3)
    uneven = (ratio_chance(over_rest, cells, rest) < RAISED) | _coloured(problem, along)
    raised = fit.active & (2 * cells < spare) & uneven

    # A source's error comes from the beams as its slope weighs them: by 1 / offset^2.
    weights = free / energy(offsets, 1)[:, None] + 1e-6
    nearest = (powers / energy(offsets, 1)[:, None]).sum(0) / weights.sum(0) / everywhere
    nearest_cells = weights.sum(0) ** 2 / energy(weights, 0)
    in_colour, known = _against_learned_colour(problem, fit, noise)

    overshadowed, follows, companion = _relations(fit, noise, nearness.sum(0))
    # A distortion falls off with distance, so the nearest beams judge a coherent neighbour.
    level, counted = choose(follows, (jnp.maximum(ratio, nearest), nearest_cells), (ratio, cells))
    chance = share_chance(
        problem, fit.losses / (level * everywhere * counted + 1e-30), 1.0, counted
    )
    # Two waves that cancel can take the shape of any distortion, so they must leave none.
    chance = jnp.where(follows & cancelling(fit), jnp.inf, chance)
    # A wave that outweighs the residual along it is no noise, however much it is distorted.
    dominant = (fit.losses > everywhere * spare) & ~overshadowed
    return Neighbourhood(
        ratio=jnp.where(raised, nearest, 1),
        cells=jnp.where(raised, nearest_cells, known),
        chance=jnp.maximum(jnp.where(raised & ~dominant, chance, -jnp.inf), in_colour),
        companion=fit.active & companion,
    )
