"""One bent wave in place of a plane one and its companions, where it fits as well as they do."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdoa.arrays._bent import BENDS, Bent, BentPlaces
from jaxdoa.arrays._steering import highest_peaks, take, with_slot
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, energy, matmul
from jaxdoa.numerics._control import branch, choose, loop
from jaxdoa.numerics._tails import LEVEL, ratio_chance
from jaxdoa.refine._fit import Fit, at_the_sensors, noise_energy, polish, unmixed
from jaxdoa.refine._judge import MAIN_LOBE, Verdict
from jaxdoa.refine._signatures import LEAST_SPARE, RAISED, relations
from jaxdoa.refine._whiteness import spare_sensors
from jaxdoa.refine._whitening import Noise, whitened_data

# Beamwidths of curvature to each side, which on a line reaches 1/130 of the Rayleigh distance.
# Midway between two of the points, a wave loses 30%.
DEPTH, POINTS = 8.0, 25
STEPS = 12  # a bend that is right takes few
BROADENING = 15**0.5  # the half width of a beam on a line, for each beamwidth of curvature


def _best_curved(problem: Problem, signature: Array, place: BentPlaces) -> BentPlaces:
    """The curved wave that holds most of a signature, from a scan at each curvature."""
    steering = problem.steering
    assert isinstance(steering, Bent)
    curvatures = jnp.linspace(-1, 1, POINTS, dtype=steering.depth.dtype)
    bends = jnp.stack([curvatures * jnp.minimum(steering.depth, DEPTH), 0 * curvatures], 1)
    places = take(place, jnp.zeros(POINTS, jnp.int32))._replace(bends=bends)
    rows = problem.weighted(signature[None, :] * steering.envelopes(places).conj())
    powers = jax.vmap(steering.scan)(rows[:, None, :])
    best = jnp.argmax(powers.reshape(POINTS, -1).max(1))
    peak = highest_peaks(steering, powers[best], 1, problem.count_known).places
    curved = peak._replace(bends=bends[best][None])
    # A wave whose beam does not reach the source is another source.
    gap = steering.gaps(jax.tree.map(lambda *both: jnp.concatenate(both), place, curved))[0, 1]
    curved = choose(gap < MAIN_LOBE + BROADENING * abs(bends[best, 0]), curved, place)
    return curved._replace(free=jnp.ones_like(place.free))


def _candidate(
    problem: Problem, plain: Fit, head: Array, waveform: Array
) -> tuple[BentPlaces, Array]:
    """The set with `head` curved, and without the weaker waves that it takes in."""
    ties, slot = relations(problem, plain), jnp.arange(len(plain.active)) == head
    followers = (ties.coherent & ties.weaker)[:, head]
    atoms, residual = at_the_sensors(problem, plain)
    shares = jnp.where(followers | slot, matmul(plain.amplitudes, waveform), 0)
    signature = matmul(waveform, residual) + matmul(shares, atoms)
    place = _best_curved(problem, signature, take(plain.places, head[None]))

    wave = problem.weighted(problem.steering.atoms(place))[0].conj()
    leaks = abs2(matmul(atoms, wave) * (wave * signature).sum() / float(problem.size**2))
    inside = followers & ((4 * leaks > abs2(shares)) | (ties.gaps[head] < MAIN_LOBE))
    return with_slot(plain.places, slot, place), plain.active & ~inside


def _as_good(problem: Problem, old: Fit, new: Fit, head: Array, waveform: Array) -> Bool[Array, ""]:
    """An F test, along the source's waveform, of the model with more parameters."""
    before, after = (energy(matmul(waveform, fit.residual)) + problem.floor for fit in (old, new))
    parameters = old.parameters - BENDS
    saved = (old.sources - new.sources) * (1 + parameters / 2)
    saved -= jnp.where(old.places.free[head, 0], 0, BENDS / 2)
    spare = spare_sensors(problem, old) - parameters / 2 * (1 + old.sources - new.sources)
    spare = jnp.maximum(spare - (saved < 0), 0.5)
    ratio = abs(after - before) / jnp.maximum(abs(saved), 0.5) * spare / jnp.minimum(before, after)
    chance = ratio_chance(ratio, jnp.maximum(abs(saved), 0.5), spare)
    return jnp.where(
        saved > 0,
        (after < before) | ((chance > RAISED) & (not problem.count_known)),
        (after < before) & (chance < LEVEL),
    )


def bend(
    problem: Problem, fit: Fit, noise: Noise, verdict: Verdict, shaped: Bool[Array, " slots"]
) -> tuple[Fit, Bool[Array, ""]]:
    """Try the `shaped` sources, strongest first, and say whether any was bent."""
    data = whitened_data(problem, noise)

    def try_one(carry: tuple[Fit, Array, Array]) -> tuple[Fit, Array, Array]:
        fit, waiting, changed = carry
        plain = unmixed(fit, noise)
        head = jnp.argmax(jnp.where(waiting, plain.energies, -1))
        waveform = verdict.waveforms[head].conj()
        bent = polish(problem, data, noise, *_candidate(problem, plain, head, waveform), STEPS)[0]
        better = _as_good(problem, plain, unmixed(bent, noise), head, waveform)
        fit = branch(better, bent, fit)
        return fit, waiting & fit.active & (jnp.arange(len(waiting)) != head), changed | better

    fit, _, changed = loop(lambda c: c[1].any(), try_one, (fit, shaped, jnp.asarray(False)), data)
    return fit, changed


def needless(problem: Problem, fit: Fit, verdict: Verdict) -> Bool[Array, " slots"]:
    """Bends that do not stand out of what is left beside them, by Wald's test."""
    variances = jnp.diagonal(fit.spread).reshape(fit.parameters, -1)[-BENDS:].T
    level = noise_energy(problem, fit) * verdict.blur.ratio
    ratio = (fit.places.bends**2 / variances).sum(1) / level
    cells = jnp.minimum(verdict.blur.cells, spare_sensors(problem, fit))
    # On few sensors a bend only serves to show that a pair may be one wave.
    weak = (ratio_chance(ratio, BENDS / 2, cells) > RAISED) | (
        spare_sensors(problem, fit) < LEAST_SPARE
    )
    return fit.active & fit.places.free[:, 0] & weak
