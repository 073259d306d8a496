"""The `jaxdoa` command. Private. JAX is imported only once a command runs."""

import gc
import sys
import warnings
from typing import Annotated

import typer

import jaxdoa
from jaxdoa.cli import (
    _cache,
    _calibrate,
    _demo,
    _estimate,
    _paths,
    _points,
    _simulate,
    _stopping,
    _study,
    _tune,
)
from jaxdoa.cli._terminal import one_line

_INTERRUPTED = 130  # as a shell reports Ctrl-C: 128 and the signal's number

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
for command in (
    _estimate.estimate,
    _paths.paths,
    _points.points,
    _calibrate.calibrate,
    _demo.demo,
    _simulate.simulate,
    _study.study,
    _tune.tune,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print it.")] = False) -> None:
    """Find the directions from which signals reach an array. Angles are degrees."""
    if version:
        print(f"jaxdoa {jaxdoa.__version__}")
        raise typer.Exit


def run(arguments: list[str]) -> int:
    """Run a command line. A refusal is one line on stderr, with no warning beside it."""
    caught: list[str] = []

    def collect(message: Warning | str, *_: object, **__: object) -> None:
        if not _cache.handle_warning(str(message)):
            caught.append(str(message))

    with warnings.catch_warnings(), _stopping.as_interrupts() as signals:
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = collect
        try:
            code = app(arguments or ["--help"], "jaxdoa", standalone_mode=False, obj=caught)
        except (KeyboardInterrupt, typer.Abort):
            code = _INTERRUPTED
        except (ValueError, TypeError, OSError) as error:
            return _refuse(str(error), 1)
        except OverflowError:
            return _refuse("A number is too large to work with; check the options' units.", 1)
        except Exception as error:
            if hasattr(error, "format_message"):  # the parser's; typer does not export their base
                return _refuse(f"{error.format_message()} See --help.", 2)
            if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
                return _refuse("Out of memory; use fewer sensors, snapshots or sources.", 1)
            raise
    for message in dict.fromkeys(caught):
        print(f"warning: {one_line(message)}", file=sys.stderr)
    return 128 + signals[-1] if signals and code == _INTERRUPTED else code or 0


def _refuse(message: str, code: int) -> int:
    print(f"error: {one_line(message)}", file=sys.stderr)
    return code


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a name that the terminal cannot encode
    # Importing and tracing make many objects that live on. Scanning them again and again, and
    # once more at exit, would be a fifth of a short run.
    gc.set_threshold(200_000)
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
