"""Cramér-Rao bounds on the angles. No sensors-by-sensors matrix is formed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdoa.model._array import ULA, check_angles
from jaxdoa.model._checks import is_traced, one_of
from jaxdoa.model._kernel import positions
from jaxdoa.model._numerics import abs2, adjoint, matmul, positive_inverse
from jaxdoa.model._sensors import live_sensors

KINDS = ("deterministic", "stochastic", "uncorrelated")


def crb(
    array: ULA,
    angles: ArrayLike,
    source_covariance: ArrayLike,
    noise_variance: ArrayLike,
    num_snapshots: ArrayLike,
    kind: str = "deterministic",
) -> Float[Array, "*batch sources sources"]:
    """The Cramér-Rao bound on the covariance of the angles, in radians squared.

    Leading axes of all arguments broadcast. The diagonal holds each source's variance.

    Args:
        array: the sensors, gains included.
        angles: (..., sources) in radians.
        source_covariance: (..., sources, sources); or a vector of powers, or one power for all.
        noise_variance: per sensor.
        num_snapshots: how many snapshots.
        kind: "deterministic" (unknown signals with this sample covariance), "stochastic"
            (Gaussian signals) or "uncorrelated" (Gaussian signals known to be uncorrelated; only
            the diagonal of `source_covariance` is used).

    >>> print(f"{crb(ULA(128), [0.0], 1.0, 1.0, 10)[0, 0] ** 0.5:.3e}")
    1.703e-04
    """
    one_of("kind", kind, KINDS)
    angles = check_angles(angles)
    count = angles.shape[-1]
    if count >= live_sensors(array):
        raise ValueError(f"{count} sources need more than {live_sensors(array)} working sensors.")
    for name, value in (("noise_variance", noise_variance), ("num_snapshots", num_snapshots)):
        if not is_traced(value) and not (np.asarray(value) > 0).all():
            raise ValueError(f"{name} must be positive, not {value}.")
    covariance = jnp.asarray(source_covariance)
    if covariance.shape in ((), (count,)):
        covariance = jnp.diag(jnp.broadcast_to(covariance, (count,)))
    if covariance.shape[-2:] != (count, count):
        raise ValueError(
            f"source_covariance has shape {covariance.shape}; for {count} sources give "
            f"(..., {count}, {count}), {count} powers or one power."
        )
    noise, snapshots = (jnp.asarray(x, angles.dtype) for x in (noise_variance, num_snapshots))
    return _batched_bound(array, angles, covariance, noise, snapshots, kind)


@functools.partial(jax.jit, static_argnames="kind")
def _batched_bound(
    array: ULA, angles: Array, covariance: Array, noise: Array, snapshots: Array, kind: str
) -> Float[Array, "*batch sources sources"]:
    def bound(angles: Array, covariance: Array, noise: Array, snapshots: Array) -> Array:
        information = _information(array, angles, covariance / noise, kind)
        to_bins = array.num_sensors * array.spacing * jnp.cos(angles)
        return positive_inverse(information) / (snapshots * jnp.outer(to_bins, to_bins))

    with jax.numpy_rank_promotion("allow"):
        batched = jnp.vectorize(bound, signature="(k),(k,k),(),()->(k,k)")
        return batched(angles, covariance, noise, snapshots)


def _information(
    array: ULA, angles: Float[Array, " sources"], snr: Complex[Array, "sources sources"], kind: str
) -> Float[Array, "sources sources"]:
    """One snapshot's Fisher information on the frequencies in bins, in noise of variance 1."""
    steering = array.steering(angles)
    slopes = 2j * jnp.pi * positions(array.num_sensors, angles.dtype)[:, None] * steering
    gram = matmul(adjoint(steering), steering)
    gram_inverse = positive_inverse(gram)
    inside = matmul(gram_inverse, matmul(adjoint(steering), slopes))
    outside = slopes - matmul(steering, inside)
    curvature = matmul(adjoint(outside), outside)
    if kind == "deterministic":
        return 2 * (curvature * snr.T).real
    if kind == "uncorrelated":
        snr = jnp.diag(jnp.diagonal(snr).real)
    whitened = positive_inverse(snr + gram_inverse)  # A^H R^-1 A
    if kind == "stochastic":
        return 2 * (curvature * matmul(snr, matmul(whitened, snr)).T).real
    spare = array.num_sensors if array.gains is None else (array.gains != 0).sum()
    return _uncorrelated(
        jnp.diagonal(snr), whitened, gram_inverse, inside, curvature, spare - len(angles)
    )


def _uncorrelated(
    powers: Float[Array, " sources"],
    whitened: Complex[Array, "sources sources"],
    gram_inverse: Complex[Array, "sources sources"],
    inside: Complex[Array, "sources sources"],
    curvature: Complex[Array, "sources sources"],
    spare_sensors: ArrayLike,
) -> Float[Array, "sources sources"]:
    """tr(R^-1 dR R^-1 dR) over frequencies, powers and noise, with the last two eliminated."""
    cross = matmul(whitened, inside)  # A^H R^-1 D
    slopes = curvature + matmul(adjoint(inside), cross)  # D^H R^-1 D
    inner_inverse = matmul(whitened, gram_inverse)  # R^-1 within the span of A
    squared = matmul(inner_inverse, whitened)  # A^H R^-2 A

    frequency = 2 * (cross * cross.T + whitened * slopes.T).real * jnp.outer(powers, powers)
    # Powers enter by their logarithms, which keeps the blocks on one scale.
    with_power = 2 * (whitened * cross.T).real * jnp.outer(powers, powers)
    with_noise = 2 * jnp.diagonal(matmul(squared, inside)).real * powers
    power_noise = (jnp.diagonal(squared).real * powers)[:, None]
    noise = spare_sensors + (inner_inverse * inner_inverse.T).sum().real
    nuisance = jnp.block(
        [
            [abs2(whitened) * jnp.outer(powers, powers), power_noise],
            [power_noise.T, noise[None, None]],
        ]
    )
    coupling = jnp.concatenate([with_power, with_noise[:, None]], axis=1)
    return frequency - matmul(coupling, matmul(positive_inverse(nuisance), coupling.T))
