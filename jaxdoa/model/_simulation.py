"""Simulated snapshots."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from jaxdoa.model._array import ULA, check_angles
from jaxdoa.model._checks import is_traced, one_of, real_number, whole_number
from jaxdoa.model._numerics import adjoint, matmul
from jaxdoa.model._random import complex_normal, unit_phasors

SIGNALS = ("constant_modulus", "gaussian")


class Scene(NamedTuple):
    """Snapshots with the truth behind them."""

    snapshots: Complex[Array, "*trials sensors snapshots"]
    angles: Float[Array, "*trials sources"]
    signals: Complex[Array, "*trials sources snapshots"]
    noise_variance: Float[Array, ""]

    @property
    def source_covariance(self) -> Complex[Array, "*trials sources sources"]:
        """The signals' sample covariance, which the deterministic bound takes."""
        return matmul(self.signals, adjoint(self.signals)) / self.signals.shape[-1]


def simulate(
    key: PRNGKeyArray,
    array: ULA,
    angles: ArrayLike,
    num_snapshots: int,
    snr_db: ArrayLike = 0.0,
    *,
    signal: str = "constant_modulus",
    correlation: float = 0.0,
    noise: bool = True,
) -> Scene:
    """Draw snapshots of far-field sources in white noise of variance 1.

    Args:
        key: a JAX random key.
        array: the sensors, gains included.
        angles: (..., sources) in radians; leading axes are independent trials.
        num_snapshots: columns a trial.
        snr_db: power per source and sensor; one value, or one a source.
        signal: "constant_modulus" (uniform random phase) or "gaussian".
        correlation: between every two sources, from 0 to 1 (fully coherent). Strictly between,
            a source is a mix of a shared and an own signal, so its modulus varies.
        noise: False leaves the noise out.

    >>> simulate(jax.random.key(0), ULA(16), [-0.3, 0.5], 10, snr_db=5).snapshots.shape
    (16, 10)
    """
    angles = check_angles(angles)
    num_snapshots = whole_number("num_snapshots", num_snapshots, 1)
    one_of("signal", signal, SIGNALS)
    if not is_traced(correlation) and not 0 <= real_number("correlation", correlation) <= 1:
        raise ValueError(f"correlation must lie between 0 and 1, not {correlation}.")
    if not is_traced(snr_db) and not np.isfinite(np.asarray(snr_db)).all():
        raise ValueError("snr_db must be finite; pass noise=False for noise-free data.")
    if np.shape(snr_db) not in [(), (1,), angles.shape[-1:], angles.shape, (*angles.shape[:-1], 1)]:
        raise ValueError(
            f"snr_db of shape {np.shape(snr_db)} does not fit angles of shape {angles.shape}; "
            "give one value, or one a source."
        )
    levels = jnp.asarray(snr_db, angles.dtype)
    return _draw(key, array, angles, levels, correlation, num_snapshots, signal, bool(noise))


@functools.partial(jax.jit, static_argnums=(5, 6, 7))
def _draw(
    key: PRNGKeyArray,
    array: ULA,
    angles: Float[Array, "*trials sources"],
    snr_db: Float[Array, "..."],
    correlation: float,
    num_snapshots: int,
    signal: str,
    noise: bool,
) -> Scene:
    levels = jnp.broadcast_to(snr_db, angles.shape)
    *trials, count = angles.shape
    signal_key, phase_key, noise_key = (jax.random.fold_in(key, n) for n in range(3))
    steering = array.steering(angles)
    sampler = complex_normal if signal == "gaussian" else unit_phasors
    draws = sampler(signal_key, (*trials, count + 1, num_snapshots), angles.dtype)
    # Coherent paths differ by a fixed phase each.
    path_phases = unit_phasors(phase_key, (*angles.shape, 1), angles.dtype)
    share = jnp.asarray(correlation, angles.dtype)
    mixed = jnp.sqrt(share) * draws[..., :1, :] + jnp.sqrt(1 - share) * draws[..., 1:, :]
    signals = 10 ** (levels[..., None] / 20) * path_phases * mixed
    snapshots = matmul(steering, signals)
    if noise:
        snapshots += complex_normal(noise_key, snapshots.shape, angles.dtype)
    return Scene(snapshots, angles, signals, jnp.asarray(float(noise), angles.dtype))
