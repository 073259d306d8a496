"""Root sparse Bayesian learning (Dai, Bao, Xu and Chang, 2017)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float, Int

from jaxdoa.arrays._kernel import Frequencies, atoms, from_bins
from jaxdoa.arrays._steering import is_peak, take
from jaxdoa.baselines._counting import count_sources
from jaxdoa.model._method import Method, hyperparameter, size_option
from jaxdoa.model._problem import Problem, Solution, line_of
from jaxdoa.numerics._algebra import adjoint, energy, epsilon, matmul
from jaxdoa.refine._report import describe

NOISE_PRIOR = 1e-4  # both parameters of the Gamma prior on the noise precision
DRIFT = 0.1  # a step of 1e-3 standard deviations counts as the default tolerance; 1000 may follow


class _State(NamedTuple):
    offsets: Float[Array, " points"]  # of the grid from its home, in bins
    dictionary: Complex[Array, "sensors points"]  # without the weights
    variances: Float[Array, " points"]
    noise: Float[Array, ""]
    change: Float[Array, ""]
    iterations: Int[Array, ""]


def _columns(grid: Frequencies, size: int) -> Complex[Array, "sensors points"]:
    centred = atoms(grid, size).T
    return centred * centred[:1].conj()


def _strongest(power: Float[Array, " points"], count: int) -> Int[Array, " count"]:
    """Peaks first: a source between two grid points lifts both."""
    return lax.top_k(jnp.where(is_peak(power), power + power.max(), power), count)[1]


def _root_shift(terms: Complex[Array, "sensors rows"], constant: Array) -> Float[Array, " rows"]:
    """How far, in bins, the nearest root of constant + sum_m m terms_m z^m lies from z = 1.

    Only a root within a grid step is accepted, so Newton's method from there replaces the
    search among all M roots.
    """
    size = len(terms)
    index = jnp.arange(size, dtype=terms.real.dtype)[:, None]
    rate = 2j * jnp.pi * index / size
    shift = jnp.zeros_like(terms[0])
    for _ in range(3):
        turned = index * terms * jnp.exp(rate * shift[None, :])
        step = (constant + turned.sum(0)) / (rate * turned).sum(0)
        shift = shift - step / jnp.maximum(2 * abs(step), 1)
    return shift.real


@dataclasses.dataclass(frozen=True)
class RootSBL(Method):
    """Method "root_sbl": sparse Bayesian learning that moves its strongest grid points.

    An iteration costs O(M^3). It has no reverse-mode derivative.

    Args:
        oversampling: grid points a bin.
        max_iterations: the limit on top of the stopping rule.
        tolerance: stop when the variances' relative change falls below it, and the grid rests.
        rho: the rate of the prior on the variances.
    """

    name: ClassVar[str] = "root_sbl"
    _per_snapshot: ClassVar[bool] = True
    oversampling: int = size_option(1, 1)
    max_iterations: int = size_option(5000, 1)
    tolerance: float = hyperparameter(1e-4, allow_zero=True, tunable=False)
    rho: float = hyperparameter(0.01, tunable=False)

    def _solve(self, problem: Problem) -> Solution:
        line, count = line_of(problem, self.name), count_sources(problem, self.name)
        points = self.oversampling * problem.size
        bins = (
            jnp.arange(points, dtype=problem.resolution.dtype) - points // 2
        ) / self.oversampling
        home = from_bins(bins, problem.size)
        one = jnp.ones_like(problem.data[0, 0].real)
        first = _State(
            offsets=jnp.zeros_like(one, shape=points),
            dictionary=one * _columns(home, problem.size),
            variances=jnp.ones_like(one, shape=points),
            noise=one,
            change=one * jnp.inf,
            iterations=jnp.zeros_like(one, jnp.int32),
        )
        last = lax.while_loop(
            lambda state: (
                (state.change > self.tolerance) & (state.iterations < self.max_iterations)
            ),
            lambda state: self._step(problem, home, state),
            first,
        )
        grid = home.moved(last.offsets, problem.size).column()
        found = take(grid, _strongest(jnp.where(line.sees(grid), last.variances, 0), problem.slots))
        status = count.unless_stopped(last.change <= self.tolerance)
        return describe(problem, found, count.active, last.iterations, status)

    def _step(self, problem: Problem, home: Frequencies, state: _State) -> _State:
        data, delta, noise = problem.data.T, state.variances, state.noise
        size, snapshots = data.shape
        weights = jnp.ones_like(data[:, 0].real) if problem.weights is None else problem.weights
        dictionary = state.dictionary * weights[:, None]

        # The model covariance is Toeplitz between the weights, so one column gives all of it.
        column = (state.dictionary * delta[None, :]).sum(1)
        lag = jnp.arange(size)[:, None] - jnp.arange(size)[None, :]
        toeplitz = jnp.concatenate([column[:0:-1].conj(), column])[lag + size - 1]
        covariance = toeplitz * jnp.outer(weights, weights) + noise * jnp.eye(
            size, dtype=noise.dtype
        )
        factor = lax.linalg.cholesky(covariance, symmetrize_input=False)
        whitened = solve_triangular(factor, jnp.concatenate([dictionary, data], 1), lower=True)
        white_dictionary, white_data = whitened[:, : len(delta)], whitened[:, len(delta) :]
        means = delta[:, None] * matmul(adjoint(white_dictionary), white_data)
        determined = jnp.minimum(delta * energy(white_dictionary, 0), 1)
        moments = energy(means, 1) + snapshots * delta * (1 - determined)
        variances = 2 * moments / (snapshots + jnp.sqrt(snapshots**2 + 4 * self.rho * moments))

        residual = data - matmul(dictionary, means)
        spent = NOISE_PRIOR + energy(residual) + snapshots * noise * determined.sum()
        least_noise = 4 * size * epsilon(noise) * variances.sum()  # keeps the factor real
        new_noise = jnp.maximum(spent / (snapshots * problem.live + NOISE_PRIOR - 1), least_noise)

        rows = _strongest(moments, problem.slots)
        solved = solve_triangular(factor, white_dictionary[:, rows], lower=True, trans="C")
        psi = (
            snapshots * noise * solved * delta[rows][None, :]
            - matmul(residual, adjoint(means[rows]))
            - dictionary[:, rows] * moments[rows][None, :]
        )
        constant = moments[rows] * (jnp.arange(size, dtype=noise.dtype) * weights**2).sum()
        old = state.offsets[rows]
        moved = old + _root_shift(psi * dictionary[:, rows].conj(), constant)
        # The original allows half a step, which strands a source just past the border.
        moved = jnp.where(abs(moved) < 1 / self.oversampling, moved, old)
        # At high SNR the variances stand still long before the grid does.
        deviation = jnp.sqrt(6 * noise / (size * moments[rows])) / (2 * jnp.pi)
        drift = (abs(moved - old) / deviation).max()
        columns = _columns(take(home, rows).moved(moved, size), size)
        return _State(
            offsets=state.offsets.at[rows].set(moved),
            dictionary=state.dictionary.at[:, rows].set(columns),
            variances=variances,
            noise=new_noise,
            change=jnp.maximum(jnp.sqrt(energy(variances - delta) / energy(delta)), DRIFT * drift),
            iterations=state.iterations + 1,
        )
