"""The wideband front door: check, lay out, batch, and run the compiled estimator."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdoa.arrays._sensor_array import checked_positions
from jaxdoa.front import _inputs
from jaxdoa.numerics._batching import chunk_size, in_parts, map_in_chunks
from jaxdoa.numerics._checks import is_traced, one_of, real_number
from jaxdoa.numerics._compiling import promoting
from jaxdoa.numerics._placement import is_plain
from jaxdoa.numerics._sharding import over_trials
from jaxdoa.numerics._threads import cores
from jaxdoa.wideband._channels import check_shape, working_channels
from jaxdoa.wideband._layout import Grid, checked_band, diameter, lay_out
from jaxdoa.wideband._result import WidebandDirections
from jaxdoa.wideband._sky import Sky
from jaxdoa.wideband._trial import Request, Skies, estimate_trial

DEFAULT_SLOTS = 8  # and the least that are followed, so that all smaller counts share a program


def estimate_wideband(
    signals: ArrayLike,
    positions: ArrayLike,
    *,
    sample_rate: float,
    wave_speed: float | None,
    band: tuple[float, float] | None = None,
    num_sources: int | None = None,
    max_sources: int | None = None,
    near_field: bool = False,
    gains: ArrayLike | None = None,
    dead: Sequence[int] | ArrayLike | None = None,
    min_wave_speed: float | None = None,
) -> WidebandDirections:
    """Find the directions that all frequencies of speech, noise or clicks share.

    It compiles once a shape, and `signals` may be traced by `jit` or `vmap`. Wrong shapes and
    options raise. A fault in one trial's values sets that trial's status and spoils no other.

    Args:
        signals: (..., sensors, samples), real or analytic; leading axes are trials.
        positions: (sensors, 3) in metres.
        sample_rate: in hertz.
        wave_speed: in m/s; 343 in air, and about 1500 in water. None measures it.
        band: (low, high) in hertz; by default, where the sensors hear something in common.
        num_sources: the number of sources, if known. It may exceed the number of sensors.
        max_sources: the most to report when it is not; by default 8.
        near_field: also find each source's distance, in metres.
        gains: each sensor's response, which is divided out; -1 for an inverted one.
        dead: sensors to leave out, as indices or a boolean mask. They may hold NaN.
        min_wave_speed: the slowest apparent speed to look for, if it is measured. By default a
            wave may take a little over half of the clip to cross the array.

    Returns:
        `Directions`, with each source's `slowness` and the `band` that was used.

    >>> turns = np.arange(8) * np.pi / 4
    >>> ring = 0.1 * np.stack([np.cos(turns), np.sin(turns), 0 * turns], 1)
    >>> leads = ring @ [np.cos(np.pi / 6), np.sin(np.pi / 6), 0] / 343  # from an azimuth of 30
    >>> spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=16000))
    >>> signals = np.fft.irfft(spectrum * np.exp(2j * np.pi * np.outer(leads, np.arange(8001))))
    >>> found = estimate_wideband(signals, ring, sample_rate=16000, wave_speed=343)
    >>> int(found.num_sources), round(float(found.azimuth_deg[0]))
    (1, 30)
    """
    if is_traced((positions, sample_rate, wave_speed, band, min_wave_speed, gains, dead)):
        raise TypeError(
            "positions, sample_rate, wave_speed, band, gains and dead size the scan, so they "
            "cannot be traced; close over them, and pass only the signals through jit or vmap."
        )
    data = _inputs.as_numbers(signals, "signals")
    metres = checked_positions(positions)
    check_shape(data.shape, len(metres))
    sample_rate = real_number("sample_rate", sample_rate, 0)
    band = None if band is None else checked_band(band, sample_rate)
    one_of("near_field", near_field, (False, True))
    slots = _inputs.asked_slots(num_sources, max_sources, DEFAULT_SLOTS)

    data, numbers, responses, cautions = working_channels(data, gains, dead)
    metres = checked_positions(metres[numbers])
    speed, slowest = _speeds(wave_speed, min_wave_speed, near_field, diameter(metres) * sample_rate)
    travel = (metres - metres.mean(0)) * sample_rate / speed
    capacity = max(slots, DEFAULT_SLOTS)
    grids = lay_out(data.shape[-1], travel, sample_rate, band, slowest, bool(near_field), capacity)
    for message in cautions:
        warnings.warn(message, stacklevel=2)

    data = _as_inexact(data)
    real: Any = np.finfo(data.dtype).dtype.type
    request: Any = (
        np.array([(each.lowest, each.highest) for each in grids if each], np.int32),
        np.bool_(band is None),
        np.int32(0 if num_sources is None else slots),
        np.int32(slots),
        real(sample_rate / grids[0].layout.frame),
        real(speed),
        (1 / responses).astype(np.result_type(real, np.complex64)),
    )
    skies = _skies(travel.astype(real).tobytes(), real, grids, data.dtype.kind == "c")
    run = _plain_batch if is_plain(data) and data.size else _traced_batch
    found = run(data, skies, Request(*request))
    return found if slots == capacity else _first_slots(found, slots)


def _speeds(
    wave_speed: float | None, least: float | None, near_field: bool, one_sample: float
) -> tuple[float, float | None]:
    """The speed that is the unit of slowness; and the largest slowness, if it is to be measured.

    At the speed `one_sample`, a wave takes one sample to cross the array.
    """
    if wave_speed is not None:
        if least is not None:
            raise ValueError(
                "min_wave_speed limits the search for an unknown speed; leave it out, or give "
                "wave_speed=None (--wave-speed unknown)."
            )
        return real_number("wave_speed", wave_speed, 0), None
    if near_field:
        raise ValueError(
            "A distance takes a known speed; give wave_speed, or leave out near_field."
        )
    slowest = math.inf if least is None else one_sample / real_number("min_wave_speed", least, 0)
    return one_sample, slowest


def _as_inexact(data: Any) -> Any:
    """In the input's precision, as far as JAX is set to offer it."""
    if data.dtype.kind == "c":
        return _inputs.as_complex(data)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if _inputs.is_double(data) else np.float32)
    return data if data.dtype == dtype else data.astype(dtype)


@functools.lru_cache(maxsize=4)
def _skies(travel: bytes, real: Any, grids: tuple[Grid, Grid | None], is_complex: bool) -> Skies:
    """Kept between calls, since the frames of a recording all have the same."""
    positions = np.frombuffer(travel, real).reshape(-1, 3)
    with jax.core.eval_context():
        return tuple(Sky.of(positions, grid, 1 + is_complex) for grid in grids if grid)


def _plain_batch(data: Any, skies: Skies, request: Request) -> WidebandDirections:
    """A CPU gains nothing from `vmap`, so batches of all sizes share one trial's programs."""
    if data.ndim == 2:
        return estimate_trial(data, skies, request)

    def one(part: np.ndarray, _: Any) -> WidebandDirections:
        return jax.tree.map(lambda x: np.asarray(x)[None], estimate_trial(part[0], skies, request))

    found = in_parts(one, np.asarray(data).reshape(-1, *data.shape[-2:]), 1, cores())
    return jax.device_put(jax.tree.map(lambda x: x.reshape(data.shape[:-2] + x.shape[1:]), found))


@jax.jit
def _traced_batch(data: Array, skies: Skies, request: Request) -> WidebandDirections:
    leaves, structure = jax.tree.flatten((jax.lax.stop_gradient(data), skies, request))
    chunk = chunk_size(math.prod(data.shape[-2:]))

    @promoting()
    def run(leaves: Sequence[Array], _: Any) -> WidebandDirections:
        trials, *shared = jax.tree.unflatten(structure, leaves)
        return map_in_chunks(lambda trial: estimate_trial(trial, *shared), trials, chunk)

    return over_trials(run, leaves, [True] + [False] * (len(leaves) - 1), data.ndim - 2)


@functools.partial(jax.jit, static_argnums=1)
def _first_slots(found: WidebandDirections, slots: int) -> WidebandDirections:
    shape = found.azimuth.shape
    fields = {name: x[..., :slots] for name, x in vars(found).items() if np.shape(x) == shape}
    return dataclasses.replace(found, **fields)
