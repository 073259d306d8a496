"""Mend: before the estimator, set aside what no wave can have made. Only the thorough pass does.

Empty or stuck snapshots, and sensors that are silent or far too loud, are left out. Single samples
that are zero, far off or clipped are replaced from the strong waveforms. A window that was laid
over the sensors is taken off.
"""

import functools
import math
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front._compression import BLOCK_SAMPLES
from jaxdoa.model._problem import Timing
from jaxdoa.numerics._algebra import abs2, adjoint, energy, epsilon, matmul, quantile
from jaxdoa.numerics._checks import is_traced
from jaxdoa.numerics._control import loop
from jaxdoa.numerics._lapack import eigh
from jaxdoa.numerics._tails import LEVEL
from jaxdoa.refine._split import GAP, MOST, WIDE_GAP, signal_rank

# Times the mean power. Gaussian samples reach the first once in 10^11, and the second in 10^5.
SPIKE, FAR_OFF = 25.0, 12.0
TURNS = 10  # of fitting the strong waveforms, each with room for one more, and judging the samples
CLIPPED_TURNS = 8  # times as many, as a clipped wave's products pass for waveforms until they fade
COARSE = 16  # steps from zero to the rail; more come so close that their waves are seldom seen
SIGNS = 4093  # a prime, so that they repeat in step with no row
LEAST_SENSORS = 4  # with fewer, no sensor is the odd one out
Rows = Complex[Array, "snapshots sensors"]


def _stuck(rows: Any, xp: Any) -> Any:
    """Snapshots in a row that hold one value at every sensor, unless all do."""
    flat, same = (rows == rows[:, :1]).all(1), rows[1:, 0] == rows[:-1, 0]
    return flat & (xp.pad(same, (1, 0)) | xp.pad(same, (0, 1))) & ~flat.all()


def _rail(rows: Any, xp: Any) -> Any:
    """The value at which real or imaginary parts pile up, or else infinity."""
    parts = xp.maximum(abs(rows.real), abs(rows.imag))
    piled = (parts == parts.max()).sum() >= max(3, rows.size // 1000)
    return xp.where(piled, parts.max(), xp.inf)


def _has_spikes(power: Any) -> Any:
    """A pulse is as loud in its own snapshot at every sensor."""
    snapshots = power.sum(1)
    spikes = power * (power.size - 1) > SPIKE * (snapshots.sum() - power)
    return (spikes & (power * (power.shape[1] - 1) > WIDE_GAP * (snapshots[:, None] - power))).any()


def is_damaged(rows: Any, gains: Any, timed: bool, xp: Any, alike: bool) -> Any:
    """Whether rows, whose squares are in range, hold anything that is mended but a window.

    `timed` rows stand for the snapshots, and have only their covariance. Unless the channels hear
    `alike`, one may be far the loudest, as the beam that holds a source is.
    """
    power, size = abs2(rows), rows.shape[1]
    alive = xp.ones(size, bool) if gains is None else gains != 0
    if gains is not None:
        power = xp.where(alive[None, :], power, 0) / xp.maximum(abs2(gains), 1)[None, :]
    power = power if alike else power / (power.sum(0)[None, :] + 1e-30)
    sensors = power.sum(0)
    loudest, total = sensors.max(), sensors.sum()
    damaged = (size >= LEAST_SENSORS) & (loudest * (size - 1) > SPIKE * (total - loudest))
    if timed:
        return damaged | ((sensors == 0) & alive).any()
    damaged |= (_rail(rows, xp) < xp.inf) | _stuck(rows, xp).any() | _has_spikes(power)
    return damaged | ((power == 0) & alive[None, :]).any()


def needs_mending(
    snapshots: Complex[ArrayLike, "*trials sensors snapshots"], array: Sensors
) -> bool:
    """The same test on long recordings in NumPy, a block at a time."""
    data, gains = np.asarray(snapshots), None if is_traced(array.gains) else array.gains
    if gains is not None:
        gains = np.asarray(gains) / np.sqrt(np.mean(abs(np.asarray(gains, complex)) ** 2))
    blocks = -(-math.prod(data.shape[-2:]) // BLOCK_SAMPLES)
    with np.errstate(all="ignore"):
        return any(
            is_damaged(block.T / (abs(block[:, :8]).max() or 1), gains, False, np, array._alike)
            for trial in np.ndindex(data.shape[:-2])
            for block in np.array_split(data[trial], min(blocks, data.shape[-1]), axis=1)
        )


def _log_power(rows: Rows) -> Float[Array, "snapshots sensors"]:
    """Raised so that its mean is the log of Gaussian samples' mean power; outliers barely count."""
    return 2 * jnp.log(abs(rows) + 1e-37) + float(np.euler_gamma)


def _mean(values: Array, among: Array, axis: int | None) -> Array:
    return jnp.where(among, values, 0).sum(axis) / jnp.maximum(among.sum(axis), 1)


def _beyond(rows: Rows, usual: Bool[Array, "snapshots sensors"], own: float, whole: float) -> Array:
    """Samples that pass the `usual` ones of their row and column, and of all, by these factors."""
    logs = _log_power(rows)
    levels = jnp.maximum(_mean(logs, usual, 0)[None, :], _mean(logs, usual, 1)[:, None])
    levels = jnp.maximum(levels + math.log(own), _mean(logs, usual, None) + math.log(whole))
    return logs - float(np.euler_gamma) > levels


def _strong_part(rows: Rows, sides: Float[Array, " 2"], most: Array) -> Rows:
    """The projection on the strong waveforms, of rows that fill so many snapshots and sensors."""
    if len(rows) > rows.shape[1]:
        return _strong_part(rows.T, sides, most).T
    values, vectors = (each[..., ::-1] for each in eigh(matmul(rows, adjoint(rows))))
    floor = 8 * epsilon(values) * values[0] + 1e-30
    # Under a window the outer sensors' faint noise leaves gaps too, among the last eigenvalues.
    room = jnp.where(sides.min() < 2 * LEAST_SENSORS, sides.min(), jnp.ceil(sides.min() * MOST))
    rank = jnp.minimum(signal_rank(values, room, sides.max(), floor, LEVEL)[1], most)
    vectors = jnp.where(jnp.arange(len(values))[None, :] < rank, vectors, 0)
    return matmul(vectors, matmul(adjoint(vectors), rows))


def _unclipped(given: Rows, smooth: Rows, rail: Array, step: Array | float) -> Rows:
    """A part at the rail is only known to lie beyond it, and any other to within half a `step`."""

    def part(seen: Array, fitted: Array) -> Array:
        within = jnp.clip(fitted, seen - step / 2, seen + step / 2)
        return jnp.where((abs(seen) >= rail) & (fitted / seen > 1), fitted, within)

    return lax.complex(part(given.real, smooth.real), part(given.imag, smooth.imag))


def _coarse_step(given: Rows, smooth: Rows, rail: Array) -> Float[Array, ""]:
    """A converter's step, if it is larger than the noise, so that its errors make waves; else 0."""
    parts = abs(jnp.stack([given.real, given.imag]))
    step = parts.max() - jnp.where(parts < parts.max(), parts, 0).max()
    left = _mean(abs2(given - smooth), given != 0, None)
    return jnp.where((rail < COARSE * step) & (left < step**2 / 3), step, 0)


def _window(rows: Rows, smooth: Rows, sides: Array, working: Array) -> Float[Array, " sensors"]:
    """Ones, unless the sensors' noise is uneven and their waves follow it: then its amplitudes."""
    noise, waves = energy(rows - smooth, 0) + 1e-30, energy(smooth, 0) + 1e-30

    def scatter(powers: Array) -> Array:
        logs = jnp.log(powers)
        return _mean((logs - _mean(logs, working, None)) ** 2, working, None)

    # The noise of a few snapshots is known only roughly, and its errors would become the gains'.
    windowed = (scatter(noise) > 3 / sides[0] + 0.1) & (scatter(waves / noise) < scatter(waves) / 2)
    windowed &= (noise.sum() > 1e-8 * waves.sum()) & (sides[1] >= 2 * LEAST_SENSORS)
    return jnp.where(windowed & working, jnp.sqrt(noise / _mean(noise, working, None)), 1)


def mended(
    snapshots: Complex[Array, "sensors columns"], array: Sensors, timed: bool
) -> tuple[Array, Sensors, Float[Array, ""] | None]:
    """The snapshots, the array with further dead sensors, and how many snapshots are not empty."""
    real, size = snapshots.real.dtype, len(snapshots)
    gains = jnp.ones(size, snapshots.dtype) if array.gains is None else jnp.asarray(array.gains)
    given = lax.stop_gradient(snapshots.T[: snapshots.shape[1] - timed * len(Timing._fields)])
    given, fixed = jnp.where(gains[None, :] != 0, given, 0), lax.stop_gradient(abs(gains))
    fixed = (fixed / fixed.max()).astype(real)
    fixed *= lax.rsqrt((fixed**2).mean())
    peak = abs(given).max()
    given = jnp.where(jnp.isfinite(peak), given, 0)
    scaled = lax.complex(given.real / (peak + 1e-37), given.imag / (peak + 1e-37))
    wanted = is_damaged(scaled, fixed, timed, jnp, array._alike) & jnp.isfinite(peak) & (peak > 0)

    given = jnp.where(_stuck(given, jnp)[:, None] & (not timed), 0, given)
    known = given != 0
    levels = jnp.log(energy(scaled, 0) + 1e-37) if timed else _mean(_log_power(given), known, 0)
    levels, heard = levels - 2 * jnp.log(jnp.maximum(fixed, 1)), known.any(0)
    usual = quantile(jnp.where(heard, levels, -jnp.inf), heard.sum(), 0.5)
    working = heard & ((levels < usual + math.log(2 * SPIKE)) | (not array._alike))
    working = jnp.where(wanted & (working.sum() >= LEAST_SENSORS - 1), working, gains != 0)
    array = array._with(gains=jnp.where(working, gains, 0))
    if timed:
        return snapshots, array, None

    known &= working[None, :]
    sides = jnp.stack([known.any(1).sum(), working.sum()]).astype(real)
    unit = jnp.exp(_mean(_log_power(given), known, None) / 2)
    given = lax.complex(given.real / unit, given.imag / unit)
    inside = known.any(1)[:, None] & working[None, :]

    rail = _rail(jnp.where(inside, given, 0), jnp)
    pace = jnp.where(rail < jnp.inf, CLIPPED_TURNS, 1)

    def filled(bad: Array, smooth: Rows) -> Rows:
        step = _coarse_step(given, smooth, rail)
        return jnp.where(bad, smooth * inside, _unclipped(given, smooth, rail, step))

    def one_turn(carry: tuple[Array, Array, Rows]) -> tuple[Array, Array, Rows]:
        turn, bad, smooth = carry
        most = jnp.where(wanted, 1 + turn // (2 * pace), size)
        smooth = _strong_part(filled(bad, smooth), sides, most)
        # What the waveforms fit to rounding error is not far off.
        left = _unclipped(given, smooth, rail, 0.0) - smooth
        missed = wanted & (abs2(left) > 1e-6 * (1 + abs2(smooth)))
        missed &= _beyond(left, ~bad & (left != 0), FAR_OFF, FAR_OFF)
        return turn + 1, ~known | missed, smooth

    first = jnp.int32(0), ~known | (wanted & _beyond(given, known, GAP, SPIKE)), 0 * scaled
    turns = jnp.where(wanted, TURNS * pace, 1)
    _, bad, smooth = loop(lambda carry: carry[0] < turns, one_turn, first, given)
    rows = filled(bad, smooth)
    # A converter's errors are put back with scrambled signs, as the noise that they stand for.
    signs = jnp.resize(np.random.default_rng(0).choice([-1, 1], SIGNS).astype(real), rows.shape)
    rows += jnp.where(bad, 0, signs * (_unclipped(given, smooth, rail, 0.0) - rows))
    snapshots = jnp.where(wanted & (bad | (rows != given)).T, (rows * unit).T, snapshots)
    snapshots /= _window(rows, smooth, sides, working)[:, None]
    return snapshots, array, jnp.where(wanted, sides[0], len(given))
