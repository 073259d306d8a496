"""Telling a close pair of sources from one wave that an imperfect array has distorted.

Least squares explains a distorted wave by two coherent sources within a beamwidth, often with
huge amplitudes that cancel. The strongest of them is then well off the true direction.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoa.model._numerics import abs2, matmul
from jaxdoa.model._problem import Problem
from jaxdoa.refine._basis import signals
from jaxdoa.refine._detection import significant
from jaxdoa.refine._fit import Fit, noise_energy

# A pair's energies added up, over the energy of its sum.
CANCELLING = 1.3
COLLAPSED = 30.0
CLOSE = 0.8  # bins
COHERENT = 0.9  # the squared correlation of the two signals
RESOLVED = 5.0  # standard deviations between the two
NEARBY = 8  # bins around a pair in which a distorted wave leaves more peaks
NEARBY_FALSE_ALARM = 0.02  # the chance that noise passes for such a peak
DECISIVE = 100.0  # a pair's gain over the largest such peak that no distortion explains


def find_phantoms(
    problem: Problem,
    fit: Fit,
    peaks: Float[Array, " points"],
    gain: Float[Array, ""],
    proven: Bool[Array, " slots"],
    distorted: Bool[Array, ""],
) -> tuple[Bool[Array, " slots"], Bool[Array, " slots"]]:
    """The sources in phantom pairs, and those in suspect pairs that are proven true.

    A suspect pair is believed if the newest source's `gain` is far above the residual's `peaks`
    around it, or if it leaves only noise there and the array has not been seen to be `distorted`.
    When the user gave the count, only pairs that cancel almost wholly are suspect.
    """
    energies, amplitudes = fit.energies, signals(fit.amplitudes)
    overlap = problem.size * matmul(amplitudes.conj(), amplitudes.T)
    apart = energies[:, None] + energies[None, :]
    together = apart + 2 * (fit.gram * overlap).real
    oversampling = len(peaks) // problem.size
    reach = jnp.arange(-NEARBY * oversampling, NEARBY * oversampling + 1, dtype=jnp.int32)
    around = (fit.frequencies.bins[:, None] * oversampling + reach[None, :]) % len(peaks)
    left_over = peaks[around].max(1)

    nearby = dataclasses.replace(
        problem,
        visible=jnp.full_like(problem.visible, NEARBY),
        false_alarm=jnp.full_like(problem.false_alarm, NEARBY_FALSE_ALARM),
    )
    clean = ~distorted & ~significant(nearby, left_over, fit.cost - left_over, fit.sources + 1)

    collapsed = apart > COLLAPSED * together
    if problem.count_known:
        suspect, doubted = collapsed, collapsed & ~clean[:, None]
    else:
        gaps = abs(fit.frequencies.gaps(problem.size))
        coherent = abs2(overlap) > COHERENT * energies[:, None] * energies[None, :]
        coherent &= ~jnp.eye(len(energies), dtype=bool)
        cancelling = apart > CANCELLING * together
        variances = (
            fit.spread * noise_energy(problem, fit.cost, fit.sources) / problem.num_snapshots
        )
        resolved = 2 * gaps**2 > RESOLVED**2 * (variances[:, None] + variances[None, :])
        suspect = collapsed | (coherent & (cancelling | (gaps < CLOSE)))
        doubted = suspect & ~(clean[:, None] & (resolved | ~cancelling))
    proven |= gain > DECISIVE * left_over
    return (doubted & ~(proven[:, None] & proven[None, :])).any(1), proven & suspect.any(1)
