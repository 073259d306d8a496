"""The units that a column's name, or a remark beside the table, states."""

import re
from collections.abc import Collection, Iterable

from jaxdoa.io import _names
from jaxdoa.io._names import words_in_order
from jaxdoa.io._refusal import Refusal, plain

# In brackets, after a slash or "in", or an inch's mark.
_EXPLICIT = re.compile(
    r"[(\[{]([^()\[\]{}]*+)[)\]}]|(?:/|(?<=\w)[ _]in[ _]|(?=[\"\u2033]$))([^()\[\]{}]++)", re.I
)
_SYMBOLS = str.maketrans({'"': " in ", "\u2033": " in ", "\u2032": " ft ", "%": " percent "})
_FACTOR = re.compile(r"\s*+(?:[x*\u00d7]\s*+)?[\d.]")
# What stands where a unit could, and is none.
_DESCRIPTIONS = _names.COORDINATE | _names.POSITION | _names.SENSOR | _names.MAGNITUDE
_DESCRIPTIONS |= _names.listed(
    "in of the are all axis local global relative rel absolute measured nominal corrected offset "
    "forward front back left right positive above below sea level ground asl amsl msl agl utm wgs "
    "ecef enu us survey decimal centre center array station loc location value values "
    "real re imag im float double"
)
_SUBJECTS = _names.POSITION | _names.MAGNITUDE | _names.PHASE | _names.COMPASS | _names.GEOGRAPHIC
_SUBJECTS |= _names.listed("x y all values unit units")
_SUBJECTS |= _names.listed("dimensions locations layout array microphones")
_DECLARED = re.compile(r"\bunits?\b(?:[a-z ]{0,30}[:=]|[,;\t]| are\b| is\b)\s*+([^,;\t]+)", re.I)
# "in mm" and "(mm)", but not "spacing (mm): 42".
_MENTIONED = re.compile(r"(?:\b(?:in|units?) |[(\[])([^\W\d_]++)(?![)\]]?+[\s:=,;]*+\d)", re.I)
# A unit beside a number, as in "4 cm apart", is that number's.
_WITHOUT_NUMBER = re.compile(r"(?<!\w)(?<!\d )([^\W\d_]{2,}+)(?![\W_]*+\d)")
_LAST_WORD = re.compile(r"(?:^|[,:])\s*+(\w++)\W*+$")


def unit_in_name(name: str, known: Collection[str], remedy: str) -> str | None:
    """As in x_mm or x (mm). What else stands in brackets, or after "in" or a slash, is refused."""
    parts = [bracketed or rest for bracketed, rest in _EXPLICIT.findall(name[:200])]
    found = [_stated(part, known, name, remedy) for part in parts]
    found += [word for word in words_in_order(_EXPLICIT.sub(" ", name[:200])) if word in known]
    return next(filter(None, found), None)


def possible_length(names: Iterable[str], remarks: Iterable[str]) -> str | None:
    """A word that may be the unit: the "ell" of x_ell or "positions in ell", or a stray "mm"."""
    endings = [said[-1] for name in names if len(said := words_in_order(name)) > 1]
    for remark in remarks:
        said = words_in_order(remark)
        if set(said) & _SUBJECTS:
            endings += [word for word in _MENTIONED.findall(remark) if word.lower() == said[-1]]
        if scale := re.search(r"\bscale\w*+\W++\d\S*+", remark, re.I):
            return scale[0]
        for word in _WITHOUT_NUMBER.findall(remark):
            if word.lower() != "in" and _names.LENGTHS.get(word.lower(), 1) != 1:
                return word
    return next((word for word in endings if word.lower() not in _DESCRIPTIONS), None)


def units_in_remarks(remarks: Iterable[str], known: Collection[str], remedy: str) -> list[str]:
    """As in "units: mm", "positions in mm", or a line with nothing but a unit for each column."""
    found: list[str | None] = []
    for remark in remarks:
        cells = re.sub(r"[,;|\"]", " ", remark).split()
        if declared := _DECLARED.search(remark):
            found.append(_stated(declared[1], known, remark, remedy))
        elif len(set(cells)) == 1 < len(cells) and cells[0].strip("()[]").isalpha():
            found.append(_stated(cells[0], known, remark, remedy))
        said = set(words_in_order(remark))
        if said & _SUBJECTS or said - {"in"} <= set(known):  # and so not "cables in ft"
            for word in _MENTIONED.findall(remark) + _LAST_WORD.findall(remark):
                are_initials = len(word) == 2 and word.isupper() and not remark.isupper()
                found.append(word.lower() if word.lower() in known and not are_initials else None)
    return list(dict.fromkeys(filter(None, found)))


def _stated(text: str, known: Collection[str], place: str, remedy: str) -> str | None:
    """The first known word, if nothing before it could change its meaning."""
    said = words_in_order(text.translate(_SYMBOLS))
    if said[:1] == ("in",) and set(said[1:]) & set(known):
        said = said[1:]
    for word in said:
        if word in known and not _FACTOR.match(text):
            return word
        if word not in _DESCRIPTIONS:
            raise Refusal(
                f"the unit '{plain(text.strip())}' in '{plain(place.strip())}' is not "
                f"understood; {remedy}"
            )
    return None
