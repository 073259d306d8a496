"""When a fit in white noise is not to be believed."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoa.model._numerics import only_if, positive_inverse
from jaxdoa.model._problem import Problem
from jaxdoa.refine._fit import Fit, noise_energy
from jaxdoa.refine._neighbourhood import cancelling, unresolved
from jaxdoa.refine._whiteness import LEVEL, testable, whiteness

# A fit that fills over half of the sensors leaves too little to test. It is believed if its
# weakest independent signal is this many times the noise, a gap that coloured noise seldom has.
GAP = 3.0


def slight(problem: Problem, fit: Fit) -> Bool[Array, " slots"]:
    """Sources under half the noise in their beam. A slight tilt of its spectrum yields such."""
    noise = noise_energy(problem, fit) * problem.num_snapshots
    return fit.active & (fit.losses < 1.5 * noise) & (not problem.count_known)


def modest(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """Whether a set leaves the noise in view, so that a second pass can start from it."""
    return ~cancelling(fit).any() & ((3 * fit.sources <= problem.live + 2) | problem.count_known)


def _crowded(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    def weakest_signal() -> Float[Array, ""]:
        padding = jnp.diag(jnp.where(fit.active, 1e-6 * fit.energies, 1))
        own = 1 / (jnp.diagonal(positive_inverse(fit.overlap + padding)).real * fit.inflation)
        return jnp.where(fit.active, own, jnp.inf).min()

    if 2 * problem.slots <= problem.size and problem.weights is None:
        return jnp.asarray(False)
    many, noise = 2 * fit.sources > problem.live, noise_energy(problem, fit) * problem.num_snapshots
    return many & (only_if(many, weakest_signal, noise) < GAP * noise)


def doubted(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """Whether the residual rejects white noise, or the sources may have soaked its colour up.

    Where the noise is not to be learned, only sources that cancel each other raise doubt.
    """
    coloured = testable(problem, fit) & (jnp.stack(whiteness(problem, fit)).min() < LEVEL)
    distorted = coloured & cancelling(fit).any()
    if not problem.count_known:
        distorted |= unresolved(problem, fit).any()
        soaked = _crowded(problem, fit) | (slight(problem, fit).sum() > 1)
        coloured |= soaked & (fit.cost > problem.floor)
    return distorted | (problem.learn_noise & coloured)
