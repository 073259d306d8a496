"""An array behind a combiner: phase shifters, a bank of beams, or a matrix of mutual coupling."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._patterned import Patterned, channel_powers
from jaxdoa.arrays._scatter import Plan
from jaxdoa.arrays._sensors import MIN_SENSORS, Sensors, Sky
from jaxdoa.arrays._steering import Places, Steering
from jaxdoa.numerics._algebra import matmul
from jaxdoa.numerics._checks import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Combiner(Patterned):
    """Places and their steps are those of the sensors' own model."""

    inner: Steering
    matrix: Complex[Array, "channels sensors"]

    def response(self, places: Places) -> Complex[Array, "sources channels"]:
        return matmul(self.inner.atoms(places), self.matrix.T) * self._sizes(places)

    def _sizes(self, places: Places) -> Float[Array, "sources 1"]:
        return jnp.sqrt(self.inner.sensitivities(places))[:, None]

    def conjugates_on_grid(self, oversampling: int | None) -> Complex[Array, "channels points"]:
        sizes = self._sizes(self.whole_grid(self.grid(oversampling), self.shares.dtype)).T
        unit_beams = self.inner.projections(self.matrix.conj(), oversampling)
        return unit_beams * (sizes * self.matrix.shape[1] ** 0.5)

    @property
    def periodic(self) -> tuple[bool, ...]:
        return self.inner.periodic

    @property
    def extents(self) -> Float[Array, " parameters"]:
        return self.inner.extents

    @property
    def beamwidth(self) -> Float[Array, ""]:
        return self.inner.beamwidth

    @property
    def blind(self) -> Bool[Array, " 2"]:
        return self.inner.blind

    @property
    def outgrown(self) -> Bool[Array, ""]:
        return self.inner.outgrown

    def gaps(self, first: Places, second: Places) -> Array:
        return self.inner.gaps(first, second)

    def moved(self, places: Places, step: Any) -> Places:
        return self.inner.moved(places, step)

    def confined(self, places: Places, step: Array) -> Array:
        return self.inner.confined(places, step)

    def grid(self, oversampling: int | None = None) -> tuple[int, ...]:
        return self.inner.grid(oversampling)

    def on_grid(self, points: Array, offsets: Array, shape: Any) -> Places:
        return self.inner.on_grid(points, offsets, shape)

    def reach(self, places: Places) -> Float[Array, " sources"]:
        return self.inner.reach(places)

    def slack(self, std: Array) -> Array:
        return self.inner.slack(std)

    def located(self, places: Places, height: Array) -> tuple[Array, Array]:
        return self.inner.located(places, height)

    def placed(self, units: Array, curvatures: Array) -> Places:
        return self.inner.placed(units, curvatures)


def _checked_matrix(matrix: Any, sensors: int) -> Any:
    values: Any = jnp.asarray(matrix) if is_traced(matrix) else np.array(matrix)
    if values.dtype.kind not in "biufc":
        raise TypeError(f"The combiner must be a matrix of numbers, not {values.dtype}.")
    if values.ndim != 2 or values.shape[1] != sensors or len(values) < MIN_SENSORS:
        fits = values.ndim == 2 and len(values) == sensors != values.shape[1]
        raise ValueError(
            f"The combiner has shape {values.shape}, but the array has {sensors} sensors; give "
            f"(outputs, {sensors}), with at least {MIN_SENSORS} outputs."
            + " If its columns are weights w with outputs w^H x, pass matrix.conj().T."
            * fits
        )
    if is_traced(matrix):
        return values + 0j
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"The combiner is NaN or infinite at output {row}, sensor {column}; give 0 for a "
            "sensor that does not feed an output."
        )
    values = values.astype(complex)
    if np.linalg.matrix_rank(values, rtol=1e-6) < MIN_SENSORS:
        raise ValueError("The combiner's outputs are all alike, so they show no direction.")
    values.flags.writeable = False
    return values


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Combined(Sensors):
    """What `array.through(matrix)` gives. Its `num_sensors` and `gains` are the outputs'."""

    array: Any
    matrix: Complex[Array | np.ndarray, "outputs sensors"]
    _leaves = ("array", "matrix", "gains", "wavelength")
    _alike = False

    def __init__(self, array: Sensors, matrix: Any, gains: Any = None, dead: Any = None) -> None:
        matrix = _checked_matrix(matrix, array.num_sensors)
        if array.gains is not None:
            matrix = matrix * array.gains[None, :]
        bare = array._with(gains=None, wavelength=None)
        self._set(len(matrix), array.phase_sign, gains, dead, array=bare, matrix=matrix)
        vars(self)["wavelength"] = array.wavelength

    def _plan(self) -> Plan:
        return self.array._plan()

    def _sky(self) -> Sky:
        return self.array._sky()

    @property
    def _azimuth_alone(self) -> bool:
        return self.array._azimuth_alone

    def _centred(self) -> "Combined":
        return self._with(array=self.array._centred())

    def _model(self, dtype: Any, plan: Plan | None, near_field: bool) -> Steering:
        matrix = jnp.asarray(self.matrix, jnp.result_type(dtype, 1j))
        return Combiner(
            shares=channel_powers(self.gains, self.num_sensors, dtype),
            inner=self.array._model(dtype, plan, near_field),
            matrix=matrix if self.phase_sign < 0 else matrix.conj(),
        ).with_scan()

    def _combined(self, columns: Complex[Array, "*batch sensors sources"]) -> Array:
        rows = matmul(columns.mT, jnp.asarray(self.matrix, columns.dtype).T)
        return self._as_columns(rows.reshape(-1, self.num_sensors), rows.shape[:-1])

    def _response(self, pairs: Array, curvatures: Any) -> Array:
        return self._combined(self.array._response(pairs, curvatures))

    def _steering(self, pairs: Array, curvatures: Any) -> Array:
        return self._combined(self.array._steering(pairs, curvatures))
