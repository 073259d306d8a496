"""A source's signature: what arrives over the sensors with its waveform.

The wave is the part that was fitted. The rest is noise, the array's errors, or further waves.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._kernel import phasor
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, energy, matmul
from jaxdoa.numerics._tails import ratio_chance
from jaxdoa.refine._fit import Fit
from jaxdoa.refine._whiteness import spare_sensors
from jaxdoa.refine._whitening import Rows, delayed, stages

RAISED = math.log(0.01)  # the level of the test that a signature's rest lies around its wave
REACH = 4  # beamwidths to each side that count as around it
# The most of a wave's energy that one echo of the array's errors holds. Errors of 2 dB and 12
# degrees at each sensor leave this much in all.
DISTORTION = 0.1
LEAST_SPARE = 7  # free sensors; on fewer, every beam lies beside every source
Pairs = Bool[Array, "slots slots"]


class Surroundings(NamedTuple):
    """The beams beside each source, in the residual along its waveform."""

    chance: Float[Array, " slots"]  # that they would differ so from the rest
    power: Float[Array, " slots"]  # their energy
    cells: Float[Array, " slots"]  # its degrees of freedom
    moment: Float[Array, " slots"]  # its second moment about the source
    ratio: Float[Array, " slots"]  # the level of the nearest, over the mean
    ratio_cells: Float[Array, " slots"]

    @property
    def raised(self) -> Bool[Array, " slots"]:
        return self.chance < RAISED

    @property
    def distorted(self) -> Bool[Array, " slots"]:
        """Raised beyond doubt, as it must be before it can cost a source."""
        return self.chance < 2 * RAISED


class Relations(NamedTuple):
    """Of the row's source to the column's."""

    weaker: Pairs
    shared: Float[Array, "slots slots"]  # the share of one waveform that the other holds
    gaps: Float[Array, "slots slots"]  # beamwidths

    @property
    def coherent(self) -> Pairs:
        return self.shared > 0.5

    @property
    def family(self) -> Pairs:
        return self.coherent & (self.gaps < REACH)

    @property
    def overshadowed(self) -> Bool[Array, " slots"]:
        return (self.family & self.weaker).any(1)


def relations(problem: Problem, plain: Fit) -> Relations:
    energies, both = plain.energies, plain.active[:, None] & plain.active[None, :]
    shares = plain.overlap * lax.rsqrt(energies + 1e-30)[:, None]
    others = both & ~jnp.eye(len(energies), dtype=bool)
    return Relations(
        weaker=others & (energies[:, None] < energies[None, :]),
        shared=jnp.where(others, abs2(shares) / (energies[None, :] + 1e-30), 0),
        gaps=problem.steering.gaps(plain.places),
    )


def unit_rows(rows: Complex[Array, "n m"]) -> Complex[Array, "n m"]:
    return rows * lax.rsqrt(energy(rows, 1) + 1e-30)[:, None]


def own_signals(plain: Fit) -> tuple[Complex[Array, "slots rows"], Float[Array, " slots"]]:
    """Each source's signal less what the stronger ones' waveforms hold of it, and its inflation."""
    slots, rows = plain.amplitudes.shape

    def remove(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, waiting = carry
        strongest = jnp.argmax(jnp.where(waiting, plain.energies, -1))
        waiting &= jnp.arange(slots) != strongest
        signal = sums[strongest, :rows]
        shares = (sums[:, :rows] * signal.conj()[None, :]).sum(1) / (energy(signal) + 1e-30)
        return sums - jnp.where(waiting, shares, 0)[:, None] * sums[strongest][None, :], waiting

    # The last columns keep account of which amplitudes each row is a sum of.
    first = jnp.concatenate([plain.amplitudes, jnp.eye(slots, dtype=plain.gram.dtype)], 1)
    sums = lax.fori_loop(0, min(slots, rows), remove, (first, plain.active))[0]
    terms = sums[:, rows:]
    return sums[:, :rows], (matmul(terms, plain.gram_inverse) * terms.conj()).real.sum(1)


def is_bent(problem: Problem, fit: Fit) -> Bool[Array, " slots"]:
    return fit.moves.reshape(fit.parameters, -1)[len(problem.steering.periodic) :].any(0)


def cancelling(fit: Fit) -> Bool[Array, " slots"]:
    """Sources that the others mostly undo."""
    own = fit.energies * jnp.diagonal(fit.gram).real
    return fit.active & ((fit.gram * fit.overlap).real.sum(1) < own / 2)


def _correlated(problem: Problem, rows: Rows) -> Float[Array, " rows"]:
    """The chance that neighbouring sensors would be as correlated within each row."""
    layout = problem.steering.layout
    lags = [(rows * delayed(rows, layout, *stage).conj()).sum(1) for stage in stages(layout)]
    largest = abs2(jnp.stack([0 * rows[:, 0], *lags])).max(0) / (energy(rows, 1) ** 2 + 1e-30)
    return math.log(len(lags) + 1) + problem.live * jnp.log1p(-largest)


def _beams_beside(problem: Problem, fit: Fit, along: Rows, reach: int) -> tuple[Array, Array]:
    """The energy of the beams at whole beamwidths along each axis, and their shares outside the
    sources' span; both (axes, beams, slots)."""
    axes, slots, waves = len(problem.steering.periodic), len(along), fit.waves
    turns = (waves[1:] * waves[:1].conj()).imag / (2 * math.pi * abs2(waves[:1]) + 1e-30)
    steps = np.outer(np.arange(1, reach + 1), [1, -1]).astype(turns.dtype).reshape(1, -1, 1, 1)
    beams = phasor(steps * turns[:, None]) * unit_rows(fit.atoms).conj()[None, None]
    both = matmul(beams.reshape(-1, problem.size), jnp.concatenate([fit.atoms, along]).T)
    cross, heard = both[:, :slots], both[:, slots:].reshape(axes, -1, slots, slots)
    taken = (matmul(cross, fit.gram_inverse) * cross.conj()).real.sum(1) / problem.size
    return abs2(jnp.diagonal(heard, 0, 2, 3)), jnp.maximum(1 - taken, 0).reshape(axes, -1, slots)


def surroundings(problem: Problem, fit: Fit, along: Rows) -> Surroundings:
    """On more than a line, those of the loudest axis: an error along rows stays along rows."""
    axes, spare = len(problem.steering.periodic), spare_sensors(problem, fit)
    reach = int(
        np.clip((problem.size ** (1 / axes) - 1.5) // 2, 1, min(REACH, problem.size // 5)) or 1
    )
    powers, free = _beams_beside(problem, fit, along, reach)
    loudest = jnp.argmax(powers.sum(1) / jnp.maximum(free.sum(1), 0.5), 0)[None, None, :]
    powers, free = (jnp.take_along_axis(x, loudest, 0)[0] for x in (powers, free))
    squares = jnp.repeat(jnp.arange(1, reach + 1, dtype=powers.dtype), 2)[:, None] ** 2

    whole, power, cells = energy(along, 1) + 1e-30, powers.sum(0), jnp.maximum(free.sum(0), 0.5)
    rest = jnp.maximum(spare - cells, 0.5)
    over_rest = power * rest / (cells * jnp.maximum(whole - power, 1e-3 * whole))
    uneven = ratio_chance(over_rest, cells, rest) + math.log(axes)
    testable = fit.active & (2 * cells < spare) & (spare >= LEAST_SPARE) & (whole > problem.floor)
    # A source's error comes from the nearest beams, and a distortion falls off beyond them.
    # Its own slope and bend took their shares of them.
    taken = (
        3 / (math.pi**2 * squares)
        + 45 / (math.pi**2 * squares) ** 2 * is_bent(problem, fit)[None, :]
    )
    weights = free * (1 - taken) / squares**2 + 1e-6
    return Surroundings(
        chance=jnp.where(testable, jnp.minimum(uneven, _correlated(problem, along)), 0),
        power=power,
        cells=cells,
        moment=(powers * squares).sum(0),
        ratio=(powers / squares**2).sum(0) / weights.sum(0) * spare / whole,
        ratio_cells=weights.sum(0) ** 2
        / energy(weights, 0)
        / 2,  # errors of phase mirror the sides
    )
