"""Rows: neighbouring waves that may stand for one source, as a quadrature rule's nodes do."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import adjoint, diagonal, energy, matmul
from jaxdoa.numerics._tails import LEVEL, sum_limit
from jaxdoa.refine._fit import Fit
from jaxdoa.refine._survey import NEAR_LEVEL, SLIGHT
from jaxdoa.refine.patches._colour import QUIET

REACH = 1.5  # beamwidths; farther apart, a patch would have needed a wave in between
EMPTY = -3.0  # the log likelihood ratio of a patch to a point, under which a gap is empty
EXTENT = 4.0  # spreads; a Gaussian patch has under a 10,000th of its power farther out
# Of a row's variance, over what it would be if its waves were equal. Three nodes give a flat
# density 5/6, and any other hump or more nodes less; equal points have 1.
TAPERED = 11 / 12
Slots = Bool[Array, " slots"]
Rows = Float[Array, "rows slots"]


def neighbours(problem: Problem, fit: Fit) -> Float[Array, " slots"]:
    """The squared gap to the nearest other wave."""
    apart = fit.active[None, :] & ~jnp.eye(len(fit.active), dtype=bool)
    squares = (problem.steering.gaps(fit.places, fit.places) ** 2).sum(0)
    return jnp.where(apart, squares, jnp.inf).min(1)


def filling(
    problem: Problem, fit: Fit, nearest: Array, strain: Array, looks: Array, noise: Array
) -> tuple[Float[Array, " slots"], Slots]:
    """The log likelihood ratio that a wave stands for the stretch of sky up to its neighbours, and
    whether that is the likelier and a point is also rejected.

    Then the residual along its slope, the `strain`, holds a twelfth of the squared gap times its
    power. Smooth errors of the array may give a point a small part of that.
    """
    slots, axes = len(fit.active), len(problem.steering.periodic)
    outside = diagonal(fit.outside).real.reshape(-1, slots)[:axes] + 1e-30
    seen = strain.reshape(-1, slots)[:axes] / (outside * looks * noise)
    powers = jnp.maximum(energy(fit.amplitudes, 1) / (problem.looks * noise) - fit.leak, 0)
    expected = outside * (powers * jnp.minimum(nearest, 1) / 12)[None, :]
    patch, point = (jnp.log1p(x) + seen / (1 + x) for x in (expected, SLIGHT / 4 * expected))
    filled = (point > patch) & (seen > sum_limit(NEAR_LEVEL, 1, 1 / looks))
    return jnp.where(fit.active, looks * (point - patch).max(0), -jnp.inf), filled.any(0)


def has_waveforms(fit: Fit, looks: Array, waves: Slots, noise: Array) -> Bool[Array, ""]:
    """Whether these waves hold more than one waveform. Echoes are real directions, and stay.

    In so many independent `looks`, they leave each further waveform the energy of the `noise`.
    """
    amplitudes = jnp.where(waves[:, None], fit.amplitudes, 0)
    inner = matmul(adjoint(amplitudes), matmul(fit.gram, amplitudes))
    total = diagonal(inner).real.sum()
    others = jnp.maximum(waves.sum() - 1, 1)
    by_chance = QUIET * noise * sum_limit(LEVEL, others, others / looks)
    return total - jnp.sqrt(energy(inner)) > by_chance + 1e-5 * total


def _from_centres(problem: Problem, fit: Fit, weights: Rows) -> tuple[Rows, Float[Array, "rows 1"]]:
    """Each wave's squared gap to each row's centre, and the rows' variances."""
    shares = weights / (weights.sum(1, keepdims=True) + 1e-30)
    # A wave's mean squared gap to the row is the row's variance more than that to its centre.
    apart = matmul(shares, (problem.steering.gaps(fit.places, fit.places) ** 2).sum(0))
    variances = (shares * apart).sum(1, keepdims=True) / 2
    return apart - variances, variances


def tapers_off(
    problem: Problem, fit: Fit, rows: Bool[Array, "rows slots"], heights: Float[Array, " slots"]
) -> Bool[Array, " rows"]:
    """Whether a row's outer waves are the weaker, as a quadrature rule's are for any one hump."""
    squares, variances = _from_centres(problem, fit, jnp.where(rows, heights[None, :], 0))
    return rows.sum(1) * variances[:, 0] < TAPERED * jnp.where(rows, squares, 0).sum(1)


def within(
    problem: Problem, fit: Fit, rows: Bool[Array, "rows slots"], heights: Float[Array, " slots"]
) -> Bool[Array, "rows slots"]:
    """The weaker waves that lie in a row's own extent, and are of no row. Its outer ones stand
    for a few rays each, so their gaps can look empty."""
    weights = jnp.where(rows, heights[None, :], 0)
    squares, variances = _from_centres(problem, fit, weights)
    weaker = heights[None, :] < weights.sum(1, keepdims=True)
    squares = jnp.where(weaker, squares / (variances + 1e-12), jnp.inf)
    return (
        (fit.active & ~rows.any(0))[None, :] & (squares == squares.min(0)) & (squares < EXTENT**2)
    )
