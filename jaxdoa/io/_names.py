"""What the names of columns, rows, arrays and files say, in any letter case."""

import re
from collections.abc import Sequence
from functools import lru_cache


def listed(names: str) -> frozenset[str]:
    return frozenset(names.split())


REAL = listed("i re real inphase")
IMAGINARY = listed("q im imag imaginary quadrature")
# As pairs, where even one letter tells: the fields r and i, or the arrays Yr and Yi.
PART_NAMES = (
    ("real", "imaginary"), ("real", "imag"), ("re", "im"), ("inphase", "quadrature"), ("i", "q"),
    ("r", "i"),
)  # fmt: skip
SENSOR = listed("sensor ch chan channel ant antenna element elem mic microphone rx receiver")
TIME = listed("t time timestamp datetime date seconds snapshot snap sample")
INDEX = listed("index idx id row unnamed frame no number num nr")

MAGNITUDE = listed("gain gains g mag magnitude amp ampl amplitude abs modulus weight weights")
DEGREES, RADIANS = listed("deg degree degrees °"), listed("rad radian radians")
ANGLES = DEGREES | RADIANS
PHASE = listed("phase phases phi angle arg") | ANGLES
DECIBELS = listed("db dbi dbm dbfs decibel decibels")
DEAD = listed("dead bad broken faulty failed disabled")
LIVE = listed("alive live ok good working enabled active valid")

POSITION = listed("position positions pos xyz coordinate coordinates coord coords geometry")
COMPASS = listed("east easting eastings west westing north northing northings south southing")
GEOGRAPHIC = listed("longitude lon long lng stlo latitude lat stla")
# The axis that each word means, the plainest first.
AXES = {
    word: axis
    for axis, names in enumerate([
        "x east easting eastings west westing dx e longitude lon long lng stlo",
        "y north northing northings south southing dy n latitude lat stla",
        "z up height elevation elev altitude alt stel down depth dz u h d",
    ])
    for word in names.split()
}  # fmt: skip
COORDINATE = frozenset(AXES)

WAVELENGTHS = listed("wavelength wavelengths lambda \u03bb")
# In metres. A wavelength has no fixed size.
LENGTHS: dict[str, float | None] = {
    name: size
    for symbols, prefix, size in [
        ("m masl si", "", 1.0), ("km", "kilo", 1e3), ("dm", "deci", 0.1), ("cm", "centi", 1e-2),
        ("mm", "milli", 1e-3), ("um \xb5m \u03bcm micron microns", "micro", 1e-6),
        ("nm", "nano", 1e-9),
    ]
    for name in symbols.split() + [prefix + end for end in ("metre", "metres", "meter", "meters")]
}  # fmt: skip
LENGTHS |= dict.fromkeys(listed("in inch inches"), 0.0254) | dict.fromkeys(WAVELENGTHS)
LENGTHS |= dict.fromkeys(listed("ft foot feet"), 0.3048) | {"yd": 0.9144, "yards": 0.9144}
UNITS = ANGLES | DECIBELS | listed("v mv uv s ms us ns hz pa lin linear counts lsb")
UNITS |= LENGTHS.keys() - {"in", "si"}  # which are also parts of other names
# What loggers and calibration tables write beside the values.
AUXILIARY = listed(
    "temperature temp humidity pressure battery counter count frame packet seq sequence rssi snr "
    "agc noise std sigma uncertainty frequency freq latitude longitude lat lon altitude heading "
    "azimuth elevation position flag status trigger marker"
)

_KNOWN = REAL | IMAGINARY | SENSOR | TIME | INDEX | MAGNITUDE | PHASE | UNITS | DEAD | LIVE
_KNOWN |= AUXILIARY | listed("x y z data signal part value is pos")
_NUMBER = re.compile(r"(\d{1,15}(?:\.\d{1,15})?)")


@lru_cache(maxsize=256)
def words_in_order(name: str) -> tuple[str, ...]:
    """The words of "ch0_Re", "realPart", "GAINDB" or "I (V)", in lower case."""
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?i)\bd b\b", "db", name.replace("dB", "db"))
    ).lower()
    runs = re.findall(r"°|[^\W\d_]+", re.sub(r"in[- _]phase", "inphase", spaced))
    return tuple(word for run in runs for word in _split_compound(run))


def _split_compound(run: str) -> tuple[str, ...]:
    if run not in _KNOWN:
        for at in range(1, min(len(run), 12)):
            first, second = run[:at], run[at:]
            is_clear = len(first) > 1 and (len(second) > 1 or second in "iqxyz")
            if (is_clear or first in "xyz") and first in _KNOWN and second in _KNOWN:
                return first, second
    return (run,)


def words(name: str) -> frozenset[str]:
    return frozenset(words_in_order(name))


def has_number(name: str) -> bool:
    return any(map(str.isdigit, name))


def is_numbered_sensor(name: str) -> bool:
    return has_number(name) and bool(words(name) & SENSOR) and not words(name) & AUXILIARY


def are_siblings(name: str, other: str) -> bool:
    """Like ch3 and ch12."""
    return has_number(name) and has_number(other) and words(name) == words(other)


def part(name: str) -> str | None:
    said = words(name) & (REAL | IMAGINARY)
    said = said - {"i", "q"} or said  # im_I is a part of sensor I
    is_real, is_imaginary = bool(said & REAL), bool(said & IMAGINARY)
    if is_real == is_imaginary:
        return None
    return "real" if is_real else "imaginary"


def counts(name: str) -> str | None:
    """What a column of this name would count: "sensors", "time", or just "rows"."""
    if name.lower().startswith("unnamed:"):  # pandas' name for an index that was read back
        return "rows"
    if has_number(name) or part(name):
        return None
    is_plain = words(name) <= SENSOR | TIME | INDEX | UNITS  # and so not "mic_left"
    for word in words_in_order(name):
        if word in TIME:
            return "time"
        if word in SENSOR and (is_plain or words(name) & INDEX):
            return "sensors"
    return "rows" if words(name) & INDEX else None


def as_number(name: str) -> float | None:
    match = re.fullmatch(r"[+-]?\d*[.,]?\d+(?:e[+-]?\d+)?", name.strip().lower()[:40])
    return float(match[0].replace(",", ".")) if match else None


def numbers_in(names: Sequence[str]) -> list[float] | None:
    """The numbers that tell apart names such as ch1, ch10, ch2, if one number does."""
    numbers = [number for name in names if (number := as_number(name)) is not None]
    if len(numbers) < len(names):
        found = [_NUMBER.findall(name) for name in names]
        are_alike = len({words_in_order(name.lower()) for name in names}) == 1
        if len(set(map(len, found))) != 1 or not (are_alike or all(map(is_numbered_sensor, names))):
            return None
        varying = [place for place in zip(*found, strict=True) if len(set(place)) > 1]
        numbers = list(map(float, varying[0])) if len(varying) == 1 else []
    return numbers if len(set(numbers)) == len(names) else None
