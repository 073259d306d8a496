"""What all arrays share: a count, a phase sign, gains and a steering model."""

import copy
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdoa.arrays._geometry import path_differences, unit_vectors
from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._scatter import Plan, Scatter
from jaxdoa.arrays._steering import Steering
from jaxdoa.numerics._checks import is_traced, one_of, real_number

MIN_SENSORS = 2


class Sky(NamedTuple):
    """What a picture of an array's beams shows."""

    azimuths: Float[np.ndarray, " 2"]  # the least and the greatest, in radians
    elevations: Float[np.ndarray, " 2"]
    aperture: float  # in wavelengths


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Sensors:
    """The base of all arrays. Each is a pytree, and compares by value."""

    num_sensors: int
    phase_sign: int
    gains: Complex[Array | np.ndarray, " sensors"] | None
    wavelength: float | None  # in metres, if the array was given in metres
    _leaves: ClassVar[tuple[str, ...]]
    _alike: ClassVar[bool] = True  # its channels are sensors with positions and no pattern

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def _set(self, count: int, phase_sign: int, gains: Any, dead: Any, **more: Any) -> None:
        one_of("phase_sign", phase_sign, (-1, 1))
        gains = combined_gains(count, gains, dead)
        vars(self).update(num_sensors=count, phase_sign=int(phase_sign), gains=gains)
        vars(self).update(wavelength=None, **more)

    def _with(self, **changes: Any) -> Self:
        """A copy with other fields, and no second round of checks and warnings."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _positions(self) -> Float[Array | np.ndarray, "sensors 3"]:
        raise ValueError(
            "This needs the sensors' positions, which a table or a combiner's outputs do not have."
        )

    def _plan(self) -> Plan:
        raise NotImplementedError

    def _sky(self) -> Sky:
        """An array in the yz plane sees only the front, and one in the xy plane what is above."""
        spans = np.ptp(np.asarray(self._positions()), axis=0)
        thin, half = spans <= 1e-3 * spans.max(), np.array([-np.pi, np.pi]) / 2
        above = thin[2] and self._plan().rank == 2
        return Sky(half * (2 - thin[0]), half * [not above, 1], float(np.linalg.norm(spans)))

    @property
    def _azimuth_alone(self) -> bool:
        """Whether it takes azimuths with no elevations."""
        return False

    @property
    def _measured(self) -> tuple[int, ...]:
        """0 for the azimuth and 1 for the elevation. A line measures only one."""
        if self._azimuth_alone:
            return (0,)
        return (0, 1) if self._plan().rank > 1 else (int(self._plan().upright),)

    def through(self, matrix: ArrayLike, *, gains: Any = None, dead: Any = None) -> "Sensors":
        """The array whose channels are `matrix @ x`, for a combiner, coupling or a bank of beams.

        Args:
            matrix: (outputs, sensors). The noise is taken to arise at the outputs.
            gains, dead: of the outputs.

        >>> import jaxdoa
        >>> jaxdoa.ULA(64).through(np.fft.fft(np.eye(64))[:16]).num_sensors
        16
        """
        from jaxdoa.arrays._combined import Combined

        return Combined(self, matrix, gains, dead)

    def _centred(self) -> Self:
        """The same array in a form that keeps its precision in float32."""
        return self

    @property
    def _layout(self) -> tuple[int, ...]:
        return vars(self).get("shape", (self.num_sensors,))

    @property
    def _is_lattice(self) -> bool:
        return False

    def _lattice(self, dtype: Any) -> Steering:
        raise NotImplementedError

    def _model(self, dtype: Any, plan: Plan | None, near_field: bool) -> Steering:
        if self._is_lattice and not near_field:
            return self._lattice(dtype)
        return Scatter.of(jnp.asarray(self._positions(), dtype), plan or self._plan(), near_field)

    @property
    def _unit(self) -> Any:
        """A wavelength, in the unit of distances."""
        return 1.0 if self.wavelength is None else self.wavelength

    def steering(
        self, angles: ArrayLike, distances: ArrayLike | None = None
    ) -> Complex[Array, "*batch sensors sources"]:
        """The array's response, one column a source, with the phase of the sensors' centroid.

        Args:
            angles: (..., sources, 2): azimuth and elevation in radians.
            distances: (..., sources) for the near field, in the unit of `Directions.distance`.
        """
        pairs = self._checked_angles(angles)
        curvatures = None if distances is None else self._curvatures(distances, pairs.shape[:-1])
        return self._steering(pairs, curvatures)

    def _steering(self, pairs: Float[Array, "*batch sources 2"], curvatures: Any) -> Array:
        """`steering` with no checks. Only a line's differs from `_response`, by a phase."""
        return self._response(pairs, curvatures)

    def _checked_angles(self, angles: Any) -> Float[Array, "*batch sources 2"]:
        if self._azimuth_alone and np.ndim(angles) < 2:
            xp: Any = jnp if is_traced(angles) else np
            angles = xp.outer(xp.asarray(angles), np.array([1, 0], np.int8))
        if not is_traced(angles):
            values = np.asarray(angles)
            if values.ndim == 0 or values.shape[-1] != 2 or values.dtype.kind not in "iuf":
                raise ValueError(
                    f"For a {type(self).__name__}, angles must have shape (..., sources, 2): an "
                    f"azimuth and an elevation for each source, not {values.shape}."
                )
            if not (abs(values) <= np.array([2 * np.pi, np.pi / 2]) + 1e-6).all():
                raise ValueError(
                    "angles must be radians, with elevations within +-pi/2; "
                    "convert degrees with numpy.radians."
                )
            if self._azimuth_alone and values[..., 1].any():
                raise ValueError(
                    "This array measures the azimuth alone. Give a vector of azimuths, or "
                    "(..., sources, 2) with elevations of 0."
                )
        return jnp.atleast_2d(jnp.asarray(angles)) * 1.0

    def _curvatures(self, distances: Any, shape: tuple[int, ...]) -> Float[Array, "*batch sources"]:
        if not self._alike and not self._plan().depth:
            raise ValueError("A table holds no distances; leave them out.")
        if not is_traced(distances) and not (np.asarray(distances) > 0).all():
            raise ValueError("distances must be positive; give infinity for a far source.")
        if np.shape(distances) not in ((), (1,), shape[-1:], shape):
            raise ValueError(
                f"distances has shape {np.shape(distances)}; give one, or one a source, {shape}."
            )
        return jnp.broadcast_to(self._unit / jnp.asarray(distances, float), shape)

    def _response(self, pairs: Float[Array, "*batch sources 2"], curvatures: Any) -> Array:
        positions = jnp.asarray(self._positions(), pairs.dtype)
        paths = path_differences(
            positions - positions.mean(0)[None, :],
            unit_vectors(pairs[..., 0], pairs[..., 1]).reshape(-1, 3),
            None if curvatures is None else curvatures.ravel().astype(pairs.dtype),
        )
        return self._as_columns(phasor(self.phase_sign * paths), pairs.shape[:-1])

    def _as_columns(self, rows: Complex[Array, "n sensors"], shape: tuple[int, ...]) -> Array:
        if self.gains is not None:
            rows = rows * jnp.asarray(self.gains, rows.dtype)[None, :]
        return jnp.swapaxes(rows.reshape(*shape, self.num_sensors), -1, -2)

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[tuple[str, Any], ...]]:
        static = tuple(item for item in sorted(vars(self).items()) if item[0] not in self._leaves)
        return tuple(vars(self)[name] for name in self._leaves), static

    @classmethod
    def tree_unflatten(cls, static: tuple[tuple[str, Any], ...], leaves: Any) -> Self:
        array = object.__new__(cls)
        vars(array).update(static, **dict(zip(cls._leaves, leaves, strict=True)))
        return array

    def _identity(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self._with(wavelength=None))
        return structure, *(np.asarray(leaf, complex).tobytes() for leaf in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sensors) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


def wavelength_of(frequency: float, wave_speed: float) -> float:
    speed = real_number("wave_speed (in metres a second)", wave_speed, low=0)
    return speed / real_number("frequency (in hertz)", frequency, low=0)


def with_gains(array: Any, gains: Any) -> Any:
    return array._with(gains=combined_gains(array.num_sensors, gains, None))


def live_sensors(array: Sensors) -> int:
    """How many sensors work, as far as is known before tracing."""
    if array.gains is None or is_traced(array.gains):
        return array.num_sensors
    return int(np.count_nonzero(np.asarray(array.gains)))


def combined_gains(size: int, gains: Any, dead: Any) -> Any:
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
