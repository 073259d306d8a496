"""Studies described in TOML."""

import dataclasses
import os
import tomllib
from pathlib import Path
from typing import Any

from jaxdoa.front._method_file import method_from_dict
from jaxdoa.front._methods import METHODS
from jaxdoa.front._text import encoding_of
from jaxdoa.study._scenario import Scenario

MAX_BYTES = 2**24
PRESETS = Path(__file__).with_name("presets")
OPTIONS = ("trials", "seed", "count_known", "max_sources", "false_alarm", "noise", "chunk_size")


def presets() -> list[str]:
    """The names of the studies that ship with the package."""
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def read_config(source: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `run` from a TOML file or a preset's name: `run(**read_config(name))`."""
    path = PRESETS / f"{source}.toml" if source in presets() else Path(source)
    if not path.is_file():
        raise ValueError(
            f"{source} is no file and no preset; the presets are {', '.join(presets())}."
        )
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{source} is past the limit of {MAX_BYTES:,} bytes for a study file.")
    content = path.read_bytes()
    if (encoding := encoding_of(content)) is None:
        raise ValueError(f"{source} is not text; save it as UTF-8.")
    try:
        return _arguments(tomllib.loads(content.decode(encoding, "replace")), path)
    except RecursionError:
        raise ValueError(
            f"{source}: brackets or tables are nested too deep; flatten them."
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{source}: not valid TOML: {error}; correct it there.") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{source}: {error}") from None


def _only(table: Any, known: list[str], place: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{place} must be a table.")
    for key in table:
        if key not in known:
            raise ValueError(f"unknown key {key!r} in {place}, which takes {', '.join(known)}.")
    return table


def _arguments(config: dict[str, Any], path: Path) -> dict[str, Any]:
    _only(config, ["scenario", "sweep", "methods", *OPTIONS], "the top level")
    if not config:
        raise ValueError("the file is empty; give at least a [scenario] or a [sweep].")
    fields = [field.name for field in dataclasses.fields(Scenario)]
    config["scenario"] = Scenario(**_only(config.get("scenario", {}), fields, "[scenario]"))

    def method(entry: Any) -> Any:
        if isinstance(entry, dict):
            settings = {key: value for key, value in entry.items() if key != "name"}
            return method_from_dict({"name": entry.get("name"), "settings": settings})
        if not isinstance(entry, str):
            raise ValueError("a method is a name or a file in quotes, or a table of its settings.")
        beside = path.parent / entry
        return beside if entry not in METHODS and beside.is_file() else entry

    methods = config.get("methods", ["mp"])
    if isinstance(methods, dict):
        config["methods"] = {label: method(entry) for label, entry in methods.items()}
    else:
        config["methods"] = [
            method(e) for e in (methods if isinstance(methods, list) else [methods])
        ]
    return config
