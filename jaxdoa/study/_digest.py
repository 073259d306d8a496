"""A digest of the user's code, by which a resumed study knows that it is the same.

It covers a function's bytecode and every value that it can reach by name, so it is blind to
comments and line numbers. A library's functions and classes count by their names alone.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
import pickle
import site
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.study._host import unwrapped

_CODE = ("co_code", "co_consts", "co_names", "co_varnames", "co_argcount", "co_kwonlyargcount")
# What Python notes of a class beside its behaviour.
_NOTES = ("__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl")
_began_as: dict[str, str] = {}


@functools.cache
def _is_installed(module: str) -> bool:
    if module.partition(".")[0] in ("jaxdoa", *sys.stdlib_module_names):
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    folders = [sysconfig.get_path("purelib"), *site.getsitepackages(), site.getusersitepackages()]
    return file is not None and any(Path(file).is_relative_to(each) for each in folders)


def _names(code: types.CodeType, kinds: tuple[str, ...]) -> tuple[str, ...]:
    """What its instructions of these kinds name, and those of the functions inside it."""
    own = {each.argval for each in dis.get_instructions(code) if each.opname in kinds}
    inner = (_names(each, kinds) for each in code.co_consts if isinstance(each, types.CodeType))
    return tuple(sorted(own.union(*inner)))


class _Walk:
    def __init__(self, root: Any) -> None:
        # The package that the function itself is from is the user's, even if it is installed.
        self._package = str(getattr(unwrapped(root), "__module__", "")).partition(".")[0]
        self._seen: dict[Any, tuple[Any, bytes]] = {}

    def _is_own(self, module: Any) -> bool:
        package = str(module).partition(".")[0]
        is_ours = package in ("jaxdoa", "jax", *sys.stdlib_module_names)
        return (package == self._package and not is_ours) or not _is_installed(str(module))

    def of(self, value: Any, names: tuple[str, ...] = ()) -> bytes:
        """`names` are the attributes that may be read of a module."""
        if isinstance(value, bool | int | float | complex | str | bytes | None):
            return hashlib.sha256(ascii(value).encode()).digest()
        key = id(value), names if isinstance(value, types.ModuleType) else ()
        if key not in self._seen:
            self._seen[key] = value, b"itself"
            digest = hashlib.sha256(type(value).__name__.encode())
            for part in self._parts(value, names):
                digest.update(self.of(part, names) if type(part) is not memoryview else part)
            self._seen[key] = value, digest.digest()
        return self._seen[key][1]

    def _parts(self, value: Any, names: tuple[str, ...]) -> list[Any]:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        match value:
            case np.ndarray() | np.generic() | jax.Array() if value.dtype != object:
                return [str(value.dtype), value.shape, memoryview(np.asarray(value).tobytes())]
            case Sensors():
                return [value._identity(), value.wavelength]
            case dict() | types.MappingProxyType():
                return list(value.items())
            case list() | tuple():
                return [type(value), *value]
            case set() | frozenset():
                return sorted(map(self.of, value))
            case types.CodeType():
                return [getattr(value, name) for name in _CODE]
            case types.ModuleType():
                read = names if self._is_own(value.__name__) else ()
                return [value.__name__, *(vars(value).get(name) for name in read)]
            case types.FunctionType():
                return self._of_function(value)
            case type() if self._is_own(value.__module__):
                members = sorted(item for item in vars(value).items() if item[0] not in _NOTES)
                return [value.__name__, value.__bases__, members]
            case type():
                return [value.__name__]
            case property():
                return [value.fget]
            case functools.cached_property():
                return [value.func]
        return self._of_object(value)

    def _of_function(self, function: types.FunctionType) -> list[Any]:
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                cells.append(cell.cell_contents)
        space = function.__globals__
        if not self._is_own(space.get("__name__")):  # it may wrap the user's, as `vmap` does
            return [function.__name__, cells]
        names = _names(function.__code__, ("LOAD_GLOBAL", "LOAD_NAME"))
        attributes = _names(function.__code__, ("LOAD_ATTR", "LOAD_METHOD"))
        read = [self.of(each, attributes) for each in (*cells, *map(space.get, names))]
        return [function.__code__, function.__defaults__, function.__kwdefaults__, read]

    def _of_object(self, value: Any) -> list[Any]:
        if not self._is_own(type(value).__module__):
            with contextlib.suppress(Exception):  # `jit` and caches, whose state is no behaviour
                return [inspect.getattr_static(value, "__wrapped__") and value.__wrapped__]
        try:
            parts = value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        except Exception:
            return [type(value), getattr(value, "__dict__", None)]
        if isinstance(parts, str):
            return [parts]
        return [type(value), *(list(x) if isinstance(x, Iterator) else x for x in parts)]


def _now(value: Any) -> str:
    try:
        return _Walk(value).of(value).hex()
    except Exception:  # what cannot be read may have changed: the study runs, but never resumes
        return uuid.uuid4().hex


@contextlib.contextmanager
def digests(values: list[Any]) -> Iterator[list[str]]:
    """What a function changes while it runs, such as a log that it keeps, makes it no other."""
    before = [_began_as.get(each, each) for each in map(_now, values)]
    try:
        yield before
    finally:
        _began_as.update(zip(map(_now, values), before, strict=True))
