"""Least squares on the untruncated model, and Gauss-Newton steps on all frequencies at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxdoa.model._kernel import Frequencies
from jaxdoa.model._numerics import adjoint, choose, energy, epsilon, matmul, positive_inverse
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.refine._basis import fold, steering_basis

MAX_STEP = 0.5  # bins; the linearised model holds no farther


class Fit(NamedTuple):
    """The best amplitudes at given frequencies. Energies are summed over sensors and rows."""

    frequencies: Frequencies
    active: Bool[Array, " slots"]
    amplitudes: Inexact[Array, "slots rows"]
    energies: Float[Array, " slots"]
    residual: Inexact[Array, "rows sensors"]
    cost: Float[Array, ""]  # the residual's energy
    gram: Inexact[Array, "slots slots"]  # inner products of the steering vectors, over M
    inflation: Float[Array, " slots"]  # of an amplitude's variance by the other sources; 1 if alone
    descent: Float[Array, " slots"]  # minus half the cost's gradient
    step: Float[Array, " slots"]  # Gauss-Newton
    spread: Float[Array, " slots"]  # the diagonal of the inverse curvature

    @property
    def losses(self) -> Float[Array, " slots"]:
        """How much the cost would rise without each source."""
        return self.energies / self.inflation

    @property
    def sources(self) -> Int[Array, ""]:
        return self.active.sum(dtype=jnp.int32)


@jax.jit
def evaluate(
    problem: Problem,
    data: Inexact[Array, "rows sensors"],
    frequencies: Frequencies,
    active: Bool[Array, " slots"],
) -> Fit:
    """Fit `data`, which is `_basis.fold(problem)`, formed once outside the loops."""
    size = problem.size
    eye = jnp.eye(len(active), dtype=frequencies.offsets.dtype)
    tiny = 4 * epsilon(eye)
    used = jnp.where(active, jnp.arange(len(active)) + 1, 0).max() if len(active) > 4 else None

    basis = steering_basis(problem, frequencies, active)
    gram_inverse = positive_inverse(basis.gram + eye * jnp.where(active, tiny, 1)[None, :], used)
    amplitudes = matmul(gram_inverse, matmul(basis.atoms.conj(), data.T)) / size
    # The residual is formed, as a difference of energies would lose weak sources in float32.
    residual = data - matmul(amplitudes.T, basis.atoms)

    descent = (matmul(basis.slopes.conj(), residual.T) * amplitudes.conj()).real.sum(1)
    overlap = size * matmul(amplitudes.conj(), amplitudes.T)
    energies = jnp.diagonal(overlap).real
    outside = basis.outer - matmul(adjoint(basis.cross), matmul(gram_inverse, basis.cross))
    inflation = jnp.diagonal(gram_inverse).real
    ridge = jnp.where(
        active, tiny * energies * inflation + tiny**2, 1
    )  # above `outside`'s rounding
    curvature_inverse = positive_inverse((outside * overlap).real + eye * ridge[None, :], used)
    return Fit(
        frequencies=frequencies,
        active=active,
        amplitudes=amplitudes,
        energies=energies,
        residual=residual,
        cost=energy(residual),
        gram=basis.gram,
        inflation=inflation,
        descent=descent,
        step=(curvature_inverse * descent[None, :]).sum(1),
        spread=jnp.diagonal(curvature_inverse),
    )


def blank_fit(problem: Problem, frequencies: Frequencies, active: Bool[Array, " slots"]) -> Fit:
    """A loop's first carry: a fit of infinite cost, which any real one replaces."""
    shapes = jax.eval_shape(evaluate, problem, fold(problem), frequencies, active)
    zero = jnp.zeros_like(problem.data[0, 0].real)  # varies over devices as the data do
    fit = jax.tree.map(lambda x: jnp.broadcast_to(zero, x.shape).astype(x.dtype), shapes)
    return fit._replace(frequencies=frequencies, active=active, cost=zero + jnp.inf)


def noise_energy(problem: Problem, cost: Float[Array, ""], count: Int[Array, ""]) -> Array:
    """The noise energy in one direction of sensor space, from the degrees of freedom left."""
    used = count.astype(cost.dtype) * (1 + 0.5 / problem.num_snapshots)
    return cost / jnp.maximum(problem.live - used, 0.5)


def _limited_step(problem: Problem, fit: Fit) -> Float[Array, " slots"]:
    step = jnp.where(jnp.isfinite(fit.step), fit.step, 0)
    step *= MAX_STEP / jnp.maximum(abs(step).max(), MAX_STEP)
    if not problem.count_known:
        return step
    # Every source will be reported, so none may leave the directions that exist.
    now = fit.frequencies.total()
    edge = jnp.where(problem.visible < problem.size / 2, problem.visible + MAX_STEP, jnp.inf)
    return jnp.clip(step, -edge - now, edge - now)


def polish(
    problem: Problem,
    data: Inexact[Array, "rows sensors"],
    frequencies: Frequencies,
    active: Bool[Array, " slots"],
) -> tuple[Fit, Bool[Array, ""]]:
    """Descend to the nearest least-squares optimum; also say whether it was reached."""
    rounding = epsilon(problem.data)
    # In units of the noise variance. Float64 goes on until finite differences are meaningful.
    tolerance, max_steps = (1e-2, 24) if rounding > 1e-10 else (1e-14, 60)

    def settled(fit: Fit, length: Array) -> Array:
        promised = (fit.descent * _limited_step(problem, fit)).sum() * length
        noise = noise_energy(problem, fit.cost, fit.sources) / problem.num_snapshots
        # The last step leaves this share of its promise, which is small for distinct sources.
        blur = jnp.where(fit.active, (fit.spread * noise + fit.step**2) * fit.inflation**4, 0)
        left = jnp.clip(300 * blur.max(), 0.005, 1)
        enough = tolerance * noise / left + rounding**2 * problem.data.size
        return jnp.isfinite(fit.cost) & ~(promised > enough)

    def advance(carry: tuple[Fit, Array, Array, Array]) -> tuple[Fit, Array, Array, Array]:
        fit, length, steps, _ = carry
        target = fit.frequencies.moved(length * _limited_step(problem, fit), problem.size)
        trial = evaluate(problem, data, target, active)
        better = trial.cost <= fit.cost * (1 + 8 * rounding)
        fit = choose(better, trial, fit)
        length = jnp.where(better, jnp.minimum(2 * length, 1), length / 4)
        return fit, length, steps + 1, settled(fit, length)

    start = blank_fit(problem, frequencies, active)
    one = jnp.ones_like(start.cost)
    fit, length, _, done = lax.while_loop(
        lambda carry: ~carry[3] & (carry[2] < max_steps),
        advance,
        (start, one, jnp.zeros_like(one, jnp.int32), one < 0),
    )
    # The last step is too small to change the amplitudes, so it is taken without evaluating it.
    last = jnp.where(done & (length == 1), jnp.clip(_limited_step(problem, fit), -0.02, 0.02), 0)
    cost = jnp.maximum(fit.cost - (fit.descent * last).sum(), fit.cost / 2)
    return fit._replace(frequencies=fit.frequencies.moved(last, problem.size), cost=cost), done


def summarise(problem: Problem, fit: Fit, iterations: Array, status: Array) -> Solution:
    noise = noise_energy(problem, fit.cost, fit.sources)
    return Solution(
        frequencies=fit.frequencies,
        active=fit.active,
        variances=fit.spread * noise / (2 * problem.num_snapshots),
        powers=fit.energies / problem.data.size,
        noise_variance=noise / len(problem.data),
        iterations=jnp.asarray(iterations, jnp.int32),
        status=jnp.asarray(status, jnp.int32),
    )


def describe(
    problem: Problem,
    frequencies: Frequencies,
    active: Bool[Array, " slots"],
    iterations: Array | int = 0,
    status: Array | int = 0,
) -> Solution:
    """Powers, noise and error bars at frequencies that a method found in its own way."""
    fit = evaluate(problem, fold(problem), frequencies.moved(0.0, problem.size), active)
    return summarise(problem, fit, jnp.asarray(iterations), jnp.asarray(status))
