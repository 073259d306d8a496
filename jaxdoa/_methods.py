"""The methods by name."""

import functools
from typing import Any

from jaxdoa.message_passing._default import MessagePassing
from jaxdoa.message_passing._paper import PaperMessagePassing
from jaxdoa.model._method import Method

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (MessagePassing, PaperMessagePassing)
}


@functools.cache
def _default(name: str) -> Method:
    return METHODS[name]()


def resolve_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return _default(method)
    raise ValueError(
        f"Unknown method {method!r}; choose one of {', '.join(METHODS)}, or pass a method object."
    )
