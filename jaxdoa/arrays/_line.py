"""The uniform linear array."""

import dataclasses
import math
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdoa.arrays._kernel import atoms, first_sensor, from_bins
from jaxdoa.arrays._lattice import Lattice
from jaxdoa.arrays._scatter import Plan, plan_for
from jaxdoa.arrays._sensors import MIN_SENSORS, Sensors, wavelength_of
from jaxdoa.numerics._checks import is_traced, real_number, whole_number


def checked_spacing(spacing: Any) -> Any:
    spacing = real_number("spacing (in wavelengths)", spacing, low=0)
    if not is_traced(spacing) and spacing > 0.5 * (1 + 1e-6):
        sector = math.degrees(math.asin(0.5 / spacing))
        warnings.warn(
            f"A spacing of {spacing:g} wavelengths is above half a wavelength, so directions "
            f"are unambiguous only in the sector within +-{sector:.1f} degrees of broadside. "
            "A source outside it is reported at its alias inside.",
            stacklevel=3,
        )
    return spacing


def live_spacings(numbers: np.ndarray, layout: tuple[int, ...], spacings: Any) -> list[float]:
    """Along each axis, the step of the coarsest lattice that holds the sensors of these numbers."""
    indices = np.unravel_index(numbers, layout)
    return [d * max(np.gcd.reduce(n - n[0]), 1) for d, n in zip(spacings, indices, strict=True)]


def warn_of_coarser_lattice(array: Sensors, spacings: tuple[Any, ...]) -> None:
    """If only every second sensor works, say, the array aliases as one of twice the spacing."""
    if array.gains is None or is_traced((array.gains, spacings)):
        return
    steps = live_spacings(np.flatnonzero(array.gains), array._layout, spacings)
    step = max((new for new, old in zip(steps, spacings, strict=True) if new > old), default=0)
    if step > 0.5 * (1 + 1e-6):
        warnings.warn(
            f"The live sensors lie at multiples of {step:g} wavelengths, a spacing above "
            "half a wavelength, so directions are unambiguous only in the sector within "
            f"+-{math.degrees(math.asin(0.5 / step)):.1f} degrees of broadside. A source may be "
            "reported at its alias.",
            stacklevel=3,
        )


def check_angles(angles: Any) -> Float[Array, "*batch sources"]:
    if not is_traced(angles):
        values = np.asarray(angles)
        if values.dtype.kind not in "iuf" or not (abs(values) <= np.pi / 2 + 1e-6).all():
            raise ValueError(
                "angles must be real radians from broadside, within +-pi/2; "
                "convert degrees with numpy.radians."
            )
    return jnp.atleast_1d(jnp.asarray(angles)) * 1.0


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class ULA(Sensors):
    """A uniform linear array along y; a pytree whose leaves are `spacing` and `gains`.

    Sensor m sees `gains[m] * exp(phase_sign * 2j * pi * spacing * m * sin(angle))`, with the
    angle taken from broadside.

    Args:
        num_sensors: at least 2.
        spacing: in wavelengths. `ULA.from_physical` takes metres and hertz.
        phase_sign: -1 as in the paper and doa_py; +1 as in MATLAB, doatools and most radars.
        gains: one complex gain a sensor; 0 marks a dead one.
        dead: indices of dead sensors, or a boolean mask that is True where a sensor is dead.

    >>> ULA(8, dead=[2]).gains.real
    array([1., 1., 0., 1., 1., 1., 1., 1.])
    """

    spacing: float
    _leaves = ("spacing", "gains", "wavelength")

    def __init__(
        self,
        num_sensors: int,
        spacing: float = 0.5,
        phase_sign: int = -1,
        *,
        gains: Any = None,
        dead: Any = None,
    ) -> None:
        num_sensors = whole_number("num_sensors", num_sensors, MIN_SENSORS)
        self._set(num_sensors, phase_sign, gains, dead, spacing=checked_spacing(spacing))
        warn_of_coarser_lattice(self, (self.spacing,))

    @classmethod
    def from_physical(
        cls,
        num_sensors: int,
        *,
        pitch: float,
        frequency: float,
        wave_speed: float,
        phase_sign: int = -1,
        gains: Any = None,
        dead: Any = None,
    ) -> "ULA":
        """An array from its pitch in metres, the frequency in hertz and the wave speed in m/s.

        >>> ULA.from_physical(8, pitch=0.04, frequency=3430, wave_speed=343).spacing
        0.4
        """
        wavelength = wavelength_of(frequency, wave_speed)
        spacing = real_number("pitch (in metres)", pitch, low=0) * frequency / wave_speed
        array = cls(num_sensors, spacing, phase_sign, gains=gains, dead=dead)
        return array._with(wavelength=wavelength)

    def steering(
        self, angles: ArrayLike, distances: ArrayLike | None = None
    ) -> Complex[Array, "*batch sensors sources"]:
        """The array's response to `angles` (..., sources) in radians, one column a source.

        In the far field the phase is that of sensor 0. With `distances` it is the centre's.
        """
        if distances is not None:
            return super().steering(angles, distances)
        size = self.num_sensors
        sines = jnp.sin(jnp.atleast_1d(jnp.asarray(angles)))
        frequencies = from_bins((-self.phase_sign * size * self.spacing * sines).ravel(), size)
        rows = atoms(frequencies, size) * first_sensor(frequencies, size).conj()[:, None]
        return self._as_columns(rows, sines.shape)

    def _steering(self, pairs: Array, curvatures: Any) -> Array:
        plane = curvatures is None
        return self.steering(pairs[..., 0]) if plane else self._response(pairs, curvatures)

    @property
    def _azimuth_alone(self) -> bool:
        return True

    def _checked_angles(self, angles: Any) -> Float[Array, "*batch sources 2"]:
        azimuth = check_angles(angles)
        return jnp.stack([azimuth, jnp.zeros_like(azimuth)], -1)

    def _positions(self) -> Float[Array | np.ndarray, "sensors 3"]:
        return np.outer(np.arange(self.num_sensors), [0.0, 1, 0]) * self.spacing

    def _plan(self) -> Plan:
        known = self._with(spacing=0.5) if is_traced(self.spacing) else self
        return plan_for(np.asarray(known._positions()))

    @property
    def _is_lattice(self) -> bool:
        return True

    def _lattice(self, dtype: Any) -> Lattice:
        return Lattice(self.num_sensors * jnp.asarray([self.spacing], dtype), (self.num_sensors,))
