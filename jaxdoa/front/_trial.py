"""One trial's way in and out: spacing, sign, gains, scale and units are handled here, once."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._angles import to_angles
from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._scatter import Plan
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.arrays._steering import Steering
from jaxdoa.front._compression import compressed, timing_rows
from jaxdoa.front._directions import angular_spread, bearings, exists, reach_std
from jaxdoa.front._mending import mended
from jaxdoa.model._method import Method
from jaxdoa.model._problem import Problem, Solution, Timing
from jaxdoa.model._result import Directions, Estimate, Status
from jaxdoa.numerics._algebra import abs2, energy, epsilon, largest, safe_sqrt
from jaxdoa.refine._split import MOST, WIDE_GAP


class Task(NamedTuple):
    """The static part of a call."""

    num_snapshots: int
    slots: int
    count_known: bool
    has_dead: bool = False
    least_resolution: float = 0.0
    near_field: bool = False
    plan: Plan | None = None  # None if the array has a faster model than the general one
    timed: bool = False  # whether the last columns are a `Timing`, and the others out of order
    searched: int = 0  # if not 0, the search has so many slots, and the co-array fills the rest
    has_gaps: bool = False  # whether a sensor that is zero throughout was not sampled
    brief: bool = True  # whether the brief pass comes first; it has room for a few sources
    # In place of `converted`, for an array that stands for more than its sensors.
    convert: Callable[..., Any] | None = None


class Options(NamedTuple):
    """The traced part of a call, but for the array and the method."""

    false_alarm: Float[Array, ""] | float = 0.01
    learn_noise: Bool[Array, ""] | bool = True


DEFAULTS = Options()


class Setup(NamedTuple):
    """All that is traced, but for the data."""

    array: Sensors
    method: Method
    options: Options
    steering: Steering


class Units(NamedTuple):
    """What normalising took out."""

    amplitude: Float[Array, ""]
    gain: Float[Array, ""]
    finite: Bool[Array, ""]
    silent: Bool[Array, ""]
    scaled: Complex[Array, "sensors columns"]  # the snapshots, with their gains and sign


def normalise(
    snapshots: Complex[Array, "sensors columns"],
    array: Sensors,
    task: Task,
    options: Options = DEFAULTS,
    steering: Steering | None = None,
) -> tuple[Problem, Units]:
    real = snapshots.real.dtype
    size = array.num_sensors
    if array.gains is not None:
        gains = jnp.asarray(array.gains, snapshots.dtype)
        snapshots = jnp.where(gains[:, None] != 0, snapshots, 0)

    columns = snapshots.shape[1] - task.timed * len(Timing._fields)
    snapshots = snapshots.T
    # Magnitudes come first, as the square of 1e25 or 1e-25 leaves float32.
    share = snapshots.size**-0.5
    magnitudes = lax.stop_gradient(share * abs(snapshots.real) + share * abs(snapshots.imag))
    magnitude = share * magnitudes.sum(0).sum()
    finite = jnp.isfinite(magnitude)
    silent = ~finite | (magnitude == 0)
    magnitude = jnp.where(silent, 1, magnitude)
    # A trial with nothing to estimate runs on a constant, which ends at once and is discarded.
    data = jnp.where(silent, 1, lax.complex(snapshots.real / magnitude, snapshots.imag / magnitude))
    level = jnp.sqrt(energy(data[:columns]) / (columns * size))
    data = scaled = data * (1 / level)

    weights, gain = None, jnp.ones((), real)
    if array.gains is not None:
        largest = lax.stop_gradient(abs(gains).max())
        gains = lax.complex(gains.real / largest, gains.imag / largest)
        weights = safe_sqrt(abs2(gains))
        data = data * (gains.conj() / jnp.where(weights > 0, weights, 1))[None, :]
        typical = jnp.sqrt((weights**2).mean())
        weights, gain = weights / typical, largest * typical

    # Float32 steering vectors, ours or the user's, carry phase errors that grow with the array.
    rounding = min(max(size, 32) * epsilon(data), 1e-4) ** 2
    data = data if array.phase_sign < 0 else data.conj()
    timing = data[columns:] if task.timed else timing_rows(lax.stop_gradient(data), jnp)
    problem = Problem(
        data=data[:columns],
        timing=Timing(*timing),
        looks=jnp.asarray(task.num_snapshots, real),
        weights=weights,
        steering=steering or array._model(real, task.plan, task.near_field),
        learn_noise=jnp.asarray(options.learn_noise),
        false_alarm=jnp.asarray(options.false_alarm, real),
        resolution=jnp.asarray(max(rounding, 1e-12, task.least_resolution), real),
        num_snapshots=task.num_snapshots,
        slots=task.searched or task.slots,
        count_known=task.count_known,
        has_dead=task.has_dead,
    )
    return problem, Units(magnitude * level, gain, finite, silent, scaled[:columns].T)


def _on_a_line(solution: Solution, steering: Any) -> tuple[dict[str, Array], Array]:
    aperture, frequencies = steering.apertures[0], solution.places.along(0)
    sines = frequencies.total() / aperture
    widths = safe_sqrt(jnp.stack([solution.covariances, solution.spreads])[..., 0, 0]) / aperture
    # At endfire the bound is infinite, but the error is the square root of the sine's.
    std, spread = widths / jnp.sqrt(jnp.maximum(1 - sines[None, :] ** 2, widths / 2 + 1e-12))
    return {"angles": to_angles(frequencies, aperture), "std": std, "spread": spread}, widths[0]


def converted(solution: Solution, snapshots: Array, setup: Setup, units: Units, task: Task) -> Any:
    if task.convert is not None:
        return task.convert(solution, snapshots, setup, units, task)
    is_line = isinstance(setup.array, ULA) and not task.near_field
    fields = in_order(
        solution, setup, setup.steering, units, task, is_line, curvature=solution.curvatures
    )
    return (Estimate if is_line else Directions)(**fields)


def in_order(
    solution: Solution,
    setup: Setup,
    steering: Steering,
    units: Units,
    task: Task,
    is_line: bool = False,
    **more: Float[Array, " slots"],
) -> dict[str, Any]:
    """The fields of a result, in the user's units. `more` are sorted with the sources."""
    array, places, covariances = setup.array, solution.places, solution.covariances
    if is_line:
        fields, std = _on_a_line(solution, steering)
    else:
        unit = jnp.asarray(array._unit, covariances.dtype)
        fields = bearings(steering, places, covariances, unit)._asdict()
        fields["spread"] = angular_spread(steering, places, solution.spreads)
        std = reach_std(steering, places, covariances)
    source_unit = units.amplitude / units.gain
    fields["powers"] = solution.powers / steering.sensitivities(places) * source_unit * source_unit
    present = solution.active & ~units.silent & (task.count_known | exists(steering, places, std))
    rank = fields["angles"] if is_line else -solution.powers
    order = largest(jnp.where(present, -rank, -jnp.inf), min(task.slots, len(rank)))

    def listed(values: Array) -> Array:
        ordered = jnp.where(present, values, jnp.nan)[order]
        return jnp.pad(ordered, (0, task.slots - len(order)), constant_values=jnp.nan)

    count = present.sum(dtype=jnp.int32)
    # What a wave at the border leaves of a source beyond it counts as noise, so a share will do.
    least = jnp.minimum(WIDE_GAP * solution.noise_variance / array.num_sensors, 1 - MOST)
    loud = solution.powers > least
    hidden = (solution.active & ~present & loud).any() & (solution.status == Status.CONVERGED)
    status = jnp.where(hidden, Status.UNEXPLAINED, solution.status)
    status = jnp.where(units.silent, Status.CONVERGED, status)
    status = jnp.where(task.count_known & (count < task.slots), Status.TOO_FEW_SOURCES, status)
    status = jnp.where(steering.outgrown, Status.ARRAY_MOVED, status)
    noise = jnp.where(units.silent, 0, solution.noise_variance * units.amplitude * units.amplitude)
    return dict(
        **{name: listed(values) for name, values in (fields | more).items()},
        num_sources=count,
        noise_variance=jnp.where(units.finite, noise, jnp.nan),
        iterations=jnp.where(units.silent, 0, solution.iterations),
        status=jnp.where(units.finite, status, Status.NON_FINITE_INPUT).astype(jnp.int32),
    )


def prepared(snapshots: Array, setup: Setup, task: Task, mend: bool) -> tuple[Problem, Units]:
    """Normalised, and compressed to no more rows than sensors."""
    array, looks = setup.array, None
    if task.has_gaps:
        taken = snapshots.any(1) | ~snapshots.any()
        array = array._with(gains=taken * (1 + 0j if array.gains is None else array.gains))
    if mend and not (task.has_gaps and task.num_snapshots == 1):
        snapshots, array, looks = mended(snapshots, array, task.timed)
    problem, units = normalise(snapshots, array, task, setup.options, setup.steering)
    if looks is not None:
        problem = dataclasses.replace(problem, looks=looks)
    if len(problem.data) > problem.size and not setup.method._per_snapshot:
        problem = dataclasses.replace(problem, data=compressed(problem.data))
    return problem, units
