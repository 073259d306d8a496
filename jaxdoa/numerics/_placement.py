"""Where values lie, and whether a transformation is tracing them."""

from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxdoa.numerics._checks import is_traced


def outside_traces() -> bool:
    with core.take_current_trace() as trace:
        return type(trace).__name__ == "EvalTrace"


def on_host(data: Any) -> bool:
    """Values are looked at only where that needs no transfer from an accelerator."""
    return not is_traced(data) and (
        isinstance(data, np.ndarray)
        or (data.is_fully_addressable and next(iter(data.devices())).platform == "cpu")
    )


def is_plain(data: Any) -> bool:
    """Whether a call runs on this host's CPU, on one device and under no transformation."""
    if not outside_traces() or not on_host(data):
        return False
    return (
        jax.default_backend() == "cpu" if isinstance(data, np.ndarray) else len(data.devices()) == 1
    )
