"""Methods as versioned JSON."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

from jaxdoa.front._atomic import write_text
from jaxdoa.front._methods import METHODS, by_name, defined_methods
from jaxdoa.model._method import Method

FORMAT = "jaxdoa-method"
VERSION = 1
MAX_BYTES = 2**24


def method_to_dict(method: Method) -> dict[str, Any]:
    """Every setting is written, so that a later change of defaults changes no stored method."""
    if type(method) is not METHODS.get(method.name, type(method)) and "name" in vars(type(method)):
        raise ValueError(f"The name {method.name!r} is a built-in method's; give yours another.")
    return {"name": method.name, "settings": dataclasses.asdict(dataclasses.replace(method))}


def method_from_dict(stored: Any) -> Method:
    name = stored.get("name") if isinstance(stored, dict) else None
    kinds = defined_methods()
    if not isinstance(name, str) or name not in kinds:
        raise ValueError(
            f"unknown method {name!r}; the methods are {', '.join(kinds)}. "
            "Import the class of one of your own first."
        )
    settings, kind = stored.get("settings"), kinds[name]
    known = [field.name for field in dataclasses.fields(kind)]
    if not isinstance(settings, dict) or not set(settings) <= set(known):
        raise ValueError(f"{name} takes only these settings: {', '.join(known) or 'none'}.")
    try:
        return kind(**settings)
    except TypeError as error:
        raise ValueError(str(error)) from None


def check_header(stored: Any, format_name: str, newest: int, what: str) -> None:
    if not isinstance(stored, dict) or stored.get("format") != format_name:
        raise ValueError(f"not {what}; give a file that jaxdoa wrote as one.")
    if stored.get("version") not in range(1, newest + 1):
        raise ValueError(
            f"format version {stored.get('version')!r} is unknown to this release, which reads "
            f"up to {newest}; upgrade jaxdoa."
        )


def parse_json(content: bytes) -> Any:
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"not valid JSON ({error}); restore the file or write it anew.") from None


def save_method(method: str | Method, path: str | os.PathLike[str]) -> None:
    """Write a method with all its settings as JSON. The write is atomic."""
    stored = {"format": FORMAT, "version": VERSION, **method_to_dict(resolve_method(method))}
    write_text(path, json.dumps(stored, indent=2, allow_nan=False) + "\n")


def resolve_method(method: Any) -> Method:
    """A method from an object, a name or the path of a saved one."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return by_name(method)
    if isinstance(method, str | os.PathLike) and Path(method).is_file():
        return load_method(method)
    raise ValueError(
        f"Unknown method {method!r}; choose one of {', '.join(METHODS)}, or give a method object "
        "or the path of a saved method."
    )


def load_method(path: str | os.PathLike[str]) -> Method:
    """Read a method that `save_method` or `jaxdoa tune` wrote."""
    with Path(path).open("rb") as file:
        content = file.read(MAX_BYTES)
    try:
        stored = parse_json(content)
        check_header(stored, FORMAT, VERSION, "a method file")
        return method_from_dict(stored)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
