"""Which columns are which coordinates, in which units; and latitude and longitude as metres."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoa.io import _names
from jaxdoa.io._names import LENGTHS, are_siblings, words, words_in_order
from jaxdoa.io._refusal import Refusal, plain, warn
from jaxdoa.io.sensors._units import possible_length, unit_in_name, units_in_remarks

UNIT_REMEDY = "write m, cm, mm, um, km, in, ft or wavelengths"
_WGS84_RADIUS, _WGS84_FLATTENING = 6_378_137.0, 1 / 298.257223563
_UNCERTAINTY = _names.listed("err error std sigma sd uncertainty accuracy tolerance")
_BACKWARDS = {"west", "westing"}, {"south", "southing"}, {"down", "depth"}
_ON_A_MAP = _names.GEOGRAPHIC | _names.COMPASS
_FORWARDS = {"east", "north", "up"}  # so that north/south is north
_INITIALS = {"w": "west", "s": "south"}
_FRAMES = {
    "enu": "east north up", "neu": "north east up", "ned": "north east down",
    "lla": "lat lon alt", "llh": "lat lon height", "latlon": "lat lon", "lonlat": "lon lat",
}  # fmt: skip


class Coordinate(NamedTuple):
    column: int
    axis: int  # x or east, y or north, z or up
    sign: int = 1
    is_angle: bool = False


def find_coordinates(names: Sequence[str]) -> dict[int, Coordinate]:
    """By axis. Of two names for an axis, the one earlier in `AXES` wins, and then the shorter."""
    if len(names) in (2, 3) and all(are_siblings(names[0], name) for name in names):
        return {}  # x1, x2, x3
    everything = frozenset().union(*map(words, names))
    meanings = [word for word in _names.AXES if _is_meant(word, everything)]
    rivals: dict[int, list[tuple[tuple[int, int], Coordinate]]] = {}
    for at, name in enumerate(names):
        said = words(name)
        if said & _UNCERTAINTY or (word := _deciding_word(said, meanings)) is None:
            continue
        axis, is_angle = _names.AXES[word], word in _names.GEOGRAPHIC
        directions = said | {_INITIALS[s] for s in said & {*"ws"} if is_angle}
        is_reversed = word == "d" or (directions & _BACKWARDS[axis] and not said & _FORWARDS)
        sign = -1 if is_reversed else 1
        rank = meanings.index(word), len(said - _names.UNITS - {"in"})
        rivals.setdefault(axis, []).append((rank, Coordinate(at, axis, sign, is_angle)))
    for found in rivals.values():
        found.sort()
        if len(found) > 1 and found[0][0] == found[1][0]:
            both = " and ".join(f"'{plain(names[each.column])}'" for _, each in found[:2])
            raise Refusal(f"{both} name one axis; keep one")
    return {axis: found[0][1] for axis, found in sorted(rivals.items())}


def _is_meant(word: str, everything: frozenset[str]) -> bool:
    """A letter alone may mean anything. Beside an azimuth and off a map, elevation is an angle."""
    if word in ("e", "n", "u", "d"):
        return {"e", "n"} <= everything or {"east", "north"} <= everything
    is_polar = everything & {"azimuth", "az"} and not everything & _ON_A_MAP
    return word not in ("elevation", "elev") or not is_polar


def _deciding_word(said: frozenset[str], meanings: list[str]) -> str | None:
    """A column "x (north)" is north, and "x (longitude)" is a longitude."""
    present = [word for word in meanings if word in said]
    for telling in _names.GEOGRAPHIC, _names.COMPASS:
        if chosen := [word for word in present if word in telling]:
            return chosen[0]
    return next(iter(present), None)


def names_in_remarks(remarks: Iterable[str], count: int) -> list[str] | None:
    """The columns' names from a sentence such as "lat, lon and height in m", or "pos_ned"."""
    for remark in remarks:
        spelled = re.sub(r"[a-z]+", lambda word: _FRAMES.get(word[0], word[0]), remark.lower())
        said = words_in_order(re.sub(r"[(\[][^()\[\]]*+[)\]]", " ", spelled))
        said = tuple(word for word in said if word not in _names.UNITS | {"and", "in"})
        for is_run, run in itertools.groupby(said, _names.AXES.__contains__):
            names = list(run)
            if set(names) <= _names.GEOGRAPHIC and len(names) == 2 < count:
                names.append("height")
            is_whole = is_run and len({_names.AXES[name] for name in names}) == len(names) == count
            if is_whole and len(find_coordinates(names)) == count:
                return names
    return None


def find_units(
    names: list[str], coordinates: dict[int, Coordinate], remarks: list[str]
) -> dict[int, str | None]:
    """By axis: the column's own unit, or else the one in the remarks, or else the others' one."""
    units: dict[int, str | None] = {}
    for axis, each in coordinates.items():
        name = names[each.column]
        if each.is_angle:
            units[axis] = unit_in_name(name, _names.ANGLES, "write decimal degrees") or "degrees"
        else:
            units[axis] = unit_in_name(name, LENGTHS, UNIT_REMEDY)
    bare = [names[each.column] for axis, each in coordinates.items() if not units[axis]]
    if not bare:
        return units
    is_geographic = any(each.is_angle for each in coordinates.values())
    known = LENGTHS.keys() | (_names.ANGLES if is_geographic else set())
    stated = [unit for unit in units_in_remarks(remarks, known, UNIT_REMEDY) if unit in LENGTHS]
    shared = stated or [unit for unit in units.values() if unit and unit in LENGTHS]
    if len({LENGTHS[unit] for unit in shared}) > 1:
        raise Refusal(
            f"the file names the units {' and '.join(shared)}; give each column its own, as x_mm"
        )
    if shared and not stated and LENGTHS[shared[0]] not in (1, None):
        warn(f"{plain(' and '.join(bare))}: no unit is named, so {shared[0]} was taken here too.")
    named = [name for name in bare if words(name) & _names.COORDINATE]
    if not shared and (doubt := possible_length(named, remarks)):
        warn(
            f"'{plain(doubt)}' was not taken for the positions' unit, so the numbers stand as they "
            "are. Name the unit in the header, as x_mm or x_m."
        )
    return {axis: unit or next(iter(shared), None) for axis, unit in units.items()}


def check_meaning(units: set[str], in_metres: bool | None) -> None:
    are_metres = {unit not in _names.WAVELENGTHS for unit in units}
    if len(are_metres) > 1:
        raise Refusal("only some columns are in wavelengths; give all one kind of unit")
    if in_metres and are_metres == {False}:
        raise Refusal("the positions are in wavelengths, and metres are needed with a wave speed")
    if in_metres is False and are_metres == {True}:
        warn(
            "The positions are in metres, but were taken as wavelengths; give --frequency and "
            "--wave-speed."
        )


def east_north_up(
    longitude: Float[np.ndarray, " sensors"],
    latitude: Float[np.ndarray, " sensors"],
    height: Float[np.ndarray, " sensors"],
) -> Float[np.ndarray, "sensors 3"]:
    """From radians and metres on WGS 84 to metres from the centroid, along its horizon and zenith.

    Sensors at one height stay in one plane: the Earth's slight curve would not tell up from down.
    """
    squared_eccentricity = _WGS84_FLATTENING * (2 - _WGS84_FLATTENING)
    radius = _WGS84_RADIUS / np.sqrt(1 - squared_eccentricity * np.sin(latitude) ** 2)
    equatorial = np.cos(latitude) * np.exp(1j * longitude)
    normals = np.column_stack([equatorial.real, equatorial.imag, np.sin(latitude)])
    points = normals * (radius + height)[:, None]
    points[:, 2] -= squared_eccentricity * radius * np.sin(latitude)

    up = normals.sum(0) / np.linalg.norm(normals.sum(0))
    meridian = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(meridian), np.cos(meridian), 0])
    axes = np.column_stack([east, np.cross(up, east), up * bool(np.ptp(height))])
    return (points - points.mean(0)) @ axes
