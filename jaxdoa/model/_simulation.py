"""Simulated snapshots."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from jaxdoa.arrays._geometry import path_differences, unit_vectors
from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.model import _flaws
from jaxdoa.model._random import complex_normal, unit_phasors
from jaxdoa.numerics._algebra import adjoint, matmul
from jaxdoa.numerics._checks import is_traced, one_of, real_number, whole_number

SIGNALS = ("constant_modulus", "gaussian")
RAYS = 64  # of a spread source


class Scene(NamedTuple):
    """Snapshots with the truth behind them."""

    snapshots: Complex[Array, "*trials sensors snapshots"]
    angles: Float[Array, "*trials sources"] | Float[Array, "*trials sources 2"]
    signals: Complex[Array, "*trials sources snapshots"]
    noise_variance: Float[Array, ""]

    @property
    def source_covariance(self) -> Complex[Array, "*trials sources sources"]:
        """The signals' sample covariance, which the deterministic bound takes."""
        return matmul(self.signals, adjoint(self.signals)) / self.signals.shape[-1]


def simulate(
    key: PRNGKeyArray,
    array: Sensors,
    angles: ArrayLike,
    num_snapshots: int,
    snr_db: ArrayLike = 0.0,
    *,
    signal: str = "constant_modulus",
    correlation: float = 0.0,
    noise: bool = True,
    distances: ArrayLike | None = None,
    spread: ArrayLike | None = None,
    gain_error_deg: float = 0.0,
    position_error: float = 0.0,
    coupling: float = 0.0,
    spatial_correlation: float = 0.0,
    time_correlation: float = 0.0,
    noise_spread_db: float = 0.0,
    hot_channel_db: float = 0.0,
    burst_db: float = 0.0,
    dc_offset: float = 0.0,
) -> Scene:
    """Draw snapshots of sources in noise of variance 1. Each trial draws its own flaws.

    Args:
        key: a JAX random key.
        array: the sensors, gains included.
        angles: (..., sources) in radians; leading axes are independent trials. For any array but a
            `ULA`, (..., sources, 2): azimuth and elevation.
        num_snapshots: columns a trial.
        snr_db: power per source and sensor; one value, or one a source.
        signal: "constant_modulus" (uniform random phase) or "gaussian".
        correlation: between every two sources, from 0 to 1 (fully coherent). Strictly between,
            a source is a mix of a shared and an own signal, so its modulus varies.
        noise: False leaves the noise out.
        distances: (..., sources) for the near field, in the unit of `Directions.distance`.
        spread: the RMS width in radians; one value, or one a source. A source with a width is a
            Gaussian cluster of rays that fade anew in each snapshot. Its signal is their sum.
        gain_error_deg: RMS phase error of a channel, with an amplitude error as large.
        position_error: RMS, in wavelengths, along each direction in which the array extends.
        coupling: the share of a sensor's signal that leaks into each neighbour.
        spatial_correlation: of the noise, between neighbouring sensors.
        time_correlation: of the noise, between snapshots.
        noise_spread_db: RMS spread of the channels' noise powers.
        hot_channel_db: one channel's noise, above the others'.
        burst_db: one snapshot's noise, above the others'.
        dc_offset: RMS constant on each channel, in the data's units.

    >>> simulate(jax.random.key(0), ULA(16), [-0.3, 0.5], 10, snr_db=5).snapshots.shape
    (16, 10)
    """
    flaws = _flaws.checked_flaws(locals())
    pairs = array._checked_angles(angles)
    shape = pairs.shape[:-1]
    curvatures = None if distances is None else array._curvatures(distances, shape)
    num_snapshots = whole_number("num_snapshots", num_snapshots, 1)
    one_of("signal", signal, SIGNALS)
    if not is_traced(correlation) and not 0 <= real_number("correlation", correlation) <= 1:
        raise ValueError(f"correlation must lie between 0 and 1, not {correlation}.")
    if not is_traced(snr_db) and not np.isfinite(np.asarray(snr_db)).all():
        raise ValueError("snr_db must be finite; pass noise=False for noise-free data.")
    for name, value in (("snr_db", snr_db), ("spread", spread)):
        if np.shape(value) not in [(), (1,), shape[-1:], shape, (*shape[:-1], 1)]:  # type: ignore[arg-type]
            raise ValueError(
                f"{name} of shape {np.shape(value)} does not fit sources of shape {shape}; "  # type: ignore[arg-type]
                "give one value, or one a source."
            )
    if spread is not None:
        if not is_traced(spread) and not (abs(np.asarray(spread) - 0.5) <= 0.5).all():
            raise ValueError(f"spread is in radians, from 0 to 1, not {spread!r}.")
        spread = jnp.broadcast_to(jnp.asarray(spread, pairs.dtype), shape)
    sources = (pairs, curvatures, jnp.asarray(snr_db, pairs.dtype), correlation, spread)
    return _draw(key, array._centred(), sources, flaws, num_snapshots, signal, bool(noise))


def _response(
    key: PRNGKeyArray, array: Sensors, pairs: Array, curvatures: Any, flaws: _flaws.Flaws
) -> Complex[Array, "*trials sensors sources"]:
    atoms = array._with(gains=None)._steering(pairs, curvatures)
    if flaws.position_error is not None:
        positions = jnp.asarray(array._positions(), pairs.dtype)
        positions -= positions.mean(0)[None, :]
        moved = positions + _flaws.displacements(
            key, positions, pairs.shape[:-2], flaws.position_error
        )
        units = unit_vectors(pairs[..., 0], pairs[..., 1])
        paths = jnp.vectorize(path_differences, signature="(m,3),(k,3),(k)->(k,m)")
        curvatures = 0 * units[..., 0] if curvatures is None else curvatures
        detour = paths(moved, units, curvatures) - paths(positions, units, curvatures)
        atoms *= phasor(array.phase_sign * detour).mT
    atoms = _flaws.flawed_response(key, atoms, array._layout, flaws)
    return atoms if array.gains is None else atoms * jnp.asarray(array.gains, atoms.dtype)[:, None]


def _rays(
    key: PRNGKeyArray, array: Sensors, places: tuple[Array, Any], signals: Array, spread: Array
) -> tuple[tuple[Array, Any], Array]:
    """The places and the signals of RAYS sources for each, whose mean and width are exact."""
    (pairs, curvatures), (place_key, fading_key) = places, jax.random.split(key)
    offsets = jax.random.normal(place_key, (*spread.shape, RAYS, 2), pairs.dtype)
    offsets *= jnp.array([1, not array._azimuth_alone], pairs.dtype)
    offsets -= offsets.mean(-2, keepdims=True)
    offsets *= spread[..., None, None] / jnp.sqrt((offsets**2).sum((-2, -1), keepdims=True) / RAYS)
    offsets = offsets.at[..., 0].divide(jnp.maximum(jnp.cos(pairs[..., 1:]), 0.1))
    rays = (pairs[..., None, :] + offsets).reshape(*spread.shape[:-1], -1, 2)
    fading = complex_normal(fading_key, (*spread.shape, RAYS, signals.shape[-1]), pairs.dtype)
    fading = jnp.where(spread[..., None, None] > 0, fading / RAYS**0.5, 1 / RAYS)
    waves = (signals[..., None, :] * fading).reshape(*rays.shape[:-1], -1)
    return (rays, None if curvatures is None else jnp.repeat(curvatures, RAYS, -1)), waves


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
@jax.numpy_rank_promotion("allow")
def _draw(
    key: PRNGKeyArray,
    array: Sensors,
    sources: tuple[Any, ...],
    flaws: _flaws.Flaws,
    num_snapshots: int,
    signal: str,
    noise: bool,
) -> Scene:
    pairs, curvatures, snr_db, correlation, spread = sources
    angles = pairs[..., 0]
    levels = jnp.broadcast_to(snr_db, angles.shape)
    *trials, count = angles.shape
    signal_key, phase_key, noise_key, flaw_key = (jax.random.fold_in(key, n) for n in range(4))
    sampler = complex_normal if signal == "gaussian" else unit_phasors
    draws = sampler(signal_key, (*trials, count + 1, num_snapshots), angles.dtype)
    # Coherent paths differ by a fixed phase each.
    path_phases = unit_phasors(phase_key, (*angles.shape, 1), angles.dtype)
    share = jnp.asarray(correlation, angles.dtype)
    mixed = jnp.sqrt(share) * draws[..., :1, :] + jnp.sqrt(1 - share) * draws[..., 1:, :]
    signals = 10 ** (levels[..., None] / 20) * path_phases * mixed
    places, waves = (pairs, curvatures), signals
    if spread is not None:
        places, waves = _rays(jax.random.fold_in(key, 4), array, places, signals, spread)
        signals = waves.reshape(*trials, count, RAYS, num_snapshots).sum(-2)
    snapshots = matmul(_response(flaw_key, array, *places, flaws), waves)
    if noise:
        white = complex_normal(noise_key, snapshots.shape, angles.dtype)
        snapshots += _flaws.flawed_noise(flaw_key, white, array._layout, flaws)
    snapshots = _flaws.with_offsets(flaw_key, snapshots, flaws)
    truth = angles if isinstance(array, ULA) else pairs
    return Scene(snapshots, truth, signals, jnp.asarray(float(noise), angles.dtype))
