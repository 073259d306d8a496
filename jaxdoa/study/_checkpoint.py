"""A study's file while it runs: who may write it, and which of its trials still count."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import jax

from jaxdoa.front._atomic import is_stream, reserved
from jaxdoa.study import _devices
from jaxdoa.study._metrics import Sums
from jaxdoa.study._result import ESTIMATOR, Result, parse_result

# The estimator since which a method has returned what it does now. Any other changed with the last.
UNCHANGED_SINCE = dict.fromkeys(
    ("dft", "music", "root_music", "esprit", "ml", "nomp", "root_sbl", "mp_paper"), 7
)
MAX_BYTES = 2**28

Place = str | os.PathLike[str]


@contextmanager
def checkpointed(
    settings: dict[str, Any], out: Place | None, force: bool
) -> Iterator[tuple[Result, Callable[[], None]]]:
    """The result to go on from, and a function that saves it. A pipe gets only the final one."""
    if out is None:
        yield _empty(settings), lambda: None
        return
    leads = jax.process_index() == 0
    is_kept = leads and not is_stream(out)
    with reserved(out) if leads else nullcontext():
        content = b""
        if is_kept and Path(out).exists():
            with Path(out).open("rb") as file:
                content = file.read(MAX_BYTES)
        result = _empty(settings)
        if content := _devices.from_first_process(content):
            try:
                result = _resumed(settings, parse_result(content, out), out)
            except ValueError as error:
                if not force:
                    remedy = "Choose another output file, or replace it with force (--force)."
                    raise ValueError(f"{error} {remedy}") from None
        yield result, lambda: result.save(out) if is_kept else None
        if leads and not is_kept:
            result.save(out)


def _empty(settings: dict[str, Any]) -> Result:
    values = settings["sweep"]["values"]
    return Result(settings, [dict.fromkeys(settings["methods"], Sums()) for _ in values])


def _has_changed(name: str, estimators: tuple[int, ...]) -> bool:
    return not all(UNCHANGED_SINCE.get(name, ESTIMATOR) <= each <= ESTIMATOR for each in estimators)


def _resumed(settings: dict[str, Any], stored: Result, out: Place) -> Result:
    methods = settings["methods"]
    changed = [
        label for label in methods if _has_changed(methods[label]["name"], stored.estimators)
    ]
    known = {"noise": settings["noise"], **stored.settings}  # version 1 had no choice of noise
    # A method's settings change with it, so there only its name can be compared.
    known["methods"] = {
        label: methods[label] if label in changed and old["name"] == methods[label]["name"] else old
        for label, old in known["methods"].items()
    }
    if differing := [name for name in settings if known.get(name) != settings[name]]:
        raise ValueError(
            f"{out} holds a study with other settings ({', '.join(differing)}), so it cannot be "
            "resumed."
        )
    if changed:
        outcome = (
            "its figures are that release's. Choose another output file, or delete this one, for "
            "this release's"
            if stored.complete
            else f"the trials of {', '.join(changed)} run again"
        )
        warnings.warn(
            f"{out} was run on another release, and the estimator has changed since, so {outcome}.",
            stacklevel=5,
        )
    if stored.complete:
        return stored
    return Result(settings, [point | dict.fromkeys(changed, Sums()) for point in stored._sums])
