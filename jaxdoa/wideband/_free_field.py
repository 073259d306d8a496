"""Sources in a free field: add a wave, fit all jointly, and test what is left.

This reaches the bound and parts sources within a beam. It also says whether its model holds.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.numerics._algebra import abs2, energy
from jaxdoa.numerics._control import choose, loop, only_if
from jaxdoa.numerics._stacks import (
    dagger,
    diagonal,
    dots,
    first_rows,
    identity,
    inner,
    inverse,
    over_bins,
    product,
    trace,
)
from jaxdoa.numerics._tails import LEVEL, sum_chance, sum_limit, unevenness
from jaxdoa.refine._signatures import DISTORTION
from jaxdoa.wideband._scan import Matrices, peaks
from jaxdoa.wideband._sky import Sky, onset_stride
from jaxdoa.wideband._sources import (
    LOG_FALSE_ALARM,
    UNEVEN,
    Sources,
    evidence,
    least_evidence,
    padded,
)
from jaxdoa.wideband._spectra import BIN_REDUNDANCY, Spectra
from jaxdoa.wideband._waves import RIDGE, Fit, fit_waves, no_waves, scoring_step

SEARCH_STEPS, FINAL_STEPS = 2, 20
CANDIDATES = 3
MOST_GAIN = 100  # where atoms are so alike, a float32 residual is mostly rounding error
UNEVEN_NOISE = 0.2  # RMS share by which the noise may differ between sensors and pass for white
# One of n equal waves in d dimensions explains 1/n - 1/d of the misfit. An echo in a room explains
# less than this, which ends the search early.
PROMISING = 0.03
BLUR = 0.25  # of a real wave's power, the most that its unsteady front throws to one side
LOUD = 4  # times the usual energy of an onset
CROWDED = 2  # beamwidths; waves so close may be the ends of one source's path


def _totals(
    used: Array, *terms: Float[Array, " bins"], more: Float[Array, "n bins"] | None = None
) -> Float[Array, " terms"]:
    rows = [term[None] for term in terms] + ([] if more is None else [more])
    return over_bins(jnp.where(used[None, :], jnp.concatenate(rows), 0))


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
    clear = total > sum_limit(LEVEL, jnp.maximum(mean, 1e-6), variance)
    return jnp.where(clear, excess / jnp.maximum(whole, 1e-6), 0)


class _Residual(NamedTuple):
    """What the waves leave at each bin, and whether that is white noise."""

    used: Bool[Array, " bins"]
    whole: Matrices  # its covariance
    repeated: Matrices  # the part of that which follows the waves' waveforms
    smear: Matrices
    level: Float[Array, " bins"]  # of the rest, in one dimension
    looks: Float[Array, ""]
    misfit: Float[Array, " bins"]
    usual: Float[Array, " bins"]  # the misfit of white noise
    white: Bool[Array, ""]
    echo: Float[Array, ""]


class _Candidate(NamedTuple):
    place: Float[Array, " coordinates"]
    significant: Bool[Array, ""]
    promising: Bool[Array, ""]
    sharp: Bool[Array, ""]  # neither diffuse sound nor a noisy sensor is a better explanation


def _diffuse_part(spectra: Spectra, fit: Fit, excess: Array, probes: Array) -> tuple[Array, Array]:
    """The square of what diffuse sound explains of the residual's excess over white noise, and
    that part along `probes`, conjugated atoms of the residual's space."""
    half = product(fit.away, spectra.diffuse)
    mean = inner(fit.away, spectra.diffuse) / fit.spare
    shared = jnp.maximum(inner(excess, spectra.diffuse) - mean * trace(excess), 0)
    amount = shared / jnp.maximum(inner(half, dagger(half)) - mean**2 * fit.spare, 10 * RIDGE)
    along = dots(product(probes, spectra.diffuse) - mean[None, None, :] * probes, probes.conj())
    return amount * shared, amount[None, :] * along


def _examine(sky: Sky, spectra: Spectra, fit: Fit, count: Array) -> _Residual:
    spectra = spectra._replace(used=spectra.used & (trace(fit.gains) < MOST_GAIN))
    used, spare, columns = spectra.used, fit.spare, fit.atoms.swapaxes(0, 1)
    whole = spectra.covariances - dagger(product(columns, fit.heard, count))
    whole -= product(columns, fit.cross, count)
    empty = identity(fit.waves) * (jnp.arange(len(fit.waves)) >= count)[:, None, None]
    regressed = product(inverse(fit.waves + empty, count), fit.cross, count)
    repeated = product(dagger(fit.cross), regressed, count)
    looks = jnp.maximum(spectra.looks - count.astype(spare.dtype), 0.5)
    fresh = jnp.maximum(trace(whole) - trace(repeated), RIDGE)
    echo = _echo_share(spectra, fit, trace(repeated), fresh, looks)

    # John's test of sphericity, with room for the smear and for uneven noise.
    smear, level = _smear(sky, spectra, fit, count), fresh / spare
    uneven = whole - repeated - level[None, None, :] * fit.away
    misfit = (jnp.maximum(jnp.sqrt(inner(uneven, uneven)) - 2 * trace(smear), 0) / level) ** 2
    usual, freedom = unevenness(spare, spare * looks)
    usual *= spare
    terms = (misfit - UNEVEN_NOISE**2 * spare, usual, freedom / BIN_REDUNDANCY)
    beyond, mean, freedom = _totals(used, *terms)
    white = sum_chance(beyond, mean, mean**2 / jnp.maximum(freedom, 1e-6)) > LEVEL
    return _Residual(used, whole, repeated, smear, level, looks, misfit, usual, white, echo)


def _next_wave(
    sky: Sky, spectra: Spectra, fit: Fit, residual: _Residual, count: Array, forced: Array
) -> _Candidate:
    """Gain errors, a curved wavefront and echoes all repeat a known waveform. That part is taken
    out, unless it is all that is left, and either too large for the first two or a source is
    `forced`."""
    used, whole, repeated, smear, level, looks, misfit, usual, white, echo = residual
    spare, bins = fit.spare, used.sum(dtype=level.dtype)
    keep = white & ((echo > DISTORTION) | forced)
    level = jnp.where(keep, jnp.maximum(trace(whole), RIDGE) / spare, level)
    excess = (whole - jnp.where(keep, 0, repeated) - 2 * smear) * (1 / level)[
        None, None, :
    ] - fit.away
    weights = jnp.where(used, jnp.where(keep, 1, jnp.sqrt(misfit / (1 + misfit))), 0)
    places = peaks(sky, excess * weights[None, None, :], CANDIDATES)
    atoms = sky.atoms(sky.leads(places))
    probes = product(atoms.conj(), fit.away)
    # Along the fitted atoms `excess` holds rounding errors, which whole atoms would pick up.
    lift, room = dots(product(probes, excess), probes.conj()), dots(probes, atoms)
    others, room = jnp.maximum(spare - 1, 1e-3)[None, :], room + 1000 * RIDGE * len(smear)
    lift /= room
    rise = jnp.clip(lift, 0, 0.999 * others)
    diffuse, glow = _diffuse_part(spectra, fit, excess, probes)
    over_diffuse = (1 + rise) / (1 + UNEVEN * jnp.maximum(glow, 0) / room)
    ratios = jnp.stack([(1 + rise) / (1 - rise / others), over_diffuse])
    both_looks = jnp.stack([looks + 0 * spare, jnp.minimum(looks, spectra.loud_looks)])[:, None]
    heights = evidence(ratios, both_looks, spare - 1, used)
    best = jnp.argmax(heights[0])
    least = least_evidence(LOG_FALSE_ALARM - sky.log_places, bins)
    significant, stands_out = heights[:, best] > least
    # Only the higher frequencies tell a wave from diffuse sound.
    left = jnp.where(keep, (trace(repeated) / level) ** 2, jnp.maximum(misfit - usual, 0))
    own = jnp.maximum(diagonal(excess), 0) / (diagonal(fit.away) + 1000 * RIDGE)
    explained = jnp.concatenate([rise[best][None], own]) ** 2 * spare[None, :] / others
    totals = _totals(
        used,
        lift[best] * jnp.sqrt(left) * sky.bins**2,
        left * sky.bins**2,
        diffuse / (1 + misfit),
        more=explained / (1 + misfit)[None, :],
    )
    gained, left, by_diffuse, by_wave = totals[:4]
    promising = gained >= jnp.where(keep, 0.5, math.sqrt(PROMISING)) * left
    # Enough waves can mimic any field, so each must beat diffuse sound or stand out of it.
    sharp = ((by_wave >= by_diffuse) | stands_out) & ((by_wave >= totals[4:].max()) | (count == 0))
    return _Candidate(places[best], significant, promising, sharp)


def _close_pairs(sky: Sky, sources: Sources, powers: Array) -> tuple[Array, Array]:
    """Whether two waves are close, and whether such a pair may be one blurred wave.

    It may if their error bars meet, or if few dimensions are left to show that the wavefront is
    not quite steady, and one wave is weak beside the other.
    """
    index, leads = jnp.arange(len(sources.places)), sky.leads(sources.places) * sky.highest
    squares = 12 * energy(leads[:, None] - leads[None, :], 2) / leads.shape[1]
    live, spare = index < sources.filled, leads.shape[1] - sources.filled
    close = (index[:, None] != index[None, :]) & live[:, None] & live[None, :]
    close &= squares < CROWDED**2
    variances = jnp.trace(sources.covariances, axis1=1, axis2=2)
    blurred = squares < 3**2 * (variances[:, None] + variances[None, :])
    blurred |= (spare == 1) | ((spare == 2) & (powers[:, None] < BLUR * powers[None, :]))
    return close.any(), (close & blurred).any()


def _overlooked(sky: Sky, spectra: Spectra, away: Array) -> Bool[Array, ""]:
    """Whether a span has more loud onsets beside the waves than the others do.

    A short event is lost in the covariances of a long clip, and still plain in its own cells.
    """
    values, stride = spectra.onsets.values, onset_stride(sky.layout)
    left = abs2(product(away[..., ::stride], values)).sum(0)
    heard = spectra.onsets.rises > 0
    usual = jnp.exp(jnp.where(heard, jnp.log(left + 1e-20), 0).sum(0) / (heard.sum(0) + 1e-6))
    loud = (left > LOUD * usual[None, :]) & (left > 2 * DISTORTION * abs2(values).sum(0))
    counts = over_bins((loud & spectra.used[None, ::stride]).astype(left.dtype))
    spans = (over_bins(spectra.onsets.rises) > 0).sum()
    others = (counts.sum() - counts.max() + 1) / jnp.maximum(spans - 1, 1)
    return sum_chance(counts.max(), others, others) < LEVEL


class _Search(NamedTuple):
    sources: Sources
    alone: Sources  # the first wave
    powers: Float[Array, " sources"]
    away: Complex[Array, "sensors sensors bins"]
    final: Bool[Array, ""]  # the fit runs to convergence
    echoed: Bool[Array, ""]  # a source was added that repeats another's waveform
    holds: Bool[Array, ""]
    going: Bool[Array, ""]
    rounds: Int[Array, ""]


class FreeField(NamedTuple):
    sources: Sources
    holds: Bool[Array, ""]
    alone: Sources  # the first wave, fitted as the only one
    crowded: Bool[Array, ""]
    complete: Bool[Array, ""]  # it holds, and no onset is left over
    settled: Bool[Array, ""]  # nor may two of its waves be one that moves


def free_field_sources(sky: Sky, spectra: Spectra, wanted: Int[Array, ""]) -> FreeField:
    """There are at least `wanted` sources if the model holds."""
    sensors = len(spectra.covariances)
    capacity = min(sky.layout.capacity, sensors - 1)
    loading = 10 * RIDGE * sensors * identity(spectra.covariances)  # above the rounding errors
    spectra = spectra._replace(covariances=spectra.covariances + loading)
    slots = jnp.arange(capacity)
    loud_looks, bins = _totals(spectra.used, spectra.loud_looks, jnp.ones_like(spectra.powers))
    loud = loud_looks / bins
    least, most_deficit = (
        least_evidence(level, bins) for level in (LOG_FALSE_ALARM - sky.log_places, LEVEL)
    )

    def step(state: tuple[Sources, Fit, Array]) -> tuple[Sources, Fit, Array]:
        now, _, before = state
        fit = fit_waves(sky, spectra.covariances, now.places, now.filled)
        move, spread = scoring_step(sky, spectra, fit, now.filled)
        # A step that undoes most of the last one may swing for ever.
        move *= jnp.where((move * before).sum() < -energy(before) / 2, 0.5, 1)
        places, settled = sky.stepped(now.places, move, spread)
        moved = now._replace(places=places, covariances=spread, converged=settled)
        return moved._replace(iterations=now.iterations + 1), fit, move

    def advance(state: _Search) -> _Search:
        limit = state.sources.iterations + jnp.where(state.final, FINAL_STEPS, SEARCH_STEPS)
        first = (state.sources._replace(converged=state.sources.filled == 0), no_fit, spreads[:, 0])
        sources, fit, _ = loop(
            lambda s: ~s[0].converged & (s[0].iterations < limit), step, first, spectra.powers
        )
        count = sources.filled
        forced = state.final & (count < wanted)
        done, residual = sources.converged | state.final, _examine(sky, spectra, fit, count)
        # What is white but for a trace may only be a fit that has not converged.
        new = only_if(
            done | ~residual.white,
            lambda: _next_wave(sky, spectra, fit, residual, count, forced),
            _Candidate(blank[0], no, no, no),
        )
        ratios = diagonal(fit.waves) / (fit.noise[None, :] * diagonal(fit.gains) + 1e-30)
        both = jnp.stack([ratios, 1 / jnp.maximum(ratios, 1e-3)])
        heights, deficits = evidence(both, spectra.looks, fit.spare, spectra.used)
        order = jnp.argsort(jnp.where(slots < count, -heights, jnp.inf))
        sure = (slots < count) & (heights[order] > least)
        idle = done & (count > wanted) & ~sure[count - 1]

        full = count == sensors - 1
        more, worth = new.significant & ~full, new.promising | (count < jnp.maximum(wanted, 1))
        # A further waveform can only show in more looks than the others use up.
        room = (count < capacity) & (
            ((count + 3 < spectra.looks) & (count + 1 < loud)) | (count == 0)
        )
        add = ((more & worth & new.sharp) | forced) & room & ~idle
        echoed = state.echoed | (add & residual.white & (residual.echo > DISTORTION))
        # With no dimension to spare, or with echoes as sources, only an exact fit is convincing.
        close = residual.echo <= jnp.where(echoed | full, 0, DISTORTION)
        # Diffuse sound at two sensors is a wave from broadside, whose power is negative at times.
        close &= ~(full & (slots < count) & (deficits > most_deficit)).any()
        holds = ~more & ~idle & (residual.white | full) & close
        polish = (
            ~add & ~state.final & (residual.white | full) & (~done | (holds & (count < wanted)))
        )
        alone = choose(count == 1, sources, state.alone)
        signal = diagonal(fit.waves) - fit.noise[None, :] * diagonal(fit.gains)
        powers = _totals(spectra.used, more=signal)[order]
        sources = sources._replace(
            places=jnp.where((slots == count)[:, None], new.place[None], sources.places[order]),
            covariances=sources.covariances[order],
            sure=sure,
            filled=count + add - idle,
        )
        going = (add | idle | polish) & (state.rounds < 3 * capacity + 2)
        holds &= count >= wanted
        return _Search(
            sources, alone, powers, fit.away, polish, echoed, holds, going, state.rounds + 1
        )

    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    blank = sky.steering.blank(capacity)
    no_fit = no_waves(sky, spectra.covariances, blank)
    spreads = jnp.zeros((capacity, *(sky.steering.parameters,) * 2), blank.dtype)
    none = Sources(blank, spreads, slots < 0, zero, zero, no, no)
    first = _Search(none, none, spreads[:, 0, 0], no_fit.away, no, no, no, ~no, zero)
    last = loop(lambda state: state.going, advance, first, spectra.powers)
    sources, alone = last.sources, last.alone._replace(converged=~no, sure=slots == 0)
    crowded, blurred = _close_pairs(sky, sources, last.powers)
    holds = last.holds & ~(blurred & (sources.filled > wanted))
    complete = holds & sources.sure[0]
    complete = only_if(complete, lambda: ~_overlooked(sky, spectra, last.away), complete)
    settled = (complete & ~crowded) | (bins == 0)
    return FreeField(padded(sources, sky), holds, padded(alone, sky), crowded, complete, settled)
