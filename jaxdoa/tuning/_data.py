"""Training and validation trials, simulated or recorded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._sensors import live_sensors
from jaxdoa.front import _inputs
from jaxdoa.study._scenario import Scenario

VALIDATION_SHARE = 0.25


class Recordings(NamedTuple):
    """Your own data to tune on. A quarter, chosen by the seed, is kept for validation.

    Attributes:
        snapshots: (recordings, sensors, snapshots).
        angles: (recordings, sources) in radians, with NaN where a recording has fewer sources.
        array: by default as in `estimate`.
    """

    snapshots: ArrayLike
    angles: ArrayLike
    array: ULA | None = None


class Batch(NamedTuple):
    snapshots: Complex[Array | np.ndarray, "trials sensors snapshots"]
    angles: Float[Array | np.ndarray, "trials sources"]


class Source(NamedTuple):
    array: ULA
    training: Callable[[int], Batch]  # of the step's number
    validation: Batch


@jax.jit
def _draw(scenario: Scenario, key: Array) -> Batch:
    return Batch(*scenario.draw(key)[:2])


_draw_all = jax.jit(jax.vmap(_draw, (None, 0)))


def _line(array: Any, distances: Any = None) -> ULA:
    if not isinstance(array, ULA) or distances is not None:
        raise ValueError("Tuning needs a uniform line (ULA) in the far field; tune on one.")
    return array


def _simulated(scenario: Scenario, seed: int, batch_size: int, validation_trials: int) -> Source:
    array = _line(scenario.array, scenario.distances)
    # A study with the same seed folds in small indices, so it never sees these trials.
    training_key, validation_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**31))

    def draw(key: Array, number: int) -> Batch:
        return _draw_all(scenario, jax.random.split(jax.random.fold_in(key, number), batch_size))

    parts = [draw(validation_key, n) for n in range(-(-validation_trials // batch_size))]
    validation = jax.tree.map(lambda *each: np.concatenate(each)[:validation_trials], *parts)
    return Source(array, lambda step: draw(training_key, step), validation)


def _recorded(recordings: Recordings, seed: int, batch_size: int) -> Source:
    data = np.asarray(_inputs.as_numbers(recordings.snapshots, "snapshots"))
    if data.ndim != 3 or len(data) < 2:
        raise ValueError(
            f"Recordings have shape {data.shape}; give (recordings, sensors, snapshots) with at "
            "least two recordings, as some are kept for validation."
        )
    array = _line(_inputs.matching_array(data.shape, recordings.array))
    angles = _inputs.labelled_angles(recordings.angles, data.shape[:1], array)
    if np.isnan(angles).all(1).any() or angles.shape[1] >= live_sensors(array):
        raise ValueError("Each recording needs at least one known angle, and fewer than sensors.")
    live = data if array.gains is None else data[:, np.asarray(array.gains) != 0]
    faulty = np.flatnonzero(~np.isfinite(live).all((1, 2)) | ~live.any((1, 2)))
    if faulty.size:
        raise ValueError(f"Recording {faulty[0]} is all zero or not finite; leave it out.")
    data = _inputs.as_complex(data)
    order = np.random.default_rng(seed).permutation(len(data))
    held_out, rest = np.split(order, [max(1, round(VALIDATION_SHARE * len(data)))])

    def training(step: int) -> Batch:
        rng = np.random.default_rng([seed, step])
        chosen = rng.choice(rest, batch_size, replace=len(rest) < batch_size)
        return Batch(data[chosen], angles[chosen])

    return Source(array, training, Batch(data[held_out], angles[held_out]))


def sources_of(data: Any, seed: int, batch_size: int, validation_trials: int) -> list[Source]:
    listed = list(data) if type(data) in (list, tuple) else [data]
    if not listed or not all(isinstance(each, Scenario | Recordings) for each in listed):
        raise TypeError("data must be a study.Scenario, a tuning.Recordings, or a list of them.")
    return [
        _simulated(each, (seed + n) % 2**32, batch_size, validation_trials)
        if isinstance(each, Scenario)
        else _recorded(each, seed, batch_size)
        for n, each in enumerate(listed)
    ]
