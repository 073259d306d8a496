"""Hyperparameters as free real numbers, which a bijection maps into their ranges."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdoa.model._method import Method, ranges, weight_fields

# For a number, its level and each iteration's departure from it. For a pytree, its arrays.
Free = dict[str, Any]
# Departures move more slowly than levels, as each one's gradient is far noisier.
DEPARTURE_SCALE = 0.4
# A bijection never reaches the ends of a range, and has little slope near them.
END_MARGIN = 0.03
FREE_LIMIT = 15.0
# An array's step, over that of a number's logarithm: at first 0.05, or a twentieth of its RMS.
ARRAY_STEP = 0.25


def to_free(method: Method, names: Sequence[str] | None, schedules: bool) -> Free:
    tunable = [name for name, limits in ranges(method).items() if limits.tunable]
    tunable += [name for name, is_tunable in weight_fields(method).items() if is_tunable]
    if not tunable:
        raise ValueError(
            f"{method.name} has nothing to tune; make a field with jaxdoa.hyperparameter."
        )
    names = tunable if names is None else [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(tunable):
        raise ValueError(f"parameters must name some of {', '.join(tunable)}, not {names}.")
    expanded, free = method._as_arrays(float), {}
    for name in names:
        if name in weight_fields(method):  # whole numbers have no gradient
            free[name] = jax.tree.map(
                lambda x: jnp.asarray(x) if x.dtype.kind in "fc" else None, getattr(expanded, name)
            )
            continue
        values, high = getattr(expanded, name), ranges(method)[name].high
        if not schedules:
            values = values.mean()
        if math.isfinite(high):
            share = np.clip(values / high, END_MARGIN, 1 - END_MARGIN)
            values = share / (1 - share)
        values = np.log(values).astype(jax.dtypes.canonicalize_dtype(float))
        departures = (values - values.mean()) / DEPARTURE_SCALE
        free[name] = (jnp.asarray(values.mean()), jnp.asarray(departures))
    return free


def with_free(method: Any, free: Free) -> Any:
    """`method` with the values that `free` stands for; differentiable."""
    changes = {}
    for name, own in free.items():
        if name in weight_fields(method):
            fixed = getattr(method, name)
            changes[name] = jax.tree.map(lambda old, new: old if new is None else new, fixed, own)
            continue
        level, departures = own
        values = level + DEPARTURE_SCALE * departures
        high = ranges(method)[name].high
        bounded = high * jax.nn.sigmoid(jnp.clip(values, -FREE_LIMIT, FREE_LIMIT))
        changes[name] = bounded if math.isfinite(high) else jnp.exp(jnp.clip(values, -60, 60))
    return dataclasses.replace(method, **changes)


def step_scales(method: Method, free: Free) -> Free:
    def of_array(x: Any) -> float:
        return ARRAY_STEP * max(1.0, float(np.linalg.norm(np.ravel(x))) / max(x.size, 1) ** 0.5)

    return {
        name: jax.tree.map(of_array if name in weight_fields(method) else lambda _: 1.0, own)
        for name, own in free.items()
    }
