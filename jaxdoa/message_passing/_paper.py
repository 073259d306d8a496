"""`mp_paper`: Algorithm 1 of Mao, Gao, Guo and Jin, in its own order and with its constants."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxdoa.arrays._kernel import Frequencies, first_sensor
from jaxdoa.message_passing import _paper_updates as paper
from jaxdoa.message_passing._drivers import Blocks, Variant, iterate, tap_lags
from jaxdoa.message_passing._prior import update_epsilon
from jaxdoa.message_passing._readout import noise_floor, unrefined
from jaxdoa.model._method import Schedule, hyperparameter, size_option
from jaxdoa.model._problem import Problem, Solution, line_of
from jaxdoa.numerics._algebra import energy
from jaxdoa.refine._report import describe

Spectrum = Complex[Array, "snapshots bins"]


@dataclasses.dataclass(frozen=True)
class PaperMessagePassing(Variant):
    """The paper's algorithm as printed, "mp_paper". It does not reach the bound untuned.

    Args:
        taps: the paper's L; odd.
        max_iterations: the limit on top of the paper's stopping rule.
        tolerance: the paper's sigma_s.
        epsilon_start: the first epsilon.
        epsilon_gain: the factor in the update of epsilon. May be a schedule.
        eta: the prior's rate parameter. May be a schedule.
        damping: the share of the old backward messages that is kept. May be a schedule.
        step_size: scales the update of alpha. May be a schedule.
        noise_start: the first noise variance, 1 / lambda, for data of unit power.
        variance_start: the first variance of the amplitudes and of the backward messages.
        kernel_start: the first mean of g.
    """

    name: ClassVar[str] = "mp_paper"
    _per_snapshot: ClassVar[bool] = True
    taps: int = size_option(7, 3)
    max_iterations: int = size_option(30, 1)
    _: dataclasses.KW_ONLY
    tolerance: float = hyperparameter(1e-6, allow_zero=True, tunable=False)
    epsilon_start: float = hyperparameter(0.01)
    epsilon_gain: Schedule = hyperparameter(0.5, scheduled=True)
    eta: Schedule = hyperparameter(1e-4, scheduled=True)
    damping: Schedule = hyperparameter(0.0, high=1, allow_zero=True, scheduled=True)
    step_size: Schedule = hyperparameter(1.0, high=2, scheduled=True)
    noise_start: float = hyperparameter(1.0)
    variance_start: float = hyperparameter(1.0)
    kernel_start: float = hyperparameter(1.0)

    def _init(self, problem: Problem) -> tuple[Spectrum, paper.State]:
        spectrum = jnp.fft.ifft(problem.weighted(problem.data)) * problem.size**0.5
        taps = len(tap_lags(self.taps, problem.size))
        zeros = jnp.zeros_like(spectrum, shape=(taps, *spectrum.shape))
        zero = zeros[0, 0, 0].real
        return spectrum, paper.State(
            tap_means=zeros,
            tap_variances=zeros.real + self.variance_start,
            kernel=zeros[:, 0] + self.kernel_start,
            amplitudes=zeros[0],
            amplitude_variances=zeros[0].real + self.variance_start,
            alpha=zeros[0, 0].real,
            gamma=zeros[0, 0].real + 1,
            epsilon=zero + self.epsilon_start,
            noise_precision=zero + 1 / self.noise_start,
        )

    def _step(self: Any, graph: Spectrum, state: paper.State) -> paper.State:
        x = paper.forward_to_x(graph, state)
        to_s = paper.forward_to_s(x, state.kernel)
        gamma = paper.update_gamma(state, self.eta)
        s = paper.belief_of_s(to_s.product(0), gamma)

        to_g = paper.forward_to_g(x, s)
        value, slope = paper.kernel_and_slope(state.alpha, self.taps)
        to_alpha = paper.forward_to_alpha(to_g.product(1), value, slope)
        alpha = paper.update_alpha(state.alpha, to_alpha, self.step_size)

        g_prior = paper.backward_to_g(to_alpha, alpha - state.alpha, value, slope)
        new = paper.backward_to_x(
            paper.backward_from_s(to_s, gamma), paper.backward_from_g(g_prior, to_g)
        )
        back = paper.Moments(
            new.mean + self.damping * (state.tap_means - new.mean),
            new.variance + self.damping * (state.tap_variances - new.variance),
        )
        return paper.State(
            tap_means=back.mean,
            tap_variances=back.variance,
            kernel=paper.combine(g_prior, to_g.product(1)).mean,
            amplitudes=s.mean,
            amplitude_variances=s.variance,
            alpha=alpha,
            gamma=gamma,
            epsilon=update_epsilon(gamma, self.epsilon_gain),
            noise_precision=paper.update_noise_precision(graph, back, state.noise_precision),
        )

    def _blocks(self, graph: Spectrum, state: paper.State) -> Blocks:
        snapshots, size = graph.shape
        frequencies = Frequencies(jnp.arange(size, dtype=jnp.int32), state.alpha)
        centred = state.amplitudes.T * first_sensor(frequencies, size).conj()[:, None]
        # The algorithm's own noise estimate is several times too low to count sources with.
        return Blocks(
            frequencies.column(),
            jnp.concatenate([centred.real, centred.imag], axis=1),
            energy(state.amplitudes, 0) * size,
            noise_floor(energy(graph, 0), snapshots),
        )

    def _solve(self, problem: Problem) -> Solution:
        line_of(problem, self.name)
        self._need_blocks(problem)
        spectrum, state = self._init(problem)
        progress = iterate(self, spectrum, state)
        places, active, status = unrefined(
            problem, self._blocks(spectrum, progress.state), progress
        )
        return describe(problem, places, active, progress.iterations, status)
