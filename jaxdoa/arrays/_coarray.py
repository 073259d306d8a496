"""The differences between an array's sensors, which are what its covariance samples."""

import functools

import numpy as np

from jaxdoa.arrays._sensors import Sensors, live_sensors
from jaxdoa.numerics._checks import is_traced

MOST_SENSORS = 64  # the fit of a covariance grows as their square, times that of the sources
SAME_LAG = 0.0317  # wavelengths, under which two differences tell the same; no usual step's half


def identifiable(array: Sensors) -> int:
    """How many uncorrelated sources the co-array has room for, if that is known when tracing."""
    sensors = live_sensors(array)
    if is_traced(array):
        return max(vars(array).get("room", 0), sensors - 1)
    return _room(array) if array._alike and sensors <= MOST_SENSORS else sensors - 1


@functools.lru_cache(maxsize=64)
def _room(array: Sensors) -> int:
    """Each difference gives a complex number. A source takes a real one for its power, and one for
    each angle."""
    live = slice(None) if array.gains is None else np.asarray(array.gains) != 0
    positions = np.asarray(array._positions(), float)[live]
    lags = np.unique(np.round((positions[:, None] - positions).reshape(-1, 3) / SAME_LAG), axis=0)
    return max(len(positions) - 1, (len(lags) - 1) // (1 + len(array._measured)))
