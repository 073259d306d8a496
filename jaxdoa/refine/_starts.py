"""Starts where there is no whole lattice for the messages."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.arrays._steering import Places, highest_peaks, take, with_slot
from jaxdoa.model._problem import Problem, Start
from jaxdoa.numerics._algebra import (
    abs2,
    adjoint,
    diagonal,
    energy,
    inner_products,
    largest,
    matmul,
)
from jaxdoa.numerics._control import choose, loop, only_if, repeat
from jaxdoa.numerics._sweeps import positive_inverse, whitener
from jaxdoa.refine._chance import allowed, freedom, plain_price
from jaxdoa.refine._split import MOST, Split
from jaxdoa.refine._survey import SLIGHT

FILLED = 0.8  # of a lattice; with more gaps, a wave's sidelobes are not those that the taps model
SWEEPS = 24
FEW_SENSORS = 8  # under so many, one wave takes in much of its echo
MOST_POINTS = 1024  # of a scan over pairs, which then takes 8 MB
# Points in a beam, over all axes. This likelihood's peaks are far narrower than a beam, and an
# ordinary scan steps over the true one.
POINTS = 16
LEFT_BY_PURSUIT = 0.01  # of a wave's energy, if it is placed a twentieth of a beamwidth off
# Sparse Bayesian learning. More updates gain little; each costs the square of the sensors.
UPDATES, CANDIDATES, MOST_SENSORS = 8, 256, 32


class _Pursuit(NamedTuple):
    places: Places
    residual: Complex[Array, "rows sensors"]
    gains: Float[Array, " slots"]  # the energy that each took; 0 past the last
    going: Bool[Array, ""]


def _learned_powers(
    problem: Problem, rows: Complex[Array, "rows sensors"], noise: Array
) -> Float[Array, "*grid"]:
    """Sparse Bayesian learning on the highest beams, by MacKay's rule."""
    steering, whole, grid = problem.steering, energy(rows) + 1e-30, problem.steering.grid()
    everywhere = steering.whole_grid(grid, whole.dtype)
    beams = steering.scan(problem.weighted(rows)).ravel() * steering.sees(everywhere)
    points = largest(beams, min(len(beams), CANDIDATES))
    atoms = problem.weighted(steering.atoms(take(everywhere, points)))
    if problem.weights is not None and problem.size > MOST_SENSORS:
        live = largest(problem.weights, MOST_SENSORS)
        atoms, rows = atoms[:, live], rows[:, live]
    loading = jnp.maximum(noise, LEFT_BY_PURSUIT * whole) / problem.live
    loading *= jnp.eye(atoms.shape[1], dtype=whole.dtype)

    def update(powers: Float[Array, " points"]) -> Float[Array, " points"]:
        covariance = inner_products(atoms.T, atoms.T * powers[None, :]) + loading
        filters = inner_products(positive_inverse(covariance), atoms)
        sensed = abs((filters * atoms.T.conj()).real.sum(0)) + 1e-30
        return powers * energy(inner_products(rows, filters.T), 0) / sensed

    powers = beams[points] * whole / (problem.size * beams[points].sum() + 1e-30)
    return (0 * beams).at[points].set(repeat(UPDATES, update, powers, problem.data)).reshape(grid)


def _jointly(
    problem: Problem, rows: Complex[Array, "rows sensors"], noise: Array, otherwise: Start
) -> Start:
    """All places compete at once, so that sidelobes which add up win no wave. The sizeable ones are
    taken if they leave little of the rows, at most one for every three sensors."""
    steering, whole, powers = problem.steering, energy(rows), _learned_powers(problem, rows, noise)
    peaks = highest_peaks(steering, powers, problem.slots, problem.count_known)
    waves = problem.weighted(steering.atoms(peaks.places))
    gram = inner_products(waves, waves)
    root = whitener(gram + jnp.diag(LEFT_BY_PURSUIT * diagonal(gram)))
    gains = energy(matmul(root, inner_products(waves, rows)), 1)
    kept = (peaks.heights > 0) & (2 * gains > SLIGHT * whole)
    kept &= 3 * jnp.cumsum(kept) <= problem.live
    enough = jnp.where(kept, gains, 0).sum() > (1 - SLIGHT) * (whole - noise)
    return choose(enough, otherwise._replace(places=peaks.places, active=kept), otherwise)


def pursuit(problem: Problem, split: Split) -> Start:
    """Matching pursuit on the strong signatures, each at unit energy. Nothing is refitted.

    Many equal echoes pay only together. So it goes on to the noise, or to what its own errors
    leave, and then keeps the first so many as score best. On a small array it is easily led
    astray where echoes share a signature, so those are placed jointly.
    """
    steering, slots = problem.steering, jnp.arange(problem.slots)
    scales = (split.strong > 0) / split.values[: split.head]
    rows = problem.data[: split.head] * jnp.sqrt(scales)[:, None]
    whole, noise = energy(rows), ((split.strong > 0) * split.weak[: split.head]).sum()

    def errors(gains: Array) -> Float[Array, ""]:
        """The scan misplaces a wave, and so do the others' sidelobes, of one part in M each."""
        return jnp.maximum(LEFT_BY_PURSUIT * gains.max(), gains.sum() / problem.live) + 1e-30

    def take_one(last: _Pursuit) -> _Pursuit:
        power = steering.scan(problem.weighted(last.residual))
        place = highest_peaks(steering, power, 1, problem.count_known).places
        wave = steering.waves(place, jnp.ones(1, bool), problem.weights)
        unit = wave.summed(jnp.ones((1, 1), rows.dtype), problem.weights)
        unit *= lax.rsqrt(energy(unit) + 1e-30)
        heard = matmul(last.residual, adjoint(unit))
        real = energy(heard) > errors(last.gains)
        slot = real & (slots == (last.gains > 0).sum())
        gains = jnp.where(slot, energy(heard), last.gains)
        return _Pursuit(
            with_slot(last.places, slot, place),
            last.residual - heard * unit,
            gains,
            real & ~slot[-1] & (whole - gains.sum() > noise),
        )

    first = _Pursuit(
        steering.blank(len(slots)), rows, jnp.zeros(len(slots), whole.dtype), whole > 0
    )
    end = loop(lambda last: last.going, take_one, first, problem.data)
    left = jnp.maximum(whole - jnp.cumsum(end.gains), 0) + errors(end.gains)
    worths = freedom(problem, slots + 1, 1) * jnp.log1p(end.gains / left)
    # Each wave pays for its place, and the whole set once for the chance of a false alarm.
    scores = jnp.cumsum(worths - plain_price(problem) - allowed(problem)) + allowed(problem)
    kept = (slots <= jnp.argmax(scores)) & (scores.max() > 0)
    start = Start(end.places, kept, jnp.int32(0))
    large = problem.size > MOST_SENSORS and not problem.has_dead
    if large or len(slots) > math.prod(steering.grid()):
        return start
    shared = jnp.where(slots < split.rank, end.gains, 0).sum() < MOST * (whole - noise)
    shared &= problem.live <= MOST_SENSORS
    return only_if(shared, lambda: _jointly(problem, rows, noise, start), start)


def unless_thinned(problem: Problem, split: Split, start: Start) -> Start:
    """The messages' start, or the pursuit's on a lattice with many gaps."""
    wider = dataclasses.replace(problem, slots=len(start.active))
    return only_if(problem.live < FILLED * problem.size, lambda: pursuit(wider, split), start)


def can_crowd(problem: Problem) -> bool:
    return 2 * problem.slots > problem.size > 2 and 2 * len(problem.data) > problem.size


def is_crowded(problem: Problem, split: Split) -> Bool[Array, ""]:
    return (2 * split.rank > problem.live) & can_crowd(problem)


def likeliest_place(problem: Problem, root: Array) -> tuple[Places, Float[Array, ""]]:
    """For one more uncorrelated source, beside the covariance that `root` whitens; its power."""
    steering = problem.steering
    fine = math.ceil(POINTS ** (1 / len(steering.periodic)))
    rows = matmul(problem.data, matmul(adjoint(root), root)) * len(problem.data) ** -0.5
    heard, sensed = (steering.scan(problem.weighted(each), fine) for each in (rows, root))
    place = highest_peaks(steering, heard / sensed, 1, visible_only=True).places
    atom = problem.weighted(steering.atoms(place))
    heard, sensed = (energy(matmul(each, adjoint(atom))) for each in (rows, root))
    return place, jnp.maximum(heard - sensed, 0) / sensed**2


def _uncorrelated(problem: Problem, split: Split) -> Start:
    """In a crowd, a source for each strong waveform; else none.

    So small a noise subspace has zeros where no source is. The likelihood of uncorrelated sources
    has few false optima. It is raised one source at a time, each to its best place beside the
    others (Tipping and Faul, 2003).
    """
    steering, eye = problem.steering, jnp.eye(problem.size, dtype=problem.data.dtype)
    count = jnp.where(is_crowded(problem, split), jnp.minimum(split.seen, 1.5 * split.rank), 0)
    count = jnp.minimum(count, problem.slots).astype(jnp.int32)
    slots = jnp.arange(problem.slots)

    def move_one(carry: tuple[Int[Array, ""], Places, Array]) -> tuple:
        step, places, signatures = carry
        slot = slots == step % count
        others = jnp.where(slot[:, None], 0, signatures)
        # The noise is lowered as the sources settle, or the first ones would block the rest.
        noise = jnp.maximum(split.values[count], split.values[0] * 0.5 ** (step / count))
        root = whitener(noise * eye + matmul(adjoint(others), others))
        place, power = likeliest_place(problem, root * len(problem.data) ** 0.5)
        atom = problem.weighted(steering.atoms(place))
        signatures = jnp.where(slot[:, None], jnp.sqrt(power * len(problem.data)) * atom, others)
        return step + 1, with_slot(places, slot, place), signatures

    first = 0 * count, steering.blank(len(slots)), jnp.zeros((len(slots), len(eye)), eye.dtype)
    places = loop(lambda carry: carry[0] < SWEEPS * count, move_one, first, problem.data)[1]
    return Start(places, slots < count, 0 * count)


def _best_pair(problem: Problem, shape: tuple[int, ...]) -> Places:
    """The two places of a grid whose waves hold most of the strongest signature."""
    grid = problem.steering.whole_grid(shape, problem.floor.dtype)
    atoms = problem.weighted(problem.steering.atoms(grid))
    atoms *= (problem.steering.sees(grid) / jnp.sqrt(energy(atoms, 1)))[:, None]
    heard, overlaps = matmul(atoms.conj(), problem.data[0]), matmul(atoms.conj(), atoms.T)
    added, free = abs2(heard[:, None] - overlaps * heard[None, :]), 1 - abs2(overlaps)
    held = jnp.where(free > SLIGHT, abs2(heard)[None, :] + added / jnp.maximum(free, SLIGHT), 0)
    pair = jnp.stack(jnp.divmod(jnp.argmax(held), len(heard)))
    return take(grid, jnp.resize(pair, (problem.slots,)))


def small_start(problem: Problem, split: Split) -> Start:
    start = _uncorrelated(problem, split)
    shapes = (problem.steering.grid(fine) for fine in range(POINTS, 2, -1))
    shape = next((each for each in shapes if math.prod(each) <= MOST_POINTS), None)
    # On a line, some pair fits a taper too.
    if problem.size >= FEW_SENSORS or shape is None or len(shape) == 1:
        return start
    pair = start._replace(places=_best_pair(problem, shape), active=jnp.arange(problem.slots) < 2)
    return choose((split.rank == 1) & (problem.live > 3), pair, start)
