"""CFAR: the level of the residual's beams near a place, and how far that can be trusted.

The levels take the place of a filter over the sensors, as plane waves on a long array are nearly
eigenvectors of any stationary noise.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdoa.arrays._steering import Places, beside, take
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, adjoint, energy, matmul
from jaxdoa.numerics._tails import KNOWN, LEVEL, ratio_chance
from jaxdoa.refine._chance import allowed
from jaxdoa.refine._fit import Fit, spare
from jaxdoa.refine._split import GAP, MOST, Split

WINDOWS = 1.5, 4.0  # RMS beamwidths on a line, over which a level is taken
FLANKS = 0.7  # a window on the first nulls of a beam, where a point ends and a colour goes on
HUMP = 12.0  # a further one for a lone snapshot, in which a hump of noise has few values
RIDGE = 0.4, 8.0  # across and along an axis: an error that follows rows stays in one row of beams
MOST_POINTS = 4096  # of a scan over several axes, that the levels are taken from
# The loudest waveforms set the tail. In an autoregression it is that of a third fewer looks.
LOUD_TAIL = 1.5


class Level(NamedTuple):
    """A spectrum's mean near each source and then each peak, in each window."""

    ratio: Float[Array, "windows places"]  # over its mean everywhere
    cells: Float[Array, "windows places"]  # how many independent beams that rests on

    def raised(self, looks: Array | float) -> Float[Array, " places"]:
        """The greatest ratio that lies two standard deviations above 1; else 1."""
        values = self.cells * looks
        return jnp.where(self.ratio > 1 + 2 / jnp.sqrt(values) + 1 / values, self.ratio, 1).max(0)


def independent_looks(problem: Problem, split: Split, fit: Fit) -> Float[Array, ""]:
    """As many white snapshots as leave a residual so uneven, if John's test finds it uneven."""
    rows, nominal = spare(problem, fit.order), jnp.maximum(split.looks, 1)
    shares = split.weak / ((split.weak * fit.left).sum() + problem.floor)
    inner = matmul(fit.residual, adjoint(fit.residual))
    squares = abs2(inner * jnp.sqrt(shares[:, None] * shares[None, :])).sum()
    looks = jnp.maximum((rows - squares) / jnp.maximum(rows * squares - 1, 1e-9), 1)
    uneven = (nominal / looks - 1) * rows > 3 * math.sqrt(2)  # three standard deviations
    looks = jnp.maximum(looks / (LOUD_TAIL - (LOUD_TAIL - 1) * looks / nominal), 1)
    return jnp.where(uneven & problem.learn_noise & (rows > 1), looks, nominal)


def thinned(values: Float[Array, "n *grid"], grid: tuple[int, ...]) -> Array:
    """Every second point along each axis of a large grid. Its beams are still all there."""
    every = slice(None, None, 2 if len(grid) > 1 and math.prod(grid) > MOST_POINTS else 1)
    return values[:, *[every] * len(grid)]


def bells_about(
    problem: Problem, places: Places, real: np.dtype
) -> Float[Array, "lines windows n points"]:
    """Bells about each place, with a notch at its own beam. A grid's lines stay apart, as XLA
    vectorises no kernel that must part them again."""
    steering = problem.steering
    squares = [thinned(each, steering.grid()) ** 2 for each in steering.gaps_to_grid(places)]
    axes = len(squares)
    ridges = axes * (1 < axes <= len(steering.periodic))
    widths = [np.full(axes, each ** (1 / axes)) for each in WINDOWS]
    widths += [np.full(axes, HUMP ** (1 / axes))] * (len(problem.data) == 1)
    widths += [np.where(np.arange(axes) == n, *RIDGE[::-1]) for n in range(ridges)]
    widths += [np.full(axes, FLANKS)]
    scales = (
        (1 / (8 * np.array(widths) ** 2)).astype(real).T.reshape(axes, -1, *[1] * squares[0].ndim)
    )
    spans = sum(scale * each[None] for scale, each in zip(scales, squares, strict=True))
    bells = jnp.where(spans < 1, (1 - spans) ** 4 * jnp.minimum(sum(squares), 1)[None] ** 2, 0)
    return jnp.moveaxis(bells.reshape(*bells.shape[:2], -1, bells.shape[-1]), 2, 0)


def without_sidelobes(
    problem: Problem,
    peaks: Places,
    bells: Float[Array, "lines windows points"],
    ratios: Float[Array, "windows peaks"],
    shares: Float[Array, " peaks"],
    rows: Array,
) -> Float[Array, "windows peaks"]:
    """The levels near peaks that hold these `shares` of the residual, as if each were not there.

    Where sensors leave gaps, a wave's own sidelobes pass for a hump of noise until it is fitted.
    They are the same everywhere, so those of the first peak are taken, under its `bells`.
    """
    atom = problem.weighted(problem.steering.atoms(take(peaks, jnp.arange(1))))
    pattern = problem.steering.scan(problem.weighted(atom)) / energy(atom)
    pattern = thinned(pattern[None], pattern.shape).reshape(len(bells), 1, -1)
    leak = (bells * pattern).sum((0, 2)) / (bells.sum((0, 2)) + 1e-9)
    leak, shares = jnp.minimum(leak, MOST)[:, None], jnp.minimum(shares, MOST)[None, :]
    rest = (1 - shares) * rows / jnp.maximum(rows - 1, 1)  # the mean of the other dimensions
    return jnp.clip((ratios - leak * rows * shares) / ((1 - leak) * rest), 0, ratios)


def is_rough(spectrum: Array, holes: Array, looks: Array, rows: Array) -> Bool[Array, ""]:
    """A beam of any smooth spectrum lies outside the range of its two neighbours by
    0.39 / (2 looks + 1) in the mean square, relative to their sum. More sources than the beams can
    part make that GAP times as much, and significantly more."""
    level = spectrum / holes
    sides = beside(jnp.where(holes > 0.8, level, -1), level.ndim - 1, True, 2)
    within = jnp.clip(level, jnp.minimum(*sides), jnp.maximum(*sides))
    clear = (jnp.minimum(*sides) >= 0) & (holes > 0.8)
    steps = jnp.where(clear, ((level - within) / (level + within + 1e-30)) ** 2, 0).sum()
    ratio = steps / jnp.maximum(clear.sum(), 1) * (2 * looks + 1) / 0.39
    return (ratio > GAP) & (ratio_chance(ratio, rows * clear.mean() / 3 + 1e-3, KNOWN) < 2 * LEVEL)


def are_pointed(
    problem: Problem,
    split: Split,
    fit: Fit,
    peaks: Places,
    tops: Array,
    flanks: Array,
    looks: Array,
) -> Bool[Array, " peaks"]:
    """Faint sources raise each other's CFAR levels, but each still stands out of its own flanks.

    It takes two to mask each other, and noise makes two such in under `false_alarm` of trials.
    """
    rows, axes = spare(problem, fit.order), len(problem.steering.periodic)
    # A hump's sidelobes lie under the mean, and its shoulders have a flank in a wave's hole.
    near = ((problem.steering.gaps(peaks, fit.places) ** 2).sum(0) < 1) & fit.active[None, :]
    own = (tops * rows > 1) & ~near.any(1)
    # What the peaks themselves add to the residual's unevenness costs no looks.
    uneven = 1 / looks - LOUD_TAIL * energy(jnp.where(own, tops - 1 / rows, 0))
    looks = 1 / jnp.maximum(uneven, 1 / jnp.maximum(split.looks, 1))
    chance = ratio_chance(rows * tops / (flanks + 1e-30), looks, 2 * axes * looks)
    pointed = own & (chance + jnp.log(rows) < allowed(problem) / 2)
    return pointed & (pointed.sum() > 1)
