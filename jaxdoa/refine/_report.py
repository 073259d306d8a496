"""A fit's powers, noise and error bars."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdoa.model._numerics import abs2, choose, energy, matmul
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.model._steering import Places
from jaxdoa.refine._chance import freedom, ratio_chance
from jaxdoa.refine._fit import Fit, at_the_sensors, evaluate, noise_energy
from jaxdoa.refine._neighbourhood import Neighbourhood
from jaxdoa.refine._whiteness import spare_sensors
from jaxdoa.refine._whitening import Noise

Learned = tuple[Noise, Neighbourhood]
OWN_LEVEL = math.log(0.05)  # a source's own scatter sets its bar where a test at this level says so
# On a few sensors that test has little power, so it also does where it is this many times the mean
# level: bars that ignored it would cover under 92%.
TELLING = 1.25
MAX_SHARE = 0.9  # of the curvature that is taken for noise; a source has at least the rest


def _student(freedom: Array) -> Array:
    """Student's 97.5% point over the normal one, by Fisher's series; real degrees of freedom."""
    inverse = 1 / jnp.maximum(freedom, 1)
    return 1 + inverse * (1.2104 + inverse * (1.4401 + inverse * (1.3040 + inverse * 0.811)))


def _own_level(
    problem: Problem, fit: Fit, noise: Noise | None, spare: Array
) -> tuple[Float[Array, " slots"], Float[Array, " slots"]]:
    """The noise that turns each source, and its real degrees of freedom.

    Only the residual along the source's waveform and in quadrature with its wave does that.
    Errors of phase or position lie wholly there.
    """
    along = matmul(fit.amplitudes.conj(), fit.residual)
    turning = (fit.atoms.conj() * along).imag ** 2
    turned = turning.sum(1)
    if noise is not None:
        # Unequal sensors may be worst where they matter most, at the array's rim.
        leverage = energy(problem.steering.with_slopes(problem.steering.blank(1))[1:, 0], 0)
        at_rim = matmul(turning, leverage / leverage.mean())
        turned = jnp.maximum(turned, jnp.where(noise.over_sensors, at_rim, 0))
    weight = energy(fit.amplitudes, 1) * jnp.diagonal(fit.gram).real
    weight = jnp.where(weight > 1e-15, weight, 1)
    # What the last step of the polish removed is still in the residual.
    stale = (fit.descent * matmul(fit.spread, fit.descent[:, None])[:, 0]).reshape(-1, len(weight))
    count = jnp.maximum(spare - fit.parameters, 1)
    level = turned / weight
    return 2 * jnp.maximum(level - stale.sum(0), level / 2) / count, count


def _covariances(problem: Problem, fit: Fit, learned: Learned | None, own_scatter: bool) -> Array:
    """A sandwich: the noise along each source between two inverse curvatures."""
    slots, parameters, spare = len(fit.active), fit.parameters, spare_sensors(problem, fit)
    level, count = noise_energy(problem, fit), 2 * freedom(problem, fit.sources)
    slack = jnp.ones_like(level)
    if own_scatter:
        own, own_count = _own_level(problem, fit, learned and learned[0], spare)
        use_own = ratio_chance(own / (level + 1e-30), own_count / 2, count / 2) < OWN_LEVEL
        use_own |= (own > TELLING * level) & (own_count >= 5)
        if learned is not None:
            use_own |= learned[0].over_snapshots | learned[0].over_sensors
        level, count = choose(use_own & problem.learn_noise, (own, own_count), (level, count))
    if learned is not None:
        noise, around = learned
        level, count = level * around.ratio, jnp.minimum(count, 2 * around.cells)
        # Weights that were learned from the residual give way when a source moves.
        slack = 1 - (1 - noise.loadings).sum() / spare

    # The amplitudes hold some noise, which adds to the curvature and tells nothing.
    leak = fit.gram_inverse.conj() * (fit.cost / spare)
    idle = (fit.outside * jnp.tile(leak, (parameters, parameters))).real
    share = (matmul(fit.spread, idle) * fit.spread).sum(1) / jnp.diagonal(fit.spread)
    share = share.reshape(parameters, slots).mean(0) / jnp.maximum(slack, 0.1)
    slack = jnp.maximum(slack, 0.1) * (1 - jnp.clip(share, 0, MAX_SHARE))
    blocks = jnp.diagonal(fit.spread.reshape(parameters, slots, parameters, slots), 0, 1, 3)
    return (blocks * (level / 2 * (_student(count) / slack) ** 2)[None, None, :]).transpose(2, 0, 1)


def summarise(
    problem: Problem,
    fit: Fit,
    learned: Learned | None,
    iterations: Array,
    status: Array,
    own_scatter: bool = False,
) -> Solution:
    """With `own_scatter`, a source's error bar may come from the residual along it."""
    spare = spare_sensors(problem, fit)

    def plain() -> tuple[Array, Array, Array]:
        return fit.energies, fit.cost, fit.cost

    def unwhitened(noise: Noise) -> tuple[Array, Array, Array]:
        weights = 1 / energy(noise.mixing, 1)
        residual = at_the_sensors(problem, fit, noise)[1]
        rows = (problem.size * abs2(fit.amplitudes), energy(fit.residual, 1), energy(residual, 1))
        return tuple(matmul(each, weights) for each in rows)  # type: ignore[return-value]

    if learned is None:
        energies, white_cost, cost = plain()
    else:
        noise = learned[0]
        coloured = noise.over_sensors | noise.over_snapshots
        energies, white_cost, cost = lax.cond(coloured, lambda: unwhitened(noise), plain)
    signal = jnp.maximum(energies - fit.inflation * white_cost / spare, (1 - MAX_SHARE) * energies)
    variance = noise_energy(problem, fit._replace(cost=cost)) * problem.num_snapshots
    return Solution(
        places=fit.places,
        active=fit.active,
        covariances=_covariances(problem, fit, learned, own_scatter),
        powers=signal / problem.data.size,
        noise_variance=variance / len(problem.data),
        iterations=jnp.asarray(iterations, jnp.int32),
        status=jnp.asarray(status, jnp.int32),
    )


def describe(
    problem: Problem,
    places: Places,
    active: Bool[Array, " slots"],
    iterations: Array | int = 0,
    status: Array | int = 0,
) -> Solution:
    """Powers, noise and error bars at places that a method found in its own way."""
    still = jnp.zeros((len(active), problem.steering.parameters), problem.resolution.dtype)
    fit = evaluate(problem, problem.data, None, problem.steering.moved(places, still), active)
    return summarise(problem, fit, None, jnp.asarray(iterations), jnp.asarray(status))
