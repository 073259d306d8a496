"""The wavefront that fits the sensors' delays, and the order of channels under which one does."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize

from jaxdoa.arrays._geometry import path_differences
from jaxdoa.arrays._scatter import NEAREST
from jaxdoa.arrays._slowness import spanned_axes
from jaxdoa.diagnosis.wideband._delays import PerSensor

Order = Int[np.ndarray, " sensors"]  # the channel that belongs at each position
TRIED = 40  # orders of each sort that get a full fit


class Front(NamedTuple):
    leads: PerSensor  # at all positions, also those that were left out
    slowness: float  # samples a metre, along the axes that the array spans
    slowness_gain: float  # its standard deviation for leads that are off by one sample
    misfit: float  # RMS, in samples


def _coordinates(positions: Float[np.ndarray, "sensors 3"]) -> Float[np.ndarray, "sensors rank"]:
    return (positions - positions.mean(0)) @ spanned_axes(positions)[0].T


def fit_front(
    positions: Float[np.ndarray, "sensors 3"],
    leads: PerSensor,
    usual: float | None,
    without: int | None = None,
) -> Front:
    """A spherical wave of any speed, by least squares. `usual` is the stated slowness."""
    kept, coordinates = np.arange(len(leads)) != without, _coordinates(positions)
    rank, radius = coordinates.shape[1], np.linalg.norm(coordinates, axis=1).max()
    design = np.c_[coordinates, np.ones(len(leads))]
    solver = np.linalg.pinv(design[kept])
    plane, points = solver @ leads[kept], np.pad(coordinates, ((0, 0), (0, 3 - rank)))

    def curved(curvature: float) -> tuple[PerSensor, np.ndarray]:
        fitted = plane
        for _ in range(3):
            slowness = max(np.linalg.norm(fitted[:-1]), (rank < 3) * (usual or 0), 1e-300)
            unit = np.pad(fitted[:-1] / slowness, (0, 3 - rank))[None]
            paths = path_differences(points, unit, np.array([curvature]), np) - unit @ points.T
            fitted = solver @ (leads - slowness * paths[0])[kept]
        return design @ fitted + slowness * paths[0], fitted

    def misfit(curvature: float) -> float:
        return float(np.sqrt(np.mean((curved(curvature)[0] - leads)[kept] ** 2)))

    nearest = 1 / (NEAREST * radius) if kept.sum() > rank + 1 else 0
    options = {"xatol": 1e-3 * nearest + 1e-300}
    best = optimize.minimize_scalar(misfit, bounds=(0, nearest), options=options).x
    best = min(0, best, key=misfit)
    model, fitted = curved(best)
    slowness = float(np.linalg.norm(fitted[:-1]))
    gain = np.linalg.norm(fitted[:-1] @ solver[:-1]) / (slowness + 1e-300)
    return Front(model, slowness, float(gain), misfit(best))


def _best_planes(coordinates: np.ndarray, leads: PerSensor, orders: list[Order]) -> list[Order]:
    basis = np.linalg.qr(np.c_[coordinates, np.ones(len(leads))])[0]
    explained = ((leads[np.array(orders)] @ basis) ** 2).sum(1)
    return [orders[index] for index in np.argsort(-explained)[:TRIED]]


def _usual_mistakes(sensors: int) -> Iterator[Order]:
    """Two cables swapped; stereo pairs swapped; rows for columns, or in zigzag; a shifted count."""
    index = np.arange(sensors)
    for one, other in itertools.combinations(index, 2):
        yield np.where(index == one, other, np.where(index == other, one, index))
    for columns in (n for n in range(2, sensors) if sensors % n == 0):
        rows = index.reshape(-1, columns)
        zigzag = np.where(np.arange(len(rows))[:, None] % 2, rows[:, ::-1], rows)
        yield from (each.ravel() for each in (rows[:, ::-1], rows[::-1], rows.T, zigzag))
    yield from (np.roll(index, shift) for shift in range(1, sensors))


def other_orders(
    positions: Float[np.ndarray, "sensors 3"], leads: PerSensor, tolerance: float
) -> Iterator[list[Order]]:
    """The usual mistakes that fit best; then any orders that do, with few channels moved."""
    coordinates = _coordinates(positions)
    yield _best_planes(coordinates, leads, list(_usual_mistakes(len(leads))))
    # A wave reaches the positions in the order of their distances along its direction.
    ways = coordinates @ np.random.default_rng(0).normal(size=(coordinates.shape[1], 4000))
    ways *= leads.std() / ways.std(0)
    gaps = ((np.sort(ways, 0) + leads.mean() - np.sort(leads)[:, None]) ** 2).sum(0)
    moved = tolerance**2 * (1 - np.eye(len(leads)))
    costs = (
        (way[:, None] + leads.mean() - leads) ** 2 + moved for way in ways.T[gaps.argsort()[:400]]
    )
    orders = {tuple(optimize.linear_sum_assignment(cost)[1]) for cost in costs}
    yield _best_planes(coordinates, leads, [np.array(order) for order in sorted(orders)])
