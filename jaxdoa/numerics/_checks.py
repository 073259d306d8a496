"""Option checks whose errors name the cause and the remedy."""

import math
import numbers
from typing import Any

import jax
import numpy as np


def is_traced(value: Any) -> bool:
    if value is None or isinstance(value, float | int | np.ndarray):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def whole_number(name: str, value: Any, minimum: int) -> int:
    if is_traced(value):
        raise TypeError(f"{name} sets an array size, so it cannot be traced; make it static.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def random_seed(value: Any) -> int:
    seed = whole_number("seed", value, 0)
    if seed >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}.")
    return seed


def real_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """A float strictly between `low` and `high`. A traced scalar passes as it is."""
    if type(value) is float and low < value < high:
        return value
    if is_traced(value) and np.ndim(value) == 0:
        return value
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one real number, not {value!r}.")
    if not low < float(value) < high:
        limits = [f"above {low:g}"] * (low > -math.inf) + [f"below {high:g}"] * (high < math.inf)
        raise ValueError(f"{name} must be {' and '.join(['finite', *limits])}, not {value}.")
    return float(value)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | numbers.Real) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")
