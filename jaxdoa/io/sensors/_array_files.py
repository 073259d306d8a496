"""The files in which Acoular, ODAS and seismic networks describe an array."""

import re
from pathlib import Path
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from jaxdoa.io._refusal import Refusal, plain
from jaxdoa.io.formats._detect import text_encoding
from jaxdoa.io.sensors._table import SensorTable, bare_table

_MAX_BYTES = 2**27  # a hundred bytes for each of the most sensors
_STRINGS_AND_COMMENTS = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|(?:#|//)[^\n]*+|(?s:/\*.*?(?:\*/|\Z))')
_LIST = r"\b{}\s*+[=:]\s*+[(\[]"


def read_array_file(path: Path) -> SensorTable | None:
    """None if the text is neither XML nor ODAS's configuration."""
    if path.stat().st_size > _MAX_BYTES:
        return None
    text = path.read_text(text_encoding(path), "replace").lstrip()
    if re.match(r"<(?:\?xml|!|MicArray|FDSNStationXML)", text):
        return _xml(text)
    settings = _STRINGS_AND_COMMENTS.sub(" ", text)
    if mics := re.search(_LIST.format("mics"), settings):
        return _odas(settings, mics.end())
    return None


def _xml(text: str) -> SensorTable:
    def refuse_entity(name: str, *_: object) -> NoReturn:
        raise Refusal(f"the XML entity '{plain(name)}' is never expanded; write its value out")

    parser, tree = expat.ParserCreate(), TreeBuilder()
    parser.StartElementHandler = lambda tag, attributes: tree.start(tag.split(":")[-1], attributes)
    parser.EndElementHandler = lambda tag: tree.end(tag.split(":")[-1])
    parser.CharacterDataHandler, parser.EntityDeclHandler = tree.data, refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise Refusal(f"this is not well-formed XML ({error}); correct it") from None
    root = tree.close()
    if root.tag == "FDSNStationXML":
        return _stations(root)
    if root.tag != "MicArray" and root.find(".//pos") is None:
        raise Refusal(
            f"the XML of <{plain(root.tag)}> is neither StationXML nor Acoular's; export the "
            "positions as a table with the header x,y,z"
        )
    return _acoular(root)


def _acoular(root: Element) -> SensorTable:
    """Each <pos x= y= z=>, in the file's order, as Acoular takes them."""
    rows = [[each.get(axis, "") for axis in "xyz"] for each in root.iter("pos")]
    units = (each.get(key) for each in root.iter() for key in ("unit", "units"))
    listed = _table(rows, '<pos x="0.1" y="0" z="0"/>')
    return listed._replace(remarks=[f"units: {unit}" for unit in units if unit is not None])


def _stations(root: Element) -> SensorTable:
    """Each place once, in the file's order: a sensor may have several channels and epochs."""
    names = ["Latitude", "Longitude", "Elevation"]
    sites = (each for s in root.iter("Station") for each in s.findall("Channel") or [s])
    rows = [[site.findtext(name, "") for name in names] for site in sites]
    values = _table(rows, "a <Station> with <Latitude>, <Longitude> and <Elevation>", "sensor")
    firsts = np.sort(np.unique(values.table.values, axis=0, return_index=True)[1])
    table = bare_table(values.table.values[firsts])._replace(names=[*names[:2], "Elevation (m)"])
    return SensorTable(table.noting("The sensors are in the StationXML file's order."), [], [])


def _odas(settings: str, start: int) -> SensorTable:
    """The `mu` of each group in the list `mics`."""
    depth = 1
    for bracket in re.finditer(r"[()]", settings[start:]):
        if (depth := depth + (1 if bracket[0] == "(" else -1)) == 0:
            break
    else:
        raise Refusal("the list 'mics' does not end; correct it, or copy the file again")
    groups = re.findall(r"\{([^{}]*+)\}", settings[start : start + bracket.start()])
    found = (re.search(_LIST.format("mu") + r"([^()\[\]]*+)", group) for group in groups)
    listed = _table([mu[1].split(",") if mu else [] for mu in found], "{ mu = (0.1, 0.0, 0.0); }")
    if mapping := re.search(_LIST.format("map") + r"([\d\s,]*+)[)\]]", settings):
        channels = [int(number) - 1 for number in re.findall(r"\d{1,9}", mapping[1])]
        if channels != list(range(len(channels))):
            flag = plain(",".join(map(str, channels)), 200)
            note = f"In a recording of ODAS's raw input, these sensors are --channels {flag}."
            return listed._replace(table=listed.table.noting(note))
    return listed


def _table(rows: list[list[str]], form: str, what: str = "microphone") -> SensorTable:
    if not rows:
        raise Refusal(f"no {what} is listed; write each as {form}")
    values = np.zeros((len(rows), 3))
    for at, row in enumerate(rows):
        try:
            x, y, z = map(float, row)
        except ValueError:
            raise Refusal(f"{what} {at} (from 0) lacks three numbers; write it as {form}") from None
        values[at] = x, y, z
    return SensorTable(bare_table(values)._replace(names=list("xyz")), [], [])
