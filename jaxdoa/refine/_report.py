"""A fit's powers, noise and error bars."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoa.arrays._bent import Bent
from jaxdoa.arrays._steering import Places
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.numerics._algebra import energy, matmul
from jaxdoa.numerics._control import choose
from jaxdoa.numerics._tails import ratio_chance
from jaxdoa.refine._chance import freedom
from jaxdoa.refine._fit import Fit, at_the_sensors, evaluate, noise_energy, unmixed
from jaxdoa.refine._whiteness import spare_sensors
from jaxdoa.refine._whitening import Noise

OWN_LEVEL = math.log(0.05)  # a source's own scatter sets its bar where a test at this level says so
# On a few sensors that test has little power, so it also does where it is this many times the mean
# level: bars that ignored it would cover under 92%.
TELLING = 1.25
MAX_SHARE = 0.9  # of the curvature that is taken for noise; a source has at least the rest


class Blur(NamedTuple):
    """What the beams beside each source add to its error."""

    ratio: Float[Array, " slots"]  # their level over the level everywhere; 1 unless they differ
    cells: Float[Array, " slots"]  # the degrees of freedom of that level
    width: Float[Array, " slots"]  # of a cluster that is not resolved, in beamwidths squared


class Learned(NamedTuple):
    """All that a search found besides the sources."""

    noise: Noise
    blur: Blur
    bends: Float[Array, "slots 2"]
    free: Bool[Array, "slots 1"]


def sharp(like: Float[Array, " slots"]) -> Blur:
    one = jnp.ones_like(like)
    return Blur(one, one * jnp.inf, 0 * one)


def yielding(problem: Problem, fit: Fit, noise: Noise) -> Float[Array, ""]:
    """The share by which weights that were learned from the residual give way to a move."""
    return (1 - noise.loadings).sum() / spare_sensors(problem, fit)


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
        leverage = energy(problem.steering.sensors, 1)
        at_rim = matmul(turning, leverage / leverage.mean())
        turned = jnp.maximum(
            turned, jnp.where(noise.over_sensors | noise.over_snapshots, at_rim, 0)
        )
    weight = energy(fit.amplitudes, 1) * jnp.diagonal(fit.gram).real
    weight = jnp.where(weight > 1e-15, weight, 1)
    # What the last step of the polish removed is still in the residual.
    stale = (fit.descent * matmul(fit.spread, fit.descent[:, None])[:, 0]).reshape(-1, len(weight))
    count, level = spare - fit.moves.reshape(-1, len(weight)).sum(0), turned / weight
    return 2 * jnp.maximum(level - stale.sum(0), level / 2) / jnp.maximum(count, 1), count


def _covariances(problem: Problem, fit: Fit, learned: Learned | None, own_scatter: bool) -> Array:
    """A sandwich: the noise along each source between two inverse curvatures."""
    slots, parameters, spare = len(fit.active), fit.parameters, spare_sensors(problem, fit)
    level, count = noise_energy(problem, fit), 2 * freedom(problem, fit.sources)
    slack = jnp.ones_like(level)
    if own_scatter:
        own, free = _own_level(problem, fit, learned and learned.noise, spare)
        own_count = jnp.maximum(free, 1)
        use_own = ratio_chance(own / (level + 1e-30), own_count / 2, count / 2) < OWN_LEVEL
        use_own |= (own > TELLING * level) & (own_count >= 5)
        if learned is not None:
            # With no freedom left the fit took that scatter in, so it can only widen a bar.
            usable = (free > 0) | (own * _student(own_count) ** 2 > level)
            use_own |= usable & (learned.noise.over_snapshots | learned.noise.over_sensors)
        level, count = choose(use_own & problem.learn_noise, (own, own_count), (level, count))
    if learned is not None:
        noise, blur = learned[:2]
        level, count = level * blur.ratio, jnp.minimum(count, 2 * blur.cells)
        slack = 1 - yielding(problem, fit, noise)

    # The amplitudes hold some noise, which adds to the curvature and tells nothing.
    leak = fit.gram_inverse.conj() * (fit.cost / spare)
    idle = (fit.outside * jnp.tile(leak, (parameters, parameters))).real
    share = (matmul(fit.spread, idle) * fit.spread).sum(1) / jnp.diagonal(fit.spread)
    placed = len(problem.steering.periodic)  # the parameters that are not bends
    share = share.reshape(parameters, slots)[:placed].mean(0) / jnp.maximum(slack, 0.1)
    slack = jnp.maximum(slack, 0.1) * (1 - jnp.clip(share, 0, MAX_SHARE))
    blocks = jnp.diagonal(fit.spread.reshape(parameters, slots, parameters, slots), 0, 1, 3)
    blocks = blocks[:placed, :placed] * (level / 2 * (_student(count) / slack) ** 2)[None, None, :]
    if learned is not None:
        blocks += (
            jnp.eye(placed, dtype=blocks.dtype)[:, :, None] * learned.blur.width[None, None, :]
        )
    return blocks.transpose(2, 0, 1)


def summarise(
    problem: Problem,
    fit: Fit,
    learned: Learned | None,
    iterations: Array,
    status: Array | int,
    own_scatter: bool = False,
) -> Solution:
    """With `own_scatter`, a source's error bar may come from the residual along it."""
    spare = spare_sensors(problem, fit)
    plain = fit if learned is None else unmixed(fit, learned.noise)
    cost = fit.cost if learned is None else energy(at_the_sensors(problem, plain)[1])
    signal = plain.energies - fit.inflation * plain.cost / spare
    signal = jnp.maximum(signal, (1 - MAX_SHARE) * plain.energies)
    variance = noise_energy(problem, fit._replace(cost=cost)) * problem.num_snapshots
    return Solution(
        places=fit.places.plane if isinstance(problem.steering, Bent) else fit.places,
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
