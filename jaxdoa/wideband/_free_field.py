"""Sources in a free field: add a wave, fit all jointly, and test what is left.

This reaches the bound and parts sources within a beam. It also says whether its model holds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.numerics._algebra import abs2, energy
from jaxdoa.numerics._control import choose, loop, only_if
from jaxdoa.numerics._stacks import diagonal, identity, over_bins, product
from jaxdoa.numerics._tails import LEVEL, sum_chance
from jaxdoa.wideband._residual import DISTORTION, Candidate, bin_totals, examine, next_wave
from jaxdoa.wideband._sky import Sky, onset_stride
from jaxdoa.wideband._sources import (
    LOG_FALSE_ALARM,
    Sources,
    bars_meet,
    evidence,
    least_evidence,
    no_sources,
    padded,
)
from jaxdoa.wideband._spectra import Spectra
from jaxdoa.wideband._waves import RIDGE, Fit, fit_waves, no_waves, scoring_step

SEARCH_STEPS, FINAL_STEPS = 2, 20
BLUR = 0.25  # of a real wave's power, the most that its unsteady front throws to one side
LOUD = 4  # times the usual energy of an onset
CROWDED = 2  # beamwidths; waves so close may be the ends of one source's path


def _alike(spectra: Spectra, fit: Fit) -> Bool[Array, ""]:
    """Whether the first two waves share more of their waveforms than gain errors would cause."""
    signal, levels = (fit.waves - fit.noise[None, None, :] * fit.gains)[:2, :2], diagonal(fit.waves)
    scale = levels[:2].prod(0) + 1e-30
    shared = abs2(signal[0, -1]) / scale - 1 / spectra.loud_looks
    shared, whole = bin_totals(spectra.used, shared, diagonal(signal).prod(0) / scale)
    return shared > DISTORTION * whole


def _close_pairs(sky: Sky, sources: Sources, powers: Array, alike: Array) -> tuple[Array, Array]:
    """Whether two waves are close, and whether such a pair may be one blurred wave.

    It may if their error bars meet, or if few dimensions are left to show that the wavefront is
    not quite steady, and one wave is weak beside the other or their waveforms are `alike`. Those of
    two sources that mirror each other at a square also come out so: any pair between them fits.
    """
    index, squares = jnp.arange(len(powers)), sky.squared_beamwidths(sources.places, sources.places)
    live, spare = index < sources.filled, len(sky.steering.positions) - sources.filled
    close = (index[:, None] != index[None, :]) & live[:, None] & live[None, :]
    close &= squares < CROWDED**2
    blurred = bars_meet(sky, sources, sources)
    blurred |= (spare == 1) | ((spare == 2) & (alike | (powers[:, None] < BLUR * powers[None, :])))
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
    alike: Bool[Array, ""]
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
    loud_looks, bins = bin_totals(spectra.used, spectra.loud_looks, jnp.ones_like(spectra.powers))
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
        done, residual = sources.converged | state.final, examine(sky, spectra, fit, count)
        # What is white but for a trace may only be a fit that has not converged.
        new = only_if(
            done | ~residual.white,
            lambda: next_wave(sky, spectra, fit, residual, count, forced),
            Candidate(blank[0], no, no, no),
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
        powers, alike = bin_totals(spectra.used, more=signal)[order], _alike(spectra, fit)
        sources = sources._replace(
            places=jnp.where((slots == count)[:, None], new.place[None], sources.places[order]),
            covariances=sources.covariances[order],
            sure=sure,
            filled=count + add - idle,
        )
        going = (add | idle | polish) & (state.rounds < 3 * capacity + 2)
        holds &= count >= wanted
        return _Search(
            sources, alone, powers, alike, fit.away, polish, echoed, holds, going, state.rounds + 1
        )

    none = no_sources(sky, capacity)
    blank, spreads, zero, no = none.places, none.covariances, none.filled, none.moving
    no_fit = no_waves(sky, spectra.covariances, blank)
    first = _Search(none, none, spreads[:, 0, 0], no, no_fit.away, no, no, no, ~no, zero)
    last = loop(lambda state: state.going, advance, first, spectra.powers)
    sources, alone = last.sources, last.alone._replace(converged=~no, sure=slots == 0)
    crowded, blurred = _close_pairs(sky, sources, last.powers, last.alike)
    holds = last.holds & ~(blurred & (sources.filled > wanted))
    complete = holds & sources.sure[0] & ~blurred & ~spectra.pings.echoed
    complete = only_if(complete, lambda: ~_overlooked(sky, spectra, last.away), complete)
    settled = (complete & ~crowded) | (bins == 0)
    return FreeField(padded(sources, sky), holds, padded(alone, sky), crowded, complete, settled)
