"""Direction-of-arrival estimation for large uniform linear arrays, in JAX.

Names load on first use, so importing the package imports neither JAX nor anything else heavy.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    pass

_HOMES = {
    "estimate": "_estimate",
    "ULA": "model._array",
    "Estimate": "model._result",
    "Status": "model._result",
    "Method": "model._method",
    "Scene": "model._simulation",
    "simulate": "model._simulation",
    "crb": "model._bounds",
    "MessagePassing": "message_passing._default",
    "PaperMessagePassing": "message_passing._paper",
}
_SUBPACKAGES = ("plot", "study", "tuning")

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, *_SUBPACKAGES})
