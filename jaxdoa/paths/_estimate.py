"""The front door for a channel that was measured over sensors, frequencies and times."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front import _inputs
from jaxdoa.front._estimate import checked_options
from jaxdoa.front._limits import MAX_SAMPLES
from jaxdoa.front._running import run
from jaxdoa.front._trial import Task
from jaxdoa.numerics._checks import whole_number
from jaxdoa.paths._channel import Channel
from jaxdoa.paths._readout import with_snapshots, with_times
from jaxdoa.paths._result import Paths, checked_times
from jaxdoa.paths._sampling import Sampling, checked_values, sampling_of
from jaxdoa.paths._start import ChannelMessages

MESSAGES = ChannelMessages(taps=5)


def estimate_paths(
    response: ArrayLike,
    array: Sensors,
    frequencies: ArrayLike,
    times: ArrayLike | None = None,
    *,
    num_sources: int | None = None,
    max_sources: int | None = None,
    false_alarm: float = 0.01,
    threads: int | None = None,
) -> Paths:
    """Find a channel's paths, each with its direction, delay, Doppler shift and gain.

    It works inside `jit`, `vmap` and `grad`, with the frequencies and the times as constants.

    Args:
        response: (..., sensors, frequencies, times). NaN or exactly 0 marks a missing sample.
        array: any array.
        frequencies: in hertz, baseband or absolute, in any order. Delays lie from -1/8 to 7/8 of
            one over their step.
        times: in seconds; (times,), or (sensors, times) for antennas that take turns. With None,
            the last axis is snapshots, such as packets, and each has gains of its own.
        num_sources, max_sources, false_alarm, threads: as for `estimate`.

    >>> import jaxdoa
    >>> array, frequencies = jaxdoa.ULA(8), 120e3 * np.arange(16)
    >>> wave = np.asarray(array.steering(0.3)) * np.exp(-2j * np.pi * frequencies * 2e-6)
    >>> paths = estimate_paths(wave[..., None], array, frequencies)  # doctest: +SKIP
    >>> print(f"{paths.azimuth[0]:.3f} rad, {1e6 * paths.delay[0]:.3f} us")  # doctest: +SKIP
    0.300 rad, 2.000 us
    """
    data, array = _inputs.as_numbers(response, "response"), _inputs.checked_array(array)
    over_frequency = checked_values("frequencies", "hertz", frequencies, (1,))
    over_time = checked_times(times, array)
    _check_axes(
        data.shape, array, over_frequency.size, None if times is None else over_time.shape[-1]
    )
    axes = sampling_of("times", over_time), sampling_of("frequencies", over_frequency)
    snapshots = data.shape[-1] if times is None else 1
    if (size := array.num_sensors * axes[0].size * axes[1].size) * snapshots > MAX_SAMPLES:
        raise ValueError(
            f"With the gaps between its frequencies and times, a response is {size * snapshots:,} "
            f"samples, past the limit of {MAX_SAMPLES:,}; take a part of them."
        )
    samples = math.prod(data.shape[-3:]) // snapshots
    slots = _inputs.asked_slots(num_sources, max_sources, min(_inputs.DEFAULT_SLOTS, samples - 1))
    if slots >= samples:
        raise ValueError(f"{slots} paths are too many for {samples} samples; ask for fewer.")
    task = Task(
        snapshots,
        slots,
        num_sources is not None,
        plan=None if array._is_lattice else array._plan(),
        has_gaps=True,
        brief=False,
        convert=with_snapshots if times is None else with_times,
    )
    settings = Channel(array, *axes), MESSAGES, checked_options(false_alarm, "learned")
    threads = None if threads is None else whole_number("threads", threads, 1)
    return run(_as_snapshots(data, *axes, snapshots), settings, task, threads)


def _check_axes(
    shape: tuple[int, ...], array: Sensors, frequencies: int, times: int | None
) -> None:
    if len(shape) < 3 or not shape[-1]:
        raise ValueError(
            f"The response has shape {shape}; give (..., sensors, frequencies, times). For one "
            "time, pass response[..., None]."
        )
    wanted = array.num_sensors, frequencies, times or shape[-1]
    for name, found, stated in zip(
        ("sensor", "frequency", "time"), shape[-3:], wanted, strict=True
    ):
        if found != stated:
            raise ValueError(
                f"The response has shape {shape}, so its {name} axis has {found} entries, but "
                f"{stated} were given. Its last three axes must be (sensors, frequencies, times)."
            )


def _as_snapshots(
    data: Any, time: Sampling, frequency: Sampling, snapshots: int
) -> Complex[Array, "*trials samples snapshots"]:
    """In the channel's order, with zeros for what is missing."""
    xp: Any = np if isinstance(data, np.ndarray) else jnp
    data = _inputs.as_complex(xp.where(xp.isnan(data), 0, data))
    data = data.reshape(*data.shape[:-1], data.shape[-1] // snapshots, snapshots).swapaxes(-2, -3)
    for axis, sampling in ((-3, time), (-2, frequency)):
        if sampling.steps is None or np.array_equal(sampling.steps, np.arange(sampling.size)):
            continue
        sources = np.full(sampling.size, -1)
        sources[sampling.steps] = np.arange(len(sampling.steps))
        present = (sources >= 0).reshape(-1, *[1] * (-1 - axis))
        data = xp.where(present, xp.take(data, np.maximum(sources, 0), axis), 0)
    return data.reshape(*data.shape[:-4], math.prod(data.shape[-4:-1]), snapshots)
