"""The flaws of real receivers, for simulation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxdoa.arrays._geometry import principal_axes
from jaxdoa.model._random import complex_normal, uniform_pairs
from jaxdoa.numerics._algebra import matmul
from jaxdoa.numerics._checks import is_traced, real_number

Columns = Complex[Array, "*trials sensors columns"]


class Flaws(NamedTuple):
    """As `simulate` describes them. None stands for 0, and draws nothing."""

    gain_error_deg: Any = None
    position_error: Any = None
    coupling: Any = None
    spatial_correlation: Any = None
    time_correlation: Any = None
    noise_spread_db: Any = None
    hot_channel_db: Any = None
    burst_db: Any = None
    dc_offset: Any = None


def checked_flaw(name: str, value: Any) -> Any:
    limit = 1 if name.endswith("correlation") else 300
    value = real_number(name, value, -limit, limit)
    signed = name.endswith("correlation") or name in ("coupling", "hot_channel_db", "burst_db")
    if not is_traced(value) and value < 0 and not signed:
        raise ValueError(f"{name} is an RMS value, so it cannot be {value:g}; give 0 or more.")
    return value


def checked_flaws(values: dict[str, Any]) -> Flaws:
    checked = (checked_flaw(name, values[name]) for name in Flaws._fields)
    return Flaws(*(value if is_traced(value) or value else None for value in checked))


def _normal(key: PRNGKeyArray, number: int, shape: tuple[int, ...], like: Array) -> Array:
    return complex_normal(jax.random.fold_in(key, number), shape, like.real.dtype)


def displacements(
    key: PRNGKeyArray, positions: Array, trials: tuple[int, ...], size: Any
) -> Float[Array, "*trials sensors 3"]:
    """Along each direction in which the array extends."""
    axes, _, rank = principal_axes(positions)
    steps = _normal(key, 0, (*trials, *positions.shape), positions).real * 2**0.5 * size
    return matmul(steps, jnp.where(jnp.arange(3)[:, None] < rank, axes, 0))


def _along_each_axis(columns: Columns, layout: tuple[int, ...]) -> tuple[Array, range]:
    grid = columns.reshape(*columns.shape[:-2], *layout, columns.shape[-1])
    return grid, range(columns.ndim - 2, grid.ndim - 1)


def flawed_response(
    key: PRNGKeyArray, atoms: Columns, layout: tuple[int, ...], flaws: Flaws
) -> Columns:
    if flaws.gain_error_deg is not None:
        errors = _normal(key, 1, (*atoms.shape[:-1], 1), atoms)
        atoms *= jnp.exp(2**0.5 * jnp.radians(flaws.gain_error_deg) * errors)
    if flaws.coupling is not None:
        grid, axes = _along_each_axis(atoms, layout)
        shifts = [
            [(n * (a == axis), -n * (a == axis), 0) for a in range(grid.ndim)]
            for axis in axes
            for n in (1, -1)
        ]
        leaked = sum(lax.pad(grid, jnp.zeros((), grid.dtype), shift) for shift in shifts)
        # A phase of one radian is neither in step with the wave nor in quadrature.
        atoms = (grid + flaws.coupling * jnp.exp(1j) * leaked).reshape(atoms.shape)
    return atoms


def _correlated(white: Array, correlation: Any, axis: int) -> Array:
    """A stationary first-order autoregression of unit power."""

    def step(last: Array, drive: Array) -> tuple[Array, Array]:
        return (correlation * last + jnp.sqrt(1 - correlation**2) * drive,) * 2

    series = jnp.moveaxis(white, axis, 0)
    return jnp.moveaxis(
        jnp.concatenate([series[:1], lax.scan(step, series[0], series[1:])[1]]), 0, axis
    )


def flawed_noise(
    key: PRNGKeyArray, noise: Columns, layout: tuple[int, ...], flaws: Flaws
) -> Columns:
    if flaws.spatial_correlation is not None:
        grid, axes = _along_each_axis(noise, layout)
        for axis in axes:
            grid = _correlated(grid, flaws.spatial_correlation, axis)
        noise = grid.reshape(noise.shape)
    if flaws.time_correlation is not None:
        noise = _correlated(noise, flaws.time_correlation, -1)
    if flaws.noise_spread_db is not None:
        spread = 2**0.5 * _normal(key, 2, (*noise.shape[:-1], 1), noise).real
        noise *= 10 ** (flaws.noise_spread_db * spread / 20)
    places = uniform_pairs(jax.random.fold_in(key, 3), (*noise.shape[:-2], 1, 1), noise.real.dtype)
    for level, place, axis in zip(
        (flaws.hot_channel_db, flaws.burst_db), places, (-2, -1), strict=True
    ):
        if level is not None:
            index = lax.broadcasted_iota(place.dtype, noise.shape, noise.ndim + axis)
            noise *= jnp.where(
                index + 1 == jnp.ceil(place * noise.shape[axis]), 10 ** (level / 20), 1
            )
    return noise


def with_offsets(key: PRNGKeyArray, data: Columns, flaws: Flaws) -> Columns:
    if flaws.dc_offset is None:
        return data
    return data + flaws.dc_offset * _normal(key, 4, (*data.shape[:-1], 1), data)
