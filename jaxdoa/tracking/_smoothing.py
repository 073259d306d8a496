"""The two passes over a run of frames: the causal one, and a second from its end to its start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdoa.numerics._compiling import promoting
from jaxdoa.tracking import _motion, _sphere
from jaxdoa.tracking._tracker import Record, State, Tracker, advance, empty
from jaxdoa.tracking._tracks import Tracks, reported, sightings


class Pass(NamedTuple):
    """What the causal pass leaves, for each frame."""

    records: Record
    seconds: Float[Array, "*frames"]
    alive: Int[Array, "*frames"]  # the slots in use


class Future(NamedTuple):
    """What the later frames say of each slot, as of the first of them."""

    belief: _motion.Belief
    id: Int[Array, " tracks"]
    seconds: Float[Array, ""]  # to that frame
    interval: Float[Array, ""]


def ends(tracker: Tracker, columns: Any) -> tuple[State, Future]:
    """What the two passes start from."""
    blank = empty(tracker, jax.tree.map(lambda x: x.sum(0), columns))
    return blank, Future(blank.belief, blank.id, blank.pace.shortest, blank.pace.interval)


@promoting()
def forwards(tracker: Tracker, state: State, columns: Any, intervals: Array) -> tuple[State, Pass]:
    def one(state: State, frame: Any) -> tuple[State, Pass]:
        state, record = advance(tracker, state, *frame)
        return state, Pass(record, frame[1], state.alive.sum())

    seen = jax.vmap(sightings)(*columns)
    return lax.scan(one, state, (seen, intervals.astype(seen.power.dtype)))


@promoting()
def backwards(future: Future, frames: Pass) -> tuple[Future, Tracks]:
    """The same filter runs backwards over each track's directions, and the two are fused."""

    def one(later: Future, frame: tuple[Record, Array]) -> tuple[Future, Any]:
        record, seconds = frame
        last, known, on_trial = record.last, later.id >= 0, record.id < 0
        future = _motion.predicted(later.belief, -later.seconds, later.interval)
        step = _sphere.step_to(future.place, last.place)
        # A track may have been born of a stray direction, before its source was there.
        fit = _motion.densities(future, step[:, None], last.variance[:, None], record.duration)
        is_stray = on_trial & last.present & (fit[:, 0] < record.stray).any(0)
        ids = jnp.where(~known & last.present, record.id, jnp.where(is_stray, -1, later.id))

        corrected = _motion.updated(future, step, last.variance, record.duration, record.stray)
        after = _motion.chosen(last.present, corrected, future)
        after = _motion.chosen(known, after, _motion.started(last.place, last.variance))
        now = Future(after, jnp.where(record.born, -1, ids), seconds, record.interval)
        return now, (_motion.chosen(on_trial, after, future), known, ids)

    def smoothed(record: Record, future: _motion.Belief, known: Array, ids: Array) -> Tracks:
        both = _motion.chosen(known, _motion.fused(record.belief, future), record.belief)
        # While a track was on trial, its past may have held a stray direction.
        return reported(_motion.chosen(record.id < 0, future, both), record.last, ids)

    earliest, each = lax.scan(one, future, frames[:2], reverse=True)
    return earliest, jax.vmap(smoothed)(frames.records, *each)
