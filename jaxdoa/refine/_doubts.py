"""When a fit in white noise is not to be believed."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoa.model._numerics import abs2, only_if, positive_inverse
from jaxdoa.model._problem import Problem
from jaxdoa.refine._fit import Fit, noise_energy
from jaxdoa.refine._neighbourhood import DISTORTION, cancelling, unresolved
from jaxdoa.refine._whiteness import LEVEL, testable, whiteness

# A fit that fills over half of the sensors leaves too little to test. It is believed if its
# weakest independent signal is this many times the noise, a gap that coloured noise seldom has.
GAP = 3.0
COLLAPSED = 30.0  # energies over what they explain; a pair in antiphase has it at 0.2 beamwidths
DECISIVE = 100  # noise variances; about five times what detection asks of a source


def _faint(problem: Problem, fit: Fit) -> Bool[Array, " slots"]:
    """Sources under half the noise in their beam, as a slight tilt of its spectrum yields."""
    return fit.active & (fit.losses < 1.5 * problem.num_snapshots * noise_energy(problem, fit))


def _echoes(problem: Problem, fit: Fit) -> Bool[Array, " slots"]:
    """Weak sources that follow the waveforms of far stronger ones, as gain errors yield."""
    count, energies = problem.num_snapshots, fit.energies + 1e-30
    strong = energies[:, None] < DISTORTION * energies[None, :]
    along = abs2(fit.overlap / energies[None, :]) * energies[None, :]
    weak = fit.losses < (count + DECISIVE) * noise_energy(problem, fit)
    return fit.active & weak & (jnp.where(strong, along, 0).sum(1) > energies / 2) & (count > 1)


def suspect(problem: Problem, fit: Fit) -> Bool[Array, " slots"]:
    """Sources of the kinds that a white fit makes of a flaw, leaving no trace of it."""
    return (_echoes(problem, fit) | _faint(problem, fit)) & (not problem.count_known)


def modest(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """Whether a set leaves the noise in view, so that a second pass can start from it."""
    return (~cancelling(fit).any() & (3 * fit.sources <= problem.live + 2)) | problem.count_known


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
        distorted |= fit.energies.sum() > COLLAPSED * (fit.gram * fit.overlap).real.sum()
        soaked = (
            _crowded(problem, fit) | _echoes(problem, fit).any() | (_faint(problem, fit).sum() > 1)
        )
        coloured |= soaked & (fit.cost > problem.floor)
    return distorted | (problem.learn_noise & coloured)
