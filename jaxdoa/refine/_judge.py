"""Which sources of a settled set stand. docs/algorithm.md gives the reasons."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, energy, matmul
from jaxdoa.numerics._control import only_if
from jaxdoa.numerics._tails import LEVEL
from jaxdoa.refine._chance import allowed, coloured_chance, share_chance, white_chance
from jaxdoa.refine._crowded import is_crowded
from jaxdoa.refine._fit import Fit, noise_energy
from jaxdoa.refine._report import Blur
from jaxdoa.refine._signatures import (
    DISTORTION,
    Relations,
    Surroundings,
    cancelling,
    is_bent,
    own_signals,
    relations,
    surroundings,
    unit_rows,
)
from jaxdoa.refine._waveforms import GAP, WIDE_GAP, Waveforms
from jaxdoa.refine._whiteness import spare_sensors
from jaxdoa.refine._whitening import Noise, Rows

RESOLVED = 4.0  # standard deviations by which a cancelling pair's gap must differ from none
# Times the data's energy. Two opposed waves reach it 0.06 beamwidths apart, where Wald's test of
# their gap is no longer linear, and where no array is known well enough.
MOST_CANCELLED = 100.0
BEND_TRIES = 4.0  # the logarithm of how many bends a search amounts to, by Rice's formula
MAIN_LOBE = 2.0  # beamwidths, of a tapered wave
# Degrees of freedom. With fewer, one more wave fits errors of phase alone, which have half as many.
ROOM_FOR_ECHO = 2.5
UNEVEN = 2.3  # the logarithm of the 10 by which a slight echo's test is stricter
FEW_WAVES = 3  # of one waveform within reach of each other; more could mimic any cluster
Slots = Float[Array, " slots"]


class Verdict(NamedTuple):
    chances: Slots  # that each source is noise or another one's distortion
    related: Bool[Array, " slots"]  # it shares its waveform with a neighbour
    waveforms: Complex[Array, "slots rows"]  # its own, or the one that it echoes
    shaped: Bool[Array, " slots"]  # it may be a bent wave, alone or with its family
    blur: Blur

    @property
    def raised(self) -> Bool[Array, " slots"]:
        """The beams beside it are louder than the rest."""
        return jnp.isfinite(self.blur.cells)


def _against_noise(
    problem: Problem, fit: Fit, noise: Noise, signals: Complex[Array, "n rows"], losses: Array
) -> Float[Array, " n"]:
    """The chance of each whitened signal, if its source explains `losses`."""
    spare = spare_sensors(problem, fit)
    # A filter gives the level no better than to its own size, and at worst to a factor of two.
    losses -= jnp.minimum(2 * abs(noise.reflections).sum(), 1) * fit.cost / spare
    white = white_chance(problem, losses, fit.cost, fit.sources)

    def coloured() -> Float[Array, " n"]:
        gains = abs2(unit_rows(signals)) * (jnp.maximum(losses, 0) / noise.loading)[:, None]
        chances = coloured_chance(problem, gains, noise.loadings, spare)
        return jnp.where(jnp.isfinite(white), chances, jnp.inf)

    return only_if(noise.over_snapshots, coloured, white)


def _as_echoes(
    problem: Problem,
    plain: Fit,
    echo: Array,
    losses: Slots,
    along: Rows,
    around: Surroundings,
    ties: Relations,
) -> Slots:
    """The chance of each source against what is left of its signature: all of it, and nearby."""
    spare, left = spare_sensors(problem, plain), energy(along, 1) + 1e-30
    parents = ties.shared > DISTORTION * ties.shared.sum(1, keepdims=True)
    slight = echo & (losses < DISTORTION * jnp.where(parents, plain.energies[None, :], 0).max(1))
    # Each parameter of a wave takes half a degree of freedom from the signature.
    used = plain.moves.reshape(-1, len(losses)).sum(0) / 2
    freedom = spare - jnp.where(parents, used[None, :], 0).sum(1)
    overall = share_chance(problem, losses / left, 1.0, jnp.maximum(freedom, 1))
    # What is too large for an error of the array, and leaves too little to show, is real.
    count = problem.num_snapshots
    quiet = left * (count - 1) < 2 * count**0.5 * (plain.cost - left)
    # An array's errors are seldom as even as the test takes them to be.
    overall += jnp.where(slight & (count > 1), UNEVEN, 0)
    room = jnp.where(slight & (count > 1), ROOM_FOR_ECHO, used)
    overall = jnp.where(freedom > room, jnp.where(quiet & ~slight, -jnp.inf, overall), jnp.inf)

    # Slight echoes that were fitted are part of what is left, or they would vouch for each other.
    beside = ties.family & slight[None, :] & around.distorted[:, None]
    power = around.power + jnp.where(beside, losses[None, :], 0).sum(1)
    nearby = share_chance(problem, losses / (power + 1e-30), 1.0, around.cells + beside.sum(1))
    applies = around.raised & (slight | ties.overshadowed)
    return jnp.maximum(overall, jnp.where(applies, nearby, -jnp.inf))


def _blur(problem: Problem, plain: Fit, around: Surroundings, ties: Relations) -> Blur:
    kin = jnp.where(ties.family, (plain.energies * jnp.diagonal(plain.gram).real)[None, :], 0)
    own, beside = plain.energies * jnp.diagonal(plain.gram).real, around.power + kin.sum(1)
    tiled = (ties.family.sum(1) >= FEW_WAVES) & (not problem.count_known)
    tiled &= (ties.family & (ties.gaps < 1)).any(1)
    width = (around.moment + (kin * ties.gaps**2).sum(1)) / (own + beside + 1e-30)
    return Blur(
        ratio=jnp.where(around.raised, around.ratio, 1),
        cells=jnp.where(around.raised, around.ratio_cells, jnp.inf),
        width=jnp.where(tiled | (around.raised & (2 * around.power > own)), width, 0),
    )


def judge(
    problem: Problem, waveforms: Waveforms, fit: Fit, plain: Fit, noise: Noise, credit: Slots
) -> Verdict:
    """`credit` is the share of each source's loss that the others could not make up for."""
    (own, inflation), slots = own_signals(plain), len(credit)
    bent = is_bent(problem, fit)
    signals = jnp.concatenate([fit.amplitudes, matmul(own, noise.mixing.T)])
    losses = (
        problem.size * energy(signals, 1) * jnp.concatenate([credit / fit.inflation, 1 / inflation])
    )
    chances, alone = _against_noise(problem, fit, noise, signals, losses).reshape(2, slots)
    own_energies = problem.size * energy(own, 1)
    own_losses = own_energies / inflation
    strong = own_losses > GAP / 2 * waveforms.edge * jnp.diagonal(plain.gram).real
    strong &= (own_losses[None, :] > own_losses[:, None]).sum(1) < waveforms.strong.sum()
    # In a crowd the others can stand in for most of a strong source, and leave it no wide gap.
    crowd = is_crowded(problem, waveforms) & (plain.sources <= waveforms.seen)
    strong |= crowd & (own_energies > jnp.maximum(plain.energies / 2, WIDE_GAP * waveforms.edge))
    shared = plain.amplitudes - own
    shared_losses = problem.size * energy(shared, 1) * credit / plain.inflation
    telling = shared_losses > (plain.sources - LEVEL) * noise_energy(problem, plain)
    echo = fit.active & (telling | (2 * own_energies < plain.energies))
    echo &= (alone >= allowed(problem)) & ~strong

    own = unit_rows(jnp.where(echo[:, None], shared, own))
    along = matmul(own.conj(), plain.residual)
    around, ties = surroundings(problem, plain, along), relations(problem, plain)
    as_echoes = _as_echoes(problem, plain, echo, shared_losses, along, around, ties)
    chances = jnp.where(echo & problem.learn_noise, jnp.maximum(chances, as_echoes), chances)

    # A strong waveform of which one wave holds over half is a source, however distorted.
    echoes = jnp.where(ties.coherent & echo[None, :], plain.losses[None, :], 0).sum(1)
    holds = own_losses > energy(along, 1) + echoes
    chances = jnp.where(strong & holds & ~echo & ~bent, -jnp.inf, chances + BEND_TRIES * bent)

    # Two waves that cancel can take the shape of any smooth error, so they must leave none.
    unresolved = 2 * fit.least_losses < RESOLVED**2 * noise_energy(problem, fit)
    mimics = cancelling(plain) & (unresolved | (around.distorted & ties.overshadowed & echo))
    if not problem.count_known:
        mimics |= plain.energies > MOST_CANCELLED * problem.data.size
    chances = jnp.where(mimics | (fit.losses <= problem.floor), jnp.inf, chances)

    shaped = around.distorted | (around.raised & (chances >= allowed(problem)))
    shaped = ~ties.overshadowed & (shaped | (ties.family & (ties.gaps < MAIN_LOBE)).any(1))
    blur = _blur(problem, plain, around, ties)
    return Verdict(jnp.minimum(chances, 1e30), ties.family.any(1), own, shaped, blur)
