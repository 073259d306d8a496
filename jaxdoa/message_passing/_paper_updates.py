"""Every message of the paper's Algorithm 1, under the labels of its equations.

Gaussians are kept as precision and precision times mean ("shift") wherever the paper divides by
something that can be zero. The values are the same.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from jaxdoa.arrays._kernel import dirichlet, phasor
from jaxdoa.message_passing._drivers import tap_lags
from jaxdoa.numerics._algebra import abs2, epsilon


class State(NamedTuple):
    tap_means: Complex[Array, "taps snapshots blocks"]  # backward messages to x
    tap_variances: Float[Array, "taps snapshots blocks"]
    kernel: Complex[Array, "taps blocks"]  # the belief's mean of g
    amplitudes: Complex[Array, "snapshots blocks"]
    amplitude_variances: Float[Array, "snapshots blocks"]
    alpha: Float[Array, " blocks"]
    gamma: Float[Array, " blocks"]
    epsilon: Float[Array, ""]
    noise_precision: Float[Array, ""]


class Natural(NamedTuple):
    shift: Inexact[Array, "*shape"]
    precision: Float[Array, "*shape"]

    def product(self, axis: int) -> "Natural":
        return Natural(self.shift.sum(axis), self.precision.sum(axis))


class Moments(NamedTuple):
    mean: Inexact[Array, "*shape"]
    variance: Float[Array, "*shape"]


def _without(total: Float[Array, "..."], own: Float[Array, "..."]) -> Float[Array, "..."]:
    """A cavity precision, kept above the rounding error of the subtraction."""
    return jnp.maximum(total - own, 100 * epsilon(total) * total)


def _shift_taps(values: Inexact[Array, "taps snapshots blocks"], direction: int) -> Array:
    reach = len(values) // 2
    return jnp.stack([jnp.roll(v, direction * (n - reach), -1) for n, v in enumerate(values)])


def kernel(alpha: Float[Array, " blocks"], taps: int) -> Complex[Array, "taps blocks"]:
    """(g.4), at the taps on both sides of the bin."""
    size = len(alpha)
    lags = tap_lags(taps, size)
    lag = lags.astype(alpha.dtype)[:, None] - alpha[None, :]
    return size**0.5 * dirichlet(lags, alpha, size).T * phasor(lag * (size - 1) / (2 * size))


def kernel_and_slope(alpha: Float[Array, " blocks"], taps: int) -> tuple[Array, Array]:
    return jax.jvp(lambda alpha: kernel(alpha, taps), (alpha,), (jnp.ones_like(alpha),))


def sum_at_bins(means: Array, variances: Array) -> Moments:
    """(5.10)."""
    return Moments(_shift_taps(means, 1).sum(0), _shift_taps(variances, 1).sum(0))


def forward_to_x(spectrum: Complex[Array, "snapshots bins"], state: State) -> Natural:
    """(5.8), (5.9)."""
    bins = sum_at_bins(state.tap_means, state.tap_variances)
    residual, variance = (
        _shift_taps(jnp.broadcast_to(at_bins, state.tap_means.shape), -1)
        for at_bins in (spectrum - bins.mean, bins.variance)
    )
    precision = 1 / (1 / state.noise_precision + jnp.maximum(variance - state.tap_variances, 0))
    return Natural((residual + state.tap_means) * precision, precision)


def forward_to_s(x: Natural, g: Complex[Array, "taps blocks"]) -> Natural:
    """(5.14), (5.15); their product over taps is (5.17), (5.18)."""
    return Natural(x.shift * g.conj()[:, None], x.precision * abs2(g)[:, None])


def update_gamma(state: State, eta: Array) -> Float[Array, " blocks"]:
    """(5.41), with the belief's variance: the printed forward variance diverges when T=1."""
    second_moments = abs2(state.amplitudes) + state.amplitude_variances
    return (state.epsilon + len(second_moments)) / (eta + second_moments.sum(0))


def belief_of_s(forward: Natural, gamma: Float[Array, " blocks"]) -> Moments:
    """(5.20), (5.21)."""
    variance = 1 / (forward.precision + gamma[None, :])
    return Moments(forward.shift * variance, variance)


def forward_to_g(x: Natural, s: Moments) -> Natural:
    """(5.25), (5.26); their product over snapshots is (5.28), (5.29)."""
    second_moment = abs2(s.mean) + s.variance
    return Natural(x.shift * s.mean.conj()[None], x.precision * second_moment[None])


def forward_to_alpha(g: Natural, value: Array, slope: Array) -> Natural:
    """(5.35), (5.36), real and imaginary parts together, as a step from the last alpha."""
    pull = (slope.conj() * (g.shift - g.precision * value)).real
    return Natural(2 * pull, 2 * g.precision * abs2(slope))


def update_alpha(alpha: Array, forward: Natural, step_size: Array) -> Float[Array, " blocks"]:
    """(5.38), (5.39)."""
    belief = forward.product(0)
    return jnp.clip(alpha + step_size * belief.shift / belief.precision, -0.5, 0.5)


def backward_from_s(from_taps: Natural, gamma: Float[Array, " blocks"]) -> Moments:
    """(5.43), (5.44)."""
    total = from_taps.product(0)
    variance = 1 / (gamma[None, None] + _without(total.precision[None], from_taps.precision))
    return Moments((total.shift[None] - from_taps.shift) * variance, variance)


def backward_to_g(forward: Natural, step: Array, value: Array, slope: Array) -> Moments:
    """(5.45) to (5.51), where `step` is the change in alpha."""
    total = forward.precision.sum(0)
    variance = 1 / _without(total[None], forward.precision)
    cavity_step = ((step * total)[None] - forward.shift) * variance
    return Moments(value + slope * cavity_step, variance * abs2(slope))


def combine(prior: Moments, evidence: Natural) -> Moments:
    """(5.53), (5.54): a product of Gaussians that allows a prior variance of zero."""
    shrink = 1 / (1 + prior.variance * evidence.precision)
    return Moments((prior.mean + prior.variance * evidence.shift) * shrink, prior.variance * shrink)


def backward_from_g(prior: Moments, from_snapshots: Natural) -> Moments:
    """(5.56), (5.57)."""
    total = from_snapshots.product(1)
    others = Natural(
        total.shift[:, None] - from_snapshots.shift,
        jnp.maximum(total.precision[:, None] - from_snapshots.precision, 0),
    )
    return combine(Moments(prior.mean[:, None], prior.variance[:, None]), others)


def backward_to_x(s: Moments, g: Moments) -> Moments:
    """(5.58), (5.59)."""
    variance = abs2(s.mean) * g.variance + (abs2(g.mean) + g.variance) * s.variance
    return Moments(s.mean * g.mean, variance)


def update_noise_precision(spectrum: Array, x: Moments, precision: Array) -> Float[Array, ""]:
    """(5.62) to (5.66)."""
    bins = sum_at_bins(x.mean, x.variance)
    shrink = 1 / (1 + precision * bins.variance)
    expected = abs2(spectrum - bins.mean) * shrink**2 + bins.variance * shrink
    return 1 / jnp.maximum(expected.mean(), epsilon(expected))
