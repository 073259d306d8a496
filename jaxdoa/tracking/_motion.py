"""Kalman filters of constant rate, a bank for each track and axis, weighted by how well they do.

This is Blom and Bar-Shalom's interacting multiple model filter. Its models differ in how hard the
source may accelerate, and in whether a direction tells the frame's middle or any instant of it.
Accelerations are counted in frames and in error bars, so that no unit of time is special.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdoa.numerics._algebra import epsilon
from jaxdoa.numerics._stacks import over_bins
from jaxdoa.tracking import _sphere
from jaxdoa.tracking._sphere import Place, Step

LEVELS = 6  # of acceleration, evenly spaced in their logarithm
GENTLEST = 0.003  # error bars a frame squared: about 25 frames are averaged
HARDEST = 0.1  # radians a frame squared
FIRST_RATE = 0.2  # radians a frame RMS, of a source that has been seen once
SWITCH = 0.02  # the chance a frame that a manoeuvre starts
# Models come last: on a CPU, XLA makes vector code only of a last axis of more than 8.
Bank = Float[Array, "axes tracks models"]


def _transitions() -> Float[np.ndarray, "to from"]:
    """A manoeuvre may start at any strength, and it dies down a level at a time."""
    rise = np.subtract.outer(np.arange(LEVELS), np.arange(LEVELS))
    levels = SWITCH * np.where(rise > 0, 0.5 ** rise.astype(float), (rise == -1) * 2.0)
    levels += np.diag(1 - levels.sum(0))
    return np.kron([[1 - SWITCH / 4, SWITCH / 4], [SWITCH / 4, 1 - SWITCH / 4]], levels)


_HARDNESS = np.tile(np.linspace(0, 1, LEVELS), 2)
# The centre of power of n independent snapshots scatters by the path's RMS over the root of n. The
# models have n = 25, as a steady source has, and n = 4, as speech does.
_SMEARED = np.repeat([1 / 25, 1 / 4], LEVELS)


class Belief(NamedTuple):
    """Each model's offset from `place`, its rate in radians a second, and their covariance."""

    place: Place
    weights: Bank
    offset: Bank
    rate: Bank
    offset_variance: Bank
    covariance: Bank
    rate_variance: Bank
    scale: Float[Array, "axes tracks"]  # the variance of the first direction

    def mean(self, values: Bank) -> Float[Array, "axes tracks"]:
        return (self.weights * values).sum(-1)

    def spread(self, values: Bank, variances: Bank) -> Float[Array, "axes tracks"]:
        """A variance for a 95% interval, which unlikely models of huge variance do not swamp."""
        scatter = (values - self.mean(values)[..., None]) ** 2
        return jnp.exp(self.mean(jnp.log(variances + scatter + 1e-35)))


def started(place: Place, variance: Float[Array, "axes tracks"]) -> Belief:
    """From one direction. The rate's variance waits for `predicted`, which knows a frame's time."""
    zeros = jnp.zeros_like(variance, shape=(*variance.shape, 2 * LEVELS))
    even = zeros + 1 / (2 * LEVELS)
    return Belief(place, even, zeros, zeros, zeros + variance[..., None], zeros, zeros, variance)


def about(belief: Belief, place: Place, step: Step) -> Belief:
    """The same belief, told from a `place` that lies `step` away."""
    turn = _sphere.turn(belief.place, place)
    by = None if turn is None else turn[..., None]
    return Belief(
        place,
        _sphere.shared(belief.weights, by),
        _sphere.turned(belief.offset - step[..., None], by),
        _sphere.turned(belief.rate, by),
        _sphere.shared(belief.offset_variance, by),
        _sphere.shared(belief.covariance, by),
        _sphere.shared(belief.rate_variance, by),
        _sphere.shared(belief.scale, turn),
    )


def chosen(tracks: Bool[Array, " tracks"], if_true: Belief, if_false: Belief) -> Belief:
    return jax.tree.map(
        lambda a, b: jnp.where(tracks[:, None] if a.ndim == 3 else tracks, a, b), if_true, if_false
    )


def centred(belief: Belief) -> Belief:
    step = belief.mean(belief.offset)
    return about(belief, _sphere.moved(belief.place, step), step)


def _switched(values: Bank) -> Bank:
    """The product with the transitions, written out: it is too small for a library call."""
    columns = _transitions().T.astype(values.dtype)
    return sum((values[..., n, None] * column for n, column in enumerate(columns)), 0 * values)


def _mixed(belief: Belief) -> Belief:
    usual = belief.mean(belief.rate)[..., None]
    x, v = belief.offset, belief.rate - usual
    squares = (
        belief.offset_variance + x * x,
        belief.covariance + x * v,
        belief.rate_variance + v * v,
    )
    weights, *sums = (_switched(belief.weights * each) for each in (1, x, v, *squares))
    x, v, xx, xv, vv = (each / (weights + 1e-30) for each in sums)
    xx, vv = (jnp.maximum(m - a * a, 4 * epsilon(x) * m) for m, a in ((xx, x), (vv, v)))
    return Belief(belief.place, weights, x, v + usual, xx, xv - x * v, vv, belief.scale)


def predicted(belief: Belief, seconds: Array, interval: Array) -> Belief:
    """`seconds` later, or earlier if negative. Frames are usually `interval` apart."""
    unknown = (belief.rate_variance[:1, :, :1] == 0) * (FIRST_RATE / interval) ** 2
    place, weights, x, v, xx, xv, vv, scale = _mixed(belief)
    hardness = _HARDNESS.astype(x.dtype)
    gentlest = jnp.log(GENTLEST**2 * scale)[..., None]
    push = jnp.exp((1 - hardness) * gentlest + hardness * 2 * float(np.log(HARDEST)))
    push *= abs(seconds / interval) / interval**2
    vv += unknown
    xx += seconds * (2 * xv + seconds * (vv + push / 3))
    xv += seconds * (vv + push / 2)
    return centred(Belief(place, weights, x + seconds * v, v, xx, xv, vv + push, scale))


def _smear(belief: Belief, duration: Array) -> Bank:
    """The variance that the path of one frame adds to a direction."""
    return _SMEARED.astype(belief.rate.dtype) * (belief.rate * duration) ** 2 / 12


def _density(error: Array, variance: Array) -> Array:
    return jnp.exp(-0.5 * error**2 / variance) * jax.lax.rsqrt(2 * jnp.pi * variance)


def densities(
    belief: Belief, steps: Float[Array, "axes n tracks"], variances: Array, duration: Array
) -> Float[Array, "axes n tracks"]:
    """Per radian, of n directions at these `steps` from each track, with these `variances`."""
    own = (belief.offset_variance + _smear(belief, duration))[:, None]
    each = _density(steps[..., None] - belief.offset[:, None], own + variances[..., None])
    return over_bins(belief.weights[:, None] * each)  # inside a sum, `exp` is not vectorised


def updated(belief: Belief, step: Step, variance: Step, duration: Array, stray: Array) -> Belief:
    """With a direction at `step`. Each model may take it for a stray one, of density `stray`."""
    place, weights, x, v, xx, xv, vv, scale = belief
    noise = variance[..., None] + _smear(belief, duration)
    error, total = step[..., None] - x, xx + noise
    fit = _density(error, total)
    own, other = fit / (fit + stray), stray / (fit + stray)
    weights *= fit + stray
    gain, rate_gain, doubt = xx / total, xv / total, own * other * error**2
    # Written without differences, which float32 loses when a precise direction meets a wide prior.
    kept = other + own * noise / total
    free = jnp.maximum(vv - xv * (xv / xx), 4 * epsilon(x) * vv)
    return Belief(
        place,
        weights / weights.sum(-1, keepdims=True),
        x + own * gain * error,
        v + own * rate_gain * error,
        kept * xx + doubt * gain**2,
        kept * xv + doubt * gain * rate_gain,
        kept * vv + own * gain * free + doubt * rate_gain**2,
        scale,
    )


def fused(past: Belief, future: Belief) -> Belief:
    """The product of two independent beliefs about one instant, model by model."""
    place, weights, x, v, xx, xv, vv, scale = past
    other = about(future, place, _sphere.step_to(future.place, place))
    # After a single direction the rate is unknown, and the other belief has it.
    vv = jnp.where(vv == 0, 1e4 * other.rate_variance, vv)
    # Each is a place and, given the place, a rate; so all variances stay positive.
    slope, other_slope = xv / xx, other.covariance / other.offset_variance
    free = jnp.maximum(vv - slope * xv, 4 * epsilon(x) * vv)
    other_free = other.rate_variance - other_slope * other.covariance
    other_free = jnp.maximum(other_free, 4 * epsilon(x) * other.rate_variance)

    gap, total = other.offset - x, xx + other.offset_variance
    shift, xx = gap * (xx / total), other.offset_variance * (xx / total)
    rate_gap = other.rate + other_slope * (shift - gap) - v - slope * shift
    tilt, frees = other_slope - slope, free + other_free
    rate_total = frees + tilt**2 * xx
    more = -tilt * xx * (rate_gap / rate_total)
    share = free / frees
    x, v = x + shift + more, v + slope * (shift + more) + share * (rate_gap + tilt * more)
    xx, slope = xx * (frees / rate_total), slope + share * tilt

    misfit = gap**2 / total + rate_gap**2 / rate_total + jnp.log(total) + jnp.log(rate_total)
    weights = jax.nn.softmax(jnp.log(weights) + jnp.log(other.weights) - misfit / 2)
    return Belief(place, weights, x, v, xx, slope * xx, share * other_free + slope**2 * xx, scale)
