"""Methods as versioned JSON."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdoa.front._atomic import write_text
from jaxdoa.front._methods import METHODS, by_name, defined_methods
from jaxdoa.model._method import Method, weight_fields

FORMAT = "jaxdoa-method"
VERSION = 2  # added arrays to version 1
MAX_BYTES = 2**28


def _stored_weights(tree: Any) -> Any:
    """Plain containers keep their structure. Any other takes the default's when it is read."""
    if tree is None:
        return None
    if isinstance(tree, np.ndarray):
        parts = {"real": tree.real, "imag": tree.imag} if tree.dtype.kind == "c" else {"real": tree}
        values = {name: part.ravel().tolist() for name, part in parts.items()}
        return {"dtype": tree.dtype.name, "shape": tree.shape, **values}
    if type(tree) is dict and all(isinstance(key, str) for key in tree):
        return {"dict": {key: _stored_weights(each) for key, each in tree.items()}}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: list(map(_stored_weights, tree))}
    paths = jax.tree.leaves_with_path(tree)
    return {"leaves": {jax.tree_util.keystr(path): _stored_weights(x) for path, x in paths}}


def _read_weights(stored: Any, default: Any) -> Any:
    match stored:
        case None:
            return None
        case {"dtype": str(dtype), "shape": list(shape), "real": list(real)}:
            values = np.array(real) + 1j * np.array(stored["imag"]) if "imag" in stored else real
            if np.dtype(dtype).kind in "biufc":
                return np.array(values, dtype).reshape(shape)
        case {"dict": dict(items)}:
            known = default if isinstance(default, dict) else {}
            return {key: _read_weights(each, known.get(key)) for key, each in items.items()}
        case {"list": list(items)} | {"tuple": list(items)}:
            # A longer list of layers than the default's goes on like its last.
            like = list(default) if isinstance(default, list | tuple) and default else [None]
            read = [_read_weights(x, like[min(n, len(like) - 1)]) for n, x in enumerate(items)]
            return read if "list" in stored else tuple(read)
        case {"leaves": dict(items)}:
            paths, structure = jax.tree.flatten_with_path(default)
            if [jax.tree_util.keystr(path) for path, _ in paths] == list(items):
                return jax.tree.unflatten(
                    structure, [_read_weights(x, None) for x in items.values()]
                )
    raise ValueError("its arrays do not fit the structure of the hyperparameter's default.")


def method_to_dict(method: Method) -> dict[str, Any]:
    """Every setting is written, so that a later change of defaults changes no stored method."""
    if type(method) is not METHODS.get(method.name, type(method)) and "name" in vars(type(method)):
        raise ValueError(f"The name {method.name!r} is a built-in method's; give yours another.")
    method, names = dataclasses.replace(method), weight_fields(method)
    weights = {name: _stored_weights(getattr(method, name)) for name in names}
    return {"name": method.name, "settings": dataclasses.asdict(method) | weights}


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
        weights = {
            field.name: _read_weights(settings[field.name], field.default_factory())  # type: ignore[operator]
            for field in dataclasses.fields(kind)
            if field.name in settings and field.name in weight_fields(kind)
        }
        return kind(**settings | weights)
    except (TypeError, OverflowError, RecursionError) as error:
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
    method = resolve_method(method)
    stored = {"format": FORMAT, "version": VERSION, **method_to_dict(method)}
    text = json.dumps(stored, indent=None if weight_fields(method) else 2, allow_nan=False) + "\n"
    if len(text) > MAX_BYTES:
        raise ValueError(f"A method file holds at most {MAX_BYTES:,} bytes; use smaller arrays.")
    if weight_fields(method):
        try:
            method_from_dict(json.loads(text))
        except ValueError as error:
            remedy = "Keep them in dicts, lists and tuples, or give the default their structure."
            raise ValueError(f"{method.name} could not be read back: {error} {remedy}") from None
    write_text(path, text)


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
