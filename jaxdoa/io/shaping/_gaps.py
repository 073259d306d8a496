"""Samples that are not finite: those that are known to be missing, and those that are refused."""

import numbers
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Inexact

from jaxdoa.io._refusal import Refusal, plain
from jaxdoa.io.shaping._snapshots import Explain

Dead = Sequence[int] | np.ndarray
Data = Inexact[np.ndarray, "*frames sensors snapshots"]


def dead_mask(dead: Dead | None, sensors: int) -> Bool[np.ndarray, " sensors"]:
    marks = np.ravel([] if dead is None else dead)
    if marks.dtype == bool and len(marks) == sensors:
        return marks
    if not all(isinstance(at, numbers.Integral) and 0 <= int(at) < sensors for at in marks):
        raise Refusal(
            f"dead (--dead) is {plain(marks.tolist())}; list sensors from 0 to {sensors - 1}"
        )
    return np.isin(np.arange(sensors), marks)


def settled(
    data: Data,
    dead: Bool[np.ndarray, " sensors"],
    may_shorten: bool,
    explain: Explain,
    first_snapshot: int = 0,
) -> Data:
    """With 0 at dead sensors, and if it `may_shorten`, without the snapshots that are only NaN.

    A bad frame passes as long as there is a good one, since it spoils no other.
    """
    finite = np.isfinite(data)
    if finite.all():
        return data
    unused = _unused(data, dead) & may_shorten
    if unused.all() and not first_snapshot:
        unused[:] = False
    data[~finite & dead[:, None]] = 0
    finite |= dead[:, None] | unused
    if finite.all(axis=(-2, -1)).any():
        return data.compress(~unused, -1) if unused.any() else data
    index = tuple(map(int, np.unravel_index(finite.argmin(), data.shape)))
    index = (*index[:-1], first_snapshot + index[-1])
    if explain is None:
        axes = ("frame", "sensor", "snapshot")[-data.ndim :]
        place = ", ".join(f"{axis} {at}" for axis, at in zip(axes, index, strict=True))
        extent = ", and every frame has such a value" if data.ndim == 3 else ""
        fault = f"{place} (from 0) is not finite (NaN or infinity){extent}; remove or replace it"
    else:
        fault = explain(*index)
    raise Refusal(f"{fault}, or if sensor {index[-2]} is dead, say so with dead (--dead)")


def _unused(data: Data, dead: Bool[np.ndarray, " sensors"]) -> Bool[np.ndarray, " snapshots"]:
    """NaN at every live sensor in every frame, as a channel's unused subcarriers are."""
    missing = np.isnan(data).reshape(-1, *data.shape[-2:]).all(0)
    if missing.shape[0] == missing.shape[1] and (missing == missing.T).all():
        return np.zeros(len(missing), bool)  # a covariance, whose columns are sensors too
    return missing[~dead].all(0)
