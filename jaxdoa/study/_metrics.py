"""Scoring estimates against the truth, in sums whose size does not grow with the trials."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoa.model._result import Estimate, Status

MISS_ERROR = math.pi / 2  # radians charged for a source that was not reported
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

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*(a + b for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]


class Row(NamedTuple):
    """One method at one point of the sweep. Intervals are 95% confidence intervals.

    Attributes:
        value: of the swept parameter.
        mse: radians squared, over all sources; a missed source counts as 90 degrees off.
        crb: the mean deterministic bound, in radians squared.
        excess_db: the mean of squared error over the bound; 0 is the limit.
        outlier_rate: of sources that were missed, or are more than a bin off.
        miss_rate: of sources that no estimate was left for.
        spurious_per_trial: estimates that no source was left for.
        resolution_rate: of trials with each source within half its distance to the next, and
            within a bin.
        count_accuracy: of trials with the right number of sources.
        unconverged_rate: of trials that stopped at the iteration limit.
        seconds_per_trial: wall time of estimation alone, without compilation.
    """

    method: str
    value: float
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


def match(
    estimates: Float[np.ndarray, "trials slots"], truth: Float[np.ndarray, "trials sources"]
) -> Float[np.ndarray, "trials sources"]:
    """Each source's estimate under the assignment of least squared error; NaN if it has none."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and `demo` needs none of it

    matched = np.full(truth.shape, np.nan)
    for trial, (found, true) in enumerate(zip(estimates, truth, strict=True)):
        found, present = found[~np.isnan(found)], np.flatnonzero(~np.isnan(true))
        sources, chosen = linear_sum_assignment((true[present, None] - found[None, :]) ** 2)
        matched[trial, present[sources]] = found[chosen]
    return matched


def squared_errors(matched: np.ndarray, truth: np.ndarray) -> Float[np.ndarray, "trials sources"]:
    return np.where(np.isnan(matched), MISS_ERROR, matched - truth) ** 2


def score(
    found: Estimate,
    truth: Float[np.ndarray, "trials sources"],
    bounds: Float[np.ndarray, "trials sources"],
    aperture: float,
    seconds: float,
) -> Sums:
    truth, bounds = truth.astype(float), bounds.astype(float)
    count = truth.shape[1]
    matched = match(np.asarray(found.angles, float), truth)
    squared = squared_errors(matched, truth)
    bins_off = abs(np.sin(matched) - np.sin(truth)) * aperture
    gaps = abs(np.sin(truth)[:, :, None] - np.sin(truth)[:, None, :]) * aperture
    allowed = np.where(np.eye(count, dtype=bool), 2, gaps).min(2) / 2
    counts = np.asarray(found.num_sources)
    return Sums(
        trials=len(truth),
        squared_error=float(squared.mean(1).sum()),
        squared_error_squared=float((squared.mean(1) ** 2).sum()),
        bound=float(bounds.mean(1).sum()),
        over_bound=float((squared / bounds).mean(1).sum()),
        outliers=float((~(bins_off <= 1)).mean(1).sum()),
        missed=float(np.isnan(matched).mean(1).sum()),
        spurious=float(np.maximum(counts - count, 0).sum()),
        resolved=float((bins_off < allowed).all(1).sum()),
        right_count=float((counts == count).sum()),
        unconverged=float((np.asarray(found.status) == Status.ITERATION_LIMIT).sum()),
        seconds=seconds,
    )


def to_row(method: str, value: float, sums: Sums) -> Row:
    trials = sums.trials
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
        crb=sums.bound / trials,
        excess_db=10 * math.log10(max(sums.over_bound / trials, 1e-30)),
        outlier_rate=sums.outliers / trials,
        miss_rate=sums.missed / trials,
        spurious_per_trial=sums.spurious / trials,
        resolution_rate=sums.resolved / trials,
        count_accuracy=sums.right_count / trials,
        unconverged_rate=sums.unconverged / trials,
        seconds_per_trial=sums.seconds / trials,
    )
