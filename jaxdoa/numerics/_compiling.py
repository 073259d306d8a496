"""Programs of many small loops, compiled as quickly as the place they are called from allows."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jaxlib

from jaxdoa.numerics._placement import outside_traces

# On jaxlib 0.10 this takes a third off the time to compile a program of many small kernels.
QUICK = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else None
_CONFIG: Any = jax.config


def stands_alone(arguments: Any) -> bool:
    """Whether a call is no part of a caller's program, and runs on the one CPU device."""
    if not outside_traces() or jax.default_backend() != "cpu":
        return False
    committed = (getattr(leaf, "committed", False) for leaf in jax.tree.leaves(arguments))
    return _CONFIG.jax_default_device is None and not (_CONFIG.jax_disable_jit or any(committed))


class Program:
    """`jax.jit` that can be compiled ahead, beside other programs, if it stands alone.

    A `hot` one keeps XLA's own options, under which large kernels run faster.
    """

    def __init__(self, function: Callable[..., Any], hot: bool = False) -> None:
        self._options: Any = None if hot else QUICK
        self._traced = jax.jit(function)
        self._compiled: dict[Any, tuple[Future[Any], Any]] = {}

    def _entry(self, arguments: tuple[Any, ...]) -> tuple[Future[Any], Any]:
        leaves, structure = jax.tree.flatten(arguments)
        key = (structure, _CONFIG.jax_enable_x64, *((x.shape, x.dtype) for x in leaves))
        if key not in self._compiled:
            lowered = self._traced.lower(*arguments)
            worker = ThreadPoolExecutor(1)
            self._compiled[key] = worker.submit(lowered.compile, self._options), lowered.out_info
            worker.shutdown(wait=False)
        return self._compiled[key]

    def prepare(self, *arguments: Any) -> Any:
        """Start to compile for arrays or their shapes, and return the shapes of the result."""
        return self._entry(arguments)[1]

    def __call__(self, *arguments: Any) -> Any:
        if not stands_alone(arguments):
            return self._traced(*arguments)
        return self._entry(arguments)[0].result()(*arguments)
