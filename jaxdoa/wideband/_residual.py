"""What a free field's waves leave over: whether it is white, and the best further wave in it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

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
from jaxdoa.wideband._scan import Matrices, peaks
from jaxdoa.wideband._sky import Sky
from jaxdoa.wideband._sources import LOG_FALSE_ALARM, UNEVEN, evidence, least_evidence
from jaxdoa.wideband._spectra import BIN_REDUNDANCY, Spectra
from jaxdoa.wideband._waves import RIDGE, Fit

CANDIDATES = 3
# The most of a wave's power that the array's own errors repeat from elsewhere. Errors of 2 dB and
# 12 degrees at each sensor leave this much, so an echo that is any weaker may be no source.
DISTORTION = 0.1
MOST_GAIN = 100  # where atoms are so alike, a float32 residual is mostly rounding error
UNEVEN_NOISE = 0.2  # RMS share by which the noise may differ between sensors and pass for white
# One of n equal waves in d dimensions explains 1/n - 1/d of the misfit. An echo in a room explains
# less than this, which ends the search early.
PROMISING = 0.03


def bin_totals(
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
    total, mean, excess, whole = bin_totals(spectra.used, *terms)
    variance = mean * BIN_REDUNDANCY * spectra.looks / looks / jnp.maximum(taken, 1)
    clear = total > sum_limit(LEVEL, jnp.maximum(mean, 1e-6), variance)
    return jnp.where(clear, excess / jnp.maximum(whole, 1e-6), 0)


class Residual(NamedTuple):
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


class Candidate(NamedTuple):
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


def examine(sky: Sky, spectra: Spectra, fit: Fit, count: Array) -> Residual:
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
    beyond, mean, freedom = bin_totals(used, *terms)
    white = sum_chance(beyond, mean, mean**2 / jnp.maximum(freedom, 1e-6)) > LEVEL
    return Residual(used, whole, repeated, smear, level, looks, misfit, usual, white, echo)


def next_wave(
    sky: Sky, spectra: Spectra, fit: Fit, residual: Residual, count: Array, forced: Array
) -> Candidate:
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
    totals = bin_totals(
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
    return Candidate(places[best], significant, promising, sharp)
