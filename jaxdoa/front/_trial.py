"""One trial's way in and out: spacing, sign, gains, scale and units are handled here, once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.model._angles import to_angles
from jaxdoa.model._array import ULA
from jaxdoa.model._method import Method
from jaxdoa.model._numerics import abs2, energy, epsilon, safe_sqrt
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.model._result import Estimate, Status


class Task(NamedTuple):
    """The static part of a call."""

    num_snapshots: int
    slots: int
    count_known: bool
    has_dead: bool = False
    least_resolution: float = 0.0


class Units(NamedTuple):
    """What normalising took out."""

    amplitude: Float[Array, ""]
    gain: Float[Array, ""]
    finite: Bool[Array, ""]
    silent: Bool[Array, ""]


def normalise(
    snapshots: Complex[Array, "sensors columns"], array: ULA, false_alarm: Array, task: Task
) -> tuple[Problem, Units]:
    real = snapshots.real.dtype
    size = array.num_sensors
    if array.gains is not None:
        gains = jnp.asarray(array.gains, snapshots.dtype)
        snapshots = jnp.where(gains[:, None] != 0, snapshots, 0)

    # Magnitudes come first, as the square of 1e25 or 1e-25 leaves float32.
    share = snapshots.size**-0.5
    magnitudes = lax.stop_gradient(share * abs(snapshots.real) + share * abs(snapshots.imag))
    magnitude = share * magnitudes.sum()
    finite = jnp.isfinite(magnitude)
    silent = ~finite | (magnitude == 0)
    magnitude = jnp.where(silent, 1, magnitude)
    # A trial with nothing to estimate runs on a constant, which ends at once and is discarded.
    data = jnp.where(silent, 1, lax.complex(snapshots.real / magnitude, snapshots.imag / magnitude))
    level = jnp.sqrt(energy(data.ravel()) / data.size)
    data = data * (1 / level)

    weights, gain = None, jnp.ones((), real)
    if array.gains is not None:
        largest = lax.stop_gradient(abs(gains).max())
        gains = lax.complex(gains.real / largest, gains.imag / largest)
        weights = safe_sqrt(abs2(gains))
        data = data * (gains.conj() / jnp.where(weights > 0, weights, 1))[:, None]
        typical = jnp.sqrt((weights**2).mean())
        weights, gain = weights / typical, largest * typical

    # Float32 steering vectors, ours or the user's, carry phase errors that grow with the array.
    rounding = min(max(size, 32) * epsilon(data), 1e-4) ** 2
    problem = Problem(
        data=data.T if array.phase_sign < 0 else data.T.conj(),
        weights=weights,
        visible=lax.stop_gradient(jnp.asarray(array.spacing, real) * size),
        false_alarm=jnp.asarray(false_alarm, real),
        resolution=jnp.asarray(max(rounding, 1e-12, task.least_resolution), real),
        num_snapshots=task.num_snapshots,
        slots=task.slots,
        count_known=task.count_known,
        has_dead=task.has_dead,
    )
    return problem, Units(magnitude * level, gain, finite, silent)


def _report(solution: Solution, array: ULA, units: Units, task: Task) -> Estimate:
    real = solution.powers.dtype
    aperture = jnp.asarray(array.spacing, real) * array.num_sensors
    sines = solution.frequencies.total() / aperture
    sine_std = safe_sqrt(solution.variances) / aperture
    present = solution.active & ~units.silent
    if not task.count_known:
        # Noise may push a source at endfire just past it. Farther out, it is not a direction.
        present &= abs(sines) <= 1 + jnp.minimum(4 * sine_std + 1e-6, 0.5 / aperture)

    angles = to_angles(solution.frequencies, aperture)
    # At endfire the bound is infinite, but the error is the square root of the sine's.
    std = sine_std / jnp.sqrt(jnp.maximum(1 - sines**2, sine_std / 2 + 1e-12))
    source_unit = units.amplitude / units.gain
    order = jnp.argsort(jnp.where(present, angles, jnp.inf))[: task.slots]

    def listed(values: Array) -> Array:
        return jnp.where(present, values, jnp.nan)[order]

    count = present.sum(dtype=jnp.int32)
    status = jnp.where(units.silent, Status.CONVERGED, solution.status)
    status = jnp.where(task.count_known & (count < task.slots), Status.TOO_FEW_SOURCES, status)
    noise = jnp.where(units.silent, 0, solution.noise_variance * units.amplitude * units.amplitude)
    return Estimate(
        angles=listed(angles),
        std=listed(std),
        powers=listed(solution.powers * source_unit * source_unit),
        num_sources=count,
        noise_variance=jnp.where(units.finite, noise, jnp.nan),
        iterations=jnp.where(units.silent, 0, solution.iterations),
        status=jnp.where(units.finite, status, Status.NON_FINITE_INPUT).astype(jnp.int32),
    )


def estimate_trial(
    snapshots: Complex[Array, "sensors columns"],
    array: ULA,
    method: Method,
    false_alarm: Array,
    task: Task,
) -> Estimate:
    problem, units = normalise(snapshots, array, false_alarm, task)
    return _report(method._solve(problem), array, units, task)
