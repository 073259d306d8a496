"""Split: the data's eigenvectors, as a signal subspace of strong columns and a rest of weak ones.

Whatever is wrong with an array or a wavefront, a steady source is one waveform times one signature
over the sensors. So the array's errors follow the strong columns, and the weak ones are noise and
faint sources.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, adjoint, energy, matmul, quantile
from jaxdoa.numerics._lapack import eigh
from jaxdoa.refine._chance import allowed

# Between two eigenvalues. Coloured noise spreads them, so a gap counts for more the less they
# spread under it. A first-order autoregression leaves WIDE_GAP only past a correlation of 0.95.
GAP, WIDE_GAP = 3.0, 10.0
MOST = 2 / 3  # of a waveform or a signature, that counts as all of it


class Split(NamedTuple):
    """Weights on the rows of a problem's data, which are orthogonal and strongest first."""

    values: Float[Array, " rows"]  # their energies
    strong: Float[Array, " head"]  # the share of the first ones' amplitudes that is signal, or 0
    weak: Float[Array, " rows"]  # the share of their energies that is like noise
    rank: Float[Array, ""]  # how many are strong; may exceed the head
    seen: Float[Array, ""]  # how many would be, if the noise were known to be white
    far: Float[Array, ""]  # how many lie above a WIDE_GAP
    looks: Float[Array, ""]  # the snapshots that are left to the weak
    trust: Float[Array, ""]  # the weight of the weak columns' likelihood
    signals: Complex[Array, "head head"]  # gives the unit signatures that are no known nuisance
    lasting: Float[Array, ""]  # the energy that one snapshot shares with the next

    @property
    def head(self) -> int:
        return len(self.strong)


def white(problem: Problem) -> Split:
    """No strong column, which makes the fit plain least squares."""
    values, zero = energy(problem.data, 1), 0 * problem.looks
    none = values[:0], jnp.ones_like(values), zero, zero, zero
    return Split(values, *none, problem.looks, zero + 1, problem.data[:0, :0], zero)


def signal_rank(
    values: Float[Array, " n"], room: Array, samples: Array, floor: Array, chance: Array | float
) -> Float[Array, " 5"]:
    """How many descending eigenvalues lie above the last significant gap; the last of those that is
    a GAP; the last that is also wider than the spread under it; than its square; and a WIDE_GAP.

    The data have `room` dimensions, and `samples` along their longer side.
    """
    values = jnp.maximum(values, floor)
    index, following = jnp.arange(len(values), dtype=values.dtype), jnp.roll(values, -1)
    gaps = values / following
    # White noise leaves a gap with about the likelihood ratio of two equal eigenvalues.
    likeness = jnp.log(4 / (gaps + 2 + 1 / gaps))
    even = jnp.pad((samples - room + 1) * likeness > chance, (2, 0))

    # A gap under eigenvalues that are as even as noise, and the greater part, is where dimensions
    # were lost: to a repeated snapshot or channel, or a mean that was removed.
    lost = (gaps > GAP) & (2 * index + 2 >= room) & even[1:-1]
    # Sources can be as even, so a gap to something takes more.
    lost &= (following <= floor) | (even[:-2] & (4 * index + 4 >= 3 * room) & (room > 8))
    room = jnp.where(lost & (index < room), index + 1, room).min()

    under = room - 1 - index
    real = (under > 0) & (under * (samples - room + under) * likeness < chance)
    # The first eigenvalue under a gap may be a weak source's, so one spread starts at the second.
    upper, middle = (
        values[(index + 1 + steps).astype(jnp.int32) % len(values)]
        for steps in (jnp.minimum(under // 4, 1), under // 2)
    )
    least = jnp.stack([0 * upper, upper / middle, (following / middle) ** 2]).clip(GAP, WIDE_GAP)
    least = jnp.pad(least, ((1, 1), (0, 0))).at[-1].set(WIDE_GAP)
    return jnp.where(real[None, :] & (gaps[None, :] > least), index[None, :] + 1, 0).max(1)


def _working_sensors(problem: Problem) -> Float[Array, ""]:
    """A channel that is turned down leaves a low eigenvalue, given enough snapshots."""
    if 2 * len(problem.data) < problem.size or not problem.steering.alike:
        return problem.live
    powers = energy(problem.data, 0)
    usual = 2 * powers >= quantile(powers, problem.live, 0.5)
    return jnp.minimum(usual.sum(dtype=powers.dtype), problem.live)


def _signals(problem: Problem, values: Array, is_strong: Bool[Array, " head"]) -> Array:
    """A strong waveform may be an offset or a burst, and a strong signature one sensor's noise."""
    scales = jnp.where(is_strong, lax.rsqrt(values[: len(is_strong)]), 0)
    units = problem.data[: len(scales)] * scales[:, None]
    shares = matmul(jnp.stack(problem.timing[:2]), adjoint(units)) * scales[None, :]
    hottest = units[:, jnp.argmax(energy(units, 0))].conj()
    nuisances = jnp.where(energy(shares, 1)[:, None] > MOST, shares * scales[None, :], 0)
    kept = jnp.eye(len(scales), dtype=units.dtype)
    for each in (*nuisances, jnp.where(energy(hottest) > MOST, hottest, 0)):
        left = (each[:, None] * kept).sum(0)
        kept -= left.conj()[:, None] * left[None, :] / (energy(left) + 1e-3 * energy(each) + 1e-30)
    return kept * scales[None, :]


def _turned(rows: Complex[Array, "rows sensors"], values: Array, head: int) -> Array:
    """The same rows, with the derivative that keeps the first ones orthogonal to all others."""
    inner, apart = matmul(rows, adjoint(rows)), values[:, None] - values[None, :]
    first = jnp.arange(len(rows)) < head
    # How the rows of equal eigenvalues turn into each other changes nothing.
    distinct = (first[:, None] | first[None, :]) & (abs(apart) > 1e-3 * values[:, None])
    turns = jnp.where(distinct, inner - lax.stop_gradient(inner), 0) / jnp.where(distinct, apart, 1)
    return rows + matmul(turns, rows)


def split(problem: Problem, head: int, differentiable: bool = False) -> tuple[Problem, Split]:
    """The problem with its eigenvectors for rows, of which at most `head` are taken as strong."""
    fixed, head = lax.stop_gradient(problem.data), min(head, len(problem.data))
    rows = matmul(adjoint(eigh(matmul(fixed, adjoint(fixed)))[1])[::-1], problem.data)
    # Measured anew, as float32 eigenvalues lose what lies 60 dB under the largest.
    values = lax.stop_gradient(energy(rows, 1)) + 1e-6 * problem.floor
    room = jnp.minimum(jnp.minimum(_working_sensors(problem), problem.looks), len(rows))
    samples = jnp.maximum(problem.live, problem.looks)
    descending = lax.cummax(values, reverse=True)
    seen, wide, spatial, clear, far = signal_rank(
        descending, room, samples, problem.floor, allowed(problem)
    )
    # With few snapshots the columns are waveforms, and loud noise may as well be among the strong.
    # With many they are signatures, and a hump of noise would pass for a wave.
    rank = jnp.where(problem.looks < problem.live, wide, spatial)
    rank = jnp.where(problem.learn_noise, jnp.where(problem.looks > 1, rank, 1), 0)
    if differentiable:
        rows = _turned(rows, values, head)
        values = energy(rows, 1) + 1e-6 * problem.floor

    used = jnp.minimum(rank, head)
    is_strong = jnp.arange(len(rows)) < used
    # The weak part has a hole along each strong signature, which would push the sources away.
    fill = jnp.where(is_strong, 0, values).sum() / jnp.maximum(problem.live - used, 1)
    weak = jnp.where(is_strong, jnp.minimum(fill / values, 0.99), 1)
    strong = jnp.where(is_strong, jnp.sqrt(jnp.where(is_strong, 1 - weak, 1)), 0)[:head]
    # The weak likelihood scatters by the root of the snapshots, and the strong one of the sensors.
    trust = jnp.sqrt(jnp.minimum(problem.live / problem.looks, 1))
    problem = dataclasses.replace(problem, data=rows)
    signals = _signals(
        *lax.stop_gradient((problem, values)), (strong > 0) & (jnp.arange(head) < clear)
    )
    lasting = abs2(problem.timing.lasting).sum()
    return problem, Split(
        values, strong, weak, rank, seen, far, problem.looks - used, trust, signals, lasting
    )
