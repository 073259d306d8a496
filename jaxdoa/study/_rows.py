"""Sums whose size does not grow with the trials, and the figures that they give."""

import itertools
import math
from typing import Any, NamedTuple

Z_95 = 1.959964


class Sums(NamedTuple):
    """Totals over trials of each trial's mean over its sources."""

    trials: int = 0
    squared_error: float = 0.0
    squared_error_squared: float = 0.0
    bound: float = 0.0
    over_bound: float = 0.0
    outliers: float = 0.0
    missed: float = 0.0
    spurious: float = 0.0
    resolved: float = 0.0
    right_count: float = 0.0
    unconverged: float = 0.0
    seconds: float = 0.0
    judged: float = 0.0  # trials with the right count whose error bars were looked at
    covered: float = 0.0
    unbounded: float = 0.0  # trials that have no bound
    watched: float = 0.0  # trials in which a failure would have been counted; none before version 3
    failed: float = 0.0
    metrics: tuple[float, ...] = ()
    kept: tuple[dict[str, Any], ...] = ()  # for each chunk, columns with a row a trial

    def plus(self, other: "Sums") -> "Sums":
        metrics = itertools.zip_longest(self.metrics, other.metrics, fillvalue=0.0)
        added: list[Any] = [a + b for a, b in zip(self, other, strict=True)]  # type: ignore[operator]
        return Sums(*added)._replace(metrics=tuple(map(sum, metrics)))


class Row(NamedTuple):
    """One method at one point of the sweep. Intervals are 95% confidence intervals.

    Attributes:
        value: of the swept parameter; a tuple if there are several, or none.
        mse: radians squared, over all sources; a missed source counts as 90 degrees off.
        crb: the mean deterministic bound, in radians squared; NaN if the scene has none.
        excess_db: the mean of squared error over the bound; 0 is the limit.
        outlier_rate: of sources that were missed, or are more than a bin off.
        miss_rate: of sources that no estimate was left for.
        spurious_per_trial: estimates that no source was left for.
        resolution_rate: of trials with each source within half its distance to the next, and
            within a bin.
        count_accuracy: of trials with the right number of sources.
        unconverged_rate: of trials that stopped at the iteration limit.
        seconds_per_trial: wall time of estimation alone, without compilation.
        coverage: of the 95% error bars, in trials with the right count; None if there are none.
        failure_rate: of trials in which the method raised, gave no angle for any source, or gave
            fewer than it was told; None for a study that was stored without it.
        metrics: the mean of each of `run`'s `metrics`.
    """

    method: str
    value: Any
    trials: int
    mse: float
    mse_low: float
    mse_high: float
    rmse_deg: float
    rmse_deg_low: float
    rmse_deg_high: float
    crb: float
    excess_db: float
    outlier_rate: float
    miss_rate: float
    spurious_per_trial: float
    resolution_rate: float
    count_accuracy: float
    unconverged_rate: float
    seconds_per_trial: float
    coverage: float | None
    failure_rate: float | None
    metrics: dict[str, float]


def to_row(method: str, value: Any, sums: Sums, metrics: list[str]) -> Row:
    trials, bounded = sums.trials, (sums.trials - sums.unbounded) or math.nan
    mse = sums.squared_error / trials
    variance = max(sums.squared_error_squared / trials - mse**2, 0) / max(trials - 1, 1)
    # The interval is symmetric in the logarithm, which keeps it positive when outliers dominate.
    # One trial shows no spread; it gets that of a squared Gaussian error.
    relative = math.sqrt(2) if trials == 1 else math.sqrt(variance) / max(mse, 1e-300)
    factor = math.exp(Z_95 * relative)
    interval = (mse, mse / factor, mse * factor)
    rmse, rmse_low, rmse_high = (math.degrees(math.sqrt(each)) for each in interval)
    return Row(
        method,
        value,
        trials,
        *interval,
        rmse_deg=rmse,
        rmse_deg_low=rmse_low,
        rmse_deg_high=rmse_high,
        crb=sums.bound / bounded,
        excess_db=10 * math.log10(max(sums.over_bound / bounded, 1e-30)),
        outlier_rate=sums.outliers / trials,
        miss_rate=sums.missed / trials,
        spurious_per_trial=sums.spurious / trials,
        resolution_rate=sums.resolved / trials,
        count_accuracy=sums.right_count / trials,
        unconverged_rate=sums.unconverged / trials,
        seconds_per_trial=sums.seconds / trials,
        coverage=sums.covered / sums.judged if sums.judged else None,
        failure_rate=sums.failed / sums.watched if sums.watched else None,
        metrics={name: each / trials for name, each in zip(metrics, sums.metrics, strict=True)},
    )
