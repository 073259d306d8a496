"""A study's results, which are also its checkpoint."""

import dataclasses
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxdoa.front._atomic import write_csv, write_text
from jaxdoa.front._method_file import check_header, parse_json
from jaxdoa.study._rows import Row, Sums, to_row

FORMAT = "jaxdoa-study"
VERSION = 3  # added sums, which are 0 in earlier files, and settings, which those lack
# Goes up when a release changes what a method returns for the same data. Version 1 files had 1.
ESTIMATOR = 14
CSV_HEADER = r"\Amethod,[\w,]+,trials,mse,[\w,]*,coverage(,failure_rate)?\n"
FIGURES = Row._fields[2:-1]
KEPT = ("trial", "truth", "estimates", "num_found", "squared_error", "crb", "failed")


@dataclasses.dataclass(frozen=True)
class Result:
    """What `run` returns and `load` reads.

    Attributes:
        settings: everything that the numbers depend on, as plain JSON values.
        estimators: the revisions of the estimators that its trials ran on.
    """

    settings: dict[str, Any]
    _sums: list[dict[str, Sums]] = dataclasses.field(repr=False)  # a point, by method
    estimators: tuple[int, ...] = (ESTIMATOR,)

    @property
    def parameters(self) -> list[str]:
        """The names of the swept parameters."""
        names = self.settings["sweep"]["parameter"]
        return [names] if isinstance(names, str) else list(names)

    @property
    def parameter(self) -> str:
        """The name of the first swept parameter."""
        return next(iter(self.parameters), "")

    @property
    def _metrics(self) -> list[str]:
        return list(self.settings.get("metrics", ()))

    def _cells(self) -> Iterator[tuple[str, Any, Sums]]:
        for value, point in zip(self.settings["sweep"]["values"], self._sums, strict=True):
            yield from (
                (method, _tupled(value), sums) for method, sums in point.items() if sums.trials
            )

    def _point(self, value: Any) -> dict[str, Any]:
        names = self.parameters
        return dict(zip(names, [value] if len(names) == 1 else value, strict=True))

    @property
    def rows(self) -> list[Row]:
        """One row for each point and method that has trials."""
        return [to_row(*cell, self._metrics) for cell in self._cells()]

    def to_dict(self) -> dict[str, list[Any]]:
        """The rows as columns, for `pandas.DataFrame`: the method, each swept parameter, the
        figures of a `Row` and each metric. A figure that is unknown is NaN."""
        columns: dict[str, list[Any]] = {
            name: [] for name in ("method", *self.parameters, *FIGURES, *self._metrics)
        }
        for row in self.rows:
            figures = {name: _number(getattr(row, name)) for name in FIGURES}
            cells = {"method": row.method, **self._point(row.value), **figures, **row.metrics}
            for name, cell in cells.items():
                columns[name].append(cell)
        return columns

    @property
    def trials(self) -> dict[str, list[Any]]:
        """With `keep_trials`, columns with a row for each point, method and trial.

        They are the method, each swept parameter, `trial`, `truth`, `estimates` (the one that was
        matched to each true source, or NaN), `num_found`, `squared_error`, `crb`, `failed` and each
        metric.
        """
        if not self.settings.get("keep_trials"):
            raise ValueError("This study kept no trials; run it with keep_trials=True.")
        columns: dict[str, list[Any]] = {
            name: [] for name in ("method", *self.parameters, *KEPT, *self._metrics)
        }
        for method, value, sums in self._cells():
            for name, cell in {"method": method, **self._point(value)}.items():
                columns[name] += [cell] * sums.trials
            for part in sums.kept:
                for name, cells in part.items():
                    is_nested = name in ("truth", "estimates")
                    columns[name] += (
                        list(np.array(cells, float)) if is_nested else map(_number, cells)
                    )
        return columns

    @property
    def complete(self) -> bool:
        """False for the checkpoint of a study that has not finished."""
        wanted = self.settings["trials"]
        return all(sums.trials == wanted for point in self._sums for sums in point.values())

    def _to_json(self) -> str:
        stored = {
            "format": FORMAT,
            "version": VERSION,
            "complete": self.complete,
            "estimators": self.estimators,
            "settings": self.settings,
            "rows": [row._asdict() for row in self.rows],
            "sums": [
                {name: sums._asdict() for name, sums in point.items()} for point in self._sums
            ],
        }
        indent = None if self.settings.get("keep_trials") else 1
        return json.dumps(_with_nulls(stored), indent=indent, allow_nan=False) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON, atomically."""
        write_text(path, self._to_json())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_dict` as CSV, atomically. A figure that is unknown is left empty."""
        columns = _with_nulls(self.to_dict())
        rows = [columns, *zip(*columns.values(), strict=True)]
        write_csv(path, (map(_as_text, row) for row in rows))


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if is_formula else cell


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def _with_nulls(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {name: _with_nulls(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_with_nulls, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _read_sums(stored: dict[str, Any]) -> Sums:
    sums = Sums(**{name: _number(each) for name, each in stored.items()})  # type: ignore[arg-type]
    if sums.kept and sum(len(part["trial"]) for part in sums.kept) != sums.trials:
        raise KeyError("kept")
    return sums._replace(metrics=tuple(map(_number, sums.metrics)), kept=tuple(sums.kept))


def parse_result(content: bytes, source: str | os.PathLike[str]) -> Result:
    try:
        stored = parse_json(content)
        check_header(stored, FORMAT, VERSION, "a study result")
        try:
            sums = [
                {name: _read_sums(each) for name, each in point.items()} for point in stored["sums"]
            ]
            result = Result(
                stored["settings"],
                sums,
                tuple(map(int, stored["estimators"])) if stored["version"] > 1 else (1,),
            )
            result._to_json()
            result.to_dict()
            labels = {label for label, each in result.settings["methods"].items() if each["name"]}
            if any(point.keys() != labels for point in sums):
                raise KeyError(labels)
        except (KeyError, TypeError, AttributeError, ValueError, OverflowError):
            raise ValueError("the study result is damaged; run the study anew.") from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    return result


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save`, `run(out=...)` or `jaxdoa study` wrote."""
    return parse_result(Path(path).read_bytes(), path)
