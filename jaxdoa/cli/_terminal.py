"""Tables, progress bars and JSON. What comes from a user's file is printed as plain text."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any


def one_line(text: object) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(name, justify="right")
    for row in rows:
        table.add_row(*(Text(one_line(cell)) for cell in row))
    # Wider than any table, as rich would cut digits off to fit a terminal.
    Console(width=1000).print(table)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(content: dict[str, Any]) -> str:
    return json.dumps(_finite(content), allow_nan=False)


def print_json(content: dict[str, Any]) -> None:
    print(as_json(content))


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on stderr; in a log, a line at each tenth."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    tenths = [0]
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(title, total=None)

        def update(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if not console.is_terminal and 10 * done // total > tenths[0]:
                tenths[0] = 10 * done // total
                print(f"{title}: {done}/{total}", file=sys.stderr, flush=True)

        yield update
