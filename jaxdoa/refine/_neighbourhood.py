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

from jaxdoa.model._numerics import abs2, energy, matmul
from jaxdoa.model._problem import Problem
from jaxdoa.refine._chance import ratio_chance, share_chance
from jaxdoa.refine._fit import Fit, noise_energy
from jaxdoa.refine._whiteness import spare_sensors
from jaxdoa.refine._whitening import Noise, over_sensors

RAISED = math.log(0.01)  # the level of the test that a neighbourhood is louder than the rest
DISTORTION = 0.1  # the most of a wave's energy that counts as the array's error: 18 degrees RMS
RESOLVED = 4.0  # standard deviations by which a cancelling pair's gap must differ from none


class Neighbourhood(NamedTuple):
    ratio: Float[Array, " slots"]  # the level there over the level everywhere; 1 unless raised
    cells: Float[Array, " slots"]  # the degrees of freedom of a raised level
    chance: Float[Array, " slots"]  # of the source against a raised level; else -inf
    companion: Bool[Array, " slots"]  # could be a stronger neighbour's distortion


def plain_neighbourhood(fit: Fit) -> Neighbourhood:
    one = jnp.ones_like(fit.energies)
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


def neighbourhood(problem: Problem, fit: Fit, noise: Noise) -> Neighbourhood:
    size, slots, spare = problem.size, len(fit.active), spare_sensors(problem, fit)
    steering = problem.steering
    norms = jnp.maximum(jnp.diagonal(fit.gram).real, 1e-30)
    waveforms = fit.amplitudes / jnp.sqrt(energy(fit.amplitudes, 1) + 1e-30)[:, None]
    along = matmul(waveforms.conj(), fit.residual)

    def cell(offset: Float[Array, " parameters"]) -> tuple[Array, Array, Array]:
        places = steering.moved(fit.places, jnp.tile(offset, (slots, 1)))
        beams = over_sensors(problem, noise, problem.weighted(steering.atoms(places)))
        beams /= jnp.sqrt(energy(beams, 1))[:, None]
        cross = matmul(beams.conj(), fit.atoms.T) / math.sqrt(size)
        free = 1 - (matmul(cross, fit.gram_inverse) * cross.conj()).real.sum(1)
        return abs2((beams.conj() * along).sum(1)), free, abs2(cross) / norms[None, :]

    offsets = jnp.asarray(_offsets(steering.parameters), fit.cost.dtype)
    local, cells, nearness = (each.sum(0) for each in jax.lax.map(cell, offsets))
    everywhere = energy(along, 1) / spare + 1e-30
    ratio = local / jnp.maximum(cells, 0.5) / everywhere
    cells = jnp.clip(cells, 0.5, spare)
    rest = jnp.maximum(spare - cells, 0.5)
    over_rest = ratio * rest / jnp.maximum(spare - ratio * cells, 1e-3)
    raised = fit.active & (2 * cells < spare) & (ratio_chance(over_rest, cells, rest) < RAISED)
    chance = share_chance(problem, fit.losses / (ratio * everywhere * cells + 1e-30), 1.0, cells)

    strengths = fit.energies * norms
    near = nearness + abs2(fit.gram) / jnp.outer(norms, norms) > 0.5
    coherent = abs2(fit.overlap) > 0.5 * jnp.outer(fit.energies, fit.energies)
    slight = fit.losses[:, None] < DISTORTION * strengths[None, :]
    weaker = strengths[:, None] < strengths[None, :]
    return Neighbourhood(
        ratio=jnp.where(raised, ratio, 1),
        cells=jnp.where(raised, cells, jnp.inf),
        chance=jnp.where(raised, chance, -jnp.inf),
        companion=fit.active & (near & coherent & slight & weaker).any(1),
    )
