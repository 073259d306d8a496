"""Tests of whether a fit's residual is white. Each gives the log chance that white noise would
look as uneven, allowing for how many sources, sensors or lags were looked at."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, energy, matmul
from jaxdoa.numerics._tails import ratio_chance, unevenness
from jaxdoa.refine._fit import Fit
from jaxdoa.refine._whitening import lagged_products, live_row

MAX_PRODUCTS = 2**32  # for the test over snapshots, beyond which it takes every nth sensor
MANY = 1e4  # degrees of freedom that stand for a known variance


class Whiteness(NamedTuple):
    sphericity: Float[Array, ""]  # some waveforms are louder than others
    echo: Float[Array, ""]  # the residual follows a source's waveform, as the array's errors do
    hot_sensor: Float[Array, ""]
    unequal_sensors: Float[Array, ""]
    neighbours: Float[Array, ""]  # neighbouring sensors share noise


def spare_sensors(problem: Problem, fit: Fit) -> Float[Array, ""]:
    return jnp.maximum(problem.live - fit.sources.astype(fit.cost.dtype), 1)


def over_snapshots(problem: Problem, fit: Fit, gram: Array | None = None) -> tuple[Array, Array]:
    """John's test of sphericity, and an F test along each source's waveform."""
    count, spare = problem.num_snapshots, spare_sensors(problem, fit)
    if count == 1:
        return jnp.zeros_like(fit.cost), jnp.zeros_like(fit.cost)
    if gram is None:
        stride = -(-problem.size * len(fit.residual) ** 2 // MAX_PRODUCTS)
        sample = fit.residual[:, :: min(stride, max(1, problem.size // len(fit.residual)))]
        spare *= sample.shape[1] / problem.size
        gram = matmul(sample, sample.conj().T)
    gram /= jnp.trace(gram).real + 1e-30
    short = jnp.minimum(spare, count)
    usual, freedom = unevenness(jnp.maximum(short, 2**0.5), spare * count)
    sphericity = ratio_chance((short * energy(gram) - 1) / usual, freedom, 2 * MANY * freedom)

    signals = fit.amplitudes
    along = (matmul(signals.conj(), gram) * signals).real.sum(1) / (energy(signals, 1) + 1e-30)
    ratio = along.max() * (count - 1) / jnp.maximum(1 - along.max(), 1e-7)
    tries = jnp.log(jnp.maximum(fit.sources, 1).astype(ratio.dtype))
    return sphericity, ratio_chance(ratio, spare, spare * (count - 1)) + tries


def sensor_chances(problem: Problem, fit: Fit) -> tuple[Array, Array, Array]:
    count, live, spare = problem.num_snapshots, problem.live, spare_sensors(problem, fit)
    alive = live_row(problem)
    level = energy(fit.residual) / spare + 1e-30
    # The residual has a hole at each source, which would pass for colour: fill it as white.
    duals = matmul(fit.gram_inverse.T, fit.atoms) / problem.size
    powers = energy(fit.residual, 0) / level + (duals * fit.atoms.conj()).real.sum(0)
    powers = jnp.where(alive[0], jnp.maximum(powers, 1e-6), 1)

    loudest = powers.max() * (live - 1) / jnp.maximum(live - powers.max(), 1e-6)
    hot = ratio_chance(loudest, count, count * (live - 1)) + jnp.log(live)
    # Bartlett's test.
    deviance = 2 * count * (powers - 1 - jnp.log(powers)).sum() / (1 + 1 / (6 * count))
    unequal = ratio_chance(deviance / (live - 1), (live - 1) / 2, MANY * live)

    both = (fit.residual * (1 / level), duals), (fit.residual, fit.atoms)
    products, pairs = lagged_products(problem, *map(jnp.concatenate, both))
    shared = jnp.append(count * abs2(products) / jnp.maximum(pairs, 1), 0)
    return hot, unequal, math.log(len(shared)) - shared.max()


def whiteness(problem: Problem, fit: Fit) -> Whiteness:
    return Whiteness(*over_snapshots(problem, fit), *sensor_chances(problem, fit))


def testable(problem: Problem, fit: Fit) -> Array:
    """One free dimension always looks white, and rounding error never does."""
    return (spare_sensors(problem, fit) > 1) & (fit.cost > problem.floor)
