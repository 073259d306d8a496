"""A quick look at the residual: whether the thorough pass may find a patch in it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdoa.arrays._steering import take
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, matmul
from jaxdoa.numerics._tails import sum_limit
from jaxdoa.refine._fit import Fit
from jaxdoa.refine._split import Split
from jaxdoa.refine._survey import NEAR_LEVEL, Survey
from jaxdoa.refine.patches._leftover import VALLEY
from jaxdoa.refine.patches._rows import EMPTY, REACH, filling, neighbours

RINGS = np.array([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1.01])  # their edges, as shares of the sky
MODEL_DEVIANCE = 0.002  # for each value, of a colour that is off by a sixteenth
MOST_DEVIANCE = 0.02  # and by a fifth. So few values that they allow more are no sign of a colour.
LEAST_AVERAGE = 0.02  # of its mean; a moving average's null is no deeper than the sidelobes


def _whitened(spectrum: Float[Array, "*grid"]) -> Float[Array, "2 points"]:
    """By the autoregression and the moving average that have its correlation between neighbours."""
    regressed = averaged = spectrum
    for index, size in zip(np.indices(spectrum.shape, sparse=True), spectrum.shape, strict=True):
        turn = 2 * np.pi * index / size
        cos, sin = (jnp.asarray(f(turn), spectrum.dtype) for f in (np.cos, np.sin))
        real, imag = ((spectrum * each).sum() / (spectrum.sum() + 1e-30) for each in (cos, sin))
        harmonic = 1 + 2 * (real * cos + imag * sin)
        regressed *= 2 + real**2 + imag**2 - harmonic
        averaged /= jnp.maximum(harmonic, LEAST_AVERAGE)
    return jnp.stack([regressed.ravel(), averaged.ravel()])


@jax.jit  # a round asks twice
def is_humped(problem: Problem, split: Split, seen: Survey) -> Bool[Array, ""]:
    """Whether the weak columns' beams have a hump that neither plain colour accounts for.

    Rings about the top are compared by Whittle's deviance, once the colour is divided out.
    """
    steering, spectrum = problem.steering, seen.spectrum
    grid = steering.whole_grid(steering.grid(), spectrum.dtype)
    squares = (steering.gaps(take(grid, jnp.argmax(spectrum)[None]), grid) ** 2).sum(0)
    edges = jnp.asarray(RINGS[:, None] ** 2, spectrum.dtype) * squares.max()
    rings = ((edges[:-1] <= squares) & (squares < edges[1:])).astype(spectrum.dtype)
    spectra = jnp.concatenate([spectrum[None], _whitened(spectrum.reshape(steering.grid()))])
    sums, sizes = matmul(spectra, rings.T) + 1e-30, rings.sum(1)
    levels = jnp.where(sizes > 0, sums[0] / jnp.maximum(sizes, 1), jnp.inf)
    top = spectrum.max() / (1 + 2 / seen.looks)  # few looks leave speckle on it
    humped = (top > VALLEY * levels.min()) & (levels[0] > 2 * levels.min())
    shares, sums = sizes[None, :] / len(spectrum), sums[1:] / sums[1:].sum(1, keepdims=True)
    deviance = (shares * jnp.log(shares / sums + 1e-30)).sum(1).min()
    values, free = problem.live * jnp.maximum(split.looks, 1), (len(rings) - 1) / 2
    by_chance = jnp.minimum(sum_limit(NEAR_LEVEL, free, free) / values, MOST_DEVIANCE)
    return humped & (deviance > by_chance + MODEL_DEVIANCE)


def may_be_patchy(problem: Problem, split: Split, fit: Fit, seen: Survey) -> Bool[Array, ""]:
    """Whether the weak columns show a row of waves, or a hump."""
    nearest = neighbours(problem, fit)
    strain, looks = (abs2(fit.strain) * split.weak[None, :]).sum(1), jnp.maximum(split.looks, 1)
    odds = filling(problem, fit, nearest, strain, looks, fit.noise)[0]
    rows = ((nearest < REACH**2) & (odds > EMPTY)).any()
    return problem.learn_noise & (split.looks > 1) & (rows | is_humped(problem, split, seen))
