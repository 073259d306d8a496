"""What the residual's beams show: its highest peaks, and its level near each source and peak.

The levels are those of a cell-averaging CFAR detector. They take the place of a filter over the
sensors, as plane waves on a long array are nearly eigenvectors of any stationary noise.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdoa.arrays._steering import Places, beside, highest_peaks, joined
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, adjoint, diagonal, energy, matmul, whiteners
from jaxdoa.numerics._tails import KNOWN, LEVEL, ratio_chance
from jaxdoa.refine._chance import allowed, freedom
from jaxdoa.refine._fit import Fit, loaded, spare
from jaxdoa.refine._split import GAP, Split

PEAKS = 5  # that compete to be the next source; a hump of noise has about four above a real one
ECHOES = 2  # further ones, of the strong columns alone
WINDOWS = 1.5, 4.0  # RMS beamwidths on a line, over which a level is taken
FLANKS = 0.7  # a window on the first nulls of a beam, where a point ends and a colour goes on
HUMP = 12.0  # a further one for a lone snapshot, in which a hump of noise has few values
RIDGE = 0.4, 8.0  # across and along an axis: an error that follows rows stays in one row of beams
# Of its parent. Errors of 2 dB and 12 degrees at each sensor leave this much in all.
SLIGHT = 0.1
MOST_SLIGHT = 3  # a pair to each side of a source fits a slope, a curve and a ripple in the gains
DENSE = 1.5  # beamwidths; waves that lie farther apart fit no smooth error between them
ALIKE = 0.1  # beamwidths, within which a clear echo is placed
NEAR_LEVEL = math.log(0.01)  # of the test that the beams beside a source are louder than the rest
ALONE = 1.1  # the crowding of sources that are nearly a beamwidth apart
MOST_POINTS = 4096  # of a scan over several axes, that the levels are taken from
# The loudest waveforms set the tail. In an autoregression it is that of a third fewer looks.
LOUD_TAIL = 1.5
LEAST_HOLE = 0.02  # of a beam, that the sources are taken to leave; closer in, it is rounding


class Level(NamedTuple):
    """A spectrum's mean near each source and then each peak, in each window."""

    ratio: Float[Array, "windows places"]  # over its mean everywhere
    cells: Float[Array, "windows places"]  # how many independent beams that rests on

    def raised(self, looks: Array | float) -> Float[Array, " places"]:
        """The greatest ratio that lies two standard deviations above 1; else 1."""
        values = self.cells * looks
        return jnp.where(self.ratio > 1 + 2 / jnp.sqrt(values) + 1 / values, self.ratio, 1).max(0)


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
    pointed: Bool[Array, " peaks"]  # it is one of several that are too narrow for a colour
    rough: Bool[Array, ""]  # whether the weak columns' beams differ more than noise lets them


def _independent_looks(problem: Problem, split: Split, fit: Fit) -> Float[Array, ""]:
    """As many white snapshots as leave a residual so uneven, if John's test finds it uneven."""
    rows, nominal = spare(problem, fit.order), jnp.maximum(split.looks, 1)
    shares = split.weak / ((split.weak * fit.left).sum() + problem.floor)
    inner = matmul(fit.residual, adjoint(fit.residual))
    squares = abs2(inner * jnp.sqrt(shares[:, None] * shares[None, :])).sum()
    looks = jnp.maximum((rows - squares) / jnp.maximum(rows * squares - 1, 1e-9), 1)
    uneven = (nominal / looks - 1) * rows > 3 * math.sqrt(2)  # three standard deviations
    looks = jnp.maximum(looks / (LOUD_TAIL - (LOUD_TAIL - 1) * looks / nominal), 1)
    return jnp.where(uneven & problem.learn_noise & (rows > 1), looks, nominal)


def _thinned(values: Float[Array, "n *grid"], grid: tuple[int, ...]) -> Array:
    """Every second point along each axis of a large grid. Its beams are still all there."""
    every = slice(None, None, 2 if len(grid) > 1 and math.prod(grid) > MOST_POINTS else 1)
    return values[:, *[every] * len(grid)]


def _windows(
    problem: Problem, places: Places, real: np.dtype
) -> Float[Array, "lines windows n points"]:
    """Bells about each place, with a notch at its own beam. A grid's lines stay apart, as XLA
    vectorises no kernel that must part them again."""
    steering = problem.steering
    squares = [_thinned(each, steering.grid()) ** 2 for each in steering.gaps_to_grid(places)]
    axes = len(squares)
    ridges = axes * (1 < axes <= len(steering.periodic))
    widths = [np.full(axes, each ** (1 / axes)) for each in WINDOWS]
    widths += [np.full(axes, HUMP ** (1 / axes))] * (len(problem.data) == 1)
    widths += [np.where(np.arange(axes) == n, *RIDGE[::-1]) for n in range(ridges)]
    widths += [np.full(axes, FLANKS)]
    scales = (
        (1 / (8 * np.array(widths) ** 2)).astype(real).T.reshape(axes, -1, *[1] * squares[0].ndim)
    )
    spans = sum(scale * each[None] for scale, each in zip(scales, squares, strict=True))
    bells = jnp.where(spans < 1, (1 - spans) ** 4 * jnp.minimum(sum(squares), 1)[None] ** 2, 0)
    return jnp.moveaxis(bells.reshape(*bells.shape[:2], -1, bells.shape[-1]), 2, 0)


def _kin(problem: Problem, fit: Fit, unit: Array, spread: Array) -> tuple[Array, Array, Array]:
    """For each source, the energy along its waveform of the other slight echoes beside its parent;
    whether it is one, and may fit an error; and whether it cancels a neighbour that is under four
    error bars away, or bends with one in its beam."""
    slots, axes = len(fit.active), len(problem.steering.periodic)
    squares = (problem.steering.gaps(fit.places, fit.places) ** 2).sum(0)
    others = ~jnp.eye(slots, dtype=bool) & fit.active[None, :]
    along = matmul(unit, fit.amplitudes.T)
    sizes, energies = abs2(along) / fit.leak[None, :], abs2(along) * diagonal(fit.gram).real
    # Row k holds what k's waveform has of each source. The parent is the strongest within reach.
    near = (squares < 4 * WINDOWS[1] ** (2 / axes)) & problem.steering.may_distort_into(fit.places)
    parent = jnp.where(near, energies, 0).max(1, keepdims=True)
    slight = near & others & (sizes < SLIGHT * parent) & (energies < parent)
    slight &= diagonal(sizes)[:, None] < SLIGHT * parent

    share = (diagonal(along).conj()[:, None] * fit.gram * along).real.sum(1)
    variance = diagonal(spread).reshape(-1, slots)[:axes].sum(0) / 2
    nearest = jnp.where(others, squares, jnp.inf).min(1)
    leaning = (2 * share < diagonal(energies)) & ~(nearest > 4 * variance * 4**2)
    leaning |= fit.bent(problem.steering) & (nearest < 1)
    faint = fit.active & (diagonal(energies) < SLIGHT * parent[:, 0])
    # Waves fit an error only if they are dense, or lie alike about their parents as harmonics do.
    offset = jnp.sqrt(jnp.where(near & (energies == parent), squares, 0).max(1))
    alike = faint[None, :] & others & (abs(offset[:, None] - offset[None, :]) < ALIKE)
    faint &= (nearest < DENSE**2) | alike.any(1)
    return jnp.where(slight, sizes, 0).sum(1), faint, leaning


def _is_rough(spectrum: Array, holes: Array, looks: Array, rows: Array) -> Bool[Array, ""]:
    """A beam of any smooth spectrum lies outside the range of its two neighbours by
    0.39 / (2 looks + 1) in the mean square, relative to their sum. More sources than the beams can
    part make that GAP times as much, and significantly more."""
    level = spectrum / holes
    sides = beside(jnp.where(holes > 0.8, level, -1), level.ndim - 1, True, 2)
    within = jnp.clip(level, jnp.minimum(*sides), jnp.maximum(*sides))
    clear = (jnp.minimum(*sides) >= 0) & (holes > 0.8)
    steps = jnp.where(clear, ((level - within) / (level + within + 1e-30)) ** 2, 0).sum()
    ratio = steps / jnp.maximum(clear.sum(), 1) * (2 * looks + 1) / 0.39
    return (ratio > GAP) & (ratio_chance(ratio, rows * clear.mean() / 3 + 1e-3, KNOWN) < 2 * LEVEL)


def _pointed(
    problem: Problem,
    split: Split,
    fit: Fit,
    peaks: Places,
    tops: Array,
    flanks: Array,
    looks: Array,
) -> Bool[Array, " peaks"]:
    """Faint sources raise each other's CFAR levels, but each still stands out of its own flanks.

    It takes two to mask each other, and noise makes two such in under `false_alarm` of trials.
    """
    rows, axes = spare(problem, fit.order), len(problem.steering.periodic)
    # A hump's sidelobes lie under the mean, and its shoulders have a flank in a wave's hole.
    near = ((problem.steering.gaps(peaks, fit.places) ** 2).sum(0) < 1) & fit.active[None, :]
    own = (jnp.arange(len(tops)) < len(tops) - ECHOES) & (tops * rows > 1) & ~near.any(1)
    # What the peaks themselves add to the residual's unevenness costs no looks.
    uneven = 1 / looks - LOUD_TAIL * energy(jnp.where(own, tops - 1 / rows, 0))
    looks = 1 / jnp.maximum(uneven, 1 / jnp.maximum(split.looks, 1))
    chance = ratio_chance(rows * tops / (flanks + 1e-30), looks, 2 * axes * looks)
    pointed = own & (chance + jnp.log(rows) < allowed(problem) / 2)
    return pointed & (pointed.sum() > 1)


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
    rows, looks = spare(problem, fit.order), _independent_looks(problem, split, fit)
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

    windows = _windows(problem, joined(fit.places, peaks.places), looks.dtype)
    parts = (_thinned(x.reshape(-1, *grid), grid) for x in (spectra[1:3], holes, spectra[3:]))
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
    colour = jnp.where(learned, shares[..., 0] / free, 1)
    # A hump goes on rising under the notch, as it does from the wide window to the narrow one.
    colour = colour.at[0].multiply(jnp.maximum(colour[0] / (colour[1] + 1e-30), 1))
    noise, own = Level(colour, cells), Level(nearby / free, cells)

    # An F test of the window against the rest of the beams.
    over = own.ratio / noise.raised(looks)[None, :]
    over *= (1 - jnp.minimum(free, 0.9)) / jnp.maximum(1 - over * free, 1e-3)
    distortion = ratio_chance(over, cells, jnp.maximum(rows - cells, 0.5)).min(0)

    siblings, slight, leaning = _kin(problem, fit, unit, spread)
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
        unresolved=leaning | ((fit.crowding > ALONE) & (distortion[:slots] < NEAR_LEVEL)),
        pointed=learned & _pointed(problem, split, fit, peaks.places, tops[1], flanks, looks),
        rough=learned & _is_rough(spectra[1].reshape(grid), holes.reshape(grid), looks, rows),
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
