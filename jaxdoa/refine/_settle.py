"""One set of sources brought to rest, together with the noise that it leaves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._steering import Places
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._control import loop, only_if
from jaxdoa.refine._fit import Fit, blank_fit, noise_energy, polish, unmixed
from jaxdoa.refine._noise import learn
from jaxdoa.refine._report import yielding
from jaxdoa.refine._waveforms import Waveforms
from jaxdoa.refine._whitening import Noise, whitened_data

MOST_LESSONS = 8  # of the noise, for one set
STALE = 0.1  # of the loading; a smaller misfit changes its weight by less than that share


class Trial(NamedTuple):
    places: Places
    active: Bool[Array, " slots"]
    noise: Noise


class Settled(NamedTuple):
    fit: Fit
    noise: Noise
    converged: Bool[Array, ""]
    first_cost: Float[Array, ""]  # in the trial's own noise, in which its rival was fitted too
    first_losses: Float[Array, " slots"]


class _Turn(NamedTuple):
    now: Settled
    lessons: Int[Array, ""]
    learning: Bool[Array, ""]
    done: Bool[Array, ""]


def unsettled(problem: Problem, trial: Trial) -> Settled:
    fit = blank_fit(problem, trial.places, trial.active, trial.noise)
    return Settled(fit, trial.noise, jnp.asarray(False), fit.cost, fit.energies)


def settle(problem: Problem, waveforms: Waveforms, trial: Trial) -> Settled:
    """Polish and learn by turns, in one loop, so that the polish compiles once."""

    def take_turn(turn: _Turn) -> _Turn:
        old, first = turn.now.noise, turn.lessons == 0
        data, places = whitened_data(problem, old), turn.now.fit.places
        fit, converged = polish(problem, data, old, places, trial.active)
        # A source that was out of place left a misfit in its own waveform, which passed for noise.
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), places, fit.places)
        moved = jnp.diagonal(problem.steering.gaps(both), len(trial.active)) ** 2
        # The learned share of that move stays as a bias, which may be a third of the error.
        unbiased = noise_energy(problem, fit) / (18 * yielding(problem, fit, old) ** 2 + 1e-9)
        misfit = (moved * jnp.diagonal(fit.curvature)[: len(moved)]).max()
        stale = misfit > jnp.minimum(STALE * old.loading, unbiased)
        learning = (turn.learning | (stale & old.over_snapshots)) & (turn.lessons < MOST_LESSONS)
        new, still = only_if(
            learning,
            lambda: learn(problem, waveforms, unmixed(fit, old), old),
            (old, jnp.asarray(True)),
        )
        changed = learning & (~still | old.over_snapshots | new.over_snapshots)
        cost = jnp.where(first, fit.cost, turn.now.first_cost)
        losses = jnp.where(first, fit.losses, turn.now.first_losses)
        return _Turn(Settled(fit, new, converged, cost, losses), turn.lessons + 1, ~still, ~changed)

    first = _Turn(unsettled(problem, trial), jnp.int32(0), problem.learn_noise, jnp.asarray(False))
    return loop(lambda turn: ~turn.done, take_turn, first, problem.data).now
