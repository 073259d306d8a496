"""Training and validation trials, simulated or recorded. They stay on the device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdoa.arrays._sensors import Sensors, live_sensors
from jaxdoa.front import _inputs
from jaxdoa.numerics._batching import row_of
from jaxdoa.study._devices import Chunk, on_devices, one_device
from jaxdoa.study._points import points_of
from jaxdoa.study._scenario import Scenario
from jaxdoa.study._scoring import truth_of

VALIDATION_SHARE = 0.25


class Recordings(NamedTuple):
    """Your own data to tune on. A quarter, chosen by the seed, is kept for validation.

    Attributes:
        snapshots: (recordings, sensors, snapshots).
        angles: (recordings, sources) in radians, with NaN where a recording has fewer sources.
            For any array but a `ULA`, (recordings, sources, 2).
        array: by default as in `estimate`.
    """

    snapshots: ArrayLike
    angles: ArrayLike
    array: Sensors | None = None


class Batch(NamedTuple):
    snapshots: Complex[Array, "trials sensors snapshots"]
    angles: Float[Array, "trials sources *pair"]
    bounds: Float[Array, "trials sources"] | None = None  # NaN where the scene does not tell them


class Source(NamedTuple):
    array: Sensors
    training: Callable[[int], Batch]  # of the step's number
    validation: Batch


def _simulated(
    scene: Any, array: Any, seed: int, batch_size: int, validation_trials: int
) -> Source:
    (point,) = points_of(scene, None, None if isinstance(scene, Scenario) else array)
    if point.near_field:
        raise ValueError("Tuning needs sources in the far field; leave out the distances.")
    if not 0 < point.sources < live_sensors(point.array):
        raise ValueError("A scene to tune on needs at least one source, and fewer than sensors.")
    # A study with the same seed folds in small indices, so it never sees these trials.
    training_key, validation_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**31))
    chunk = Chunk(one_device(), 0, batch_size, batch_size)

    def draw(key: Array, number: int) -> Batch:
        drawn = point.trials(jax.random.fold_in(key, number), chunk)
        truth = on_devices(chunk.mesh, truth_of, (point.array,), None, drawn)
        return Batch(*drawn[0][:2], truth.bounds)

    parts = [draw(validation_key, n) for n in range(-(-validation_trials // batch_size))]
    validation = jax.tree.map(lambda *each: jnp.concatenate(each)[:validation_trials], *parts)
    return Source(point.array, lambda step: draw(training_key, step), validation)


def _recorded(recordings: Recordings, array: Any, seed: int, batch_size: int) -> Source:
    data = np.asarray(_inputs.as_numbers(recordings.snapshots, "snapshots"))
    if data.ndim != 3 or len(data) < 2:
        raise ValueError(
            f"Recordings have shape {data.shape}; give (recordings, sensors, snapshots) with at "
            "least two recordings, as some are kept for validation."
        )
    array = _inputs.matching_array(
        data.shape, array if recordings.array is None else recordings.array
    )
    angles = _inputs.labelled_angles(recordings.angles, data.shape[:1], array)
    if np.isnan(angles).reshape(len(data), -1).all(1).any() or angles.shape[1] >= live_sensors(
        array
    ):
        raise ValueError("Each recording needs at least one known angle, and fewer than sensors.")
    live = data if array.gains is None else data[:, np.asarray(array.gains) != 0]
    faulty = np.flatnonzero(~np.isfinite(live).all((1, 2)) | ~live.any((1, 2)))
    if faulty.size:
        raise ValueError(f"Recording {faulty[0]} is all zero or not finite; leave it out.")
    whole = Batch(jnp.asarray(_inputs.as_complex(data)), jnp.asarray(angles))
    order = np.random.default_rng(seed).permutation(len(data))
    held_out, rest = np.split(order, [max(1, round(VALIDATION_SHARE * len(data)))])

    def training(step: int) -> Batch:
        rng = np.random.default_rng([seed, step])
        chosen = rng.choice(rest, batch_size, replace=len(rest) < batch_size)
        return row_of(whole, jnp.asarray(chosen))

    return Source(array, training, row_of(whole, jnp.asarray(held_out)))


def sources_of(
    data: Any, array: Any, seed: int, batch_size: int, validation_trials: int
) -> list[Source]:
    listed = list(data) if type(data) in (list, tuple) else [data]
    if not listed or not all(isinstance(x, Scenario | Recordings) or callable(x) for x in listed):
        raise TypeError(
            "data must be a study.Scenario, a function of a key that returns a Scene, a "
            "tuning.Recordings, or a list of them."
        )
    if array is not None and all(isinstance(each, Scenario) for each in listed):
        raise ValueError("A Scenario has its own array; give array= only with a function.")
    return [
        _recorded(each, array, seed, batch_size)
        if isinstance(each, Recordings)
        else _simulated(each, array, (seed + n) % 2**32, batch_size, validation_trials)
        for n, each in enumerate(listed)
    ]
