"""Noise fields on a small array, which the search fits as a few faint waves.

Its few beams leave CFAR no reference cells, but many snapshots show the whole covariance. So the
faint waves compete with noise that is correlated between the sensors, by the exact likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._kernel import phasor
from jaxdoa.model._problem import Problem
from jaxdoa.model._result import Status
from jaxdoa.numerics._algebra import (
    abs2,
    adjoint,
    diagonal,
    energy,
    largest,
    matmul,
    ranks,
    whitener,
)
from jaxdoa.numerics._control import choose, only_if, repeat
from jaxdoa.refine._chance import plain_price
from jaxdoa.refine._fit import Fit
from jaxdoa.refine._report import Report, refitted
from jaxdoa.refine._split import GAP, WIDE_GAP, Split

MOST_SENSORS = 16  # from here on, the wider CFAR window is less than the whole sky
SHARES = 1 - 0.7 ** np.arange(1, 11)  # of a field in the noise, so close that one nearly fits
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
    """Noise from all directions; from all round the horizon; and passed on between neighbours."""
    eye, shares = jnp.eye(len(positions), dtype=positions.dtype), SHARES.astype(positions.dtype)
    apart = jnp.sqrt(energy(positions[:, None] - positions[None], 2))
    around = phasor(jnp.arange(4 * MOST_SENSORS, dtype=eye.dtype) / (4 * MOST_SENSORS))
    waves = phasor(matmul(jnp.stack([around.real, around.imag], 1), positions[:, :2].T))
    diffuse = jnp.stack([jnp.sinc(2 * apart), matmul(adjoint(waves), waves).real / len(waves)])
    mixed = eye + shares[:, None, None, None] * (diffuse - eye)
    steps = apart / jnp.where(apart > 0, apart, jnp.inf).min()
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


def without_fields(problem: Problem, split: Split, report: Report) -> Report:
    """The report without the faint waves that a field explains better."""
    positions = problem.steering.sensors
    assert positions is not None
    size, values, index = problem.size, split.values, jnp.arange(problem.size)
    fit = refitted(problem, split, report)
    # The array's errors follow the loud signatures, so those are taken as they are.
    later = jnp.cumsum(values[::-1])[::-1][1:] / jnp.maximum(problem.live - 1 - index[:-1], 1)
    gaps = (values[:-1] > jnp.maximum(WIDE_GAP * later, GAP * values[1:])) & (
        index[1:] < problem.live
    )
    rank = (jnp.argmax(gaps) + 1) * gaps.any()
    loud, energies = index < rank, abs2(fit.amplitudes)
    faint = fit.active & ((energies * loud).sum(1) < (energies * ~loud).sum(1))
    strengths = jnp.where(faint, (energies * ~loud).sum(1), -1)

    def tested() -> Report:
        order = largest(strengths, len(faint))[jnp.clip(index - rank, 0, len(faint) - 1)]
        basis = jnp.where(loud[:, None], problem.data, fit.atoms[order])[:-1]
        rows = jnp.where(loud[:, None], 0, problem.data)
        unit, live = energy(rows) + problem.floor, problem.weighted(jnp.ones((1, size)))[0] > 0
        basis /= jnp.sqrt(energy(basis, 1) + 1e-30)[:, None]
        nested = _Nested(basis, loud[:-1], rows / jnp.sqrt(unit), live)
        learned = jax.vmap(nested.learned)(rank + jnp.arange(LEARNED, dtype=rank.dtype))
        white = jnp.eye(size, dtype=learned.dtype)[None]
        fields = jnp.concatenate([white, learned, _fixed_fields(positions)])
        misfits = jax.vmap(nested.misfits)(fields)

        # A wave pays the search's price, and what its correlations with the others gain by chance.
        # A field pays as one wave does.
        price, waves = plain_price(problem), index - rank
        possible = (waves >= 0) & (waves <= faint.sum()) & (index < problem.live)
        costs = problem.looks * misfits + (waves * (price + rank + (waves - 1) / 2))[None, :]
        costs = jnp.where(possible[None, :], costs, jnp.inf)
        kept = jnp.argmin(costs[1:].min(0))
        better = costs[1:].min() + price < costs[0].min()
        # Where errors of the array are left, no model fits, and real waves would drown in them.
        least = jnp.where(~loud & (index < problem.live), jnp.log(values / unit), 0).sum()
        excess = misfits[1:, kept].min() - least
        fits = excess < problem.live * (MISFIT + problem.live / problem.looks)

        gone, old = faint & (ranks(strengths) >= waves[kept]), report.solution
        solution = old._replace(
            active=old.active & ~gone,
            noise_variance=old.noise_variance + (old.powers * gone).sum(),
            status=jnp.full_like(old.status, Status.CONVERGED),
        )
        ours = report._replace(solution=solution, rough=report.rough & False)
        return choose(better & fits & gone.any(), ours, report)._replace(field_fits=fits)

    doubtful = (faint.any() | (report.evenness < 1)) & problem.learn_noise
    return only_if(doubtful, tested, report._replace(field_fits=~doubtful))
