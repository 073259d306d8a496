"""The one rule for every file that a command writes. It is checked before the work begins."""

import mmap
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from typer import Context

from jaxdoa.cli._tables import CSV_HEADER
from jaxdoa.front._atomic import check_writable, is_stream, reserved

_SEARCHED_BYTES = 2**26  # a PDF has its mark at the end


class Output(NamedTuple):
    name: str  # of the option
    path: Path | None
    mark: str | None = None  # a pattern that only this option's own reports and pictures hold
    is_resumed: bool = False  # so its writer reserves it, and judges what it holds


def table(path: Path | None) -> Output:
    return Output("--csv", path, CSV_HEADER)


def picture(path: Path | None) -> Output:
    if path is None:
        return Output("--plot", None)
    from jaxdoa.plot._canvas import MARK, check_destination

    check_destination(path)
    return Output("--plot", path, MARK)


def claim(
    context: Context, *outputs: Output, force: bool, inputs: Iterable[Path | str | None] = ()
) -> None:
    """Refuse what would destroy a file, and keep other runs off the outputs until this one ends."""
    read, taken = list(_identities(inputs)), set()
    for output in outputs:
        if (path := output.path) is None:
            continue
        check_writable(path)
        is_input = path.is_file() and any(os.path.samestat(path.stat(), each) for each in read)
        if is_stream(path) and not is_input:
            continue
        if is_input or path.resolve() in taken:
            raise ValueError(f"{path} is already an input or output; choose another name.")
        taken.add(path.resolve())
        if output.is_resumed:
            continue
        context.with_resource(reserved(path))
        if path.exists() and not force and not _is_own(path, output.mark):
            raise ValueError(
                f"{path} exists, and {output.name} would replace it; choose another name, or "
                "give --force."
            )


def _identities(inputs: Iterable[Path | str | None]) -> Iterator[os.stat_result]:
    """Names would not do: a file has others through links, and standard input has none."""
    for each in filter(None, inputs):
        with suppress(OSError, ValueError, AttributeError):  # its reader will say what is wrong
            yield os.fstat(sys.stdin.buffer.fileno()) if str(each) == "-" else Path(each).stat()


def _is_own(path: Path, mark: str | None) -> bool:
    if mark is None or not path.stat().st_size or not os.access(path, os.R_OK | os.W_OK):
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return re.compile(mark.encode()).search(content, 0, _SEARCHED_BYTES) is not None
