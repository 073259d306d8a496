"""Noise fields on a small array, which the search fits as a few faint waves.

Its few beams leave CFAR no reference cells, but many snapshots show the whole covariance. So the
faint waves compete with noise that is correlated between the sensors, by the exact likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.arrays._kernel import phasor
from jaxdoa.model._problem import Problem
from jaxdoa.model._result import Status
from jaxdoa.numerics._algebra import abs2, adjoint, diagonal, energy, largest, matmul, ranks
from jaxdoa.numerics._control import only_if, repeat
from jaxdoa.numerics._sweeps import whitener
from jaxdoa.numerics._tails import LEVEL, sum_limit
from jaxdoa.refine._chance import plain_price
from jaxdoa.refine._fit import Fit
from jaxdoa.refine._report import Report, refitted
from jaxdoa.refine._split import GAP, MOST, WIDE_GAP, Split

MOST_SENSORS = 16  # from here on, the wider CFAR window is less than the whole sky
# Of a field in the noise, up to 34 dB over the sensors' own; so close that one nearly fits.
SHARES = 1 - np.cumprod([0.7] * 10 + [0.5] * 6)
LEARNED, TURNS = 4, 6  # autoregressions, each beside one more faint wave; and their steps of EM
MISFIT = 0.02  # of log likelihood a snapshot and sensor: a field may be a fifth off
Covariance = Complex[Array, "sensors sensors"]


def can_hide_a_field(problem: Problem) -> bool:
    many = problem.num_snapshots >= 2 * problem.size and len(problem.data) == problem.size
    small = 2 < problem.size <= MOST_SENSORS and problem.steering.alike
    return many and small and not problem.count_known and problem.steering.sensors is not None


def may_be_a_field(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """A quick look: whether some wave is as faint as a field's."""
    faint = fit.active & (fit.losses.sum(1) < WIDE_GAP * problem.looks * fit.noise)
    return faint.any() & problem.learn_noise & (problem.live < MOST_SENSORS)


def _fixed_fields(positions: Float[Array, "sensors 3"]) -> Float[Array, "fields sensors sensors"]:
    """Noise from all directions or all round the horizon; shared with neighbours, or passed on."""
    eye, shares = jnp.eye(len(positions), dtype=positions.dtype), SHARES.astype(positions.dtype)
    apart = jnp.sqrt(energy(positions[:, None] - positions[None], 2))
    around = phasor(jnp.arange(4 * MOST_SENSORS, dtype=eye.dtype) / (4 * MOST_SENSORS))
    waves = phasor(matmul(jnp.stack([around.real, around.imag], 1), positions[:, :2].T))
    steps = apart / jnp.where(apart > 0, apart, jnp.inf).min()
    beside = ((steps > 0) & (steps < 1.2)).astype(eye.dtype)
    horizon = matmul(adjoint(waves), waves).real / len(waves)
    whole = jnp.stack([jnp.sinc(2 * apart), horizon, eye + beside / beside.sum(1).max()])
    mixed = eye + shares[:, None, None, None] * (whole - eye)
    return jnp.concatenate([mixed.reshape(-1, *eye.shape), shares[:, None, None] ** steps])


def _autoregression(step: Complex[Array, ""], size: int) -> Covariance:
    """Along the channels' order."""
    powers = jnp.cumprod(jnp.where(jnp.arange(size) > 0, step, 1))
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    return jnp.where(lags < 0, powers[abs(lags)].conj(), powers[abs(lags)])


class _Nested(NamedTuple):
    """The loud signatures and then the faint waves, strongest first; and the data's other rows."""

    basis: Complex[Array, "sensors-1 sensors"]
    loud: Bool[Array, " sensors-1"]
    rows: Complex[Array, "rows sensors"]
    live: Bool[Array, " sensors"]

    def whitened(self, field: Covariance) -> tuple[Covariance, Array, Array, Array]:
        """The whitener, the basis made orthonormal, its log determinants, and the rows."""
        both = self.live[:, None] & self.live[None, :]
        root = whitener(jnp.where(both, field, jnp.diag(~self.live)))
        basis, rows = (matmul(each, adjoint(root)) for each in (self.basis, self.rows))
        gram = matmul(basis, adjoint(basis))
        turn = whitener(gram + jnp.diag(1e-6 * diagonal(gram).real + 1e-9))
        return root, matmul(turn, basis), -2 * jnp.log(diagonal(turn).real), rows

    def misfits(self, field: Covariance) -> Float[Array, " sensors"]:
        """Minus a snapshot's log likelihood with none of the basis as sources, with one, and so on.
        The sources have any covariance, and the loud ones' own part is left out."""
        root, units, volumes, rows = self.whitened(field)
        heard = jnp.where(self.loud[:, None], 0, matmul(units, adjoint(rows)))
        scatter = matmul(heard, adjoint(heard)) + jnp.diag(self.loud + 1e-6 * energy(rows))
        volumes = jnp.where(self.loud, volumes, -2 * jnp.log(diagonal(whitener(scatter)).real))
        taken = jnp.stack([volumes, energy(matmul(units, adjoint(rows)), 1), 1 + 0 * volumes])
        volume, explained, count = jnp.pad(jnp.cumsum(taken, 1), ((0, 0), (1, 0)))
        spare = jnp.maximum(self.live.sum() - count, 1)
        left = jnp.maximum(energy(rows) - explained, 1e-6 * energy(rows))
        return volume + spare * jnp.log(left / spare) - 2 * jnp.log(diagonal(root).real).sum()

    def learned(self, count: Array) -> Covariance:
        """The autoregression that is likeliest beside so many of the basis."""
        size, pairs = len(self.live), self.live[1:] & self.live[:-1]

        def turn(step: Array) -> Array:
            field = _autoregression(step, size)
            root, units, _, rows = self.whitened(field)
            units = jnp.where(jnp.arange(len(units))[:, None] < count, units, 0)
            left = rows - matmul(matmul(rows, adjoint(units)), units)
            hidden = units * jnp.sqrt(energy(left) / jnp.maximum(self.live.sum() - count, 1))
            noise = matmul(jnp.concatenate([left, hidden]), matmul(root, field))
            # Burg's estimate, which stays inside the unit circle.
            ahead, behind = noise[:, 1:] * pairs, noise[:, :-1] * pairs
            return 1.99 * (ahead.conj() * behind).sum() / (energy(ahead) + energy(behind) + 1e-30)

        return _autoregression(repeat(TURNS, turn, 0 * self.rows[0, 0], self.rows), size)


def _loud_rank(problem: Problem, values: Float[Array, " sensors"]) -> Int[Array, ""]:
    """The signatures above the first wide gap. The array's errors follow them."""
    under = problem.live - 1 - jnp.arange(len(values) - 1)
    later = jnp.cumsum(values[::-1])[::-1][1:] / jnp.maximum(under, 1)
    gaps = values[:-1] > jnp.maximum(WIDE_GAP * later, GAP * values[1:])
    gaps &= 2 * under >= problem.live  # a field can end in a wide gap too, under most of them
    return (jnp.argmax(gaps) + 1) * gaps.any()


def _likeliest(
    problem: Problem, split: Split, atoms: Array, faint: Array, rank: Array
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """How many of the `faint` first atoms stay, and whether a field fits exactly beside them."""
    size, index, positions = problem.size, jnp.arange(problem.size), problem.steering.sensors
    assert positions is not None
    loud, waves = index < rank, index - rank
    basis = jnp.where(loud[:, None], problem.data, atoms[jnp.clip(waves, 0, len(atoms) - 1)])[:-1]
    basis /= jnp.sqrt(energy(basis, 1) + 1e-30)[:, None]
    rows = jnp.where(loud[:, None], 0, problem.data)
    unit, live = energy(rows) + problem.floor, problem.weighted(jnp.ones((1, size)))[0] > 0
    nested = _Nested(basis, loud[:-1], rows / jnp.sqrt(unit), live)
    learned = jax.vmap(nested.learned)(rank + jnp.arange(LEARNED, dtype=rank.dtype))
    white = jnp.eye(size, dtype=learned.dtype)[None]
    misfits = jax.vmap(nested.misfits)(jnp.concatenate([white, learned, _fixed_fields(positions)]))

    # A wave pays the search's price, and what its correlations with the others gain by chance.
    # A field pays as one wave does.
    price, possible = plain_price(problem), (waves >= 0) & (waves <= faint) & (index < problem.live)
    costs = problem.looks * misfits + (waves * (price + rank + (waves - 1) / 2))[None, :]
    costs = jnp.where(possible[None, :], costs, jnp.inf)
    best, better = jnp.argmin(costs[1:].min(0)), costs[1:].min() + price < costs[0].min()
    # Where errors of the array are left, no model fits, and real waves would drown in them.
    least = jnp.where(~loud & (index < problem.live), jnp.log(split.values / unit), 0).sum()
    misfit = misfits[1:, best].min() - least
    near = misfit < problem.live * (MISFIT + problem.live / problem.looks)
    # Wilks's test against any covariance at all, with Bartlett's correction.
    free = (problem.live**2 - best**2) / 2 * (1 + problem.live / (2 * problem.looks))
    fits = problem.looks * misfit < sum_limit(LEVEL, free, free)
    return jnp.where(better & near, waves[best], faint), fits


def _hold(problem: Problem, fit: Fit, waves: Array, loud: Array) -> Bool[Array, ""]:
    """Whether these waves hold most of each loud signature."""
    atoms = jnp.where(waves[:, None], fit.atoms, 0)
    root = whitener(matmul(atoms, adjoint(atoms)) + jnp.diag(jnp.where(waves, 1e-4, 1)))
    held = energy(matmul(matmul(root, atoms), adjoint(problem.data)), 0)
    return (~loud | (held > MOST * energy(problem.data, 1))).all()


def without_fields(problem: Problem, split: Split, report: Report) -> Report:
    """The report without the faint waves that a field explains better."""
    fit, rank = refitted(problem, split, report), _loud_rank(problem, split.values)
    loud, energies, old = jnp.arange(problem.size) < rank, abs2(fit.amplitudes), report.solution
    strengths = (energies * ~loud).sum(1)
    faint = fit.active & ((energies * loud).sum(1) < strengths)
    strengths = jnp.where(faint, strengths, -1)

    def tested() -> Report:
        atoms = fit.atoms[largest(strengths, len(faint))]
        kept, fits = _likeliest(problem, split, atoms, faint.sum(), rank)
        gone = faint & (ranks(strengths) >= kept)
        # Waves that cancel have amplitudes full of noise, and pass for faint.
        gone &= _hold(problem, fit, fit.active & ~gone, loud)
        solution = old._replace(
            active=old.active & ~gone,
            noise_variance=old.noise_variance + (old.powers * gone).sum(),
            status=jnp.where(gone.any(), Status.CONVERGED, old.status).astype(jnp.int32),
        )
        # A field fills the gaps between points, so no row can be told any more.
        return report._replace(solution=solution, rough=report.rough | gone.any(), field_fits=fits)

    doubtful = (faint.any() | (report.evenness < 1)) & problem.learn_noise
    return only_if(doubtful, tested, report._replace(field_fits=~doubtful))
