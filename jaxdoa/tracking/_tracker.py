"""The causal tracker: predict, associate, update, and let tracks begin and end."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.model._result import Directions, Estimate
from jaxdoa.numerics._algebra import ranks
from jaxdoa.numerics._batching import map_in_chunks
from jaxdoa.numerics._checks import is_traced, real_number, whole_number
from jaxdoa.numerics._compiling import promoting
from jaxdoa.numerics._control import choose
from jaxdoa.tracking import _association, _motion, _sphere
from jaxdoa.tracking._tracks import Sightings, Tracks, columns_of, reported, sightings

SPARE_SLOTS = 4  # beyond the estimate's, for tracks that coast or are not yet confirmed
PAUSE_FRAMES = 20
DETECTED, RESUMED = 0.7, 0.3  # the chance of a direction after a frame with one, and with none
FALSE_TRACKS = 1e-7  # a frame; Wald's bound for the test that confirms a track
GIVE_UP = -3.0  # the log likelihood ratio at which that test drops one
LEAST_STRAYS = 0.01  # new or false directions a frame: the estimate's default false alarms
MEMORY = 50  # frames over which strays and intervals are averaged


class Pace(NamedTuple):
    """What has been learned of the frames themselves."""

    frames: Int[Array, ""]
    interval: Float[Array, ""]  # the usual seconds between frames
    shortest: Float[Array, ""]
    strays: Float[Array, ""]  # directions a frame that belong to no track


class State(NamedTuple):
    belief: _motion.Belief
    last: Sightings  # each track's latest
    alive: Bool[Array, " tracks"]
    id: Int[Array, " tracks"]  # -1 until it is confirmed
    score: Float[Array, " tracks"]  # the log likelihood ratio of a source to stray directions
    pause: Float[Array, " tracks"]  # seconds since it was heard
    next_id: Int[Array, ""]
    pace: Pace


class Record(NamedTuple):
    """What a frame leaves for the backward pass."""

    belief: _motion.Belief
    last: Sightings
    id: Int[Array, " tracks"]
    born: Bool[Array, " tracks"]
    interval: Float[Array, ""]
    duration: Float[Array, ""]
    stray: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Tracker:
    """Follows sources from frame to frame, using only the past. `track` also smooths backwards.

    Args:
        max_pause: seconds without a direction after which a track ends; by default 20 frames.
        frame_length: the seconds that a frame lasts; by default the shortest time between two.
            Directions within what a source covers in that time count as that source.
        max_tracks: the slots; by default 4 more than the estimate has.
    """

    max_pause: float | None = None
    frame_length: float | None = None
    max_tracks: int | None = None

    def __post_init__(self) -> None:
        if is_traced((self.max_pause, self.frame_length)):
            raise TypeError("A Tracker's settings cannot be traced; make them static.")
        for name in ("max_pause", "frame_length"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, real_number(f"{name} (in seconds)", value, 0))
        if self.max_tracks is not None:
            object.__setattr__(self, "max_tracks", whole_number("max_tracks", self.max_tracks, 1))

    def init(self, found: Estimate | Directions) -> State:
        """The state before any frame, a pytree. `found` is one frame's result, for its shapes."""
        return _init(self, columns_of(found))

    def step(
        self, state: State, found: Estimate | Directions, seconds_since_last: Any
    ) -> tuple[State, Tracks]:
        """Take in one frame. A track shows once it is confirmed, at its third or fourth direction.

        The first frame's `seconds_since_last` is not used. Leading axes of `found` are trials.
        """
        columns = columns_of(found)
        if not is_traced(seconds_since_last):
            seconds_since_last = np.asarray(seconds_since_last, float)
            if not (np.isfinite(seconds_since_last) & (seconds_since_last >= 0)).all():
                raise ValueError(
                    f"seconds_since_last is {seconds_since_last}; give the frames in their order."
                )
        batch, axes = np.shape(found.powers)[:-1], len(columns[0])
        if (*batch, axes) != state.last.variance.shape[:-1]:
            raise ValueError(
                "found differs in its kind or its batch from the result that init was given; "
                "call init with a result like this one."
            )
        return _step(self, state, columns, seconds_since_last)


def in_step(function: Callable[..., Any], batch: tuple[int, ...], *inputs: Any) -> Any:
    """`function` of each trial. A frame's kernels are tiny, so all trials share them."""
    trials = math.prod(batch)
    rows = jax.tree.map(lambda x: x.reshape(trials, *x.shape[len(batch) :]), inputs)
    results = map_in_chunks(lambda row: function(*row), rows, trials)
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), results)


@functools.partial(jax.jit, static_argnums=0)
def _init(tracker: Tracker, columns: Any) -> State:
    return in_step(functools.partial(empty, tracker), columns[2].shape[:-1], columns)


@functools.partial(jax.jit, static_argnums=0)
def _step(tracker: Tracker, state: State, columns: Any, seconds: Array) -> tuple[State, Tracks]:
    def one(state: State, columns: Any, seconds: Array) -> tuple[State, Tracks]:
        state = advance(tracker, state, sightings(*columns), seconds)[0]
        return state, reported(state.belief, state.last, state.id)

    real, batch = state.score.dtype, state.next_id.shape
    with promoting():
        columns = jax.tree.map(lambda x: x.astype(real), columns)
        seconds = jnp.broadcast_to(seconds, batch).astype(real)
        return in_step(one, batch, state, columns, seconds)


def empty(tracker: Tracker, columns: Any) -> State:
    with promoting():
        like = sightings(*columns)
    count = tracker.max_tracks or len(like.slot) + SPARE_SLOTS
    last = jax.tree.map(lambda x: jnp.ones_like(x, shape=(*x.shape[:-1], count)), like)
    last = last._replace(place=last.place.at[1:].set(0), slot=-last.slot)
    zeros, none, one = 0 * last.power, last.slot, last.power[0]
    pace = Pace(none[0] + 1, one, 0 * one, one / 10)
    belief = _motion.started(last.place, last.variance)
    return State(belief, last, zeros > 0, none, zeros, zeros, none[0] + 1, pace)


def _paced(pace: Pace, seconds: Array) -> Pace:
    """The usual interval is a geometric mean, which one long gap hardly moves."""
    counts, first = (seconds > 0) & (pace.frames > 0), pace.frames == 1
    seconds = jnp.where(counts, seconds, pace.interval)
    interval = pace.interval * (seconds / pace.interval) ** (1 / jnp.clip(pace.frames, 1, MEMORY))
    shortest = jnp.where(first, seconds, jnp.minimum(pace.shortest, seconds))
    return pace._replace(
        frames=pace.frames + (counts | (pace.frames == 0)), interval=interval, shortest=shortest
    )


def _stray_density(pace: Pace) -> Float[Array, ""]:
    """Per radian of one axis, of a direction that a track takes and that is not its source's."""
    return pace.strays / math.pi * (1 - DETECTED) / DETECTED


def _placed(new: Bool[Array, " directions"], worth: Float[Array, " tracks"]) -> _association.Pairs:
    """The new directions go to the slots of the least worth; an infinite one is never given up."""
    return new[:, None] & ((jnp.cumsum(new) - 1)[:, None] == ranks(-worth)) & (worth < jnp.inf)


def _associated(
    state: State, seen: Sightings, duration: Array
) -> tuple[Sightings, Bool[Array, " directions"], Float[Array, " tracks"]]:
    """Each track's direction, those that no track took, and the evidence for each track.

    Evidence is the log likelihood ratio of a direction, from that track or else a stray one.
    """
    belief, strays, confirmed = state.belief, state.pace.strays, state.id >= 0
    steps = _sphere.step_to(belief.place[:, None, :], seen.place[:, :, None])
    fits = math.pi * _motion.densities(belief, steps, seen.variance[:, :, None], duration)
    chance = jnp.where(state.last.present, DETECTED, RESUMED)
    ratios = jnp.log(jnp.where(seen.blind[:, :, None], 1, fits).prod(0) * chance / strays)
    # A confirmed track vies with a new source only, since its filter can set a stray one aside.
    odds = ratios - jnp.log1p(-chance) + confirmed * jnp.log(strays / LEAST_STRAYS)
    pairs = _association.paired(seen.present[:, None] * state.alive * odds * (1 + confirmed))
    evidence = _association.picked(pairs, ratios)

    rank = jnp.where(confirmed, 2 + 1 / (2 + state.id), 1 + jnp.tanh((state.score + evidence) / 99))
    paths = belief.mean(belief.rate) * duration
    pairs = _association.with_smears(pairs, seen, steps, paths, rank, confirmed)
    taken = _association.gathered(pairs, seen, steps, belief.place)
    missed = jnp.log1p(-DETECTED)
    return taken, seen.present & ~pairs.any(1), jnp.where(taken.present, evidence, missed)


def _corrected(state: State, taken: Sightings, evidence: Array, duration: Array) -> State:
    belief, last, confirmed = state.belief, state.last, state.id >= 0
    blends = _association.blends(belief, taken, last.power, confirmed)
    power = jnp.where((blends.doubt > 0).any(0), last.power, taken.power)
    taken = taken._replace(variance=taken.variance + blends.doubt, power=power)
    # A new track may have followed one end of a smear so far.
    doubt = ~confirmed * (taken.power > 1.5 * last.power) * taken.variance
    before = belief._replace(offset_variance=belief.offset_variance + doubt[..., None])
    step, stray = _sphere.step_to(belief.place, taken.place), _stray_density(state.pace)
    after = _motion.updated(before, step, taken.variance, duration, stray)
    heard = taken.present & (evidence > math.log(1 - DETECTED))
    return state._replace(
        belief=_motion.chosen(taken.present, after, belief),
        last=choose(heard, taken, last._replace(slot=0 * last.slot - 1)),
        score=state.score + evidence,
        pause=jnp.where(heard | blends.hidden, 0, state.pause),
    )


def _judged(state: State) -> State:
    """Wald's sequential test confirms a track, or drops it."""
    on_trial = state.alive & (state.id < 0)
    proven = on_trial & state.last.present
    proven &= state.score > jnp.log(state.pace.strays / FALSE_TRACKS)
    ids = state.next_id + jnp.cumsum(proven, dtype=jnp.int32)
    return state._replace(
        alive=state.alive & ~(on_trial & (state.score < GIVE_UP)),
        id=jnp.where(proven, ids - 1, state.id),
        next_id=ids[-1],
    )


def _with_births(state: State, seen: Sightings, new: Array) -> tuple[State, Array]:
    """If no slot is free, a track on trial makes room; then the one that has paused longest."""
    pace, patience = state.pace, 1 / (1 + state.pause / state.pace.interval)
    worth = jnp.where(state.last.present, jnp.inf, 1 + (state.id >= 0) + patience)
    births = _placed(new, jnp.where(state.alive, worth, 0))
    born, source = births.any(0), jnp.argmax(births, 0)
    last = choose(born, jax.tree.map(lambda x: x[..., source], seen), state.last)
    kept = state.alive & ~born
    # In the first frame every direction is new, and none the more suspect for it.
    strays = pace.strays + (new.sum() - pace.strays) / jnp.minimum(pace.frames, MEMORY)
    strays = jnp.where(pace.frames > 1, jnp.maximum(strays, LEAST_STRAYS), pace.strays)
    return State(
        _motion.chosen(kept, state.belief, _motion.started(last.place, last.variance)),
        last,
        kept | born,
        jnp.where(kept, state.id, -1),
        jnp.where(kept, state.score, 0),
        jnp.where(kept, state.pause, 0),
        state.next_id,
        pace._replace(strays=strays),
    ), born


def advance(
    tracker: Tracker, state: State, seen: Sightings, seconds: Array
) -> tuple[State, Record]:
    pace, pause = _paced(state.pace, seconds), state.pause + seconds
    duration = jnp.asarray(tracker.frame_length or pace.shortest, seconds.dtype)
    longest = (tracker.max_pause or PAUSE_FRAMES * pace.interval) + 1.5 * pace.interval
    alive = state.alive & (pause < longest)
    belief, ids = (
        _motion.predicted(state.belief, seconds, pace.interval),
        alive * (state.id + 1) - 1,
    )
    state = state._replace(belief=belief, alive=alive, id=ids, pause=pause, pace=pace)

    taken, new, evidence = _associated(state, seen, duration)
    state = _judged(_corrected(state, taken, evidence, duration))
    state, born = _with_births(state, seen, new)
    stray = _stray_density(state.pace)
    return state, Record(state.belief, state.last, state.id, born, pace.interval, duration, stray)
