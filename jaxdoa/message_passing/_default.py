"""`mp`, the default method: lean message passing, then the finish on the exact model."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax

from jaxdoa.arrays._kernel import Frequencies
from jaxdoa.message_passing import _lean as lean
from jaxdoa.message_passing._alone import in_noise_left, whole_split, with_own_bars
from jaxdoa.message_passing._columns import (
    Whitened,
    colour_at,
    colour_beside,
    in_own_noise,
    in_unit_noise,
)
from jaxdoa.message_passing._drivers import Blocks, Progress, Variant, has_blocks, iterate
from jaxdoa.message_passing._prior import update_epsilon
from jaxdoa.message_passing._readout import read_sources, unrefined
from jaxdoa.model._method import Schedule, hyperparameter, size_option
from jaxdoa.model._problem import Problem, Solution, Start
from jaxdoa.refine._split import Split
from jaxdoa.refine._starts import unless_thinned


@dataclasses.dataclass(frozen=True)
class MessagePassing(Variant):
    """The default method, "mp".

    Args:
        taps: bins that one source is modelled over, along each axis; odd.
        max_iterations: of the message passing.
        refine: finish on the exact model. False gives the messages' own answer.
        tolerance: stop when the amplitudes' relative squared change falls below it.
        epsilon_start: the sparsity prior's first shape parameter.
        epsilon_gain: the factor in its update; larger is sparser. May be a schedule.
        eta: the prior's rate parameter. May be a schedule.
        damping: the share of the old backward messages that is kept. May be a schedule.
        step_size: scales the update of each block's offset. May be a schedule.
        noise_start: scales the first noise estimate.
        variance_start: scales the blocks' first variances.
    """

    name: ClassVar[str] = "mp"
    _lockstep: ClassVar[bool] = True
    taps: int = size_option(7, 3)
    max_iterations: int = size_option(8, 1)
    refine: bool = True
    _: dataclasses.KW_ONLY
    tolerance: float = hyperparameter(3e-3, allow_zero=True, tunable=False)
    # Tuned through three iterations on a mix of scenes, from 16 to 256 sensors.
    epsilon_start: float = hyperparameter(1.32)
    epsilon_gain: Schedule = hyperparameter(0.388, scheduled=True)
    eta: Schedule = hyperparameter(2.6e-9, scheduled=True)
    damping: Schedule = hyperparameter(0.082, high=1, allow_zero=True, scheduled=True)
    step_size: Schedule = hyperparameter(0.92, high=2, scheduled=True)
    noise_start: float = hyperparameter(0.381)
    variance_start: float = hyperparameter(0.413)

    def _init(self, whitened: Whitened) -> tuple[lean.Graph, lean.State]:
        problem, spectrum, noise_energy = whitened
        graph, alpha, variances, noise = lean.warm_start(problem, spectrum, self.taps)
        # Proposals may be bold. An answer's noise must also hold all that the taps leave out.
        if self.refine:
            graph = dataclasses.replace(graph, most_noise=noise_energy / (2 * len(spectrum)))
            noise = jnp.minimum(noise, graph.most_noise)
        variances = self.variance_start * variances
        columns = graph.spectrum[graph.tap_bins]
        return graph, lean.State(
            tap_means=jnp.zeros_like(columns),
            tap_variances=lean.kernel(graph, alpha) ** 2 * variances[:, None],
            amplitudes=jnp.zeros_like(columns[:, 0]),
            energies=jnp.zeros_like(variances),
            alpha=alpha,
            gamma=1 / (variances + lean.LEAST_NOISE),
            epsilon=jnp.zeros_like(noise) + self.epsilon_start,
            noise=self.noise_start * noise + lean.LEAST_NOISE,
        )

    def _step(self: Any, graph: lean.Graph, state: lean.State) -> lean.State:
        residual, variance = lean.bin_beliefs(graph, state)
        noise = jnp.minimum(lean.update_noise(state.noise, residual, variance), graph.most_noise)
        taps = lean.forward_to_taps(graph, state, residual, variance, noise)

        gains, slopes = lean.kernel_and_slopes(graph, state.alpha)
        shift, precision = lean.forward_to_amplitudes(taps, gains)
        steps = [lean.alpha_step(taps, gains, each, shift, precision) for each in slopes]
        step = self.step_size * jnp.stack(steps, 1)
        alpha = jnp.clip(state.alpha + jnp.clip(step, -0.3, 0.3), -lean.MAX_OFFSET, lean.MAX_OFFSET)

        gains = lean.kernel(graph, alpha)
        shift, precision = lean.forward_to_amplitudes(taps, gains)
        posterior = precision + state.gamma
        amplitudes = shift / posterior[:, None]
        power = (amplitudes**2).mean(1)
        gamma = (2 * state.epsilon + 1) / (self.eta + power + 1 / posterior)

        means, variances = lean.backward_to_bins(taps, gains, amplitudes, posterior)
        return lean.State(
            tap_means=means + self.damping * (state.tap_means - means),
            tap_variances=variances + self.damping * (state.tap_variances - variances),
            amplitudes=amplitudes,
            energies=power * posterior / precision * amplitudes.shape[1],
            alpha=alpha,
            gamma=gamma,
            epsilon=update_epsilon(gamma, self.epsilon_gain),
            noise=noise,
        )

    def _blocks(self, graph: lean.Graph, state: lean.State) -> Blocks:
        columns = graph.spectrum.shape[1]
        frequencies = Frequencies(graph.bins, state.alpha)
        return Blocks(frequencies, state.amplitudes, state.energies, state.noise * columns)

    @property
    def _finished(self) -> bool:
        return self.refine

    def _passed(self, whitened: Whitened) -> tuple[lean.Graph, Blocks, Progress]:
        graph, state = self._init(whitened)
        progress = iterate(self, graph, state)
        return graph, self._blocks(graph, progress.state), progress

    def _start(self, problem: Problem, split: Split) -> Start:
        if not has_blocks(problem):
            return Start(problem.steering.blank(0), jnp.zeros(0, bool), jnp.int32(0))
        start = self._from_messages(problem, split)
        return unless_thinned(problem, split, start) if problem.has_dead else start

    def _from_messages(self, problem: Problem, split: Split) -> Start:
        whitened = in_own_noise(problem, split)
        graph, blocks, progress = self._passed(whitened)
        noise = jnp.minimum(whitened.noise_energy, blocks.noise_energy)
        noise *= jnp.where(problem.learn_noise, colour_at(graph, split), 1)
        # One source more than the slots shows that they are too few.
        wider = dataclasses.replace(whitened.problem, slots=problem.slots + 1)
        sources = read_sources(wider, blocks._replace(noise_energy=noise), problem.count_known)
        return Start(sources.frequencies, sources.credible, progress.iterations)

    def _in_learned_noise(self, problem: Problem, split: Split) -> Whitened:
        """With no finish to test the sources, a periodogram's floor is too rough a noise level.
        Each column's is what is left of it by the sources of a first run, as in white noise."""
        first = in_unit_noise(problem)
        sources = read_sources(first.problem, self._passed(first)[1], False)
        return in_noise_left(problem, split, sources)

    def _seen(self, problem: Problem) -> tuple[Problem, tuple[lean.Graph, lean.State]]:
        whiten = in_own_noise if self.refine else lax.stop_gradient(self)._in_learned_noise
        whitened = whiten(*whole_split(problem))
        return whitened.problem, self._init(whitened)

    def _solve(self, problem: Problem) -> Solution:
        self._need_blocks(problem)
        problem, split = whole_split(problem)
        whitened = self._in_learned_noise(problem, split)
        graph, blocks, progress = self._passed(whitened)
        noise = jnp.maximum(whitened.noise_energy, blocks.noise_energy)
        noise *= jnp.where(problem.learn_noise, colour_beside(graph, split), 1)
        blocks = blocks._replace(noise_energy=noise)
        places, active, status = unrefined(whitened.problem, blocks, progress)
        return with_own_bars(problem, split, places, active, progress.iterations, status)
