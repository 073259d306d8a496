"""The places of the antennas, from SigMF's spatial extension."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdoa.io._refusal import Refusal, plain, warn
from jaxdoa.io.formats._sigmf_stream import Stream

GEOMETRY = "spatial:element_geometry"


def positions_of(
    streams: Sequence[Stream], of_collection: Any
) -> Float[np.ndarray, "channels 3"] | None:
    """In metres. A capture's geometry goes before the collection's."""
    parts, first = [], 0
    for stream in streams:
        stated = [each[GEOMETRY] for each in stream.captures if each.get(GEOMETRY)]
        stated = stated or [of_collection] * bool(of_collection)
        if any(each != stated[0] for each in stated):
            return _unused("changes from capture to capture")
        first = stream.first_channel or first
        parts.append(_own(_points(stated[0]), stream, first) if stated else None)
        first += stream.channels
    if all(part is None for part in parts):
        return None
    known = [part for part in parts if part is not None and np.isfinite(part).all()]
    if len(known) < len(parts) or not np.ptp(positions := np.vstack(known), axis=0).any():
        return _unused("does not place every channel")
    return positions


def _unused(reason: str) -> Any:
    warn(f"{GEOMETRY} {reason}, so it was not used; describe the array yourself.")


def _own(points: np.ndarray, stream: Stream, first: int) -> np.ndarray:
    """A list has either the stream's own channels or the whole array."""
    if len(points) == stream.channels:
        return points
    own = points[first : first + stream.channels]
    return own if len(own) == stream.channels else np.full((stream.channels, 3), np.nan)


def _points(listed: Any) -> Float[np.ndarray, "elements 3"]:
    """NaN where one is unknown. Early versions list bare points."""
    try:
        rows = [
            each.get("point", [np.nan] * 3) if isinstance(each, dict) else each for each in listed
        ]
        return np.array(rows, float).reshape(len(rows), 3)
    except (TypeError, ValueError):
        raise Refusal(
            f"{GEOMETRY} is '{plain(listed)}'; write each element as {{\"point\": [0, 0.1, 0]}}"
        ) from None
