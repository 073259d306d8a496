"""Pictures of studies and of tuning runs."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from jaxdoa.plot._canvas import COLOURS, canvas, legible

if TYPE_CHECKING:
    from jaxdoa.study import Result
    from jaxdoa.tuning import History

PARAMETERS = {
    "snr_db": "SNR per source and sensor (dB)",
    "num_snapshots": "snapshots",
    "num_sensors": "sensors",
    "separation": "separation (bins)",
    "num_sources": "sources",
    "gain_error_deg": "gain error (degrees RMS)",
}
METRICS = {
    "mse": "MSE (rad²)",
    "rmse_deg": "RMSE (degrees)",
    "excess_db": "squared error over the bound (dB)",
    "outlier_rate": "outlier rate",
    "miss_rate": "miss rate",
    "resolution_rate": "resolution rate",
    "count_accuracy": "count accuracy",
    "coverage": "coverage of the 95% error bars",
    "failure_rate": "failure rate",
    "seconds_per_trial": "time a trial (s)",
}


def check_metric(metric: str, own: Sequence[str] = ()) -> None:
    if metric not in (*METRICS, *own):
        raise ValueError(f"metric must be one of {', '.join([*METRICS, *own])}, not {metric!r}.")


def _curves(rows: list[dict[str, Any]], x: str, by: list[str]) -> dict[Any, list[dict[str, Any]]]:
    """The rows that agree in `by`, along `x`. Values that are no numbers keep their order."""
    numeric = all(isinstance(row[x], int | float) for row in rows)
    curves: dict[Any, list[dict[str, Any]]] = {tuple(row[n] for n in by): [] for row in rows}
    for row in sorted(rows, key=lambda row: row[x]) if numeric else rows:
        place = row[x] if numeric else legible(str(row[x])).replace("$", r"\$")
        curves[tuple(row[name] for name in by)].append(row | {x: place})
    return curves


def _label(first: str, names: list[str], values: Sequence[Any]) -> str:
    shown = (f"{value:g}" if isinstance(value, float) else value for value in values)
    return ", ".join([first, *map("{}={}".format, names, shown)])


def study(
    result: "Result", metric: str = "mse", *, x: str | None = None, title: str | None = None
) -> Figure:
    """One line a method over the sweep; errors come with 95% intervals and the bound.

    `metric` is one of the study's own, or a field of `study.Row`: mse, rmse_deg, excess_db,
    outlier_rate, miss_rate, resolution_rate, count_accuracy, coverage, failure_rate or
    seconds_per_trial. `x` is a swept parameter, by default the first. Each value of the others
    gets lines of its own.
    """
    check_metric(metric, result._metrics)
    if x is not None and x not in result.parameters:
        raise ValueError(f"x must be one of {', '.join(result.parameters)}, not {x!r}.")
    x = x or result.parameter or "method"
    others = [name for name in result.parameters if name != x]
    figure, axes = canvas(PARAMETERS.get(x, x), legible(METRICS.get(metric, metric)), title)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set_parse_math(False)
    columns = result.to_dict()
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    is_error = metric in ("mse", "rmse_deg")
    styles = zip(itertools.cycle(COLOURS), itertools.cycle("osD^vP<X>"))
    lines, labels = [], []
    curves = _curves(rows, x, ["method", *others])
    curves |= {(name,): [] for name in result.settings["methods"] if name not in columns["method"]}
    for ((method, *values), own), (colour, marker) in zip(curves.items(), styles, strict=False):
        places, y = ([row[name] for row in own] for name in (x, metric))
        lines += axes.plot(places, y, marker=marker, color=colour, markersize=5, fillstyle="none")
        labels.append(_label(method, others, values))
        if is_error:
            low, high = ([row[f"{metric}_{end}"] for row in own] for end in ("low", "high"))
            axes.fill_between(places, low, high, color=colour, alpha=0.15, linewidth=0)
    bounded = [row for row in rows if is_error and np.isfinite(row["crb"])]
    dashes = itertools.cycle(("--", ":", "-."))
    for (values, own), dash in zip(_curves(bounded, x, others).items(), dashes, strict=False):
        bounds = {row[x]: row["crb"] for row in own}
        heights = np.array(list(bounds.values()))
        heights = heights if metric == "mse" else np.degrees(np.sqrt(heights))
        lines += axes.plot(list(bounds), heights, "k" + dash, linewidth=1, marker="_")
        labels.append(_label("bound", others, values))
    if is_error or metric == "seconds_per_trial":
        axes.set_yscale("log")
    # Labels are the user's text: matplotlib would hide "_x" and typeset "$x$".
    legend = figure.legend(lines, ["."] * len(lines), loc="outside right upper", frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=legible(label), parse_math=False)
    return figure


def tuning(history: "History", *, title: str | None = None) -> Figure:
    """The training loss at each step, and the real estimator's validation score."""
    figure, axes = canvas("step", "training loss", title)
    steps = range(1, len(history.loss) + 1)
    axes.plot(steps, history.loss, color=COLOURS[0], linewidth=0.9, label="training loss")
    right = axes.twinx()
    right.plot(
        history.validation_steps, history.validation_db, "o-", color=COLOURS[1], label="validation"
    )
    right.set_ylabel("validation: " + METRICS["excess_db"])
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
