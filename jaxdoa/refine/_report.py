"""Report: a fit's error bars, powers, noise and status."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdoa.arrays._bent import Bent, BentPlaces, straight
from jaxdoa.arrays._steering import Places
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.model._result import Status
from jaxdoa.numerics._algebra import abs2, adjoint, diagonal, energy, matmul
from jaxdoa.numerics._sweeps import positive_inverse
from jaxdoa.numerics._tails import KNOWN, LEVEL, ratio_chance
from jaxdoa.refine._chance import freedom, plain_price
from jaxdoa.refine._fit import Fit, evaluate, spare
from jaxdoa.refine._split import GAP, MOST, WIDE_GAP, Split, white
from jaxdoa.refine._survey import NEAR_LEVEL, SLIGHT, Survey

OWN_LEVEL = math.log(0.05)  # a source's own scatter sets its bar where a test at this level says so
# On a few sensors that test has little power, so it also does where it is this many times the mean
# level: bars that ignored it would cover under 92%.
TELLING = 1.25
REPEAT = 4  # channels
MAX_SHARE = 0.9  # of the curvature that is taken for noise; a source has at least the rest


class Blur(NamedTuple):
    """How the noise at each source differs from white noise."""

    flawed: Bool[Array, " slots"]  # whether it is known to differ
    ratio: Float[Array, " slots"]  # the level of the beams beside it, over the level everywhere
    cells: Float[Array, " slots"]  # the degrees of freedom of that level


class Report(NamedTuple):
    """A solution, with what its derivative needs."""

    solution: Solution
    bends: Float[Array, "slots 2"]
    blur: Blur
    evenness: Float[Array, ""]  # the share of the weak columns that count as independent
    rough: Bool[Array, ""]  # the residual's beams differ more than noise or a patch lets them
    field_fits: Bool[Array, ""] | None = None  # correlated noise explains the residual, if tested
    # Whether the solution is the co-array's, and then the noise of its `Model`.
    uncorrelated: tuple[Bool[Array, ""], Float[Array, " sensors"], Bool[Array, ""]] | None = None


def refitted(problem: Problem, split: Split, report: Report) -> Fit:
    places = report.solution.places
    if isinstance(problem.steering, Bent):
        places = BentPlaces(places, report.bends, report.bends[:, :1] * 0 > 0)
    return evaluate(problem, split, places, report.solution.active)


def student(freedom: Array) -> Array:
    """Student's 97.5% point over the normal one, by Fisher's series; real degrees of freedom."""
    inverse = 1 / jnp.maximum(freedom, 1)
    return 1 + inverse * (1.2104 + inverse * (1.4401 + inverse * (1.3040 + inverse * 0.811)))


def _turning_noise(problem: Problem, fit: Fit, flawed: Array) -> tuple[Array, Array]:
    """The noise that turns each source, and its real degrees of freedom.

    Only the residual along the source's waveform and in quadrature with its wave does that. Errors
    of phase or position lie wholly there, and may be worst where the response is steepest.
    """
    slots, rows = len(fit.active), spare(problem, fit.order)
    unit = fit.weighted.conj() / jnp.sqrt(energy(fit.weighted, 1) + 1e-30)[:, None]
    count = rows - fit.moves.reshape(-1, slots).sum(0)
    if not problem.steering.alike:  # its slopes are no pure phases, so both parts count
        return 2 * fit.left_along(unit) / jnp.maximum(count + rows, 1), count + rows
    turning = (fit.atoms.conj() * matmul(unit, fit.residual)).imag ** 2
    slopes = energy(fit.waves.values[1 : 1 + len(problem.steering.periodic)], 0)
    turned = turning.sum(1) / (diagonal(fit.gram).real + 1e-30)
    steepest = (turning * slopes).sum(1) / ((abs2(fit.atoms) * slopes).sum(1) + 1e-30)
    turned = jnp.maximum(turned, jnp.where(flawed, steepest, 0))
    return 2 * problem.live * turned / jnp.maximum(count, 1), count


def _covariances(problem: Problem, split: Split, fit: Fit, blur: Blur | None) -> Array:
    """A sandwich: the noise along each source between two inverse curvatures."""
    slots, parameters = len(fit.active), problem.steering.parameters
    # Not the descent's inverse, whose damping would shrink the bars of a cluster that stalls.
    rows, spread = spare(problem, fit.order), positive_inverse(fit.curvature)
    whole = split.looks < 1  # one snapshot has no weak column
    count = jnp.maximum(freedom(problem, fit.order, jnp.where(whole, 1, split.looks)), 0.5)
    level = jnp.where(whole, fit.cost, (split.weak * fit.left).sum()) / count
    count, slack = 2 * count, jnp.ones(slots, count.dtype)
    if blur is not None:
        own, free = _turning_noise(problem, fit, blur.flawed)
        own_count = jnp.maximum(free, 1)
        use_own = ratio_chance(own / (level + 1e-30), own_count / 2, count / 2) < OWN_LEVEL
        use_own |= (own > TELLING * level) & (own_count >= 5)
        # With no freedom left the fit took that scatter in, so it can only widen a bar.
        use_own |= blur.flawed & ((free > 0) | (own * student(own_count) ** 2 > level))
        use_own &= problem.learn_noise
        level = jnp.where(use_own, own, level) * blur.ratio
        count = jnp.minimum(jnp.where(use_own, own_count, count), blur.cells)
        # Weights that were learned from the residual give way to a move.
        learned = matmul(fit.weights.strong, fit.scatter) / (2 * rows)
        yielding = jnp.minimum((learned * learned.T).real.sum(), problem.looks - 1) / rows
        slack = jnp.where(blur.flawed & ~whole, jnp.maximum(1 - yielding, 0.3), 1)

    # The amplitudes hold some noise, which adds to the curvature and tells nothing.
    leak = fit.gram_inverse.conj() * (fit.weights.misfit(fit) / rows)
    idle = (fit.outside * jnp.tile(leak, (parameters, parameters))).real
    share = (matmul(spread, idle) * spread).sum(1) / diagonal(spread)
    placed = len(problem.steering.periodic)  # the parameters that are not bends
    slack *= 1 - jnp.clip(share.reshape(parameters, slots)[:placed].mean(0), 0, MAX_SHARE)
    own = (fit.weighted.conj() * fit.amplitudes).real.sum(1)
    level *= energy(fit.weighted, 1) / jnp.where(own > 1e-20, own, 1)
    blocks = diagonal(spread.reshape(parameters, slots, parameters, slots).swapaxes(1, 2))
    blocks = blocks[:placed, :placed] * (level / 2 * (student(count) / slack) ** 2)[None, None, :]
    return blocks.transpose(2, 0, 1)


def _drowned(split: Split, heard: Array, leaked: Array, rows: Array) -> Bool[Array, "slots rows"]:
    """A burst, or a far stronger source's errors, can leak more than a source holds."""
    drowned = (heard < -2 * LEVEL * leaked) & (split.weak < 1)[None, :]
    elsewhere, noise = (jnp.where(drowned, 0, x).sum(1, keepdims=True) for x in (heard, leaked))
    # One that accounts for a row, and is heard in no other, is that row's own distorted source.
    own = (MOST * heard > (1 - MOST) * rows * leaked) & (elsewhere < 2 * noise)
    drowned &= (WIDE_GAP * leaked > elsewhere) & ~own
    return drowned & ~drowned.all(1, keepdims=True)


def _powers(problem: Problem, split: Split, fit: Fit) -> Float[Array, " slots"]:
    """Each source's energy less the noise that leaks into it, in the rows that do not drown it."""
    heard, rows = abs2(fit.amplitudes), spare(problem, fit.order)
    leaked = fit.leak[:, None] * (fit.left / rows)[None, :]
    drowned = _drowned(split, heard, leaked, rows)
    if split.head:
        # The split turned some of the loudest row's noise into the other strong ones.
        worst = jnp.argmax(fit.left[: split.head])
        turned = fit.scatter[:, worst] / (fit.left[worst] + 1e-30)
        turned = drowned[:, worst, None] * jnp.pad(turned, (0, len(fit.left) - split.head))[None, :]
        heard = abs2(fit.amplitudes - fit.amplitudes[:, worst, None] * turned)
        leaked -= leaked[:, worst, None] * abs2(turned)
        drowned = _drowned(split, heard, leaked, rows) | (abs2(turned) > 0.99)
    heard, leaked = (jnp.where(drowned, 0, each).sum(1) for each in (heard, leaked))
    kept = jnp.maximum(1 - drowned.sum(1, dtype=heard.dtype) / problem.looks, 0.5)
    return jnp.maximum(heard - leaked, (1 - MAX_SHARE) * heard) / (kept * len(fit.left))


def summarise(
    problem: Problem,
    fit: Fit,
    iterations: Array | int,
    status: Array | int,
    split: Split | None = None,
    blur: Blur | None = None,
) -> Solution:
    """With no `split` and no `blur`, the noise is taken as white."""
    split, filled = split or white(problem), problem.num_snapshots / problem.looks
    noise = fit.cost / jnp.maximum(freedom(problem, fit.order), 0.5)
    covariances = _covariances(problem, split, fit, blur)
    steering = problem.steering
    return Solution(
        places=fit.places.plane if isinstance(fit.places, BentPlaces) else fit.places,
        active=fit.active,
        covariances=covariances,
        spreads=jnp.zeros_like(covariances),
        curvatures=steering.curvatures(fit.places) if isinstance(steering, Bent) else 0 * fit.leak,
        powers=_powers(problem, split, fit) * filled,
        noise_variance=noise * (problem.num_snapshots / len(problem.data)),
        iterations=jnp.asarray(iterations, jnp.int32),
        status=jnp.asarray(status, jnp.int32),
    )


def describe(
    problem: Problem,
    places: Places,
    active: Bool[Array, " slots"],
    iterations: Array | int = 0,
    status: Array | int = 0,
) -> Solution:
    """Powers, noise and error bars at places that a method found in its own way."""
    still = jnp.zeros((len(active), problem.steering.parameters), problem.resolution.dtype)
    fit = evaluate(problem, white(problem), problem.steering.moved(places, still), active)
    return summarise(problem, fit, iterations, status)


def left_out(problem: Problem, split: Split, fit: Fit, seen: Survey) -> Float[Array, ""]:
    """The largest share of a strong signature that is in the residual, and is no known nuisance."""
    explained = 2 * fit.cost < split.values.sum()
    # Noise that is uneven over the snapshots leaves narrow gaps by itself.
    uneven = explained & (seen.looks < split.looks) & (problem.looks < problem.live)
    signals = jnp.where(uneven & (jnp.arange(split.head) >= split.far)[None, :], 0, split.signals)
    left = matmul(signals, matmul(fit.scatter, adjoint(signals)))
    # Noise that was windowed or filtered leaves a wide one too, but under most of its waveforms.
    shaped = explained & (2 * split.rank - fit.order > problem.looks)
    # The fourth norm of the eigenvalues stands in for the largest.
    largest = energy(matmul(left, left)) ** 0.25 * problem.live / spare(problem, fit.order)
    return jnp.where(shaped & (split.looks > 0), 0, largest)


def _leaves_no_noise(problem: Problem, split: Split, fit: Fit, seen: Survey) -> Bool[Array, ""]:
    """More sources than sensors leave no gap. What is then taken for noise is far more uneven than
    the sensors' powers, or the likeness of one snapshot to the next, can explain."""
    left, rows = (split.weak * fit.left).sum(), spare(problem, fit.order)
    memory = jnp.minimum(split.lasting / (left + problem.floor), 0.999) ** 2
    unequal = energy(energy(fit.residual, 0) / (fit.cost + problem.floor)) - 1 / problem.live
    explained = unequal + (1 + memory) / ((1 - memory) * problem.looks)
    uneven = (split.rank == 0) & (GAP * seen.looks * explained < 1)
    # One source fewer than sensors fits nearly any data, so only a wide gap vouches for them.
    weakest = jnp.where(fit.active, seen.energies[: len(fit.active)], jnp.inf).min()
    overfitted = (rows == 1) & (problem.live > 3) & (weakest < WIDE_GAP * left)
    return (uneven | overfitted) & (problem.looks > WIDE_GAP * problem.live)


def _images(problem: Problem, fit: Fit, covariances: Array) -> Bool[Array, " slots"]:
    """Gains that repeat every two or four channels, as boards and converters give them, copy each
    source to a place that is known exactly. A slight echo there is no source."""
    if problem.size < 2 * REPEAT or not problem.steering.alike:
        return jnp.zeros_like(fit.active)
    overlap = matmul(fit.amplitudes.conj(), fit.amplitudes.T)
    own = diagonal(overlap).real
    signal = own - fit.leak * fit.noise * problem.looks
    echo = (abs2(overlap) > MOST * signal[:, None] * own[None, :]) & (own[:, None] < SLIGHT * own)
    # Between a source and its copy, the phase turns alike from each channel to the fourth next.
    turns = fit.atoms[:, REPEAT:] * fit.atoms[:, :-REPEAT].conj()
    turns *= lax.rsqrt(energy(turns, 1) + 1e-30)[:, None]
    alike = matmul(turns, adjoint(turns))
    allowed = 4 * jnp.sqrt(diagonal(covariances).sum(1)).clip(1e-3, 0.05)[:, None]
    exact = abs(alike.imag) < allowed * (2 * math.pi * REPEAT / problem.size)
    far = abs2(fit.gram) < SLIGHT * fit.gram.real.max() ** 2
    copies = echo & exact & far & (alike.real > 1 - SLIGHT)
    # The gains would copy the other sources too. One whose copy could not be missed must have it.
    uncopied = jnp.where(copies.any(0) | copies.any(1), 0, own / fit.leak).max()
    clear = 2 * plain_price(problem) * fit.left.max() / spare(problem, fit.order)
    return (copies & (own[:, None] * uncopied < clear * own[None, :])).any(1) & problem.learn_noise


def report(
    problem: Problem,
    split: Split,
    fit: Fit,
    seen: Survey,
    settled: Array,
    loud: Array,
    lost: Array,
) -> Report:
    slots = len(fit.active)
    noise, values = seen.noise.ratio, seen.noise.cells * seen.looks
    deviance = values * (noise - 1 - jnp.log(noise + 1e-9))
    near = (deviance.max(0) > -LEVEL) | (seen.distortion < jnp.where(loud, NEAR_LEVEL, LEVEL))
    near, cells = near[:slots] & problem.learn_noise, seen.own.cells[:, :slots]
    # Each of a source's own parameters takes in over half a beam. Errors of phase mirror the two
    # sides, so a beam is one real degree of freedom.
    free = jnp.maximum(cells - 0.6 * fit.moves.reshape(-1, slots).sum(0)[None, :], cells / 3)
    ratio = (seen.own.ratio[:, :slots] * cells / free).max(0)
    flawed = near | loud | (seen.looks < split.looks)
    blur = Blur(flawed, jnp.where(near, ratio, 1), jnp.where(near, free[:2].mean(0), KNOWN))

    lost |= seen.rough | _leaves_no_noise(problem, split, fit, seen)
    if problem.count_known:
        beam = seen.noise.raised(seen.looks)[slots:] / spare(problem, fit.order)
        lost |= (seen.weak[slots:] > WIDE_GAP * beam).any() & (split.looks > 1)
    status = jnp.where(settled, Status.CONVERGED, Status.ITERATION_LIMIT)
    status = jnp.where(lost, Status.UNEXPLAINED, status)
    bent = fit.places if isinstance(fit.places, BentPlaces) else straight(fit.places, fit.left)
    solution = summarise(problem, fit, 0, status, split, blur)
    if not problem.count_known:
        images = _images(problem, fit, solution.covariances)
        solution = solution._replace(active=fit.active & ~images)
    evenness = seen.looks / jnp.maximum(split.looks, 1)
    return Report(solution, bent.bends, blur, evenness, seen.rough)
