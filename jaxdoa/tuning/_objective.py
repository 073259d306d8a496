"""The loss through the unrolled iterations, and the score of the real estimator."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxdoa.arrays._kernel import from_bins
from jaxdoa.arrays._line import ULA
from jaxdoa.front._estimate import estimate
from jaxdoa.front._trial import Task, normalise
from jaxdoa.message_passing._drivers import Variant, unroll
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._batching import chunk_size, map_in_chunks
from jaxdoa.refine._report import describe
from jaxdoa.study._metrics import match, squared_errors
from jaxdoa.tuning._data import Batch, Source
from jaxdoa.tuning._loss import Beliefs, Truth
from jaxdoa.tuning._parameters import Free, with_free

GRADIENT_LIMIT = 3.0  # times the batch's median norm
Loss = Callable[[Beliefs, Truth], Float[Array, ""]]


def _labelled_problem(trial: Batch, array: ULA) -> tuple[Problem, Truth]:
    size, snapshots = trial.snapshots.shape
    task = Task(snapshots, len(trial.angles), count_known=True)
    problem, _ = normalise(jnp.asarray(trial.snapshots), array, task)
    present = ~jnp.isnan(trial.angles)
    sines = jnp.sin(jnp.where(present, trial.angles, 0)).astype(problem.resolution.dtype)
    frequencies = array._lattice(sines.dtype).apertures[0] * sines
    exact = describe(problem, from_bins(frequencies, size).column(), present)
    # The upper tail of the periodogram's largest value in noise.
    tail = math.log(3 * size)
    level = exact.noise_variance * (snapshots + math.sqrt(2 * snapshots * tail) + 0.7 * tail)
    return problem, Truth(
        frequencies=frequencies,
        bounds=jnp.where(present, exact.covariances[:, 0, 0] + 1e-10, 1),
        energies=exact.powers * problem.data.size,
        present=present,
        detection_level=level + 1e-6 * problem.data.size,
        num_sensors=size,
    )


@jax.jit
def label(batch: Batch, array: ULA) -> tuple[Problem, Truth]:
    return jax.vmap(_labelled_problem, (0, None))(batch, array)


@functools.partial(jax.jit, static_argnames=("method", "loss"))
def loss_and_gradient(
    free: Free, problems: Problem, truths: Truth, method: Variant, loss: Loss
) -> tuple[Float[Array, ""], Free]:
    """Their means over a batch. Gradients are taken a chunk at a time, so memory stays flat."""

    def trial_loss(free: Free, problem: Problem, truth: Truth) -> Array:
        tuned = with_free(method, free)._as_arrays(problem.resolution.dtype)
        graph, state = tuned._init(problem)
        blocks = tuned._blocks(graph, unroll(tuned, graph, state).state)
        beliefs = Beliefs(blocks.frequencies.total()[:, 0], blocks.amplitudes, blocks.energies)
        return loss(beliefs, truth._replace(num_sensors=problem.size))

    values, gradients = map_in_chunks(
        lambda trial: jax.value_and_grad(trial_loss)(free, *trial),
        (problems, truths),
        chunk_size(problems.data[0].size),
    )
    # Now and then a trial sits on a knife edge, and its gradient would drown all the others.
    norms = jax.vmap(optax.tree.norm)(gradients)
    usable = jnp.isfinite(norms)
    limit = GRADIENT_LIMIT * jnp.median(jnp.where(usable, norms, 0))
    weights = jnp.minimum(1, limit / (norms + 1e-30))

    def mean(leaf: Array) -> Array:
        return jnp.where(usable, weights * leaf.T, 0).mean(-1)

    with jax.numpy_rank_promotion("allow"):
        return values.mean(), jax.tree.map(mean, gradients)


class Validator:
    """Scores a method by the real estimator: the mean of squared error over the bound, in dB."""

    def __init__(self, sources: list[Source], batch_size: int) -> None:
        self.cases = [(source, _angle_bounds(source, batch_size)) for source in sources]

    def __call__(self, method: Any) -> float:
        scores = []
        for source, bounds in self.cases:
            snapshots, angles = source.validation[0], np.asarray(source.validation.angles, float)
            count: dict[str, Any] = {
                "max_sources" if np.isnan(angles).any() else "num_sources": angles.shape[1]
            }
            found = estimate(snapshots, source.array, method=method, **count)
            errors = squared_errors(match(np.asarray(found.angles, float), angles), angles)
            scores.append(10 * np.log10(np.nanmean(errors / bounds) + 1e-30))
        return float(np.mean(scores))


def _angle_bounds(source: Source, batch_size: int) -> Float[np.ndarray, "trials sources"]:
    """In batches of the training size, which are compiled anyway."""
    snapshots, angles = (np.asarray(each) for each in source.validation)
    padded = np.arange(-(-len(angles) // batch_size) * batch_size) % len(angles)
    bounds = [
        label(Batch(snapshots[part], angles[part]), source.array)[1].bounds
        for part in padded.reshape(-1, batch_size)
    ]
    aperture = source.array.num_sensors * source.array.spacing
    return np.concatenate(bounds)[: len(angles)] / (aperture * np.cos(angles)) ** 2
