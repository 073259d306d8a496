"""Sensors at any positions."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdoa.arrays._ambiguity import geometry_cautions
from jaxdoa.arrays._coarray import identifiable
from jaxdoa.arrays._scatter import Plan, plan_for
from jaxdoa.arrays._sensors import MIN_SENSORS, Sensors, wavelength_of
from jaxdoa.numerics._checks import is_traced

MAX_BEAMWIDTHS = 2**22  # in the sky that is scanned


def checked_positions(positions: Any) -> Any:
    """(sensors, 3) real numbers, not all the same; as float64 unless they are traced."""
    traced = is_traced(positions)
    values = jnp.asarray(positions) if traced else np.array(positions)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"positions must be real numbers, not {values.dtype}.")
    if values.ndim != 2 or values.shape[1] != 3 or len(values) < MIN_SENSORS:
        remedy = "transpose them" if values.shape[:-1] == (3,) else "add zeros for an unused axis"
        raise ValueError(
            f"positions has shape {values.shape}; give (sensors, 3), a row of x, y and z for each "
            f"of at least {MIN_SENSORS} sensors: {remedy}."
        )
    if traced:
        return values
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values).all(1)))
        raise ValueError(f"The position of sensor {row} is NaN or infinite; give every sensor's.")
    if not np.ptp(values, axis=0).any():
        raise ValueError("All positions are the same, so they show no direction; check them.")
    return values.astype(float)


def _known_values(positions: Any) -> np.ndarray | None:
    """Under `grad` alone the values are there to see; under `jit` or `vmap` they are not."""
    values = jax.lax.stop_gradient(positions) if is_traced(positions) else positions
    return None if is_traced(values) else np.asarray(values, float)


def _checked_nominal(nominal: Any, positions: Any) -> np.ndarray:
    if is_traced(nominal):
        raise TypeError(
            "nominal sizes the scan, so it cannot be traced; give a NumPy array from outside jit."
        )
    if np.shape(nominal) != positions.shape:
        raise ValueError(f"nominal has shape {np.shape(nominal)}; give {positions.shape}.")
    return checked_positions(nominal)


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class SensorArray(Sensors):
    """Sensors anywhere; a pytree whose leaves are `positions` and `gains`.

    The sensor at p sees `exp(phase_sign * 2j * pi * p.u)` from the direction u. A line gives one
    angle and a flat array one half-space, as docs/arrays.md lays out.

    Args:
        positions: (sensors, 3) in wavelengths. `SensorArray.from_physical` takes metres and hertz.
        phase_sign, gains, dead: as for `ULA`.
        nominal: fixed positions near these, which then size the scan and say whether this is a
            line, a plane or a volume. Estimates need them if `jit` or `vmap` traces `positions`.

    >>> turns = 2 * np.pi * np.arange(8) / 8
    >>> SensorArray(0.5 * np.stack([np.cos(turns), np.sin(turns), 0 * turns], 1)).num_sensors
    8
    """

    positions: Float[Array | np.ndarray, "sensors 3"]
    _leaves = ("positions", "gains", "wavelength")

    def __init__(
        self,
        positions: ArrayLike,
        phase_sign: int = 1,
        *,
        gains: Any = None,
        dead: Any = None,
        nominal: ArrayLike | None = None,
    ) -> None:
        checked = checked_positions(positions)
        if not is_traced(checked):
            checked.flags.writeable = False
        self._set(len(checked), phase_sign, gains, dead, positions=checked)
        known = _known_values(checked) if nominal is None else _checked_nominal(nominal, checked)
        if known is None:
            vars(self)["plan"] = None
            return
        vars(self)["plan"] = plan = plan_for(known)
        if math.prod(plan.beamwidths) > MAX_BEAMWIDTHS:
            raise ValueError(
                f"The array spans {np.ptp(known, axis=0).max():.3g} wavelengths, too many to scan. "
                "Check the unit of the positions, and the frequency and wave speed."
            )
        self._keep_room(known if is_traced(checked) else checked)
        live = self.gains is None or is_traced(self.gains) or np.asarray(self.gains) != 0
        for message in geometry_cautions(known[np.broadcast_to(live, len(known))]):
            warnings.warn(message, stacklevel=2)

    @classmethod
    def from_physical(
        cls,
        positions: ArrayLike,
        *,
        frequency: float,
        wave_speed: float,
        phase_sign: int = 1,
        gains: Any = None,
        dead: Any = None,
        nominal: ArrayLike | None = None,
    ) -> "SensorArray":
        """An array from positions in metres, the frequency in hertz and the wave speed in m/s."""
        wavelength = wavelength_of(frequency, wave_speed)
        metres = checked_positions(positions)
        nominal = None if nominal is None else _checked_nominal(nominal, metres) / wavelength
        array = cls(metres / wavelength, phase_sign, gains=gains, dead=dead, nominal=nominal)
        return array._with(wavelength=wavelength)

    @classmethod
    def _moved_from(
        cls, array: Sensors, positions: Float[np.ndarray, "sensors 3"]
    ) -> "SensorArray":
        """`array` at positions near its own, with its scan and no second round of warnings."""
        moved = object.__new__(cls)
        moved._set(array.num_sensors, array.phase_sign, array.gains, None, plan=array._plan())
        moved._keep_room(np.asarray(array._positions()))
        positions.flags.writeable = False
        return moved._with(positions=positions, wavelength=array.wavelength)

    def _keep_room(self, positions: Float[Array | np.ndarray, "sensors 3"]) -> None:
        """How many sources the co-array takes, for when the positions or the gains are traced."""
        gains = None if is_traced(self.gains) else self.gains
        vars(self)["room"] = identifiable(self._with(positions=positions, gains=gains))

    def _positions(self) -> Float[Array | np.ndarray, "sensors 3"]:
        # Far from the origin, as in map coordinates, float32 would lose the differences.
        return self.positions - self.positions.mean(0)[None, :]

    def _centred(self) -> "SensorArray":
        return self._with(positions=self._positions())

    @property
    def _measured(self) -> tuple[int, ...]:
        return (0, 1) if vars(self)["plan"] is None else super()._measured

    def _plan(self) -> Plan:
        if vars(self)["plan"] is None:
            raise TypeError(
                "The positions size the scan, and jit or vmap hides their values. Give fixed ones "
                "too, as SensorArray(positions, nominal=design), or build the array outside and "
                "pass it in."
            )
        return vars(self)["plan"]
