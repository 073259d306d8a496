"""A smooth function on the circle or the sphere, from samples that each have their own phase."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

# Of a Gaussian kernel, over the spacing of the centres. What aliases is then under 1e-4 for a wave
# of up to two radians a centre, and the weights stay small enough for float32.
WIDTH = 1.2
MOST_CENTRES, MOST_VALUES = 4096, 2**26  # of a fit, and of its design matrix
RIDGES = np.logspace(-11, -1, 11)  # of the largest eigenvalue
EXACT = 1e-9  # the squared relative error, under which float32 shows no gain
Units = Float[np.ndarray, "rows 3"]
Rows = Complex[np.ndarray, "rows channels"]


class Smooth(NamedTuple):
    centres: Float[np.ndarray, "centres 3"]  # over the kernel's width
    weights: Complex[np.ndarray, "centres channels"]
    width: float
    error: float  # in predicting a sample that was left out, as a share of the energy


def kernels(units: Any, centres: Any, width: Any, xp: Any) -> Any:
    apart = (units[:, None, n] / width - centres[None, :, n] for n in range(3))
    # Far less than this is subnormal, and slow.
    return xp.exp(-xp.minimum(sum(each**2 for each in apart) / 2, 30))


def without_repeats(units: Units, rows: Rows) -> tuple[Units, Rows]:
    """Samples of one direction are brought to one phase, and averaged."""
    _, firsts, group = np.unique(units.round(5) + 0, True, True, axis=0)
    turns = np.exp(1j * np.angle((rows[firsts[group]] * rows.conj()).sum(1)))
    sums = np.zeros((len(firsts), rows.shape[1]), complex)
    np.add.at(sums, group, rows * turns[:, None])
    return units[firsts], sums / np.bincount(group)[:, None]


def lengths(units: Units, edges: Int[np.ndarray, "2 edges"]) -> Float[np.ndarray, " edges"]:
    return np.linalg.norm(units[edges[0]] - units[edges[1]], axis=1)


def shortest_tree(units: Units, edges: Int[np.ndarray, "2 edges"]) -> Int[np.ndarray, "2 rows-1"]:
    from scipy.sparse import csgraph, csr_array

    graph = csr_array((lengths(units, edges), edges.astype(np.int32)), (len(units),) * 2)
    return np.array(csgraph.minimum_spanning_tree(graph).nonzero())


def in_one_phase(
    units: Units, rows: Rows, edges: Int[np.ndarray, "2 edges"], tree: Int[np.ndarray, "2 rows-1"]
) -> Rows:
    """Each row turned to agree with its neighbours.

    That is done along `tree`. What is then left round the loops is spread evenly over them.
    """
    from scipy.sparse import csgraph, csr_array, diags_array, linalg

    count = len(rows)
    graph = csr_array((np.ones(count - 1), tree.astype(np.int32)), (count, count))
    order, parents = csgraph.breadth_first_order(graph, 0, directed=False)
    phases, steps = np.zeros(count), np.angle((rows[np.maximum(parents, 0)] * rows.conj()).sum(1))
    for row in order[1:]:
        phases[row] = phases[parents[row]] + steps[row]
    rows = rows * np.exp(1j * phases)[:, None]

    links = np.tile(np.arange(edges.shape[1]), 2)
    signs = np.repeat([-1.0, 1.0], edges.shape[1])
    across = csr_array((signs, (links, edges.ravel())), (edges.shape[1], count))
    pull = across.T @ diags_array(1 / lengths(units, edges))
    left = np.angle((rows[edges[0]] * rows[edges[1]].conj()).sum(1))
    phases = linalg.spsolve((pull @ across + diags_array(np.eye(1, count)[0])).tocsc(), pull @ left)
    return rows * np.exp(1j * phases)[:, None]


def _evenly(spacing: float, on_circle: bool) -> Units:
    """On the equator, or on Fibonacci's spiral."""
    count = math.ceil(2 * math.pi / spacing if on_circle else 4 * math.pi / spacing**2)
    index = np.arange(count)
    turns = 2 * np.pi * index * (1 / count if on_circle else (math.sqrt(5) - 1) / 2)
    heights = (1 - (2 * index + 1) / count) * (not on_circle)
    return np.c_[np.sqrt(1 - heights**2)[:, None] * np.c_[np.cos(turns), np.sin(turns)], heights]


def _ridge_fit(units: Units, rows: Rows, centres: Units, width: float) -> Smooth:
    """With the ridge that best predicts each sample from the others."""
    design, parts = kernels(units, centres / width, width, np), rows.view(float)
    values, vectors = np.linalg.eigh(design.T @ design)
    design = design @ vectors
    heard, squares, fits = design.T @ parts, design**2, []
    for ridge in RIDGES * values[-1]:
        inverse = 1 / (values + ridge)
        weights = inverse[:, None] * heard
        if (others := 1 - squares @ inverse).min() > 1e-8:  # else it is lost in rounding
            left = (parts - design @ weights) / others[:, None]
            fits.append((np.sum(left**2) / np.sum(parts**2), weights))
    error, weights = min(fits, key=lambda fit: fit[0])
    return Smooth(centres / width, (vectors @ weights).view(complex), width, error)


def smoothed(units: Units, rows: Rows, step: float, on_circle: bool) -> Smooth:
    """Gaussian kernels, made narrower while that predicts better. No gap is wider than `step`."""
    from scipy.spatial import KDTree

    samples, rows, best = KDTree(units), np.ascontiguousarray(rows), None
    for spacing in 0.6 * 0.8 ** np.arange(40):
        centres = _evenly(spacing, on_circle)
        centres = centres[samples.query(centres)[0] < 3 * WIDTH * spacing + step]
        if best and len(centres) > min(MOST_CENTRES, MOST_VALUES / len(rows), 4 * len(rows)):
            break
        fit = _ridge_fit(units, rows, centres, WIDTH * spacing)
        if best is None or fit.error < 0.9 * best.error:
            best = fit
        elif best.error < 0.1:  # else all were too wide so far
            break
        if best.error < EXACT:
            break
    assert best
    return best
