"""Sources in a free field: add a wave, fit all jointly, and test what is left.

This reaches the bound and parts sources within a beam. It also says whether its model holds.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.numerics._algebra import abs2
from jaxdoa.numerics._control import loop, zeros_as
from jaxdoa.numerics._tails import log_ratio
from jaxdoa.wideband._sky import Sky
from jaxdoa.wideband._sources import LOG_FALSE_ALARM, Sources, padded, sum_chance
from jaxdoa.wideband._spectra import BIN_REDUNDANCY, Spectra
from jaxdoa.wideband._stacks import (
    dagger,
    diagonal,
    dots,
    first_rows,
    identity,
    inverse,
    product,
    summed,
    trace,
)
from jaxdoa.wideband._waves import RIDGE, Fit, fit_waves, scoring_step

SEARCH_STEPS, FINAL_STEPS = 2, 20
CANDIDATES = 3
MOST_GAIN = 100  # where atoms are so alike, a float32 residual is mostly rounding error
LOG_MISFIT = math.log(1e-3)  # the chance of giving up the model when it holds
# Errors of 2 dB and 12 degrees at each sensor leave this share of a wave unexplained.
CALIBRATION = 0.1
UNEVEN_NOISE = 0.2  # RMS share by which the noise may differ between sensors and pass for white
# One of n equal waves in d dimensions explains 1/n - 1/d of the misfit. An echo in a room explains
# less than this, which ends the search early.
PROMISING = 0.03


def _evidence(ratios: Float[Array, "n bins"], looks: Array, spare: Array, used: Array) -> Array:
    """The log chance, in noise alone, of energies that are `ratios` times the noise at each bin.

    Each bin has its own likelihood ratio: 0 half of the time, and else half a chi-square.
    """
    rates = log_ratio(jnp.maximum(ratios - 1, 0), looks, (looks * jnp.maximum(spare, 1))[None, :])
    bins = used.sum().astype(ratios.dtype)
    total = jnp.where(used[None, :], rates, 0).sum(1)
    return sum_chance(total, bins / 4, bins * 5 / 16 * BIN_REDUNDANCY)


def _totals(used: Array, *terms: Float[Array, " bins"]) -> Float[Array, " terms"]:
    return jnp.where(used[None, :], jnp.stack(terms), 0).sum(1)


def _smear(sky: Sky, spectra: Spectra, fit: Fit, count: Array) -> Array:
    """The residual that is due to a frame holding another stretch of a wave at each sensor."""
    skewed = first_rows(count, fit.atoms.conj() * fit.leads[:, :, None], fit.away)
    power = diagonal(fit.waves) * spectra.powers[None, :]
    nearby = (power + jnp.roll(power, 1, 1) + jnp.roll(power, -1, 1)) / 3
    nearby *= spectra.smear / jnp.maximum(spectra.powers, 1e-30)[None, :]
    return product(
        dagger(skewed), skewed * jnp.where(spectra.used[None, :], nearby, 0)[:, None], count
    )


def _echo_share(spectra: Spectra, fit: Fit, again: Array, fresh: Array, looks: Array) -> Array:
    """The share of the waves' power that comes again from elsewhere; 0 if chance explains it."""
    taken = spectra.looks - looks
    by_chance = fresh * taken / looks
    # A ratio to an estimated level exceeds 1 on average.
    ratios = again / (by_chance + 1e-30) * (1 - 1 / (fit.spare * looks + 1))
    explained = len(fit.away) * (1 - fit.noise)
    terms = (ratios * fit.spare, fit.spare, again - by_chance, explained)
    total, mean, excess, whole = _totals(spectra.used, *terms)
    variance = mean * BIN_REDUNDANCY * spectra.looks / looks / jnp.maximum(taken, 1)
    return jnp.where(
        sum_chance(total, mean, variance) < LOG_MISFIT, excess / jnp.maximum(whole, 1e-6), 0
    )


class _Verdict(NamedTuple):
    candidate: Float[Array, " coordinates"]
    significant: Bool[Array, ""]
    promising: Bool[Array, ""]
    white: Bool[Array, ""]
    echo: Float[Array, ""]


def _examine(sky: Sky, spectra: Spectra, fit: Fit, count: Array, forced: Array) -> _Verdict:
    """Test the residual.

    Gain errors, a curved wavefront and echoes all repeat a known waveform. That part is taken out,
    unless it is all that is left, and either too large for the first two or a source is `forced`.
    """
    spectra = spectra._replace(used=spectra.used & (trace(fit.gains) < MOST_GAIN))
    used, spare, columns = spectra.used, fit.spare, fit.atoms.swapaxes(0, 1)
    whole = spectra.covariances - dagger(product(columns, fit.heard, count))
    whole -= product(columns, fit.cross, count)
    empty = identity(fit.waves) * (jnp.arange(len(fit.waves)) >= count)[:, None, None]
    regressed = product(inverse(fit.waves + empty, count), fit.cross, count)
    repeated = product(dagger(fit.cross), regressed, count)
    looks = spectra.looks - count.astype(spare.dtype)
    fresh = jnp.maximum(trace(whole) - trace(repeated), RIDGE)
    echo = _echo_share(spectra, fit, trace(repeated), fresh, looks)

    # John's test of sphericity, with room for the smear and for uneven noise.
    smear, level = _smear(sky, spectra, fit, count), fresh / spare
    squares = abs2(whole - repeated - level[None, None, :] * fit.away).reshape(-1, len(spare))
    misfit = (jnp.maximum(jnp.sqrt(summed(squares)) - 2 * trace(smear), 0) / level) ** 2
    usual = spare * (spare**2 - 1) / (spare * looks + 1)
    terms = (misfit - UNEVEN_NOISE**2 * spare, usual, (spare**2 - 1) / (2 * BIN_REDUNDANCY))
    beyond, mean, freedom = _totals(used, *terms)
    white = sum_chance(beyond, mean, mean**2 / jnp.maximum(freedom, 1e-6)) > LOG_MISFIT

    keep = white & ((echo > CALIBRATION) | forced)
    level = jnp.where(keep, jnp.maximum(trace(whole), RIDGE) / spare, level)
    excess = (whole - jnp.where(keep, 0, repeated) - 2 * smear) / level[None, None, :] - fit.away
    weights = jnp.where(used, jnp.where(keep, 1, jnp.sqrt(misfit / (1 + misfit))), 0)
    places = sky.peaks(excess * weights[None, None, :], CANDIDATES)
    atoms = sky.atoms(sky.leads(places))
    lift, room = (dots(product(atoms.conj(), x), atoms) for x in (excess, fit.away))
    others = jnp.maximum(spare - 1, 1e-3)[None, :]
    lift /= room + 1000 * RIDGE * len(smear)
    rise = jnp.clip(lift, 0, 0.999 * others)
    chances = _evidence((1 + rise) / (1 - rise / others), looks, spare - 1, used)
    best = jnp.argmin(chances)
    # Only the higher frequencies tell a wave from diffuse sound.
    left = jnp.where(keep, (trace(repeated) / level) ** 2, jnp.maximum(misfit - usual, 0))
    gained, left = _totals(used, lift[best] * jnp.sqrt(left) * sky.bins**2, left * sky.bins**2)
    promising = gained >= jnp.where(keep, 0.5, math.sqrt(PROMISING)) * left
    significant = chances[best] + sky.log_places < LOG_FALSE_ALARM
    return _Verdict(places[best], significant, promising, white, echo)


class _Search(NamedTuple):
    sources: Sources
    final: Bool[Array, ""]  # the fit runs to convergence
    echoed: Bool[Array, ""]  # a source was added that repeats another's waveform
    holds: Bool[Array, ""]
    going: Bool[Array, ""]
    rounds: Int[Array, ""]


@jax.jit
def free_field_sources(sky: Sky, spectra: Spectra, wanted: Int[Array, ""]) -> tuple[Sources, Array]:
    """The sources, and whether the model holds. There are at least `wanted` if it does."""
    sensors = len(spectra.covariances)
    capacity = min(sky.layout.capacity, sensors - 1)
    loading = 10 * RIDGE * sensors * identity(spectra.covariances)  # above the rounding errors
    spectra = spectra._replace(covariances=spectra.covariances + loading)
    slots = jnp.arange(capacity)

    def step(state: tuple[Sources, Fit]) -> tuple[Sources, Fit]:
        now = state[0]
        fit = fit_waves(sky, spectra.covariances, now.places, now.filled)
        move, spread = scoring_step(sky, spectra, fit, now.filled)
        places, settled = sky.stepped(now.places, move, spread)
        return Sources(places, spread, now.sure, now.filled, now.iterations + 1, settled), fit

    def advance(state: _Search) -> _Search:
        limit = state.sources.iterations + jnp.where(state.final, FINAL_STEPS, SEARCH_STEPS)
        first = (state.sources._replace(converged=no), no_fit)
        sources, fit = loop(
            lambda s: ~s[0].converged & (s[0].iterations < limit), step, first, spectra.powers
        )
        count = sources.filled
        forced = state.final & (count < wanted)
        verdict = _examine(sky, spectra, fit, count, forced)
        ratios = diagonal(fit.waves) / (fit.noise[None, :] * diagonal(fit.gains) + 1e-30)
        both = jnp.concatenate([ratios, 1 / jnp.maximum(ratios, 1e-3)])
        chances, deficits = jnp.split(_evidence(both, spectra.looks, fit.spare, spectra.used), 2)
        order = jnp.argsort(jnp.where(slots < count, chances, jnp.inf))
        sure = (slots < count) & (chances[order] + sky.log_places < LOG_FALSE_ALARM)
        done = sources.converged | state.final
        idle = done & (count > wanted) & ~sure[count - 1]

        full = count == sensors - 1
        # What is white but for a trace may only be a fit that has not converged.
        more = verdict.significant & ~full
        worth = (verdict.promising | (count < jnp.maximum(wanted, 1))) & (done | ~verdict.white)
        room = (count < capacity) & (count + 3 < spectra.looks)
        add = ((more & worth) | forced) & room & ~idle
        echoed = state.echoed | (add & verdict.white & (verdict.echo > CALIBRATION))
        # With no dimension to spare, or with echoes as sources, only an exact fit is convincing.
        close = verdict.echo <= jnp.where(echoed | full, 0, CALIBRATION)
        # Diffuse sound at two sensors is a wave from broadside, whose power is negative at times.
        close &= ~(full & (slots < count) & (deficits < LOG_MISFIT)).any()
        holds = ~more & ~idle & (verdict.white | full) & close
        polish = ~add & ~state.final & (verdict.white | full) & (~done | (holds & (count < wanted)))
        sources = sources._replace(
            places=jnp.where(
                (slots == count)[:, None], verdict.candidate[None], sources.places[order]
            ),
            covariances=sources.covariances[order],
            sure=sure,
            filled=count + add - idle,
        )
        going = (add | idle | polish) & (state.rounds < 3 * capacity + 2)
        return _Search(sources, polish, echoed, holds & (count >= wanted), going, state.rounds + 1)

    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    blank = sky.steering.blank(capacity)
    no_fit = zeros_as(lambda: fit_waves(sky, spectra.covariances, blank, zero))
    spreads = jnp.zeros((capacity, *(sky.steering.parameters,) * 2), blank.dtype)
    first = _Search(Sources(blank, spreads, slots < 0, zero, zero, no), no, no, no, ~no, zero)
    last = loop(lambda state: state.going, advance, first, spectra.powers)
    return padded(last.sources, sky), last.holds
