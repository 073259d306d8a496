"""The front door for a radar cube: cells, the directions in each, and each target's place."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.arrays._sensors import Sensors, live_sensors
from jaxdoa.front import _inputs
from jaxdoa.front._trial import Options, Setup, Task
from jaxdoa.model._method import Method
from jaxdoa.model._result import InDegrees, Status
from jaxdoa.numerics._algebra import largest
from jaxdoa.numerics._batching import (
    Count,
    Numbering,
    chunk_size,
    in_parts,
    map_first,
    map_in_chunks,
    where_wanted,
)
from jaxdoa.numerics._checks import real_number, whole_number
from jaxdoa.numerics._compiling import Program
from jaxdoa.numerics._placement import is_plain
from jaxdoa.numerics._threads import cores
from jaxdoa.radar._cells import detected
from jaxdoa.radar._chirps import Chirps
from jaxdoa.radar._targets import targets_in
from jaxdoa.radar._window import NOISE_BANDWIDTH

LEAST_SAMPLES = 4  # along chirps and samples, as a window's main lobe is that wide
MOST_IN_A_CELL, MOST_POINTS = 8, 4096
CPU_CHUNK = 16  # cells at once


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Points(InDegrees):
    """Targets, strongest first, with NaN in the slots after the last one.

    Attributes:
        distance: in metres, from the beat frequency.
        velocity: in metres a second, positive away from the radar.
        azimuth, elevation: radians, as in `Directions`.
        powers, noise_variance: in one sample of one sensor.

    The other attributes are those of `Estimate`.
    """

    distance: Float[Array, "*cubes slots"]
    velocity: Float[Array, "*cubes slots"]
    azimuth: Float[Array, "*cubes slots"]
    elevation: Float[Array, "*cubes slots"]
    distance_std: Float[Array, "*cubes slots"]
    velocity_std: Float[Array, "*cubes slots"]
    azimuth_std: Float[Array, "*cubes slots"]
    elevation_std: Float[Array, "*cubes slots"]
    powers: Float[Array, "*cubes slots"]
    num_sources: Int[Array, "*cubes"]
    noise_variance: Float[Array, "*cubes"]
    status: Int[Array, "*cubes"]

    @property
    def xyz(self) -> Float[Array, "*cubes slots 3"]:
        """In metres, with x along a line's or a rectangle's broadside."""
        return self.distance[..., None] * unit_vectors(self.azimuth, self.elevation)


def point_cloud(
    cube: ArrayLike,
    array: Sensors,
    chirps: Chirps,
    *,
    max_points: int = 256,
    false_alarm: float = 0.01,
    threads: int | None = None,
) -> Points:
    """Find the targets in an FMCW radar's samples. It works inside `jit` and `vmap`.

    Args:
        cube: (..., chirps, sensors, samples), with the chirps of each transmitter. A target that
            is farther, or that recedes, turns the phase forwards.
        array: the virtual array, with the receivers of each transmitter in turn.
        chirps: the waveform.
        max_points: the most to report for a cube.
        false_alarm: the chance that noise alone yields a point in a cube.
        threads: as for `estimate`.
    """
    data, array = _inputs.as_numbers(cube, "cube"), _inputs.checked_array(array)
    _check_axes(data.shape, array, chirps)
    if whole_number("max_points", max_points, 1) > MOST_POINTS:
        raise ValueError(f"max_points is limited to {MOST_POINTS}, not {max_points}.")
    threads = cores() if threads is None else whole_number("threads", threads, 1)
    plan = None if array._is_lattice else array._plan()
    task = Task(1, min(live_sensors(array) // 2, MOST_IN_A_CELL), False, plan=plan)
    fixed = chirps, task, int(max_points), data.dtype.kind != "c"
    settings = array._centred(), real_number("false_alarm", false_alarm, 0, 1), *fixed
    cubes = _inputs.as_complex(data.reshape(-1, *data.shape[-3:]))
    if len(cubes) and is_plain(data):
        found = in_parts(lambda one, _: _in_cubes(one, *settings), np.asarray(cubes), 1, threads)
    else:
        found = _in_cubes(cubes, *settings)
    found = jax.tree.map(lambda x: x.reshape((*data.shape[:-3], *x.shape[1:])), found)
    return jax.device_put(found) if is_plain(data) else found


def _check_axes(shape: tuple[int, ...], array: Sensors, chirps: Chirps) -> None:
    if not isinstance(chirps, Chirps):
        raise TypeError(f"chirps must be a jaxdoa.Chirps, not {type(chirps).__name__}.")
    said = f"The cube has shape {shape}"
    if len(shape) < 3 or shape[-2] != array.num_sensors:
        raise ValueError(
            f"{said}, but its sensor axis must have the array's {array.num_sensors} entries; give "
            "(..., chirps, sensors, samples), with the receivers of all transmitters as sensors."
        )
    if shape[-2] % chirps.transmitters:
        raise ValueError(
            f"{said}, and its sensor axis does not divide among {chirps.transmitters} transmitters."
        )
    for name, length in (("chirp", shape[-3]), ("sample", shape[-1])):
        if length < LEAST_SAMPLES:
            raise ValueError(
                f"{said}, and its {name} axis needs at least {LEAST_SAMPLES} entries. For fewer "
                "chirps, estimate each range cell."
            )
    if shape[-1] / chirps.sample_rate > chirps.period:
        raise ValueError(
            f"{said}, and its sample axis lasts {shape[-1] / chirps.sample_rate:.3g} s, longer "
            f"than the chirps' period of {chirps.period:.3g} s. Check the axes and the units."
        )


@functools.partial(Program, static=(3, 4, 5, 6))
def _in_cubes(cubes: Array, array: Sensors, false_alarm: Array, *fixed: Any) -> Points:
    chunk = chunk_size(math.prod(cubes.shape[1:]))
    return map_in_chunks(lambda cube: _in_a_cube(cube, array, false_alarm, *fixed), cubes, chunk)


def _in_a_cube(
    cube: Complex[Array, "chirps sensors samples"],
    array: Sensors,
    false_alarm: Array,
    chirps: Chirps,
    task: Task,
    count: int,
    is_real: bool,
) -> Points:
    shape, real = (len(cube), cube.shape[2]), cube.real.dtype
    alive = jnp.ones(array.num_sensors, bool) if array.gains is None else array.gains != 0
    cube = jnp.where(alive[None, :, None], cube, 0)
    unit = (abs(cube.real) + abs(cube.imag)).sum(0).mean() / len(cube)
    finite, unit = jnp.isfinite(unit), jnp.where(unit > 0, unit, 1)
    cube = jnp.where(finite, cube * (1 / unit), 0)
    cells = detected(cube, alive.sum(dtype=real), count, false_alarm, is_real)
    # Each cell may give a further target, so together they get the cube's chance of a false one.
    options = Options(false_alarm / jnp.maximum(cells.active.sum(dtype=real), 1), False)
    setup = Setup(array, Method(), options, array._model(real, task.plan, False))

    def in_cells(cell: Numbering, active: Count) -> Any:
        return map_first(
            lambda n: targets_in(cell(n), cells, shape, chirps.transmitters, setup, task),
            active,
            len(cells.active),
            chunk_size(array.num_sensors, CPU_CHUNK),
        )

    bins, std, angles, powers = where_wanted(cells.active, in_cells)
    speed, step = 2 * chirps.fastest / shape[0], chirps.farthest / shape[1]
    names = "azimuth", "elevation", "azimuth_std", "elevation_std"
    fields = dict(zip(names, jnp.moveaxis(angles, 2, 0), strict=True)) | {
        "velocity": ((bins[..., 0] + shape[0] / 2) % shape[0] - shape[0] / 2) * speed,
        "velocity_std": std[..., 0] * speed,
        "distance": jnp.maximum(bins[..., 1], 0) * step,
        "distance_std": std[..., 1] * step,
        "powers": powers * unit * unit,
    }
    order = largest(powers.ravel(), min(count, powers.size))
    kept, total = powers.ravel()[order] > 0, (powers > 0).sum(dtype=jnp.int32)

    def listed(values: Array) -> Array:
        ordered = jnp.where(kept, values.ravel()[order], jnp.nan)
        return jnp.pad(ordered, (0, count - len(order)), constant_values=jnp.nan)

    status = jnp.where(cells.full | (total > count), Status.SLOTS_FULL, Status.CONVERGED)
    status = jnp.where(setup.steering.outgrown, Status.ARRAY_MOVED, status)
    noise = cells.floor * math.prod(shape) / NOISE_BANDWIDTH**2 * unit * unit
    return Points(
        **{name: listed(values) for name, values in fields.items()},
        num_sources=jnp.minimum(total, count),
        noise_variance=jnp.where(finite, noise, jnp.nan),
        status=jnp.where(finite, status, Status.NON_FINITE_INPUT).astype(jnp.int32),
    )
