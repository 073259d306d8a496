"""Tracks of a whole recording: the causal pass, and a second one from its end to its start."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdoa.model._result import Directions, Estimate
from jaxdoa.numerics._checks import is_traced
from jaxdoa.numerics._compiling import promoting
from jaxdoa.numerics._control import choose
from jaxdoa.tracking import _motion, _sphere
from jaxdoa.tracking._tracker import (
    SPARE_SLOTS,
    Record,
    State,
    Tracker,
    advance,
    empty,
    over_batch,
    stray_density,
)
from jaxdoa.tracking._tracks import Tracks, columns_of, reported, sightings

BLOCK = 64  # frames in one call of a compiled program; over three times the longest default pause
FEW = 4  # directions in a frame. Most recordings have no more, and take a third of the time.
Future = tuple[_motion.Belief, Int[Array, " tracks"]]  # and the id of the track that it is about


def track(found: Estimate | Directions, times: ArrayLike, tracker: Tracker | None = None) -> Tracks:
    """Follow the sources of successive frames, and smooth each path with its past and future.

    A track runs from its first direction to its last, through pauses. It works under `jit` and
    `vmap`. A plain call compiles the same programs for any number of frames.

    Args:
        found: a result whose last batch axis is frames; axes before that are trials.
        times: (frames,) or (..., frames) in seconds, ascending; they may be uneven.
        tracker: other settings than the default `Tracker()`.

    >>> times = np.arange(20) / 10
    >>> angles, ones = np.stack([0.1 * times, 0.2 - 0.1 * times], 1), np.ones((20, 2))
    >>> tracks = track(Estimate(np.sort(angles), 0.002 * ones, ones, 2, 1.0, 0, 0), times)
    >>> print(tracks.id[-1, :3], f"{tracks.azimuth_rate[-1, 1]:.3f}")
    [ 0  1 -1] -0.100
    """
    columns, shape = columns_of(found), np.shape(found.powers)[:-1]
    if not isinstance(tracker, Tracker | None):
        raise TypeError(f"tracker must be a jaxdoa.Tracker, not {type(tracker).__name__}.")
    if not shape:
        raise ValueError(
            "found is one frame's result; estimate a batch of frames, or use Tracker.step."
        )
    tracker, intervals = tracker or Tracker(), _intervals(times, shape)
    if is_traced((columns, intervals)) or jax.default_backend() != "cpu" or not math.prod(shape):
        return _at_once(tracker, columns, intervals)
    frames = jax.device_get(columns), np.broadcast_to(intervals, shape)
    trials = [_in_turn(tracker, *_part(frames, index)) for index in np.ndindex(shape[:-1])]
    stacked = jax.tree.map(lambda *each: np.stack(each).reshape(*shape, -1), *trials)
    return jax.device_put(stacked)


def _intervals(times: Any, shape: tuple[int, ...]) -> Float[Any, "*trials frames"]:
    """Taken in double precision if the times are known, since they may count from 1970."""
    traced = is_traced(times)
    times = jnp.asarray(times) if traced else np.asarray(times)
    if times.dtype.kind not in "iuf":
        raise TypeError(f"times must be seconds as real numbers, not {times.dtype}.")
    if times.shape not in (shape, shape[-1:]):
        raise ValueError(
            f"times has shape {times.shape}, and found has a batch of {shape}; give one time a "
            "frame, with frames as the last batch axis."
        )
    if traced:
        return jnp.diff(times, prepend=times[..., :1])
    intervals = np.diff(times.astype(float), prepend=times[..., :1])
    if not (np.isfinite(intervals).all() and (intervals[..., 1:] > 0).all()):
        raise ValueError(
            "times must be finite and ascend; sort the frames, and keep large times in float64."
        )
    return intervals


@functools.partial(jax.jit, static_argnums=0)
def _forwards(
    tracker: Tracker, state: State, columns: Any, intervals: Array
) -> tuple[State, Record]:
    def one(state: State, frame: Any) -> tuple[State, Record]:
        record = advance(tracker, state, *frame)
        return record.state, record

    with promoting():
        seen = jax.vmap(sightings)(*columns)
        return lax.scan(one, state, (seen, intervals.astype(seen.power.dtype)))


@jax.jit
def _backwards(future: Future, records: Record) -> tuple[Future, Tracks]:
    """The same filter runs backwards over each track's directions, and the two are fused."""

    def one(carry: Future, record: Record) -> tuple[Future, tuple[Future, Array]]:
        (future, ids), state = carry, record.state
        last, known, pace = state.last, ids >= 0, state.pace
        step, stray = _sphere.step_to(future.place, last.place), stray_density(pace)
        # A track may have been born of a stray direction, before its source was there.
        fit = _motion.densities(future, step[:, None], last.variance[:, None], record.duration)
        is_stray = (state.id < 0) & last.present & (fit[:, 0] < stray).any(0)
        ids = jnp.where(~known & last.present, state.id, jnp.where(is_stray, -1, ids))

        corrected = _motion.updated(future, step, last.variance, record.duration, stray)
        after = choose(last.present, corrected, future)
        after = choose(known, after, _motion.started(last.place, last.variance))
        earlier = _motion.predicted(after, -record.seconds, pace.interval)
        shown = choose(state.id < 0, after, future), carry[1]
        return (earlier, jnp.where(record.born, -1, ids)), (shown, ids)

    def smoothed(state: State, future: Future, ids: Array) -> Tracks:
        both = choose(future[1] >= 0, _motion.fused(state.belief, future[0]), state.belief)
        # While a track was on trial, its past may have held a stray direction.
        return reported(choose(state.id < 0, future[0], both), state.last, ids)

    with promoting():
        earliest, each = lax.scan(one, future, records, reverse=True)
        return earliest, jax.vmap(smoothed)(records.state, *each)


@functools.partial(jax.jit, static_argnums=0)
def _at_once(tracker: Tracker, columns: Any, intervals: Array) -> Tracks:
    def one(columns: Any, intervals: Array) -> Tracks:
        blank = empty(tracker, jax.tree.map(lambda x: x.sum(0), columns))
        records = _forwards(tracker, blank, columns, intervals)[1]
        return _backwards((blank.belief, blank.id), records)[1]

    shape = columns[2].shape[:-1]
    return over_batch(one, len(shape) - 1)(columns, jnp.broadcast_to(intervals, shape))


def _part(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _resized(values: Any, size: int, axis: int) -> np.ndarray:
    """Cut, or filled up with what an empty slot holds."""
    shape = tuple(size if n == axis else length for n, length in enumerate(values.shape))
    resized = np.full(shape, -1 if values.dtype.kind == "i" else np.nan, values.dtype)
    both = tuple(map(slice, map(min, shape, values.shape)))
    resized[both] = values[both]
    return resized


def _filled(columns: Any, intervals: np.ndarray) -> tuple[Any, np.ndarray]:
    """A whole block. Frames with no direction that take no time change no track."""
    padded = jax.tree.map(lambda x: _resized(x, BLOCK, 0), columns)
    return padded, np.nan_to_num(_resized(intervals, BLOCK, 0))


def _in_turn(tracker: Tracker, columns: Any, intervals: np.ndarray) -> Tracks:
    """One trial a block at a time; with `FEW` slots, unless a limit then comes into play."""
    width = tracker.max_tracks or columns[2].shape[1] + SPARE_SLOTS
    tries = [(tracker, columns)]
    if np.isnan(columns[0][0][:, FEW:]).all():
        few = jax.tree.map(lambda x: _resized(x, FEW, 1), columns)
        tries.insert(0, (dataclasses.replace(tracker, max_tracks=None), few))
    for settings, shown in tries:
        state = blank = empty(settings, _part(shown, 0))
        records = []
        for start in range(0, len(intervals), BLOCK):
            block = _part((shown, intervals), slice(start, start + BLOCK))
            state, record = _forwards(settings, state, *_filled(*block))
            records.append(record)
        most = max(np.sum(np.asarray(record.state.alive), 1).max() for record in records)
        if most < min(width, FEW + SPARE_SLOTS):
            break

    future, blocks = (blank.belief, blank.id), []
    while records:
        future, tracks = _backwards(future, records.pop())
        blocks.append(tracks)
    return jax.tree.map(
        lambda *parts: _resized(np.concatenate(parts[::-1])[: len(intervals)], width, 1), *blocks
    )


def track_in_blocks(frames: Iterable[tuple[Estimate | Directions, float]]) -> Iterator[Tracks]:
    """Each frame's tracks, from its result and the seconds since the last, in bounded memory.

    Smoothing looks ahead by one block at least.
    """
    tracker, rest = Tracker(), ((columns_of(found), seconds) for found, seconds in frames)
    if (first := next(rest, None)) is None:
        return
    state = blank = empty(tracker, first[0])
    end, every = (blank.belief, blank.id), itertools.chain([first], rest)

    def each_frame(future: Future, records: Record, count: int) -> Iterator[Tracks]:
        tracks = jax.device_get(_backwards(future, records)[1])
        return (_part(tracks, n) for n in range(count))

    waiting: Any = None
    while block := list(itertools.islice(every, BLOCK)):
        stacked = jax.tree.map(lambda *each: np.stack(each), *block)
        state, records = _forwards(tracker, state, *_filled(*stacked))
        if waiting:
            yield from each_frame(_backwards(end, records)[0], *waiting)
        waiting = records, len(block)
    yield from each_frame(end, *waiting)
