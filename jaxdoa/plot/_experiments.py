"""Pictures of studies and of tuning runs."""

import itertools
from typing import TYPE_CHECKING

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
    "seconds_per_trial": "time a trial (s)",
}


def check_metric(metric: str) -> None:
    if metric not in METRICS:
        raise ValueError(f"metric must be one of {', '.join(METRICS)}, not {metric!r}.")


def study(result: "Result", metric: str = "mse", *, title: str | None = None) -> Figure:
    """One line a method over the sweep; errors come with 95% intervals and the bound.

    `metric` is a field of `study.Row`: mse, rmse_deg, excess_db, outlier_rate, miss_rate,
    resolution_rate, count_accuracy, coverage or seconds_per_trial.
    """
    check_metric(metric)
    figure, axes = canvas(
        PARAMETERS.get(result.parameter, result.parameter), METRICS[metric], title
    )
    rows = sorted(result.rows, key=lambda row: row.value)
    is_error = metric in ("mse", "rmse_deg")
    styles = zip(itertools.cycle(COLOURS), itertools.cycle("osD^vP<X>"))
    lines, labels = [], []
    for method, (colour, marker) in zip(result.settings["methods"], styles, strict=False):
        own = [row._asdict() for row in rows if row.method == method]
        x, y = (np.array([row[name] for row in own], float) for name in ("value", metric))
        lines += axes.plot(x, y, marker=marker, color=colour, markersize=5, fillstyle="none")
        labels.append(method)
        if is_error:
            low, high = ([row[f"{metric}_{end}"] for row in own] for end in ("low", "high"))
            axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    if is_error:
        bounds = {row.value: row.crb for row in rows}
        heights = np.array(list(bounds.values()))
        heights = heights if metric == "mse" else np.degrees(np.sqrt(heights))
        lines += axes.plot(list(bounds), heights, "k--", linewidth=1, marker="_")
        labels.append("bound")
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
