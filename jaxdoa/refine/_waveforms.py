"""The data's own waveforms, whose count no flaw of an array or of a wavefront can change."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import adjoint, energy, epsilon, matmul, positive_inverse, quantile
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
    filled: Float[Array, ""]  # the share of the dimensions that the data have

    def capped(self, level: Float[Array, ""]) -> Complex[Array, "rows rows"]:
        """Turns each strong waveform down to `level`."""
        return self.vectors * jnp.where(self.strong, jnp.sqrt(level / self.values), 1)[:, None]


def _quiet_sensors(problem: Problem, rows: Rows) -> Float[Array, ""] | int:
    """A channel that is turned down leaves a low eigenvalue, given enough snapshots."""
    if 2 * len(rows) < problem.size:
        return 0
    powers = energy(rows, 0)
    return problem.live - (2 * powers >= quantile(powers, problem.live, 0.5)).sum()


def waveforms_of(problem: Problem, rows: Rows, free: Float[Array, ""]) -> Waveforms:
    """Of rows that have `free` dimensions over the sensors."""
    values, vectors = eigh(matmul(rows, adjoint(rows)))
    least = jnp.maximum(8 * epsilon(values) * values[-1], problem.floor)
    values, vectors = jnp.maximum(values[::-1], least), adjoint(vectors)[::-1]
    index, following = jnp.arange(len(values), dtype=jnp.int32), jnp.roll(values, -1)
    gaps = values / following

    def significant(under: Array | int, rank: Array) -> Bool[Array, " rows"]:
        """White noise leaves a gap with about the likelihood ratio of two equal eigenvalues."""
        freedom = under * (jnp.maximum(free, problem.num_snapshots) - rank + under)
        return (under > 0) & (freedom * jnp.log(4 / (gaps + 2 + 1 / gaps)) < allowed(problem))

    # A gap under eigenvalues that are as even as noise, and the greater part, is where dimensions
    # were lost: to a dropout, a repeated snapshot or channel, or a mean that was removed.
    room = jnp.clip(free - _quiet_sensors(problem, rows), 1, len(values))
    even = jnp.pad(~significant(1, room), (2, 0))
    lost = (gaps > GAP) & (2 * index + 2 >= room) & even[1:-1]
    # Sources can be as even, above all over many snapshots, so a gap to something takes more.
    nearly_all = even[:-2] & (4 * index + 4 >= 3 * room) & (problem.num_snapshots < free)
    lost &= (following <= least) | nearly_all
    rank = jnp.minimum(jnp.where(lost, index + 1, room).min(), room)
    under = rank - 1 - index
    real = significant(under, rank)
    spread = following / values[(index + 1 + under // 2).astype(jnp.int32) % len(values)]
    strong = index <= jnp.where(real & (gaps > jnp.clip(spread, GAP, WIDE_GAP)), index, -1).max()
    edge, seen = jnp.where(strong, 0, values).max(), jnp.where(real, index + 1, 0).max()
    return Waveforms(vectors, values, strong, edge, seen, rank / room)


def quietening(problem: Problem, waveforms: Waveforms) -> Complex[Array, "rows rows"]:
    """Turns each strong waveform down to the noise that its signature took with it."""
    weak = jnp.where(waveforms.strong, 0, waveforms.values).sum()
    return waveforms.capped(weak / (problem.live - waveforms.strong.sum()))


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
    roomy = 2 * plain.parameters * plain.sources < spare
    slopes = (plain.waves[1:] * roomy).reshape(-1, problem.size)
    inner, cross = matmul(slopes, adjoint(slopes)), matmul(left, adjoint(slopes))
    inner += (1e-3 * problem.size) * jnp.eye(len(inner), dtype=inner.dtype)
    left -= matmul(matmul(cross, positive_inverse(inner)), slopes)
    outside = eigh(matmul(left, adjoint(left)))[0][-1] > MOST * spare / problem.live
    count = waveforms_of(problem, residual, spare).strong.sum()
    # Noise that was windowed or filtered leaves a gap too, but under most of its waveforms.
    shaped = (2 * count >= problem.num_snapshots) & (2 * energy(residual) < energy(problem.data))
    return outside & ~shaped & ((count > 0) | (spare == 1))


def _overfitted(problem: Problem, waveforms: Waveforms, plain: Fit, left: Array) -> Bool[Array, ""]:
    """One source fewer than sensors fits nearly any data, but not to the least eigenvalue."""
    excess = left - waveforms.values[problem.live.astype(jnp.int32) - 1]
    weakest = jnp.where(plain.active, plain.losses, jnp.inf).min()
    misfit = excess > jnp.maximum(0.1 * left, 0.01 * weakest)
    # On a uniform line they fit any scene (Carathéodory), so only a wide gap vouches for them.
    if problem.steering.periodic == (True,):
        misfit |= weakest < WIDE_GAP * left
    full = (spare_sensors(problem, plain) == 1) & (problem.live > 3)
    return misfit & full & (problem.num_snapshots > 10 * problem.live)


def _no_noise_left(
    problem: Problem, waveforms: Waveforms, noise: Noise, left: Array
) -> Bool[Array, ""]:
    """With more sources than sensors no waveform is left to the noise. What is taken for it is then
    more uneven than the likeness of one snapshot to the next can explain."""
    quiet = jnp.minimum(jnp.where(waveforms.strong, 0, waveforms.values).sum(), left)
    nuisance = jnp.maximum(energy(problem.timing.steady), energy(problem.timing.loudest))
    memory = jnp.minimum(energy(problem.timing.lasting) / (quiet + problem.floor), 1) ** 2
    independent = problem.num_snapshots * waveforms.filled * (1 - memory) / (1 + memory)
    uneven = noise.over_snapshots & (2 * noise.quiet_snapshots < independent)
    return uneven & (10 * quiet > energy(problem.data)) & (quiet > 2 * nuisance)


def unexplained(
    problem: Problem, waveforms: Waveforms, plain: Fit, noise: Noise
) -> Bool[Array, ""]:
    """Whether a strong signal is in the data, and neither in the sources nor a known nuisance."""
    residual, spare = at_the_sensors(problem, plain)[1], spare_sensors(problem, plain)
    left, weakest = energy(residual), jnp.where(waveforms.strong, waveforms.values, jnp.inf).min()
    possible = left > weakest * MOST * spare / problem.live
    return (
        only_if(possible, lambda: _outside(problem, waveforms, plain, residual), possible)
        | _overfitted(problem, waveforms, plain, left)
        | (_no_noise_left(problem, waveforms, noise, left) & ((spare > 1) | (problem.live > 3)))
    )
