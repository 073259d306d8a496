"""The wideband front door: check, lay out, batch, and run the compiled estimator."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdoa.arrays._sensor_array import checked_positions
from jaxdoa.front import _inputs
from jaxdoa.numerics._batching import chunk_size, map_in_chunks
from jaxdoa.numerics._checks import is_traced, one_of, real_number, whole_number
from jaxdoa.wideband._channels import check_shape, working_channels
from jaxdoa.wideband._layout import Layout, checked_band, lay_out
from jaxdoa.wideband._sky import Sky
from jaxdoa.wideband._trial import Request, WidebandDirections, estimate_trial

DEFAULT_SLOTS = 8  # and the least that are followed, so that all smaller counts share a program


def estimate_wideband(
    signals: ArrayLike,
    positions: ArrayLike,
    *,
    sample_rate: float,
    wave_speed: float,
    band: tuple[float, float] | None = None,
    num_sources: int | None = None,
    max_sources: int | None = None,
    near_field: bool = False,
) -> WidebandDirections:
    """Find the directions that all frequencies of speech, noise or clicks share.

    It compiles once a shape, and `signals` may be traced by `jit` or `vmap`. Wrong shapes and
    options raise. A fault in one trial's values sets that trial's status and spoils no other.

    Args:
        signals: (..., sensors, samples), real or analytic; leading axes are trials.
        positions: (sensors, 3) in metres.
        sample_rate: in hertz.
        wave_speed: in m/s; 343 in air, and about 1500 in water.
        band: (low, high) in hertz; by default, where the sensors hear something in common.
        num_sources: the number of sources, if known. It may exceed the number of sensors.
        max_sources: the most to report when it is not; by default 8.
        near_field: also find each source's distance, in metres.

    Returns:
        `Directions`, with the `band` that was used.

    >>> turns = np.arange(8) * np.pi / 4
    >>> ring = 0.1 * np.stack([np.cos(turns), np.sin(turns), 0 * turns], 1)
    >>> leads = ring @ [np.cos(np.pi / 6), np.sin(np.pi / 6), 0] / 343  # from an azimuth of 30
    >>> spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=16000))
    >>> signals = np.fft.irfft(spectrum * np.exp(2j * np.pi * np.outer(leads, np.arange(8001))))
    >>> found = estimate_wideband(signals, ring, sample_rate=16000, wave_speed=343)
    >>> int(found.num_sources), round(float(found.azimuth_deg[0]))
    (1, 30)
    """
    if is_traced((positions, sample_rate, wave_speed, band)):
        raise TypeError(
            "positions, sample_rate, wave_speed and band size the scan, so they cannot be traced; "
            "close over them, and pass only the signals through jit or vmap."
        )
    data = _inputs.as_numbers(signals, "signals")
    metres = checked_positions(positions)
    check_shape(data.shape, len(metres))
    sample_rate = real_number("sample_rate", sample_rate, 0)
    wave_speed = real_number("wave_speed", wave_speed, 0)
    band = None if band is None else checked_band(band, sample_rate)
    one_of("near_field", near_field, (False, True))
    wanted, slots = _counts(num_sources, max_sources)

    working, cautions = working_channels(data)
    if not working.all():
        data, metres = data[..., working, :], checked_positions(metres[working])
    travel = (metres - metres.mean(0)) * sample_rate / wave_speed
    capacity = max(slots, DEFAULT_SLOTS)
    layout, bins = lay_out(data.shape[-1], travel, sample_rate, band, bool(near_field), capacity)
    for message in cautions:
        warnings.warn(message, stacklevel=2)

    data = _as_inexact(data)
    real: Any = np.finfo(data.dtype).dtype.type
    numbers = (
        np.int32(wanted),
        np.int32(slots),
        real(sample_rate / layout.frame),
        real(wave_speed),
    )
    request = Request(np.array(bins, np.int32), np.bool_(band is None), *numbers)  # type: ignore[arg-type]
    # Real and complex values mix throughout, which a caller's strict mode would refuse.
    with jax.numpy_dtype_promotion("standard"):
        sky = _sky(travel.astype(real).tobytes(), real, bins[1], layout, data.dtype.kind == "c")
        by_turns = _inputs.on_host(data) and jax.default_backend() == "cpu" and data.size
        found = (_by_turns if by_turns else _at_once)(data, sky, request)
    return found if slots == capacity else _first_slots(found, slots)


def _counts(num_sources: int | None, max_sources: int | None) -> tuple[int, int]:
    """The number of sources, or 0 if it is not known; and the slots."""
    most = None if max_sources is None else whole_number("max_sources", max_sources, 1)
    if num_sources is None:
        return 0, most or DEFAULT_SLOTS
    wanted = whole_number("num_sources", num_sources, 1)
    if most is not None and wanted > most:
        raise ValueError(f"num_sources={wanted} is above max_sources={most}; give one.")
    return wanted, wanted


def _as_inexact(data: Any) -> Any:
    """In the input's precision, as far as JAX is set to offer it."""
    if data.dtype.kind == "c":
        return _inputs.as_complex(data)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if _inputs.is_double(data) else np.float32)
    return data if data.dtype == dtype else data.astype(dtype)


@functools.lru_cache(maxsize=4)
def _sky(travel: bytes, real: Any, highest: int, layout: Layout, is_complex: bool) -> Sky:
    """Kept between calls, since the frames of a recording all have the same."""
    with jax.ensure_compile_time_eval():
        positions = np.frombuffer(travel, real).reshape(-1, 3)
        return Sky.of(positions, np.int32(highest), layout, 1 + is_complex)


def _by_turns(data: Any, sky: Sky, request: Request) -> WidebandDirections:
    """A CPU gains nothing from a batch, so batches of all sizes share one trial's programs."""
    if data.ndim == 2:
        return estimate_trial(data, sky, request)
    batch = data.shape[:-2]
    values: Any = np.asarray(data)
    trials = [estimate_trial(values[index], sky, request) for index in np.ndindex(batch)]
    xp = jnp if is_traced(trials) else np  # inside a caller's jit, even constants are traced
    stacked = jax.tree.map(lambda *each: xp.stack(each).reshape(batch + each[0].shape), *trials)
    return jax.device_put(stacked)


@jax.jit
def _at_once(data: Array, sky: Sky, request: Request) -> WidebandDirections:
    *batch, sensors, samples = data.shape
    found = map_in_chunks(
        lambda trial: estimate_trial(trial, sky, request),
        jax.lax.stop_gradient(data).reshape(math.prod(batch), sensors, samples),
        chunk_size(sensors * samples),
    )
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), found)


@functools.partial(jax.jit, static_argnums=1)
def _first_slots(found: WidebandDirections, slots: int) -> WidebandDirections:
    shape = found.azimuth.shape
    fields = {name: x[..., :slots] for name, x in vars(found).items() if x.shape == shape}
    return dataclasses.replace(found, **fields)
