"""The wideband front door."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from jaxdoa.arrays._geometry import path_differences, principal_axes, unit_vectors
from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._sensor_array import checked_positions
from jaxdoa.arrays._sensors import combined_gains
from jaxdoa.front import _inputs
from jaxdoa.numerics._algebra import energy, matmul
from jaxdoa.numerics._batching import chunk_size, in_parts, map_in_chunks
from jaxdoa.numerics._checks import is_traced, real_number
from jaxdoa.numerics._compiling import promoting
from jaxdoa.numerics._placement import on_host, outside_traces
from jaxdoa.numerics._threads import cores
from jaxdoa.separation._cells import sources_in, to_cells, to_signals
from jaxdoa.separation._places import Places, flat, in_working_precision, places_of
from jaxdoa.wideband._channels import check_shape

FRAME_SECONDS, FRAME_RANGE = 0.064, (512, 4096)  # longer than for directions, to hold early echoes
CROSSINGS = 32  # a frame, so that a delay is a turn of phase to within -26 dB
FRAMES_A_CLIP, LEAST_FRAME = 16, 32


class _Sensors(NamedTuple):
    positions: Float[Any, "sensors 3"]  # metres from the working sensors' centroid
    factors: Complex[Any, " sensors"]  # 1 / gain, and 0 at a dead one
    span: Float[Any, "3 3"] | None  # projects onto their line or plane, if slowness is along that
    rate: Float[Any, ""]


def separate_wideband(
    signals: ArrayLike,
    found: Any,
    positions: ArrayLike,
    *,
    sample_rate: float,
    wave_speed: float | None,
    gains: ArrayLike | None = None,
    dead: Any = None,
) -> Inexact[Array, "*trials slots samples"]:
    """Each source's direct wave as it is at the sensors' centroid, without the others.

    Empty slots are zero, and so is a trial that holds NaN. `signals` and `found` may be traced by
    `jit` or `vmap`.

    Args:
        signals: (..., sensors, samples), real or analytic.
        found: what `estimate_wideband` or `track` gave for them, or one result for all trials.
        positions, sample_rate, wave_speed, gains, dead: as `estimate_wideband` was given them.
    """
    if is_traced((positions, sample_rate, wave_speed, gains, dead)):
        raise TypeError(
            "positions, sample_rate, wave_speed, gains and dead size the frames, so they cannot be "
            "traced; close over them, and pass only the signals and found through jit or vmap."
        )
    data, metres = _inputs.as_numbers(signals, "signals"), checked_positions(positions)
    check_shape(data.shape, len(metres))
    rate, batch = real_number("sample_rate", sample_rate, 0), data.shape[:-2]
    places, slowness = places_of(found, batch), _slowness(found, wave_speed)
    responses = combined_gains(len(metres), gains, dead)
    responses = np.ones(len(metres)) if responses is None else responses
    live = responses != 0
    metres = metres - metres[live].mean(0)
    size = 2 * np.linalg.norm(metres[live], axis=1).max()
    axes, _, rank = principal_axes(metres[live] / size, np)
    factors = np.where(live, 1 / np.where(live, responses, 1), 0j)
    sensors = _Sensors(metres, factors, None if wave_speed else axes[:rank].T @ axes[:rank], rate)

    crossing = math.inf if is_traced(slowness) else np.nan_to_num(slowness).max(initial=0) * size
    frame = _frame_length(data.shape[-1], rate, crossing * rate)
    data = in_working_precision(data)
    dry = getattr(found, "free_field", False)
    run = _plain_batch if outside_traces() and on_host(data) and data.size else _separate
    common = getattr(found, "common_power", None)
    if wave_speed is not None or common is None:
        return run(data, places, slowness, dry, sensors, frame)
    return run(data, *_with_common(places, slowness, common), dry, sensors, frame)[..., :-1, :]


def _with_common(places: Places, slowness: Any, power: Any) -> tuple[Places, Any]:
    """With one more slot, for a signal that is the same in all channels."""
    xp = jnp if is_traced((places, slowness, power)) else np
    last = xp.where(xp.asarray(power) > 0, 0, xp.nan)[..., None]
    *angles, slowness = (xp.concatenate([x, last.astype(x.dtype)], -1) for x in (*places, slowness))
    return Places(*angles), slowness


def _slowness(found: Any, wave_speed: float | None) -> Any:
    if wave_speed is not None:
        return 1 / real_number("wave_speed", wave_speed, 0)
    if getattr(found, "slowness", None) is None:
        raise ValueError("found holds no slowness, so the delays are unknown; give wave_speed.")
    return found.slowness


def _frame_length(samples: int, rate: float, crossing: float) -> int:
    usual = min(np.clip(FRAME_SECONDS * rate, *FRAME_RANGE), samples / FRAMES_A_CLIP)
    wanted = max(usual, min(CROSSINGS * crossing, samples / 2), LEAST_FRAME)
    return 2 ** round(math.log2(wanted))


def _trial(
    signals: Array, places: Places, slowness: Array, dry: Array, sensors: _Sensors, frame: int
) -> Array:
    real, samples = signals.real.dtype, signals.shape[1]
    positions, factors = (
        sensors.positions.astype(real),
        sensors.factors.astype(jnp.result_type(real, 1j)),
    )
    signals = jnp.where(factors[:, None] != 0, signals, 0)
    signals = jnp.where(jnp.isfinite(signals).all(), signals, 0)
    live = (signals != signals[:, :1]).any(1)  # a silent channel is left out, as in the estimate
    peak = (abs(signals).max(1) * abs(factors)).max()
    signals = (signals - signals.mean(1, keepdims=True)) / jnp.where(peak > 0, peak, 1)

    bins = np.fft.fftfreq(frame) if jnp.iscomplexobj(signals) else np.fft.rfftfreq(frame)
    hertz = (bins * sensors.rate).astype(real)[:, None, None]
    factors = jnp.where(hertz < 0, factors.conj()[:, None], factors[:, None])
    cells = to_cells(signals, frame) * (factors * frame**-0.5)

    azimuth, elevation, curvature = places.filled(real)
    units, slowness = unit_vectors(azimuth, elevation), jnp.where(places.present, slowness, 0)
    slowness = slowness.astype(real)
    if sensors.span is not None:
        units = matmul(units, sensors.span.astype(real))
        units /= jnp.sqrt(energy(units, 1) + 1e-12)[:, None]
    leads = path_differences(positions, units, curvature).T * slowness
    atoms = phasor(hertz * leads) * (live[:, None] & places.present)
    apart = jnp.sqrt(energy(positions[:, None] - positions, 2)) * slowness.max()
    diffuse = jnp.sinc(2 * hertz * apart) * (live[:, None] & live)
    return peak * frame**0.5 * to_signals(sources_in(cells, atoms, diffuse, dry), frame, samples)


def _plain_batch(
    data: Any, places: Places, slowness: Any, dry: Any, sensors: _Sensors, frame: int
) -> Array:
    """The work grows with the slots, so those that are empty in all trials are left out."""
    batch, trial, slots = data.shape[:-2], data.shape[-2:], np.shape(places.azimuth)[-1]
    trials = math.prod(batch)
    by_slot = flat((places, np.broadcast_to(slowness, places.azimuth.shape)), batch, np)
    used = np.isfinite(by_slot[0].azimuth).any(0)
    rows = (
        np.asarray(data).reshape(trials, *trial),
        *jax.tree.map(lambda x: x[:, used], by_slot),
        np.broadcast_to(dry, batch).ravel(),
    )
    capacity = min(trials, chunk_size(math.prod(trial)))
    outputs = np.zeros((trials, slots, trial[1]), data.dtype)
    outputs[:, used] = in_parts(
        lambda part, _: _separate(*part, sensors, frame), rows, capacity, cores()
    )
    return jax.device_put(outputs.reshape(*batch, slots, trial[1]))


@functools.partial(jax.jit, static_argnums=5)
@promoting()
def _separate(
    data: Array, places: Places, slowness: Array, dry: Array, sensors: _Sensors, frame: int
) -> Array:
    batch, trial = data.shape[:-2], data.shape[-2:]
    shape = (*batch, places.azimuth.shape[-1], trial[1])
    if not math.prod(shape):
        return jnp.zeros(shape, data.dtype)
    trials = (
        data.reshape(-1, *trial),
        *flat((places, jnp.broadcast_to(slowness, places.azimuth.shape)), batch),
        jnp.broadcast_to(dry, batch).ravel(),
    )
    one = functools.partial(_trial, sensors=sensors, frame=frame)
    chunk = chunk_size(math.prod(trial))
    return map_in_chunks(lambda each: one(*each), jax.lax.stop_gradient(trials), chunk).reshape(
        shape
    )
