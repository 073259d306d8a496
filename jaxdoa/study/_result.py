"""A study's results, which are also its checkpoint."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

from jaxdoa.front._atomic import write_csv, write_text
from jaxdoa.front._method_file import check_header, parse_json
from jaxdoa.study._metrics import Row, Sums, to_row

FORMAT = "jaxdoa-study"
VERSION = 2
# Goes up when a release changes what a method returns for the same data. Version 1 files had 1.
ESTIMATOR = 7
CSV_HEADER = r"\Amethod,\w+,trials,mse,[\w,]*,coverage\n"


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
    def parameter(self) -> str:
        """The name of the swept parameter."""
        return str(self.settings["sweep"]["parameter"])

    @property
    def rows(self) -> list[Row]:
        """One row for each point and method that has trials."""
        return [
            to_row(method, value, sums)
            for value, point in zip(self.settings["sweep"]["values"], self._sums, strict=True)
            for method, sums in point.items()
            if sums.trials
        ]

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
        return json.dumps(stored, indent=1, allow_nan=False) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON, atomically."""
        write_text(path, self._to_json())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows as CSV, atomically. The `value` column takes the parameter's name."""
        header = [self.parameter if column == "value" else column for column in Row._fields]
        write_csv(path, [header, *((_as_text(row.method), *row[1:]) for row in self.rows)])


def _as_text(label: str) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    return "'" + label if label.lstrip().startswith(("=", "+", "-", "@")) else label


def parse_result(content: bytes, source: str | os.PathLike[str]) -> Result:
    try:
        stored = parse_json(content)
        check_header(stored, FORMAT, VERSION, "a study result")
        try:
            sums = [
                {name: Sums(**each) for name, each in point.items()} for point in stored["sums"]
            ]
            result = Result(
                stored["settings"],
                sums,
                tuple(map(int, stored["estimators"])) if stored["version"] > 1 else (1,),
            )
            result._to_json()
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
