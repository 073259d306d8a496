"""Patches: a source that is spread, moving or broad in band is reported as one.

The search fits a narrow patch as a row of plane waves, as a quadrature rule fits a density, and
leaves a wide one as a hump in the residual's beams. Here rows and humps are joined.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._bent import Bent, BentPlaces
from jaxdoa.arrays._steering import Places, Steering, joined, take
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.model._result import Status
from jaxdoa.numerics._algebra import (
    abs2,
    adjoint,
    diagonal,
    energy,
    largest,
    matmul,
    positive_inverse,
    quantile,
    whitener,
)
from jaxdoa.numerics._control import choose
from jaxdoa.numerics._tails import sum_limit
from jaxdoa.refine._fit import Fit, evaluate, spare
from jaxdoa.refine._humps import VALLEY, Spectrum, smoothed, summits
from jaxdoa.refine._report import Report, student
from jaxdoa.refine._split import GAP, Split
from jaxdoa.refine._survey import LEAST_HOLE, NEAR_LEVEL, SLIGHT

REACH = 1.5  # beamwidths; farther apart, a patch would have needed a wave in between
EMPTY = -3.0  # the log likelihood ratio of a patch to a point, under which a gap is empty
EXTENT = 4.0  # spreads; a Gaussian patch has under a 10,000th of its power farther out
ROOM = 4  # dimensions that the waves must leave; in fewer, any scene looks like a row
# A hump is the noise's colour unless it ends within this share of the sky, or falls by more than
# this factor from half of its width to its end. An autoregression falls by 4, and scatters.
WIDEST, STEEPEST = 0.3, 7.0
FOOT = 1.5  # times the floor, where a hump ends: two deviations of a smoothed level
Slots = Bool[Array, " slots"]


def _neighbours(problem: Problem, fit: Fit) -> Float[Array, " slots"]:
    """The squared gap to the nearest other wave."""
    apart = fit.active[None, :] & ~jnp.eye(len(fit.active), dtype=bool)
    squares = (problem.steering.gaps(fit.places, fit.places) ** 2).sum(0)
    return jnp.where(apart, squares, jnp.inf).min(1)


def _filling(
    problem: Problem, fit: Fit, nearest: Array, strain: Array, looks: Array, noise: Array
) -> tuple[Float[Array, " slots"], Slots]:
    """The log likelihood ratio that a wave stands for the stretch of sky up to its neighbours, and
    whether that is the likelier and a point is also rejected.

    Then the residual along its slope, the `strain`, holds a twelfth of the squared gap times its
    power. Smooth errors of the array may give a point a small part of that.
    """
    slots, axes = len(fit.active), len(problem.steering.periodic)
    outside = diagonal(fit.outside).real.reshape(-1, slots)[:axes] + 1e-30
    seen = strain.reshape(-1, slots)[:axes] / (outside * looks * noise)
    powers = jnp.maximum(energy(fit.amplitudes, 1) / (problem.looks * noise) - fit.leak, 0)
    expected = outside * (powers * jnp.minimum(nearest, 1) / 12)[None, :]
    patch, point = (jnp.log1p(x) + seen / (1 + x) for x in (expected, SLIGHT / 4 * expected))
    filled = (point > patch) & (seen > sum_limit(NEAR_LEVEL, 1, 1 / looks))
    return jnp.where(fit.active, looks * (point - patch).max(0), -jnp.inf), filled.any(0)


def may_be_patchy(problem: Problem, split: Split, fit: Fit, spectrum: Spectrum) -> Bool[Array, ""]:
    """A quick look at the weak columns: are there a row of waves, or a hump that ends?"""
    nearest, steering = _neighbours(problem, fit), problem.steering
    strain, looks = (abs2(fit.strain) * split.weak[None, :]).sum(1), jnp.maximum(split.looks, 1)
    filling = _filling(problem, fit, nearest, strain, looks, fit.noise)[0]
    rows = ((nearest < REACH**2) & (filling > EMPTY)).any()

    # Colour falls slowly and steadily. So rings about the top are compared, each twice as wide.
    grid = steering.whole_grid(steering.grid(), spectrum.dtype)
    squares = (steering.gaps(take(grid, jnp.argmax(spectrum)[None]), grid) ** 2).sum(0)
    edges = jnp.array([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1.01], spectrum.dtype)[:, None] ** 2
    rings = (edges[:-1] * squares.max() <= squares) & (squares < edges[1:] * squares.max())
    levels = (rings * spectrum[None, :]).sum(1) / (rings.sum(1) + 1e-9)
    levels = jnp.where(rings.any(1), levels, levels.max())
    # Whittle's deviance from the rings, which noise and a steady fall keep under this bound.
    deviance = jnp.log((rings * levels[:, None]).sum(0) / (spectrum + 1e-30) + 1e-30).mean()
    # A hump's sidelobes fall as steadily. On a line, the fourth ring gets 1.8 / M of its mean.
    sidelobes = 1.8 * (1 + 2 / jnp.sqrt(looks)) * spectrum.mean() / problem.size
    steady = (deviance < 1 / looks + 0.2) & (levels[3] - sidelobes > FOOT * levels.min())
    steady &= (levels[1:-1] < STEEPEST * levels[2:]).all()
    humped = (spectrum.max() > 2 * VALLEY * levels.min()) & (levels[0] > 2 * levels.min())
    return problem.learn_noise & (split.looks > 1) & (rows | (humped & ~steady))


def _fresh(problem: Problem, split: Split, fit: Fit) -> tuple[Complex[Array, "rows rows"], Array]:
    """The projection off the sources' strong waveforms, which the array's errors follow; and the
    snapshots that it leaves."""
    head, rows = split.head, len(fit.left)
    strong = fit.amplitudes[:, :head] * (split.strong > 0)[None, :]
    strong /= jnp.sqrt(fit.leak * fit.noise * problem.live + problem.floor)[:, None]
    eye = jnp.eye(head, dtype=strong.dtype)
    kept = positive_inverse(eye + matmul(strong.T, strong.conj()))
    whole = jnp.eye(rows, dtype=strong.dtype).at[:head, :head].set(kept)
    return whole, problem.looks - head + energy(kept)


class _Beams(NamedTuple):
    spectrum: Spectrum
    holes: Spectrum  # the share of each beam's noise that the fit leaves
    area: Float[Array, ""]  # the cells that make one beam
    kept: Bool[Array, " rows"]
    looks: Float[Array, ""]  # the independent ones that the floor is worth


def _beams(
    problem: Problem, split: Split, fit: Fit, plane: Steering, rows: Array, evenness: Array
) -> _Beams:
    """The rows' tapered beams.

    A strong row that is loud all over the sky is an offset or a burst, whose speckle is no hump.
    """
    head, taper = split.head, problem.weighted(plane.taper(problem.size)[None, :])
    taper /= jnp.sqrt(energy(taper) / problem.size)
    sky = plane.sees(plane.whole_grid(plane.grid(), taper.dtype))
    holes = 1 - fit.waves.scan(plane, whitener(fit.padded_gram), taper[0])
    strong = jnp.pad(split.strong > 0, (0, len(rows) - head))
    group = jnp.append(jnp.where(strong, jnp.arange(len(rows)), head), head + 1)
    sums = (jnp.arange(head + 2)[:, None] == group[None, :]).astype(taper.dtype)
    spectra = plane.beams(jnp.concatenate([rows, plane.atoms(plane.blank(1))]) * taper, sums)
    # Speckle is exponential, so a fifth of it lies under 0.22 of its mean.
    floors = jax.vmap(lambda x: quantile(jnp.where(sky, x, -1), sky.sum(), 0.2))(spectra[:-1])
    speckle = floors[:head] / 0.22
    kept = speckle < jnp.maximum(
        GAP * floors[head] / jnp.maximum(sums[head].sum(), 1), SLIGHT / GAP * spectra[:head].mean(1)
    )
    spectrum = (spectra[:head] * kept[:, None]).sum(0) + spectra[head]
    shares = jnp.append(speckle * kept, floors[head]) + 1e-30
    shares /= shares.sum()
    looks = 1 / (energy(shares[:head]) + shares[head] ** 2 / jnp.maximum(split.looks * evenness, 1))
    kept = ~strong | jnp.resize(kept, strong.shape)
    return _Beams(
        spectrum, jnp.maximum(holes, LEAST_HOLE), spectra[-1].sum() / problem.size, kept, looks
    )


def _has_waveforms(fit: Fit, waves: Slots, noise: Array) -> Bool[Array, ""]:
    """Whether these waves hold more than one waveform. Echoes are real directions, and stay."""
    amplitudes = jnp.where(waves[:, None], fit.amplitudes, 0)
    inner = matmul(adjoint(amplitudes), matmul(fit.gram, amplitudes))
    total = diagonal(inner).real.sum()
    return total - jnp.sqrt(energy(inner)) > VALLEY * waves.sum() * noise + 1e-5 * total


def _within(
    problem: Problem, fit: Fit, rows: Bool[Array, "rows slots"], heights: Float[Array, " slots"]
) -> Bool[Array, "rows slots"]:
    """The weaker waves that lie in a row's own extent. Its outer ones stand for a few rays each,
    so their gaps can look empty."""
    weights = jnp.where(rows, heights[None, :], 0)
    shares = weights / (weights.sum(1, keepdims=True) + 1e-30)
    # A wave's mean squared gap to the row is the row's variance more than that to its centre.
    apart = matmul(shares, (problem.steering.gaps(fit.places, fit.places) ** 2).sum(0))
    variances = (shares * apart).sum(1, keepdims=True) / 2
    weaker = heights[None, :] < weights.sum(1, keepdims=True)
    return fit.active[None, :] & weaker & (apart < (EXTENT**2 + 1) * variances)


def _offsets(steering: Steering, origins: Places, places: Places) -> Float[Array, "origins axes n"]:
    """The steps that lead from each origin to each place."""

    def along(origin: Places) -> Array:
        origin = jax.tree.map(lambda x: x[None], origin)
        still = jnp.zeros((1, steering.parameters), steering.beamwidth.dtype)
        turn = jax.jacfwd(lambda x: steering.gaps(steering.moved(origin, x), origin))(still)
        return matmul(turn.reshape(len(turn), -1).T, steering.gaps(places, origin)[..., 0])

    return jax.vmap(along)(origins)


class _Humps(NamedTuple):
    tops: Places
    cells: Bool[Array, "humps points"]
    waves: Bool[Array, "humps slots"]
    fitted: Bool[Array, " humps"]  # some wave lies in it, as a part or as a point
    masses: Spectrum  # the residual's power over the floor, in each cell
    floor: Float[Array, ""]
    row: Bool[Array, " humps"]  # its waves leave no empty gap
    raised: Bool[Array, " humps"]  # its residual stands out, and it ends


def _humps(problem: Problem, split: Split, fit: Fit, plane: Steering, report: Report) -> _Humps:
    slots, real = len(fit.active), fit.left.dtype
    fresh, looks = _fresh(problem, split, fit)
    # A row can take all the waveforms. Its gaps still show, over a floor that holds the errors.
    enough = looks > 1.5
    fresh, looks = choose(enough, (fresh, looks), (jnp.eye(len(fresh)), problem.looks))
    grid = plane.whole_grid(plane.grid(), real)
    sky = plane.sees(grid)
    beams = _beams(problem, split, fit, plane, matmul(fresh, fit.residual), report.evenness)
    spectrum = beams.spectrum / looks + problem.resolution
    level = smoothed(plane, spectrum, beams.looks)
    # On a small array the waves can take in all the noise of a good part of the sky.
    filled_in = level / beams.holes
    floor = quantile(jnp.where(sky, filled_in, -1), sky.sum(), 0.2)
    quiet = sky & (filled_in < 2 * floor)
    floor = (spectrum * quiet).sum() / (beams.holes * quiet).sum()

    squares = (plane.gaps(report.solution.places, grid) ** 2).sum(0)
    at, nearest = jnp.argmin(squares, 1), _neighbours(problem, fit)
    strain = energy(matmul(fit.strain, fresh.T) * beams.kept[None, :], 1)
    (over_floor, _), (over_level, filled) = (
        _filling(problem, fit, nearest, strain, looks, noise)
        for noise in (floor, jnp.maximum(level[at], floor))
    )
    inside, close = over_floor > EMPTY, nearest < REACH**2
    # A row has taken its part out of the residual, and puts it back.
    heights = energy(fit.amplitudes, 1) * diagonal(fit.gram).real / problem.looks
    whole = level + matmul(jnp.where(inside & close, heights, 0), jnp.exp(-math.pi / 2 * squares))
    whole = jnp.where(whole > FOOT * floor, whole, 0)
    summit = summits(plane, whole)
    tops = largest(jnp.where(summit == jnp.arange(len(whole)), whole, -1), min(slots, len(whole)))
    cells = (summit[None, :] == tops[:, None]) & (whole > 0)[None, :]
    waves = cells[:, at] & inside[None, :]

    count, odds = (waves & close[None, :]).sum(1), jnp.where(waves, over_level[None, :], 0)
    # A tie goes to a pair of points, and from three waves on to a row.
    filled = (waves & filled[None, :]).any(1)
    row = ((count > 2) & (odds.sum(1) > EMPTY * count)) | (filled & (count > 1))
    row &= jax.vmap(lambda each: _has_waveforms(fit, each, floor * problem.looks))(waves)
    # Half of all that is raised lies so high, though the taper widens a peak by two beams.
    high = (sky & (level > STEEPEST * FOOT * floor)).sum() - 2 * beams.area
    ends = 2 * high > (sky & (filled_in > FOOT * floor)).sum()
    ends |= (cells & sky[None, :]).sum(1) < WIDEST * sky.sum()
    raised = ends & (jnp.where(cells, level[None, :], 0).max(1) > VALLEY * floor)
    # Where the slots ran out, the one wave of a row may have found no neighbour.
    full = fit.order >= problem.slots
    row |= full & filled
    trusted = problem.learn_noise & ~report.rough & (problem.live - fit.order >= ROOM)
    waves |= (row & trusted)[:, None] & close[None, :] & _within(problem, fit, waves, heights)
    masses = (spectrum - floor * beams.holes) / beams.area
    row, raised, fitted = (
        row & trusted,
        raised & trusted & enough,
        (cells[:, at] & fit.active).any(1),
    )
    return _Humps(take(grid, tops), cells, waves, fitted, masses, floor, row, raised)


def _as_sources(
    problem: Problem, fit: Fit, plane: Steering, humps: _Humps, old: Solution
) -> Solution:
    """Each hump's power, centre and spread are the moments of its waves and of its residual."""
    axes, real = plane.parameters, fit.left.dtype
    cells = _offsets(plane, humps.tops, plane.whole_grid(plane.grid(), real))
    nodes = _offsets(plane, humps.tops, old.places)
    # Close waves interfere, so their moments are quadratic forms.
    signal = matmul(fit.amplitudes.conj(), fit.amplitudes.T) / problem.looks
    shared = (fit.gram * (signal - humps.floor * fit.gram_inverse.conj())).real
    shared = shared[None] * humps.waves[:, :, None] * humps.waves[:, None, :]
    masses = humps.cells * humps.masses[None, :]
    masses *= (masses.sum(1, keepdims=True) > 0) & humps.raised[:, None]
    total = jnp.maximum(shared.sum((1, 2)) + masses.sum(1), 1e-3 * humps.floor)
    centre = (nodes * shared.sum(2)[:, None]).sum(2) + (cells * masses[:, None]).sum(2)
    centre /= total[:, None]
    nodes, cells = (each - centre[:, :, None] for each in (nodes, cells))
    eye, diffuse = jnp.eye(axes, dtype=real)[None], (masses.sum(1) / total)[:, None, None]
    spreads = matmul(matmul(nodes, shared), nodes.mT) + matmul(cells * masses[:, None], cells.mT)
    spreads = spreads / total[:, None, None] - diffuse * plane.blur * eye
    # What is no wider than the beams can show is a point that found no slot.
    variances = diagonal(spreads)
    scatter = 1.5 * jnp.sqrt(humps.floor / (total * problem.looks))
    wide = humps.row | (variances.max(1) > SLIGHT / 2 + 4 * scatter)
    spreads = jnp.where(wide[:, None, None], spreads + jnp.maximum(-variances, 0)[:, None] * eye, 0)

    # A Gaussian patch fades in so many independent beams, and each has its noise.
    beams = jnp.sqrt(1 + 4 * math.pi * jnp.maximum(variances, 0)).prod(1)
    fading = (1 + beams * humps.floor / total) ** 2 / (2 * beams)
    noise = 3 / (2 * math.pi**2) * humps.floor / total
    covariances = spreads * fading[:, None, None] + noise[:, None, None] * eye
    # The taper leaves half of the aperture, and the ends of a hump are uncertain.
    covariances *= (1 + 2 * diffuse) * student(2 * problem.looks) ** 2 / problem.looks
    return old._replace(
        places=plane.moved(humps.tops, centre),
        active=(humps.row | humps.raised) & wide,
        covariances=covariances,
        spreads=spreads,
        curvatures=0 * old.curvatures,
        powers=total / problem.size * problem.num_snapshots / len(fit.left),
    )


def with_patches(problem: Problem, split: Split, report: Report) -> Report:
    """The report with each patch in place of its waves, if there is one."""
    old, plane, places = report.solution, problem.steering, report.solution.places
    if isinstance(plane, Bent):
        plane, places = plane.plane, BentPlaces(places, report.bends, report.bends[:, :1] * 0 > 0)
    fit = evaluate(problem, split, places, old.active)
    humps = _humps(problem, split, fit, plane, report)
    new = _as_sources(problem, fit, plane, humps, old)

    points = old.active & ~(humps.waves & new.active[:, None]).any(0)
    waiting = humps.raised & ~humps.fitted
    active = jnp.append(points, new.active | waiting)
    order = largest(jnp.where(active, jnp.append(old.powers, new.powers), -1), len(points))
    fields = ("places", "covariances", "spreads", "curvatures", "powers")
    both = {name: take(joined(getattr(old, name), getattr(new, name)), order) for name in fields}

    count, scale = active.sum(), problem.num_snapshots / len(fit.left)
    noise = jnp.minimum(humps.floor * scale, old.noise_variance)
    noise = jnp.where((new.active & humps.raised | waiting).any(), noise, old.noise_variance)
    # What the search left is explained if nearly all of it lies in the patches or the floor.
    left = fit.cost - problem.looks * spare(problem, fit.order) * jnp.minimum(
        humps.floor, fit.noise
    )
    inside = (humps.cells & (new.active | waiting)[:, None]).any(0)
    left -= problem.looks * (humps.masses * inside).sum()
    status = jnp.where(left < SLIGHT * split.values.sum(), Status.CONVERGED, old.status)
    too_many = Status.UNEXPLAINED if problem.count_known else Status.SLOTS_FULL
    status = jnp.where(count > problem.slots, too_many, status).astype(jnp.int32)
    active = active[order] & (jnp.arange(len(order)) < problem.slots)
    solution = old._replace(**both, active=active, noise_variance=noise, status=status)
    bends = jnp.concatenate([report.bends, 0 * report.bends])[order]
    blur = jax.tree.map(lambda x: jnp.tile(x, 2)[order], report.blur)
    patchy = new.active.any() & ((count >= problem.slots) | (not problem.count_known))
    return choose(patchy, report._replace(solution=solution, bends=bends, blur=blur), report)
