"""What the estimator's mending step does to a recording."""

import jax
import numpy as np

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.diagnosis._recording import Finding, Matrix, decibels, listed, power
from jaxdoa.front._mending import mended, needs_mending
from jaxdoa.model._problem import Timing
from jaxdoa.numerics._compiling import Program

_mended = Program(mended, static=(2,))


def repaired(data: Matrix, array: Sensors, timed: bool) -> tuple[Matrix, Sensors, list[Finding]]:
    """The data and the array as method mp takes them, and a finding if that is another way.

    The data have a peak of 1. `timed` columns are the root of a covariance.
    """
    gains = np.ones(len(data), complex) if array.gains is None else np.asarray(array.gains)
    heard = data.any(1)  # a silent channel has its own finding
    live = array._with(gains=np.complex64(gains * heard / abs(gains).max()))
    # Nothing is compiled for a recording that has neither damage nor room for a window.
    uneven = np.log(power(data[heard], 1)).var() > 0.05 + 2 / data.shape[1]
    if not (uneven or needs_mending(data, live)):
        return data, array, []
    padded = np.pad(np.complex64(data), ((0, 0), (0, timed * len(Timing._fields))))
    after, taken, _ = jax.device_get(_mended(padded, live._centred(), timed))
    after, working = after[:, : data.shape[1]].astype(complex), taken.gains != 0

    kept = after[working].any(0) | timed
    old, new = (each[working][:, kept] for each in (data, after))
    window = np.nanmedian(np.where(old != 0, abs(old) / (abs(new) + 1e-300), np.nan), 1)
    filled = np.sum(abs(new * window[:, None] - old) > 1e-4 * abs(old))
    loud, depth = np.flatnonzero(heard & ~working), (window.max() / window.min()) ** 2
    repairs = {
        f"sensors {listed(loud)} are far too loud, and are left out": len(loud),
        f"{np.sum(~kept)} snapshots are zero or stuck at one value, and are left out": ~kept.all(),
        f"{filled} samples are zero, far off or clipped, and are filled in": filled,
        f"a window of {decibels(depth)} lies over the sensors, and is taken off": depth > 1.01,
    }
    if not any(repairs.values()):
        return data, array, []
    message = (
        f"Method mp mends this recording: {'; '.join(x for x in repairs if repairs[x])}. Other "
        "methods take it as it is. Check the receiver."
    )
    array = array._with(gains=gains * (working | ~heard))
    return after if timed else after[:, kept], array, [Finding("mended", message)]
