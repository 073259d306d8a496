"""Tracks beside each frame's sources, and the channel of each."""

import collections
import itertools
import math
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.cli import _results
from jaxdoa.cli._results import Fields, Result
from jaxdoa.cli._subject import Subject
from jaxdoa.tracking._recordings import track_in_blocks
from jaxdoa.tracking._tracker import Tracker
from jaxdoa.tracking._tracks import Tracks

MOST_CHANNELS = 64  # later tracks take over the channel that has been silent longest
# A direction is a track's own within this many times its path in a frame, plus so many error bars.
SMEAR, GATE = 1.25, 3.0
WIDEST_SOURCE_DEG = 20.0  # where the bars are too wide to tell
LINE_FIELDS = ("angle_deg", "std_deg", "rate_deg")
SPACE_FIELDS = tuple(
    f"{axis}{part}_deg" for axis in ("azimuth", "elevation") for part in ("", "_std", "_rate")
)


def track_fields(fields: Fields) -> Fields:
    return LINE_FIELDS if fields == _results.LINE_FIELDS else SPACE_FIELDS


def _listed(tracks: Tracks, fields: Fields) -> list[Result]:
    names = track_fields(fields)
    degrees = np.degrees([getattr(tracks, name.removesuffix("_deg")) for name in SPACE_FIELDS])
    return [
        {
            "id": int(tracks.id[slot]),
            **dict(zip(names, degrees[:, slot].tolist(), strict=False)),
            "source": int(tracks.source[slot]) if tracks.source[slot] >= 0 else None,
        }
        for slot in np.argsort(tracks.id)[np.sum(tracks.id < 0) :]
    ]


def _frames(results: Iterable[Result], subject: Subject) -> Iterator[tuple[Any, float]]:
    """Each result as the tracker takes it. Frames with no time are a second apart."""
    last = None
    for index, result in enumerate(results):
        found = _results.found_of([result], subject.fields, subject.slots)
        now = result.get("time_s", index)
        yield jax.tree.map(lambda x: x[0], found), float(0 if last is None else now - last)
        last = now


def _with_tracks(results: Iterable[Result], subject: Subject, follow: Any) -> Iterator[Result]:
    waiting: collections.deque[Result] = collections.deque()

    def noted() -> Iterator[Result]:
        for result in results:
            waiting.append(result)
            yield result

    for tracks in follow(_frames(noted(), subject)):
        yield waiting.popleft() | {"tracks": _listed(tracks, subject.fields)}


def _causally(frames: Iterable[tuple[Any, float]]) -> Iterator[Tracks]:
    tracker, state = Tracker(), None
    for found, seconds in frames:
        state, tracks = tracker.step(state or tracker.init(found), found, seconds)
        yield jax.device_get(tracks)


def followed_live(results: Iterable[Result], subject: Subject) -> Iterator[Result]:
    return _with_tracks(results, subject, _causally)


def followed(
    results: Iterable[Result], subject: Subject, spans: dict[int, Result]
) -> Iterator[Result]:
    """With smoothed tracks. `spans` gets each track's first and last frame, and its channel."""
    silent_since = np.full(MOST_CHANNELS, -1)
    for frame, result in enumerate(_with_tracks(results, subject, track_in_blocks)):
        for track in sorted(result["tracks"], key=lambda each: each["id"] not in spans):
            number = track["id"]
            if number not in spans:
                channel = number if number < MOST_CHANNELS else int(silent_since.argmin())
                spans[number] = {"id": number, "channel": channel, "first_frame": frame}
            spans[number]["last_frame"] = silent_since[spans[number]["channel"]] = frame
            track["channel"] = spans[number]["channel"]
        yield result


def tracks_of(results: list[Result], fields: Fields) -> Any:
    """What a picture needs of `Tracks`."""
    rows = [result["tracks"] for result in results]
    values = _results.columns(rows, ("id", *track_fields(fields)[:2]), max(map(len, rows)))
    ids, azimuth, std = values.values()
    ids = np.nan_to_num(ids, nan=-1).astype(int)
    return types.SimpleNamespace(id=ids, azimuth=azimuth, azimuth_std=std)


def _direction(place: Result) -> np.ndarray:
    azimuth = place["angle_deg" if "angle_deg" in place else "azimuth_deg"]
    return unit_vectors(np.radians(azimuth), np.radians(place.get("elevation_deg", 0)), np)


def _degrees_apart(one: Result, other: Result) -> float:
    return math.degrees(math.acos(np.clip(_direction(one) @ _direction(other), -1, 1)))


def _is_part_of(source: Result, track: Result, seconds: float) -> bool:
    """A source that moves during a frame may give several directions along its path."""
    rate = math.hypot(*(value for name, value in track.items() if name.endswith("rate_deg")))
    bars = (each["std_deg" if "std_deg" in each else "azimuth_std_deg"] for each in (source, track))
    reach = SMEAR * rate * seconds + GATE * math.hypot(*bars)
    return _degrees_apart(source, track) < min(reach, WIDEST_SOURCE_DEG)


def with_brief_channels(results: Iterable[Result], first: int) -> Iterator[Result]:
    """Sources too brief for a track get the channels from `first` on, and keep them."""
    before: dict[int, Result] = {}
    for result in results:
        tracks, seconds = result["tracks"], result.get("end_s", 1) - result.get("start_s", 0)
        tracked = {track["source"] for track in tracks}
        brief = [
            source
            for slot, source in enumerate(result["sources"])
            if slot not in tracked and not any(_is_part_of(source, t, seconds) for t in tracks)
        ]
        pairs = itertools.product(brief, before.values())
        now: dict[int, Result] = {}
        for source, earlier in sorted(pairs, key=lambda pair: _degrees_apart(*pair)):
            is_free = "channel" not in source and earlier["channel"] not in now
            if is_free and _degrees_apart(source, earlier) < WIDEST_SOURCE_DEG:
                source["channel"] = earlier["channel"]
                now[source["channel"]] = source
        # One that has just fallen silent still has its last sound's end to give.
        free = (channel for channel in itertools.count(first) if channel not in before)
        for source in brief:
            if "channel" not in source:
                source["channel"] = next(free)
                now[source["channel"]] = source
        before = now
        yield result


def _by_channel(result: Result) -> dict[int, Result]:
    if "tracks" not in result:
        return dict(enumerate(result["sources"]))
    listed = *result["tracks"], *result["sources"]
    return {each["channel"]: each for each in listed if "channel" in each}


def channels_used(result: Result) -> int:
    return max(_by_channel(result), default=-1) + 1


def channel_places(results: Iterable[Result], fields: Fields, channels: int) -> Iterator[Any]:
    """For each result, where its channels listen: at its tracks, and at its other sources."""
    heard: dict[int, Result] = {}  # each track's latest source, which knows the distance
    names = (*_results.SPACE_FIELDS[:-1:2], "slowness", "power", _results.SPREAD)
    for result in results:
        used = _by_channel(result)
        row = [used.get(channel, {}) for channel in range(channels)]
        for track in result.get("tracks", ()):
            if track["source"] is not None:
                heard[track["channel"]] = result["sources"][track["source"]]
            row[track["channel"]] = heard.get(track["channel"], {}) | track
        if fields == _results.LINE_FIELDS:
            row = [
                s | {"azimuth_deg": s.get("angle_deg", math.nan), "elevation_deg": 0} for s in row
            ]
        places = {name: x[0] for name, x in _results.columns([row], names, channels).items()}
        others = {
            name: result.get(name, False)
            for name in ("free_field", "common_power", "noise_variance")
        }
        yield types.SimpleNamespace(**places, **others)
