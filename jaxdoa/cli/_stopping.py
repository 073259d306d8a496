"""A request to end the program unwinds it as Ctrl-C does, so that it tidies up."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

_REQUESTS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_ECHO_SECONDS = 1.0  # `timeout` signals its child, and then the child's group


@contextmanager
def _handled(handler: Callable[[int, Any], None] | signal.Handlers) -> Iterator[None]:
    """Only the main thread gets signals, and one that `nohup` ignores stays ignored."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [
        n for n in _REQUESTS if is_main and signal.getsignal(n) not in (signal.SIG_IGN, None)
    ]
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


@contextmanager
def as_interrupts() -> Iterator[list[int]]:
    """Yields a list that gets the number of each request."""
    received, last = list[int](), -_ECHO_SECONDS

    def interrupt(number: int, _: Any) -> None:
        nonlocal last
        if time.monotonic() - last >= _ECHO_SECONDS:
            last = time.monotonic()
            received.append(number)
            raise KeyboardInterrupt

    with _handled(interrupt):
        yield received


def at_once() -> AbstractContextManager[None]:
    """Requests end the program on the spot. Python's handlers would wait for native code."""
    return _handled(signal.SIG_DFL)


@contextmanager
def postponed() -> Iterator[None]:
    """Requests wait for the end of the block. Ctrl-C does not."""
    received: list[int] = []
    with _handled(lambda number, _: received.append(number)):
        yield
    if received:
        signal.raise_signal(received[0])
