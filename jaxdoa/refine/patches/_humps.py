"""Humps: the stretches of sky that stand out of the noise, as waves or as residual."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._steering import Places, Steering, beside, take
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import diagonal, energy, largest, matmul
from jaxdoa.numerics._control import loop
from jaxdoa.refine._fit import Fit
from jaxdoa.refine._report import Report
from jaxdoa.refine._survey import NEAR_LEVEL
from jaxdoa.refine.patches._bells import SHAPE_PARAMETERS, with_bells
from jaxdoa.refine.patches._colour import Spectrum
from jaxdoa.refine.patches._leftover import FOOT, LEAST_EVENNESS, LOOKS, VALLEY, Floor, Leftover
from jaxdoa.refine.patches._rows import (
    EMPTY,
    REACH,
    filling,
    has_waveforms,
    neighbours,
    tapers_off,
    within,
)

ROOM = 4  # dimensions that the waves must leave; in fewer, any scene looks like a row


def _summits(steering: Steering, level: Spectrum) -> Int[Array, " points"]:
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


class Humps(NamedTuple):
    tops: Places
    cells: Bool[Array, "humps points"]
    waves: Bool[Array, "humps slots"]
    fitted: Bool[Array, " humps"]  # some wave lies in it, as a part or as a point
    masses: Spectrum  # the residual's power over the floor, in each cell
    floor: Float[Array, " humps"]
    noise: Float[Array, ""]  # the floor's mean over the sky
    row: Bool[Array, " humps"]  # its waves leave no empty gap
    raised: Bool[Array, " humps"]  # its residual stands out


def _over(
    problem: Problem, fit: Fit, plane: Steering, report: Report, left: Leftover, under: Floor
) -> Humps:
    slots, grid = len(fit.active), plane.whole_grid(plane.grid(), fit.left.dtype)
    level, floor, sky = left.level, under.level, plane.sees(grid)
    squares = (plane.gaps(report.solution.places, grid) ** 2).sum(0)
    at, nearest = jnp.argmin(squares, 1), neighbours(problem, fit)
    strain = energy(matmul(fit.strain, left.fresh.T), 1)
    (over_floor, _), (over_level, filled) = (
        filling(problem, fit, nearest, strain, left.looks, noise)
        for noise in (floor[at], jnp.maximum(level, floor)[at])
    )
    inside, close = over_floor > EMPTY, nearest < REACH**2
    # A row has taken its part out of the residual, and puts it back.
    heights = energy(fit.amplitudes, 1) * diagonal(fit.gram).real / problem.looks
    whole = level + matmul(jnp.where(inside & close, heights, 0), jnp.exp(-math.pi / 2 * squares))
    whole = jnp.where(whole > FOOT * floor, whole / floor, 0)
    summit = _summits(plane, whole)
    tops = largest(jnp.where(summit == jnp.arange(len(whole)), whole, -1), min(slots, len(whole)))
    cells = (summit[None, :] == tops[:, None]) & (whole > 0)[None, :]
    waves = cells[:, at] & inside[None, :]

    count, odds = (waves & close[None, :]).sum(1), jnp.where(waves, over_level[None, :], 0)
    # A tie goes to a pair of points, and from three waves on to a row that tapers off.
    filled = (waves & filled[None, :]).any(1)
    row = (count > 2) & (odds.sum(1) > EMPTY * count) & tapers_off(problem, fit, waves, heights)
    row |= filled & (count > 1)
    looks = problem.looks * jnp.maximum(report.evenness, LEAST_EVENNESS)
    row &= jax.vmap(partial(has_waveforms, fit, looks))(waves, floor[tops] * problem.looks)
    raised = (cells & (level > VALLEY * floor)[None, :]).any(1)
    if report.field_fits is not None:  # on a small array a wave's hole distorts all of a colour
        raised &= ~(report.field_fits & fit.active.any())
    # Where the slots ran out, the one wave of a row may have found no neighbour.
    full = fit.order >= problem.slots
    row |= full & filled
    trusted = problem.learn_noise & ~report.rough & (problem.live - fit.order >= ROOM)
    row, raised = row & trusted, raised & trusted & left.enough
    waves |= close[None, :] & within(problem, fit, waves & row[:, None], heights)
    fitted = (cells[:, at] & fit.active).any(1)
    noise = (floor * sky).sum() / sky.sum()
    return Humps(
        take(grid, tops), cells, waves, fitted, under.masses, floor[tops], noise, row, raised
    )


def _misfit(plane: Steering, left: Leftover, under: Floor, humps: Humps) -> Float[Array, ""]:
    """Of the floor with a bell on it for each hump: Whittle's deviance, and Schwarz's penalty."""
    bells = humps.raised & ~humps.row
    excess = humps.cells * bells[:, None] * jnp.maximum(left.filled_in - under.level, 0)[None, :]
    gaps = plane.gaps(humps.tops, plane.whole_grid(plane.grid(), excess.dtype))
    # A row's waves have taken its beams, which then favour no floor.
    values = left.values * ~(humps.cells & humps.row[:, None]).any(0)
    ratio = left.filled_in / with_bells(left.filled_in, values, under.level, excess, gaps)
    # A cluster's rays are no bell, so no beam counts for more than a valley does.
    deviance = (values * jnp.minimum(ratio - 1 - jnp.log(ratio), VALLEY / 2)).sum()
    deviance += (left.values - values).sum() / (2 * LOOKS)
    parameters = under.parameters + (SHAPE_PARAMETERS + 2 * plane.parameters) * bells.sum()
    return deviance + parameters * jnp.log1p(left.values.sum()) / 2


def likeliest_humps(
    problem: Problem, fit: Fit, plane: Steering, report: Report, left: Leftover
) -> tuple[Humps, Bool[Array, ""]]:
    """Those over the floor that explains the residual best with them; and whether that floor may
    hide one more. A wide bell and a colour can fit equally well, so either needs odds of 100 to 1.
    """

    def reading(floor: Floor) -> tuple[Humps, Array]:
        humps = _over(problem, fit, plane, report, left, floor)
        return humps, _misfit(plane, left, floor, humps)

    readings, misfits = jax.vmap(reading)(left.floors)
    bells = (readings.raised & ~readings.row).sum(1)
    best = jnp.argmin(misfits - NEAR_LEVEL * bells)
    doubtful = (bells > bells[best]) & (misfits + NEAR_LEVEL < misfits[best])
    return take(readings, best), doubtful.any()
