"""Checks on a time signal's channels."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Int

from jaxdoa.arrays._sensors import combined_gains
from jaxdoa.numerics._placement import on_host

GLANCE = 64  # samples that clear an ordinary recording, at no cost to a long one


class UnusableChannels(ValueError):
    """The values of the channels can show no direction."""


def check_shape(shape: tuple[int, ...], sensors: int) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"signals has shape {shape}, but a direction takes two channels or more; give "
            "(sensors, samples)."
        )
    if shape[-2] != sensors:
        remedy = (
            "Their transpose would fit: pass signals.swapaxes(-1, -2)."
            if shape[-1] == sensors
            else "Pick the channels that have positions (--channels), or give a position for each."
        )
        raise ValueError(
            f"The signals have {shape[-2]} channels (shape {shape}), but there are {sensors} "
            f"positions. {remedy}"
        )


class Channels(NamedTuple):
    signals: Any  # (..., working, samples)
    numbers: Int[np.ndarray, " working"]
    gains: Complex[np.ndarray, " working"]
    cautions: list[str]


def working_channels(data: Any, gains: Any, dead: Any) -> Channels:
    """Those that are neither declared dead nor silent."""
    responses = combined_gains(data.shape[-2], gains, dead)
    responses = np.ones(data.shape[-2], complex) if responses is None else responses
    numbers = np.flatnonzero(responses)
    data = data if responses.all() else data[..., numbers, :]
    working, cautions = _with_a_signal(data, numbers)
    if not working.all():
        data, numbers = data[..., working, :], numbers[working]
    return Channels(data, numbers, responses[numbers], cautions)


def _with_a_signal(
    data: Any, numbers: np.ndarray
) -> tuple[Bool[np.ndarray, " sensors"], list[str]]:
    """Which channels carry a signal, and warnings. Data on an accelerator are not looked at."""
    working = np.ones(data.shape[-2], bool)
    if not on_host(data) or not data.size:
        return working, []
    channels = np.moveaxis(np.asarray(data), -2, 0)
    glances = channels[..., :: max(1, channels.shape[-1] // GLANCE)]
    constant = [
        (glance == glance[..., :1]).all() and (whole == whole[..., :1]).all()
        for glance, whole in zip(glances, channels, strict=True)
    ]
    if all(constant):
        return working, []
    working = ~np.array(constant)
    silent = ",".join(map(str, numbers[~working]))
    if working.sum() < 2:
        raise UnusableChannels(
            f"Channels {silent} (counted from 0) are silent, and a direction takes two that are "
            "not; check the recording."
        )
    seen: dict[bytes, int] = {}
    copies = []
    for index in np.flatnonzero(working).tolist():
        first = seen.setdefault(glances[index].tobytes(), index)
        if first != index and np.array_equal(channels[first], channels[index]):
            copies.append(f"{numbers[first]} and {numbers[index]}")
    if len(copies) == working.sum() - 1:
        raise UnusableChannels(
            "All channels are identical, as when a mono signal is copied, so they show no "
            "direction. Record the sensors' raw channels; in a simulation, add some noise."
        )
    cautions = [f"Channels {silent} (counted from 0) are silent, and were left out."] * bool(silent)
    if copies:
        cautions.append(
            f"Channels {', '.join(copies[:8])} (counted from 0) are identical, which pulls the "
            "directions. If one is a copy, leave it out (--channels)."
        )
    return working, cautions
