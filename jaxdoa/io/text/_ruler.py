"""The one test for a row or column of numbers that labels the samples and is none of them."""

import numpy as np
from jaxtyping import Float, Inexact

# Fewer values fall in order, or in equal steps, by chance.
_LEAST_VALUES, _LEAST_AMONG_ALIKE = 4, 8


def is_ruler(
    line: Inexact[np.ndarray, " values"], others: Inexact[np.ndarray, "lines others"]
) -> bool:
    """Whether `line` counts, times or places the entries of the `others`."""
    if len(line) < _LEAST_VALUES or line.imag.any() or not np.isfinite(line).all():
        return False
    steps, is_whole = np.diff(line.real), not (line.real % 1).any()
    is_ordered = bool((steps > 0).all() or (steps < 0).all())
    is_even = _is_even(line.real) and (is_ordered or is_whole)
    finite = others[np.isfinite(others)]
    if finite.imag.any() or (is_whole and (finite.real % 1).any()):  # a plainer kind of number
        return is_even or is_ordered
    if others.shape[1] == len(line) and _is_even(others[0].real):
        return False  # ramps side by side are data
    counts_up = (line[0] in (0, 1) and (steps == 1).all()) or (
        line[0] == 0 and is_even and not is_whole
    )
    return bool(counts_up) or (is_even and len(line) >= _LEAST_AMONG_ALIKE)


def _is_even(values: Float[np.ndarray, " values"]) -> bool:
    steps = np.diff(np.sort(values))
    return bool(steps[0] > 0) and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
