"""One set of sources brought to rest, together with the noise that it leaves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.model._numerics import choose, loop, only_if
from jaxdoa.model._problem import Problem
from jaxdoa.model._steering import Places
from jaxdoa.refine._fit import Fit, blank_fit, polish
from jaxdoa.refine._neighbourhood import Neighbourhood, neighbourhood, plain_neighbourhood
from jaxdoa.refine._noise import learn_over_sensors, learn_over_snapshots
from jaxdoa.refine._whitening import Noise, Rows, whitened_data

LESSONS = 4  # over sensors and over snapshots in turn; the next round goes on from there


class Settled(NamedTuple):
    fit: Fit
    noise: Noise
    around: Neighbourhood
    converged: Bool[Array, ""]


class _Turn(NamedTuple):
    fit: Fit
    converged: Bool[Array, ""]
    noise: Noise
    data: Rows
    rival_cost: Float[Array, ""]
    number: Int[Array, ""]


def settle(
    problem: Problem,
    places: Places,
    active: Bool[Array, " slots"],
    noise: Noise,
    rival: Fit,
    second: Bool[Array, ""],
) -> tuple[Settled, Float[Array, ""]]:
    """Polish a set, and say how much it gains over a rival set in the same noise.

    In the search's `second` pass, polishing alternates with learning, and a last turn polishes the
    rival in the noise that was learned. One loop does all, so that the polish compiles once.
    """
    last = jnp.where(second & jnp.isfinite(rival.cost), LESSONS + 1, LESSONS)

    def take_turn(turn: _Turn) -> _Turn:
        rivals = turn.number > LESSONS
        start = choose(rivals, (rival.places, rival.active), (turn.fit.places, active))
        fit, converged = polish(problem, turn.data, turn.noise, *start)

        def learn() -> tuple[Noise, Rows]:
            lessons = (learn_over_sensors, learn_over_snapshots)
            learned = lax.switch(
                turn.number % 2, [lambda n, f=f: f(problem, fit, n) for f in lessons], turn.noise
            )
            return learned, whitened_data(problem, learned)

        return _Turn(
            *choose(rivals, (turn.fit, turn.converged), (fit, converged)),
            *only_if(turn.number < LESSONS, learn, (turn.noise, turn.data)),
            jnp.where(rivals, fit.cost, turn.rival_cost),
            turn.number + 1,
        )

    learning = second & problem.learn_noise
    data = only_if(learning, lambda: whitened_data(problem, noise), problem.data)
    number = jnp.where(learning, 0, LESSONS).astype(jnp.int32)
    first = _Turn(blank_fit(problem, places, active), second, noise, data, rival.cost, number)
    fit, converged, noise, _, rival_cost, _ = loop(
        lambda t: t.number <= last, take_turn, first, data
    )
    around = only_if(second, lambda: neighbourhood(problem, fit, noise), plain_neighbourhood(fit))
    return Settled(fit, noise, around, converged), rival_cost - fit.cost
