"""The data's own waveforms, whose count no flaw of an array or of a wavefront can change."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import adjoint, energy, epsilon, matmul, positive_inverse
from jaxdoa.numerics._control import only_if
from jaxdoa.numerics._lapack import eigh
from jaxdoa.refine._chance import allowed
from jaxdoa.refine._fit import Fit, at_the_sensors
from jaxdoa.refine._whiteness import spare_sensors
from jaxdoa.refine._whitening import Noise, Rows

# Between two eigenvalues. Coloured noise spreads them, so a gap must also exceed the spread that
# lies under it. A first-order autoregression leaves WIDE_GAP only past a correlation of 0.95.
GAP, WIDE_GAP = 3.0, 10.0
MOST = 2 / 3  # of a waveform or a signature, that counts as all of it


class Waveforms(NamedTuple):
    """Strongest first."""

    vectors: Complex[Array, "rows rows"]  # a row each
    values: Float[Array, " rows"]
    strong: Bool[Array, " rows"]  # those above the last gap
    edge: Float[Array, ""]  # the largest eigenvalue under it
    seen: Int[Array, ""]  # how many there would be if the noise were known to be white


def waveforms_of(problem: Problem, rows: Rows, free: Float[Array, ""]) -> Waveforms:
    """Of rows that have `free` dimensions over the sensors."""
    values, vectors = eigh(matmul(rows, adjoint(rows)))
    least = jnp.maximum(8 * epsilon(values) * values[-1], problem.floor)
    values, vectors = jnp.maximum(values[::-1], least), adjoint(vectors)[::-1]
    index, rank = jnp.arange(len(values), dtype=jnp.int32), jnp.minimum(free, len(values))
    under = rank - 1 - index
    following = jnp.roll(values, -1)
    gaps = values / following
    spread = following / values[(index + 1 + under // 2).astype(jnp.int32) % len(values)]
    # White noise leaves a gap with about the likelihood ratio of two equal eigenvalues.
    freedom = under * (jnp.maximum(free, problem.num_snapshots) - rank + under)
    chance = freedom * jnp.log(4 / (gaps + 2 + 1 / gaps))
    wide = (under > 0) & (gaps > jnp.clip(spread, GAP, WIDE_GAP)) & (chance < allowed(problem))
    strong = index <= jnp.where(wide, index, -1).max()
    seen = jnp.where((under > 0) & (chance < allowed(problem)), index + 1, 0).max()
    return Waveforms(vectors, values, strong, jnp.where(strong, 0, values).max(), seen)


def quietening(problem: Problem, waveforms: Waveforms) -> Complex[Array, "rows rows"]:
    """Turns each strong waveform down to the noise that its signature took with it."""
    weak = jnp.where(waveforms.strong, 0, waveforms.values).sum()
    level = weak / (problem.live - waveforms.strong.sum())
    weights = jnp.where(waveforms.strong, jnp.sqrt(level / waveforms.values), 1)
    return waveforms.vectors * weights[:, None]


def _outside(problem: Problem, waveforms: Waveforms, plain: Fit, residual: Rows) -> Bool[Array, ""]:
    """Whether most of a strong waveform is left in the residual, and is no known nuisance."""
    spare, vectors = spare_sensors(problem, plain), waveforms.strong[:, None] * waveforms.vectors
    signatures, left = matmul(vectors, problem.data), matmul(vectors, residual)
    left *= waveforms.values[:, None] ** -0.5
    # A waveform may be an offset or a burst, and a signature one sensor's own noise.
    removed = jnp.zeros_like(vectors[:, 0])
    for row in problem.timing[:2]:
        shares = matmul(signatures, row.conj()) / waveforms.values
        shares *= waveforms.values**-0.5 * (energy(shares) > MOST)
        shares -= removed * (removed.conj() * shares).sum()
        removed = shares * (energy(shares) + 1e-30) ** -0.5
        left -= removed[:, None] * matmul(removed.conj(), left)[None, :]
    left = jnp.where(energy(left, 0)[None, :] > MOST * spare / problem.live, 0, left)
    # What lies along the slope of a wave is that source's own spread, if there is room to tell.
    placed, roomy = len(problem.steering.periodic), 2 * plain.parameters * plain.sources < spare
    slopes = (plain.waves[1 : 1 + placed] * roomy).reshape(-1, problem.size)
    inner, cross = matmul(slopes, adjoint(slopes)), matmul(left, adjoint(slopes))
    inner += (1e-3 * problem.size) * jnp.eye(len(inner), dtype=inner.dtype)
    left -= matmul(matmul(cross, positive_inverse(inner)), slopes)
    outside = eigh(matmul(left, adjoint(left)))[0][-1] > MOST * spare / problem.live
    return outside & (waveforms_of(problem, residual, spare).strong.any() | (spare == 1))


def unexplained(
    problem: Problem, waveforms: Waveforms, plain: Fit, noise: Noise
) -> Bool[Array, ""]:
    """Whether a strong signal is in the data, and neither in the sources nor a known nuisance."""
    residual, spare = at_the_sensors(problem, plain)[1], spare_sensors(problem, plain)
    weakest_strong = jnp.where(waveforms.strong, waveforms.values, jnp.inf).min()
    possible = energy(residual) > weakest_strong * MOST * spare / problem.live
    outside = only_if(possible, lambda: _outside(problem, waveforms, plain, residual), possible)
    # One source fewer than sensors can fit nearly any data, but not down to the least eigenvalue.
    excess = energy(residual) - waveforms.values[problem.live.astype(jnp.int32) - 1]
    weakest = jnp.where(plain.active, plain.losses, jnp.inf).min()
    misfit = excess > jnp.maximum(0.1 * energy(residual), 0.01 * weakest)
    # On a uniform line they fit any scene (Carathéodory), so only a wide gap vouches for them.
    if problem.steering.periodic == (True,):
        misfit |= weakest < WIDE_GAP * energy(residual)
    outside |= (
        misfit & (spare == 1) & (problem.num_snapshots > 10 * problem.live) & (problem.live > 3)
    )

    # With more sources than sensors no waveform is left to the noise. What is taken for it is then
    # more uneven than the likeness of one snapshot to the next can explain.
    quiet = jnp.minimum(jnp.where(waveforms.strong, 0, waveforms.values).sum(), energy(residual))
    nuisance = jnp.maximum(energy(problem.timing.steady), energy(problem.timing.loudest))
    memory = jnp.minimum(energy(problem.timing.lasting) / (quiet + problem.floor), 1) ** 2
    independent = problem.num_snapshots * (1 - memory) / (1 + memory)
    uneven = noise.over_snapshots & (2 * noise.quiet_snapshots < independent)
    return outside | (uneven & (10 * quiet > energy(problem.data)) & (quiet > 2 * nuisance))
