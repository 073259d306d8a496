"""The mark on a function that JAX cannot trace."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class OnHost:
    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)


def on_host(function: Callable[..., Any]) -> OnHost:
    """Mark a scene, a method or a metric that is written in NumPy, or in anything else but JAX.

    It is called one trial at a time, with NumPy arrays. A scene's key is then two integers, which
    both `numpy.random.default_rng` and `jax.random` take.
    """
    if not callable(function):
        raise TypeError(f"on_host takes a function, not {function!r}.")
    return function if isinstance(function, OnHost) else OnHost(function)


def unwrapped(function: Any) -> Any:
    """What `on_host` and `functools.partial` were given."""
    while isinstance(function, OnHost | functools.partial):
        function = function.function if isinstance(function, OnHost) else function.func
    return function


def explained(error: BaseException) -> str:
    """An error of the user's function in one line, with the likely remedy."""
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    untraceable = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
    untraceable |= "Tracer" in first_line
    remedy = " If it is not written in JAX, wrap it in study.on_host." * untraceable
    return f"{type(error).__name__}: {first_line}.{remedy}"
