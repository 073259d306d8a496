"""The uniform linear array."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from jaxdoa.model._checks import is_traced, one_of, real_number, whole_number
from jaxdoa.model._kernel import atoms, first_sensor, from_bins

MIN_SENSORS = 4


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class ULA:
    """A uniform linear array; a pytree whose leaves are `spacing` and `gains`.

    Sensor m sees `gains[m] * exp(phase_sign * 2j * pi * spacing * m * sin(angle))`, with the
    angle taken from broadside.

    Args:
        num_sensors: at least 4.
        spacing: in wavelengths. `ULA.from_physical` takes metres and hertz.
        phase_sign: -1 as in the paper and doa_py; +1 as in MATLAB, doatools and most radars.
        gains: one complex gain a sensor; 0 marks a dead one.
        dead: indices of dead sensors, or a boolean mask that is True where a sensor is dead.

    >>> ULA(8, dead=[2]).gains.real
    array([1., 1., 0., 1., 1., 1., 1., 1.])
    """

    num_sensors: int
    spacing: float
    phase_sign: int
    gains: Complex[Array | np.ndarray, " sensors"] | None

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
        spacing = real_number("spacing (in wavelengths)", spacing, low=0)
        one_of("phase_sign", phase_sign, (-1, 1))
        if not is_traced(spacing) and spacing > 0.5 * (1 + 1e-6):
            sector = math.degrees(math.asin(0.5 / spacing))
            warnings.warn(
                f"A spacing of {spacing:g} wavelengths is above half a wavelength, so directions "
                f"are unambiguous only in the sector within +-{sector:.1f} degrees of broadside. "
                "A source outside it is reported at its alias inside.",
                stacklevel=2,
            )
        vars(self).update(
            num_sensors=num_sensors,
            spacing=spacing,
            phase_sign=int(phase_sign),
            gains=_combined_gains(num_sensors, gains, dead),
        )
        _warn_of_coarser_lattice(spacing, self.gains)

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
        spacing = (
            real_number("pitch (in metres)", pitch, low=0)
            * real_number("frequency (in hertz)", frequency, low=0)
            / real_number("wave_speed (in metres a second)", wave_speed, low=0)
        )
        return cls(num_sensors, spacing, phase_sign, gains=gains, dead=dead)

    def steering(self, angles: ArrayLike) -> Complex[Array, "*batch sensors sources"]:
        """The array's response to `angles` (..., sources) in radians, one column a source."""
        size = self.num_sensors
        sines = jnp.sin(jnp.atleast_1d(jnp.asarray(angles)))
        frequencies = from_bins((-self.phase_sign * size * self.spacing * sines).ravel(), size)
        rows = atoms(frequencies, size) * first_sensor(frequencies, size).conj()[:, None]
        if self.gains is not None:
            rows = rows * jnp.asarray(self.gains, rows.dtype)[None, :]
        return jnp.swapaxes(rows.reshape(*sines.shape, size), -1, -2)

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[int, int]]:
        return (self.spacing, self.gains), (self.num_sensors, self.phase_sign)

    @classmethod
    def tree_unflatten(cls, static: tuple[int, int], leaves: tuple[Any, Any]) -> "ULA":
        array = object.__new__(cls)
        vars(array).update(
            num_sensors=static[0], spacing=leaves[0], phase_sign=static[1], gains=leaves[1]
        )
        return array

    def _identity(self) -> tuple[Any, ...]:
        gains = None if self.gains is None else np.asarray(self.gains, complex).tobytes()
        return self.num_sensors, float(self.spacing), self.phase_sign, gains

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ULA) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


def with_gains(array: ULA, gains: Any) -> ULA:
    """The same array with other gains, and no second warning about its spacing."""
    leaves = (array.spacing, _combined_gains(array.num_sensors, gains, None))
    return ULA.tree_unflatten(array.tree_flatten()[1], leaves)


def live_sensors(array: ULA) -> int:
    """How many sensors work, as far as is known before tracing."""
    if array.gains is None or is_traced(array.gains):
        return array.num_sensors
    return int(np.count_nonzero(np.asarray(array.gains)))


def _warn_of_coarser_lattice(spacing: Any, gains: Any) -> None:
    """If only every second sensor works, say, the array aliases as one of twice the spacing."""
    if gains is None or is_traced(gains) or is_traced(spacing):
        return
    step = int(np.gcd.reduce(np.diff(np.flatnonzero(gains))))
    if step > 1 and step * spacing > 0.5 * (1 + 1e-6):
        sector = math.degrees(math.asin(0.5 / (step * spacing)))
        warnings.warn(
            f"The live sensors lie at multiples of {step * spacing:g} wavelengths, a spacing above "
            "half a wavelength, so directions are unambiguous only in the sector within "
            f"+-{sector:.1f} degrees of broadside. A source may be reported at its alias.",
            stacklevel=3,
        )


def _combined_gains(size: int, gains: Any, dead: Any) -> Any:
    if gains is None and dead is None:
        return None
    traced = is_traced(gains)
    if traced:
        gains = jnp.asarray(gains) + 0j
    else:
        gains = np.ones(size, complex) if gains is None else np.array(gains, complex)
    if gains.shape != (size,):
        raise ValueError(f"gains has shape {gains.shape}; give one gain a sensor, ({size},).")
    if dead is not None:
        gains = (jnp if traced else np).where(_dead_mask(size, dead), 0, gains)
    if not traced:
        if not np.isfinite(gains).all():
            raise ValueError("gains holds NaN or infinity; give 0 for a sensor that is dead.")
        if np.count_nonzero(gains) < MIN_SENSORS:
            raise ValueError(f"Fewer than {MIN_SENSORS} sensors are alive; check gains and dead.")
        gains.flags.writeable = False
    return gains


def _dead_mask(size: int, dead: Any) -> np.ndarray:
    marks = np.atleast_1d(np.asarray(dead))
    if marks.dtype == bool and marks.shape == (size,):
        return marks
    indices = marks.ndim == 1 and (marks.size == 0 or marks.dtype.kind in "iu")
    # A 0/1 mask of integers would otherwise pass as "sensors 0 and 1".
    if not indices or len(marks) >= size or ((marks < 0) | (marks >= size)).any():
        raise ValueError(
            f"dead must list sensor indices from 0 to {size - 1}, or be a boolean mask of "
            f"length {size} that is True at the dead sensors."
        )
    return np.isin(np.arange(size), marks)
