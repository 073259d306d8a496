"""Scoring estimates against the truth, in sums whose size does not grow with the trials."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.model._result import Directions, Estimate, Status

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
    judged: float = 0.0  # trials with the right count whose error bars were looked at
    covered: float = 0.0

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
        coverage: of the 95% error bars, in trials with the right count; None if there are none.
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
    coverage: float | None


def _assigned(
    errors: Float[np.ndarray, "trials sources slots"],
) -> Int[np.ndarray, "trials sources"]:
    """Each source's slot under the assignment of least squared error; -1 if it has none."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and `demo` needs none of it

    slots = np.full(errors.shape[:2], -1)
    for trial, table in enumerate(errors):
        present, found = (np.flatnonzero(~np.isnan(table).all(axis)) for axis in (1, 0))
        sources, chosen = linear_sum_assignment(table[np.ix_(present, found)] ** 2)
        slots[trial, present[sources]] = found[chosen]
    return slots


def _picked(values: Float[np.ndarray, "trials slots *more"], slots: np.ndarray) -> np.ndarray:
    padded = np.concatenate([values, np.full_like(values[:, :1], np.nan)], 1)
    return padded[np.arange(len(slots))[:, None], slots]


def match(
    estimates: Float[np.ndarray, "trials slots"], truth: Float[np.ndarray, "trials sources"]
) -> Float[np.ndarray, "trials sources"]:
    """Each source's estimate; NaN if it has none."""
    return _picked(estimates, _assigned(truth[:, :, None] - estimates[:, None, :]))


def squared_errors(matched: np.ndarray, truth: np.ndarray) -> Float[np.ndarray, "trials sources"]:
    return np.where(np.isnan(matched), MISS_ERROR, matched - truth) ** 2


def _places_and_bars(found: Estimate | Directions) -> Float[np.ndarray, "2 trials slots 3"]:
    if isinstance(found, Directions):
        places = (found.azimuth, found.elevation, found.distance)
        bars = (found.azimuth_std, found.elevation_std, found.distance_std)
    else:
        places = (found.angles, 0 * found.angles, np.inf + found.angles)
        bars = (found.std, np.inf + found.std, np.inf + found.std)
    return np.moveaxis(np.array([places, bars], float), 1, -1)


def _angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 2 * np.arctan2(*(np.linalg.norm(first + sign * second, axis=-1) for sign in (-1, 1)))


def score(
    found: Estimate | Directions,
    truth: Float[np.ndarray, "trials sources 3"],
    bounds: Float[np.ndarray, "trials sources"],
    to_bins: Float[np.ndarray, "3 3"],
    seconds: float,
) -> Sums:
    """`truth` holds azimuth, elevation and distance; `to_bins` scales a change of direction."""
    truth, bounds = truth.astype(float), bounds.astype(float)
    count = truth.shape[1]
    places, bars = _places_and_bars(found)
    true_units, units = (unit_vectors(x[..., 0], x[..., 1], np) for x in (truth, places))
    slots = _assigned(_angle_between(true_units[:, :, None], units[:, None, :]))
    places, bars, units = (_picked(x, slots) for x in (places, bars, units))
    matched = _angle_between(units, true_units)
    squared = squared_errors(matched, 0 * bounds)
    bins_off = np.linalg.norm((units - true_units) @ to_bins, axis=-1)
    gaps = np.linalg.norm((true_units[:, :, None] - true_units[:, None, :]) @ to_bins, axis=-1)
    allowed = np.where(np.eye(count, dtype=bool), 2, gaps).min(2) / 2
    counts = np.asarray(found.num_sources)

    measured = np.isfinite(bars) & (counts == count)[:, None, None]
    errors = np.subtract(places, truth, out=np.zeros_like(truth), where=measured)
    errors[..., 0] = (errors[..., 0] + np.pi) % (2 * np.pi) - np.pi
    inside, judged = (measured & (abs(errors) <= Z_95 * bars)).sum((1, 2)), measured.sum((1, 2))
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
        judged=float(np.count_nonzero(judged)),
        covered=float((inside / np.maximum(judged, 1)).sum()),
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
        coverage=sums.covered / sums.judged if sums.judged else None,
    )
