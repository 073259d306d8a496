"""Recordings, checked and cut down to what a calibration needs."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Int

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front import _inputs
from jaxdoa.numerics._checks import is_traced


class Recordings(NamedTuple):
    samples: list[Complex[np.ndarray, "sensors _"]]  # as given
    roots: Complex[
        np.ndarray, "recordings sensors columns"
    ]  # of Y Y^H, which is all that a fit uses
    lengths: Int[np.ndarray, " recordings"]  # in snapshots
    gains: Complex[np.ndarray, " sensors"]  # the nominal ones, with 0 where a sensor is silent
    batch: tuple[int, ...]  # the leading axes that they came in

    @property
    def live(self) -> Bool[np.ndarray, " sensors"]:
        return self.gains != 0


def checked_recordings(snapshots: Any, array: Sensors | None) -> tuple[Recordings, Any]:
    """From (..., sensors, snapshots), or from a list of matrices of any lengths."""
    if is_traced((snapshots, array)):
        raise TypeError("calibrate works on concrete values; call it outside jit, vmap and grad.")
    if isinstance(snapshots, list | tuple) and {np.ndim(each) for each in snapshots} == {2}:
        samples = [np.asarray(_inputs.as_numbers(each, "snapshots")) for each in snapshots]
        batch: tuple[int, ...] = (len(samples),)
    else:
        data = np.asarray(_inputs.as_numbers(snapshots, "snapshots"))
        data = data[:, None] if data.ndim == 1 else data
        if data.ndim == 0 or data.size == 0:
            raise ValueError(
                "snapshots must have shape (..., sensors, snapshots), with no empty axis."
            )
        samples, batch = list(data.reshape(-1, *data.shape[-2:])), data.shape[:-2]
    for each in samples:
        array = _inputs.matching_array(each.shape, array)
    assert array is not None
    gains = np.ones(array.num_sensors, complex) if array.gains is None else np.asarray(array.gains)
    samples = [np.where(gains[:, None] != 0, each, 0) for each in samples]
    peaks = np.array([abs(each).max(1) for each in samples], float)
    if not np.isfinite(peaks).all() or not peaks.any():
        raise ValueError("The recordings must be finite and not all zero; leave out faulty ones.")

    roots = [
        np.transpose(np.linalg.qr(each.T.astype(complex) / peaks.max(), "r")) for each in samples
    ]
    width = max(root.shape[1] for root in roots)
    stack = np.stack([np.pad(root, ((0, 0), (0, width - root.shape[1]))) for root in roots])
    lengths = np.array([each.shape[1] for each in samples])
    return Recordings(samples, stack, lengths, np.where(peaks.any(0), gains, 0), batch), array
