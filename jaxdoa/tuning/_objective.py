"""The loss through a method's own steps, and the score of the real estimator."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._sensors import Sensors, live_sensors
from jaxdoa.front._directions import angular_spread
from jaxdoa.front._estimate import estimate
from jaxdoa.front._trial import DEFAULTS, Setup, Task, Units, normalise, prepared
from jaxdoa.message_passing._drivers import Variant, unroll
from jaxdoa.model._method import Method
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._batching import chunk_size, map_in_chunks
from jaxdoa.numerics._compiling import promoting
from jaxdoa.refine._report import describe
from jaxdoa.study._scoring import (
    MISS_ERROR,
    angle_between,
    as_reported,
    matched,
    places_and_bars,
    places_of,
)
from jaxdoa.tuning._data import Batch, Source
from jaxdoa.tuning._loss import Beliefs, Truth, default_loss
from jaxdoa.tuning._parameters import Free, with_free

GRADIENT_LIMIT = 3.0  # times the batch's median norm
Loss = Callable[[Any, Any], Float[Array, ""]]


def _task(trial: Batch, array: Sensors) -> Task:
    has_dead = live_sensors(array) < array.num_sensors
    return Task(trial.snapshots.shape[1], len(trial.angles), count_known=True, has_dead=has_dead)


def _true_places(trial: Batch, array: Sensors) -> tuple[Any, Bool[Array, " sources"]]:
    pairs = array._checked_angles(trial.angles).astype(trial.snapshots.real.dtype)
    return places_of(array, pairs)[1], jnp.isfinite(pairs).all(1)


def _angle_bounds(trial: Batch, array: Sensors) -> Float[Array, " sources"]:
    """The scene's own; else from the data at the true angles, which is all a recording offers."""
    problem = normalise(trial.snapshots, array, _task(trial, array))[0]
    places, present = _true_places(trial, array)
    widths = angular_spread(
        problem.steering, places, describe(problem, places, present).covariances
    )
    bounds = widths**2 + 1e-14
    if trial.bounds is not None:
        bounds = jnp.where(jnp.isfinite(trial.bounds) & (trial.bounds > 0), trial.bounds, bounds)
    return jnp.where(present, bounds, 1)


def _loss_of_messages(
    method: Variant, problem: Problem, trial: Batch, array: Sensors, loss: Loss | None
) -> Float[Array, ""]:
    seen, (graph, state) = method._seen(problem)
    blocks = method._blocks(graph, unroll(method, graph, state).state)
    places, present = _true_places(trial, array)
    exact, in_units = (describe(each, places, present) for each in (problem, seen))
    # The upper tail of the periodogram's largest value in noise.
    tail = math.log(3 * seen.size) / seen.num_snapshots
    level = in_units.noise_variance * len(seen.data) * (1 + math.sqrt(2 * tail) + 0.7 * tail)
    truth = Truth(
        frequencies=places.total()[:, 0],
        bounds=jnp.where(present, exact.covariances[:, 0, 0] + 1e-10, 1),
        energies=in_units.powers * seen.data.size,
        present=present,
        detection_level=level + 1e-6 * seen.data.size,
        num_sensors=seen.size,
    )
    beliefs = Beliefs(blocks.frequencies.total()[:, 0], blocks.amplitudes, blocks.energies)
    return (loss or default_loss)(beliefs, truth)


def _loss_of_proposals(
    method: Method, units: Units, trial: Batch, array: Sensors, loss: Loss | None
) -> Float[Array, ""]:
    """By default the mean error in units of the bound's root: smooth at 0, and mild on outliers."""
    truth = as_reported(array, trial.angles)
    angles = jnp.asarray(method.propose(units.scaled, array, len(truth)), truth.dtype)
    pairs = angles if angles.ndim == 2 else jnp.stack([angles, jnp.zeros_like(angles)], 1)
    slots, hit = matched(pairs, truth)
    present, truth = jnp.isfinite(truth).all(1), jnp.nan_to_num(truth)
    pairs = jnp.where(hit[:, None], pairs[slots], truth)
    if loss is not None:
        return loss(*(x[:, 0] if isinstance(array, ULA) else x for x in (pairs, truth)))
    errors = jnp.where(hit, angle_between(pairs, truth), MISS_ERROR)
    charges = jnp.where(present, jnp.sqrt(1 + errors**2 / _angle_bounds(trial, array)) - 1, 0)
    return charges.sum() / jnp.maximum(present.sum(dtype=charges.dtype), 1)


@functools.partial(jax.jit, static_argnames=("array", "method", "loss"))
@promoting()
def loss_and_gradient(
    free: Free, batch: Batch, array: Sensors, method: Method, loss: Loss | None
) -> tuple[Float[Array, ""], Free]:
    """Their means over a batch. Gradients are taken a chunk at a time, so memory stays flat."""
    real, array = batch.snapshots.real.dtype, array._centred()

    def trial_loss(free: Free, trial: Batch) -> Array:
        tuned = with_free(method, free)._as_arrays(real)
        setup = Setup(array, tuned, DEFAULTS, array._model(real, None, False))
        problem, units = prepared(trial.snapshots, setup, _task(trial, array), False)
        if isinstance(tuned, Variant):
            return _loss_of_messages(tuned, problem, trial, array, loss)
        return _loss_of_proposals(tuned, units, trial, array, loss)

    values, gradients = map_in_chunks(
        functools.partial(jax.value_and_grad(trial_loss), free),
        batch,
        chunk_size(batch.snapshots[0].size),
    )
    # Now and then a trial sits on a knife edge, and its gradient would drown all the others.
    norms = jax.vmap(optax.tree.norm)(gradients)
    usable = jnp.isfinite(norms) & (norms > 0)
    limit = GRADIENT_LIMIT * jnp.nanmedian(jnp.where(usable, norms, jnp.nan))
    weights = jnp.minimum(1, limit / (norms + 1e-30))

    def mean(leaf: Array) -> Array:
        # JAX's gradient in a complex value is the conjugate of the way up.
        return jnp.where(usable, weights * jnp.moveaxis(leaf, 0, -1).conj(), 0).mean(-1)

    return values.mean(), jax.tree.map(mean, gradients)


@functools.partial(jax.jit, static_argnums=1)
@promoting()
def _labels(batch: Batch, array: Sensors) -> tuple[Array, Array, Bool[Array, ""]]:
    """The true directions, their bounds, and whether some trial lacks a source."""
    each = functools.partial(_angle_bounds, array=array._centred())
    bounds = map_in_chunks(each, batch, chunk_size(batch.snapshots[0].size))
    return as_reported(array, batch.angles), bounds, jnp.isnan(batch.angles).any()


@jax.jit
def _excess_db(found: Any, truth: Array, bounds: Array) -> Float[Array, ""]:
    def errors(places: Array, truth: Array) -> Array:
        slots, hit = matched(places, truth)
        return jnp.where(hit, angle_between(places[slots], truth), MISS_ERROR)

    ratios = jax.vmap(errors)(places_and_bars(found)[0], truth) ** 2 / bounds
    return 10 * jnp.log10(ratios.mean(where=jnp.isfinite(truth).all(2)) + 1e-30)


class Validator:
    """Scores a method by the real estimator: the mean of squared error over the bound, in dB."""

    def __init__(self, sources: list[Source]) -> None:
        self.cases = [(source, _labels(source.validation, source.array)) for source in sources]

    def __call__(self, method: Any) -> float:
        total = 0.0
        for source, (truth, bounds, varies) in self.cases:
            count: dict[str, Any] = {"max_sources" if varies else "num_sources": truth.shape[1]}
            found = estimate(source.validation.snapshots, source.array, method=method, **count)
            total += float(_excess_db(found, truth, bounds))
        return total / len(self.cases)
