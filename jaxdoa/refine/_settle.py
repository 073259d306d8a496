"""One set of sources brought to rest, together with the noise that it leaves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.model._numerics import choose, loop, only_if
from jaxdoa.model._problem import Problem
from jaxdoa.refine._fit import Fit, blank_fit, polish
from jaxdoa.refine._moves import Trial
from jaxdoa.refine._neighbourhood import Neighbourhood, neighbourhood, plain_neighbourhood
from jaxdoa.refine._noise import learn_over_sensors, learn_over_snapshots
from jaxdoa.refine._whitening import Noise, Rows, whitened_data

# Turns that end in a lesson: over snapshots, then over sensors, and so on. Snapshots come first,
# so that a source still in the residual is flattened before it can pass for colour over sensors.
LEAST_LESSONS, MOST_LESSONS = 3, 15


class Settled(NamedTuple):
    fit: Fit
    learned: tuple[Noise, Neighbourhood] | None  # None in the white pass
    converged: Bool[Array, ""]


class _Turn(NamedTuple):
    fit: Fit
    converged: Bool[Array, ""]
    noise: Noise
    data: Rows
    number: Int[Array, ""]
    rival_cost: Float[Array, ""]


def unsettled(problem: Problem, trial: Trial) -> Settled:
    """A search's first best: no source, at an infinite cost."""
    fit = blank_fit(problem, trial.places, trial.active & False)
    return Settled(
        fit, trial.noise and (trial.noise, plain_neighbourhood(fit.energies)), jnp.asarray(False)
    )


def settle(problem: Problem, trial: Trial, rival: Fit) -> tuple[Settled, Float[Array, ""]]:
    """Polish a set, and say how much it gains over a rival set in the same noise.

    Where the noise is learned, polishing alternates with learning, and a last turn polishes the
    rival in the noise that was learned. One loop does all, so that the polish compiles once.
    """
    places, active, noise = trial
    if noise is None:
        fit, converged = polish(problem, problem.data, None, places, active)
        return Settled(fit, None, converged), rival.cost - fit.cost
    last = jnp.where(jnp.isfinite(rival.cost), MOST_LESSONS + 1, MOST_LESSONS)

    def take_turn(turn: _Turn) -> _Turn:
        rivals = turn.number > MOST_LESSONS
        start = choose(rivals, (rival.places, rival.active), (turn.fit.places, active))
        fit, converged = polish(problem, turn.data, turn.noise, *start)

        def learn() -> tuple[Noise, Rows, Array]:
            learned, still = lax.cond(
                turn.number % 2 == 0,
                lambda: (learn_over_snapshots(problem, fit, turn.noise), turn.number < 0),
                lambda: learn_over_sensors(problem, fit, turn.noise),
            )
            still &= turn.number >= LEAST_LESSONS
            noise = choose(still, turn.noise, learned)
            return noise, whitened_data(problem, noise), jnp.where(still, MOST_LESSONS, turn.number)

        noise, data, number = only_if(turn.number < MOST_LESSONS, learn, turn[2:5])
        fit, converged, cost = choose(
            rivals, (turn.fit, turn.converged, fit.cost), (fit, converged, turn.rival_cost)
        )
        return _Turn(fit, converged, noise, data, number + 1, cost)

    number = jnp.where(problem.learn_noise, 0, MOST_LESSONS).astype(jnp.int32)
    blank, data = blank_fit(problem, places, active), whitened_data(problem, noise)
    first = _Turn(blank, jnp.asarray(False), noise, data, number, rival.cost)
    end = loop(lambda turn: turn.number <= last, take_turn, first, data)
    learned = end.noise, neighbourhood(problem, end.fit, end.noise)
    return Settled(end.fit, learned, end.converged), end.rival_cost - end.fit.cost
