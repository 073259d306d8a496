"""The uniform rectangular array."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoa.arrays._lattice import Lattice
from jaxdoa.arrays._line import checked_spacing, warn_of_coarser_lattice
from jaxdoa.arrays._scatter import Plan, plan_for
from jaxdoa.arrays._sensors import MIN_SENSORS, Sensors, wavelength_of
from jaxdoa.numerics._checks import is_traced, real_number, whole_number


def _pair(name: str, value: Any) -> tuple[Any, Any]:
    if isinstance(value, tuple | list) or np.ndim(value) > 0:
        if len(value) != 2:
            raise ValueError(f"{name} takes one value, or two: between rows and between columns.")
        return value[0], value[1]
    return value, value


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class URA(Sensors):
    """A uniform rectangular array in the yz plane, which sees the +x half-space.

    Sensor `r * cols + c` lies at (0, c dy, r dz), and sees `exp(phase_sign * 2j * pi * p.u)`.

    Args:
        shape: (rows, cols).
        spacing: in wavelengths; one value, or (dz, dy).
        phase_sign, gains, dead: as for `ULA`, with one entry a sensor in the order above.

    >>> URA((4, 8), spacing=(0.5, 0.4)).num_sensors
    32
    """

    shape: tuple[int, int]
    spacing: tuple[float, float]
    _leaves = ("spacing", "gains", "wavelength")

    def __init__(
        self,
        shape: tuple[int, int],
        spacing: float | tuple[float, float] = 0.5,
        phase_sign: int = 1,
        *,
        gains: Any = None,
        dead: Any = None,
    ) -> None:
        if np.shape(shape) != (2,):
            raise ValueError(f"shape must be (rows, cols), such as (8, 16), not {shape!r}.")
        rows, cols = (whole_number("Each of rows and cols", n, 1) for n in shape)
        count = whole_number("rows * cols", rows * cols, MIN_SENSORS)
        dz, dy = _pair("spacing", spacing)
        spacing = (checked_spacing(dz), checked_spacing(dy))
        gains, dead = (
            x.ravel() if getattr(x, "shape", 0) == (rows, cols) else x for x in (gains, dead)
        )
        self._set(count, phase_sign, gains, dead, shape=(rows, cols), spacing=spacing)
        warn_of_coarser_lattice(self, spacing)

    @classmethod
    def from_physical(
        cls,
        shape: tuple[int, int],
        *,
        pitch: float | tuple[float, float],
        frequency: float,
        wave_speed: float,
        phase_sign: int = 1,
        gains: Any = None,
        dead: Any = None,
    ) -> "URA":
        """An array from its pitch in metres, the frequency in hertz and the wave speed in m/s."""
        wavelength = wavelength_of(frequency, wave_speed)
        dz, dy = (real_number("pitch (in metres)", x, low=0) for x in _pair("pitch", pitch))
        array = cls(shape, (dz / wavelength, dy / wavelength), phase_sign, gains=gains, dead=dead)
        return array._with(wavelength=wavelength)

    def _positions(self) -> Float[Array | np.ndarray, "sensors 3"]:
        row, col = np.indices(self.shape).reshape(2, -1)
        dz, dy = self.spacing
        return np.outer(row, [0.0, 0, 1]) * dz + np.outer(col, [0.0, 1, 0]) * dy

    def _plan(self) -> Plan:
        known = self._with(spacing=(0.5, 0.5)) if is_traced(self.spacing) else self
        return plan_for(np.asarray(known._positions()))

    @property
    def _is_lattice(self) -> bool:
        return 1 not in self.shape

    def _lattice(self, dtype: Any) -> Lattice:
        return Lattice(jnp.asarray(self.spacing, dtype) * np.array(self.shape, dtype), self.shape)
