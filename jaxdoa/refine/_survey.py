"""What a fit's residual shows: its highest peaks, and what lies near each source and peak."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxdoa.arrays._steering import Places, highest_peaks, joined
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, diagonal, energy, matmul
from jaxdoa.numerics._sweeps import whiteners
from jaxdoa.numerics._tails import LEVEL, ratio_chance
from jaxdoa.refine._chance import freedom
from jaxdoa.refine._fit import Fit, loaded, spare
from jaxdoa.refine._levels import (
    WINDOWS,
    Level,
    are_pointed,
    bells_about,
    independent_looks,
    is_rough,
    thinned,
    without_sidelobes,
)
from jaxdoa.refine._split import MOST, Split

PEAKS = 5  # that compete to be the next source; a hump of noise has about four above a real one
ECHOES = 2  # further ones, of the strong columns alone
# Of its parent. Errors of 2 dB and 12 degrees at each sensor leave this much in all.
SLIGHT = 0.1
MOST_SLIGHT = 3  # a pair to each side of a source fits a slope, a curve and a ripple in the gains
DENSE = 1.5  # beamwidths; waves that lie farther apart fit no smooth error between them
ALIKE = 0.1  # beamwidths, within which a clear echo is placed
NEAR_LEVEL = math.log(0.01)  # of the test that the beams beside a source are louder than the rest
ALONE = 1.1  # the crowding of sources that are nearly a beamwidth apart
DISTINCT = 1.3  # and 0.6 beamwidths
LEAST_HOLE = 0.02  # of a beam, that the sources are taken to leave; closer in, it is rounding
Pairs = Inexact[Array, "slots slots"]


class Survey(NamedTuple):
    """Arrays over `places` hold each source, and then each peak."""

    peaks: Places
    spectrum: Float[Array, " points"]  # the weak columns' beams
    strong: Float[Array, " places"]  # what it explains over what it leaves, after whitening
    weak: Float[Array, " places"]  # the same in the weak columns
    held: Float[Array, " slots"]  # a source's share of the signal subspace: MUSIC's correlation
    energies: Float[Array, " places"]  # what it explains in all; 0 for no source or peak
    noise: Level  # of the weak columns
    own: Level  # of a source's residual along its waveform; of all strong columns for a peak
    distortion: Float[Array, " places"]  # the log chance that `own` would so exceed `noise`
    looks: Float[Array, ""]  # how many independent snapshots the weak columns are worth
    log_det: Float[Array, ""]  # of the strong columns' residual
    siblings: Float[Array, " slots"]  # the level that other slight echoes would make near it
    slight: Float[Array, ""]  # how many sources are slight echoes of another, or lean on one
    unresolved: Bool[Array, " slots"]  # it cancels a neighbour, or leans on one in a distorted beam
    explicable: Bool[Array, " slots"]  # and an error of the array could make it do so
    doubled: Bool[Array, " slots"]  # it is bent, and has another wave in its beam
    pointed: Bool[Array, " peaks"]  # it is one of several that are too narrow for a colour
    rough: Bool[Array, ""]  # whether the weak columns' beams differ more than noise lets them


def _kin(problem: Problem, fit: Fit, along: Pairs, squares: Pairs) -> tuple[Array, Array]:
    """For each source, the energy along its waveform of the other slight echoes beside its parent;
    and whether it is one, and may fit an error. Row k of `along` holds what k's waveform has of
    each source, and `squares` are the squared gaps to the others."""
    sizes, energies = abs2(along) / fit.leak[None, :], abs2(along) * diagonal(fit.gram).real
    near = squares < 4 * WINDOWS[1] ** (2 / len(problem.steering.periodic))
    near &= problem.steering.may_distort_into(fit.places)
    parent = jnp.maximum(jnp.where(near, energies, 0).max(1), diagonal(energies))[:, None]
    slight = near & (sizes < SLIGHT * parent) & (energies < parent)
    slight &= diagonal(sizes)[:, None] < SLIGHT * parent
    faint = fit.active & (diagonal(energies) < SLIGHT * parent[:, 0])
    # Waves fit an error only if they are dense, or lie alike about their parents as harmonics do.
    offset = jnp.sqrt(jnp.where(near & (energies > 0.999 * parent), squares, 0).max(1))
    alike = faint[None, :] & (abs(offset[:, None] - offset[None, :]) < ALIKE)
    faint &= ((squares < DENSE**2) | (alike & (squares < jnp.inf))).any(1)
    return jnp.where(slight, sizes, 0).sum(1), faint


def _leaning(
    problem: Problem, fit: Fit, along: Pairs, squares: Pairs, spread: Array
) -> tuple[Bool[Array, " slots"], Bool[Array, " slots"]]:
    """Whether a wave cancels a neighbour that is under four error bars away; and does so as if to
    fit the gains: its cluster is mostly one wave, or slight beside another, or many cancel."""
    slots, axes, norms = len(fit.active), len(problem.steering.periodic), diagonal(fit.gram).real
    own, variance = abs2(diagonal(along)) * norms, diagonal(spread).reshape(-1, slots)[:axes] / 2
    share = (diagonal(along).conj()[:, None] * fit.gram * along).real.sum(1)
    cancels = (2 * share < own) & ~(squares.min(1) > 4 * variance.sum(0) * 4**2)
    inside = (squares < DENSE**2) | jnp.eye(slots, dtype=bool)
    cluster, rest = jnp.where(inside, along, 0), jnp.where(inside, 0, abs2(along) * norms[None, :])
    heard = matmul(cluster, fit.gram.T)
    whole, single = (cluster.conj() * heard).real.sum(1), abs2(heard) / (norms[None, :] + 1e-30)
    many = (cancels & fit.active).sum() > MOST_SLIGHT
    as_error = many | (single.max(1) > MOST * whole) | (whole < SLIGHT * rest.max(1))
    return cancels, cancels & as_error


def _spectra(
    problem: Problem, fit: Fit, weak: Float[Array, " rows"], root: Array, unit: Array
) -> Float[Array, "3+slots points"]:
    """The residual's beams: in all; in the weak columns; in the strong ones, whitened by `root`;
    and along each source's `unit` waveform, which one snapshot has only one of."""
    (slots, columns), head = unit.shape, len(root)
    mixes = jnp.concatenate([jnp.pad(root, ((0, 0), (0, columns - head))), unit])
    group = np.r_[np.repeat([0, 2], [columns, head]), 3 + np.arange(slots)]
    sums = jnp.asarray(np.arange(3 + slots)[:, None] == group[None, :], weak.dtype)
    sums = sums.at[1, :columns].set(weak)
    if columns == 1:  # then all are multiples of one scan
        sums = (sums[:, :1] + matmul(sums[:, 1:], abs2(mixes)))[:4].at[3].set(1)
        return problem.steering.beams(problem.weighted(fit.residual), sums)
    rows = jnp.concatenate([fit.residual, matmul(mixes, fit.residual)])
    return problem.steering.beams(problem.weighted(rows), sums)


def survey(problem: Problem, split: Split, fit: Fit, spread: Array, by_energy: Array) -> Survey:
    steering, slots, head = problem.steering, len(fit.active), split.head
    rows, looks = spare(problem, fit.order), independent_looks(problem, split, fit)
    rank, weak_left = jnp.minimum(split.rank, head), (split.weak * fit.left).sum() + problem.floor
    # As much loading as two white dimensions a column: there may be fewer dimensions than columns.
    root, basis = whiteners(
        loaded(split, fit.scatter, 2 * rank * fit.noise + problem.floor, rows),
        fit.padded_gram,
    )
    log_det = -2 * jnp.log(diagonal(root).real).sum()
    root *= split.strong[None, :]
    unit = fit.weighted.conj() / jnp.sqrt(energy(fit.weighted, 1) + 1e-30)[:, None]
    spectra = _spectra(problem, fit, split.weak / weak_left, root, unit)
    holes = jnp.maximum(1 - fit.waves.scan(steering, basis, problem.weights), LEAST_HOLE)
    plain, weak, strong = spectra[:3] / holes[None, :]

    # With many snapshots the weak columns' noise hides the waves that share a strong waveform.
    promise = jnp.where(by_energy, plain, strong + split.trust * split.looks * weak)
    promises = jnp.stack([promise, strong][: len(fit.left)])
    count, grid = min(PEAKS, len(plain)), steering.grid()
    peaks = jax.vmap(
        lambda x: highest_peaks(steering, x.reshape(grid), count, problem.count_known)
    )(promises)
    fuller = jnp.maximum(peaks.heights, 0) / (
        jnp.take_along_axis(promises, peaks.points, 1) + 1e-30
    )
    peaks, fuller = jax.tree.map(lambda x: jnp.concatenate([x[0], x[-1, :ECHOES]]), (peaks, fuller))
    tops, count = jnp.stack([plain, weak, strong])[:, peaks.points] * fuller[None, :], len(fuller)
    odds = tops[1:] / jnp.maximum(1 - tops[1:], 1e-3)

    windows = bells_about(problem, joined(fit.places, peaks.places), looks.dtype)
    parts = (thinned(x.reshape(-1, *grid), grid) for x in (spectra[1:3], holes, spectra[3:]))
    lines, *_, points = windows.shape
    totals = jnp.concatenate(list(parts)).reshape(-1, lines, points).transpose(1, 2, 0)
    shares = matmul(windows.reshape(lines, -1, points), totals).sum(0)
    shares = (shares / (totals.sum((0, 1)) + 1e-30)[None]).reshape(*windows.shape[1:3], -1)
    shares, flanks = shares[:-1], shares[-1, slots:, 0] / (shares[-1, slots:, 2] + 1e-9)
    free = shares[..., 2] + 1e-9
    # A bell's cells are worth the root of 2 times their sum.
    cells = jnp.minimum(math.sqrt(2) * free, 1) * rows
    along = jnp.broadcast_to(shares[:, :slots, 3:], (len(shares), slots, slots))
    nearby = jnp.append(diagonal(along), shares[:, slots:, 1], 1)
    learned = problem.learn_noise & (split.looks > 0) & (weak_left > 2 * problem.floor)
    colour = shares[..., 0] / free
    if steering.alike and (problem.has_dead or not steering.filled):
        bells, ratios = windows[:, :-1, slots], colour[:, slots:]
        ratios = without_sidelobes(problem, peaks.places, bells, ratios, tops[1], rows)
        colour = colour.at[:, slots:].set(ratios)
    colour = jnp.where(learned, colour, 1)
    # A hump goes on rising under the notch, as it does from the wide window to the narrow one.
    colour = colour.at[0].multiply(jnp.maximum(colour[0] / (colour[1] + 1e-30), 1))
    noise, own = Level(colour, cells), Level(nearby / free, cells)

    # An F test of the window against the rest of the beams.
    over = own.ratio / noise.raised(looks)[None, :]
    over *= (1 - jnp.minimum(free, 0.9)) / jnp.maximum(1 - over * free, 1e-3)
    distortion = ratio_chance(over, cells, jnp.maximum(rows - cells, 0.5)).min(0)

    once = tops[1].at[-ECHOES:].set(0)  # those may be the same peaks again
    others = ~jnp.eye(slots, dtype=bool) & fit.active[None, :]
    squares = jnp.where(others, (steering.gaps(fit.places, fit.places) ** 2).sum(0), jnp.inf)
    echoes = matmul(unit, fit.amplitudes.T)
    siblings, slight = _kin(problem, fit, echoes, squares)
    doubled = fit.bent(steering) & (squares.min(1) < 1)
    cancels, leaning = (x | doubled for x in _leaning(problem, fit, echoes, squares, spread))
    blurred = (fit.crowding > ALONE) & (distortion[:slots] < NEAR_LEVEL)
    whitened = energy(matmul(fit.amplitudes[:, :head], root.T), 1) / fit.leak
    return Survey(
        peaks=peaks.places,
        spectrum=weak,
        strong=jnp.append(whitened, odds[1]),
        weak=jnp.append((fit.losses * split.weak[None, :]).sum(1) / weak_left, odds[0]),
        held=(fit.losses[:, :head] * ((split.strong > 0) / split.values[:head])[None, :]).sum(1),
        energies=jnp.append(fit.losses.sum(1), tops[0]),
        noise=noise,
        own=own,
        distortion=jnp.where(fit.cost > problem.floor, distortion, 0),
        looks=looks,
        log_det=log_det,
        siblings=siblings * rows / (cells[1, :slots] * fit.left_along(unit) + 1e-30),
        slight=(slight | (leaning & fit.active)).sum(dtype=looks.dtype),
        unresolved=cancels | blurred,
        explicable=leaning | blurred,
        doubled=doubled,
        pointed=learned & are_pointed(problem, split, fit, peaks.places, once, flanks, looks),
        rough=learned & is_rough(spectra[1].reshape(grid), holes.reshape(grid), looks, rows),
    )


def is_loud(problem: Problem, split: Split, fit: Fit, seen: Survey) -> Bool[Array, ""]:
    """Whether the strong columns leave twice the weak ones' noise, and significantly more;
    or leave less only by so many slight echoes as would fit any smooth error.
    If not, the array is as good as the data can show."""
    values = jnp.minimum(split.rank, split.head) * spare(problem, fit.order) + 1e-3
    ratio = (split.strong**2 * fit.left[: split.head]).sum() / (values * fit.noise)
    known = jnp.maximum(freedom(problem, fit.order, split.looks), 1)
    loud = (ratio > 2) & ((ratio_chance(ratio, values, known) < LEVEL) | (split.looks < 1))
    return loud | (
        (split.rank > 0) & (jnp.minimum(seen.slight, fit.order - split.rank) > MOST_SLIGHT)
    )
