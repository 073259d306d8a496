"""The lean form's updates: real kernel, variances shared over snapshots, live blocks only.

The array is centred, so real and imaginary parts are separate real columns. Variances are those
of one real column. Equation labels are the paper's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdoa.message_passing._drivers import tap_lags
from jaxdoa.message_passing._readout import noise_floor
from jaxdoa.model._kernel import dirichlet, phasor, wrap_sign
from jaxdoa.model._problem import Problem
from jaxdoa.refine._detection import is_peak

MAX_OFFSET = 0.75  # past half a bin, so that one block can hold a source on its border
LEAST_NOISE = 1e-6  # the taps cannot model unit-power data more finely


class Graph(NamedTuple):
    spectrum: Float[Array, "bins columns"]
    bins: Int[Array, " blocks"]
    tap_bins: Int[Array, "blocks taps"]
    tap_signs: Float[Array, "blocks taps"]


class State(NamedTuple):
    tap_means: Float[Array, "blocks taps columns"]  # backward messages to the bins
    tap_variances: Float[Array, "blocks taps"]
    amplitudes: Float[Array, "blocks columns"]
    energies: Float[Array, " blocks"]  # what the data alone credit a block with
    alpha: Float[Array, " blocks"]
    gamma: Float[Array, " blocks"]
    epsilon: Float[Array, ""]
    noise: Float[Array, ""]


class TapMessages(NamedTuple):
    means: Float[Array, "blocks taps columns"]
    precisions: Float[Array, "blocks taps"]


class WarmStart(NamedTuple):
    graph: Graph
    alpha: Float[Array, " blocks"]
    variances: Float[Array, " blocks"]
    noise: Float[Array, ""]


def centred_spectrum(problem: Problem) -> Float[Array, "bins columns"]:
    """The unitary inverse DFT, turned so that a source leaves a real kernel."""
    size = problem.size
    index = jnp.arange(size, dtype=problem.visible.dtype)
    turn = phasor(index / (2 * size)) * (1 - 2 * (index % 2)) * size**0.5
    spectrum = jnp.fft.ifft(problem.weighted(problem.data)).T * turn[:, None]
    return jnp.concatenate([spectrum.real, spectrum.imag], axis=1)


def warm_start(problem: Problem, taps: int) -> WarmStart:
    """Give a block to each bin that holds most of what its neighbours cannot explain.

    A peak counts whole. A bin on a slope counts only the part of its signal that differs from
    its stronger neighbour's, so a sidelobe gets no block and a second source does.
    """
    size = problem.size
    spectrum = centred_spectrum(problem)
    index = jnp.arange(size, dtype=jnp.int32)
    power = (spectrum**2).mean(1) + 1e-12
    with_right = (spectrum * jnp.roll(spectrum, -1, axis=0)).mean(1)
    with_right *= wrap_sign(index + 1, size).astype(power.dtype)
    with_left, left, right = jnp.roll(with_right, 1), jnp.roll(power, 1), jnp.roll(power, -1)
    peaks = is_peak(power)
    explained = jnp.where(left > right, with_left**2 / left, with_right**2 / right)
    novelty = jnp.where(peaks, power, jnp.maximum(power - explained, 1e-6 * power))
    if problem.count_known:
        novelty = jnp.where(problem.sees(index.astype(power.dtype), 1), novelty, 1e-12)
    variances, bins = lax.top_k(novelty, min(size, problem.slots * 3 // 2 + 3))

    # A lone source leaves alpha / (1 - alpha) of its peak in the nearer neighbour.
    ratio = jnp.maximum(jnp.maximum(with_left, with_right), 0)[bins] / power[bins]
    side = jnp.where(with_right[bins] > with_left[bins], 1, -1)
    alpha = jnp.where(peaks[bins], side * ratio / (1 + ratio), 0)
    reach = bins[:, None] + tap_lags(taps, size)[None, :]
    graph = Graph(spectrum, bins, reach % size, wrap_sign(reach, size).astype(power.dtype))
    return WarmStart(graph, alpha, variances, noise_floor(power, problem.num_snapshots))


def kernel(graph: Graph, alpha: Float[Array, " blocks"]) -> Float[Array, "blocks taps"]:
    size, taps = len(graph.spectrum), graph.tap_bins.shape[1]
    lags = tap_lags(taps, size).astype(alpha.dtype)
    return graph.tap_signs * dirichlet(lags[None, :] - alpha[:, None], size)


def kernel_and_slope(graph: Graph, alpha: Float[Array, " blocks"]) -> tuple[Array, Array]:
    return jax.jvp(lambda alpha: kernel(graph, alpha), (alpha,), (jnp.ones_like(alpha),))


def bin_beliefs(
    graph: Graph, state: State
) -> tuple[Float[Array, "bins columns"], Float[Array, " bins"]]:
    """(5.10): each bin less all its taps' messages, and the variance that they bring."""
    residual = graph.spectrum.at[graph.tap_bins].subtract(state.tap_means, mode="promise_in_bounds")
    variance = jnp.zeros_like(residual[:, 0])
    return residual, variance.at[graph.tap_bins].add(state.tap_variances, mode="promise_in_bounds")


def update_noise(
    noise: Float[Array, ""], residual: Float[Array, "bins columns"], variance: Float[Array, " bins"]
) -> Float[Array, ""]:
    """(5.62) to (5.66)."""
    unexplained = noise / (noise + variance)
    expected = unexplained**2 * (residual**2).mean(1) + unexplained * variance
    return jnp.maximum(expected.mean(), LEAST_NOISE)


def forward_to_taps(
    graph: Graph, state: State, residual: Array, variance: Array, noise: Array
) -> TapMessages:
    """(5.8), (5.9): what a bin says of one tap, given all the others."""
    others = jnp.maximum(variance[graph.tap_bins] - state.tap_variances, 0)
    return TapMessages(residual[graph.tap_bins] + state.tap_means, 1 / (noise + others))


def forward_to_amplitudes(
    taps: TapMessages, gains: Float[Array, "blocks taps"]
) -> tuple[Float[Array, "blocks columns"], Float[Array, " blocks"]]:
    """(5.14) to (5.18), as precision times mean, and precision."""
    weights = gains * taps.precisions
    return (weights[:, :, None] * taps.means).sum(1), (weights * gains).sum(1)


def alpha_step(
    taps: TapMessages, gains: Array, slopes: Array, shift: Array, precision: Array
) -> Float[Array, " blocks"]:
    """(5.25) to (5.39), with the amplitudes free to follow alpha."""
    coupling = (gains * slopes * taps.precisions).sum(1) / precision
    slopes = slopes - coupling[:, None] * gains
    slope_shift, slope_precision = forward_to_amplitudes(taps, slopes)
    means = shift / precision[:, None]
    second_moment = (means**2).mean(1) + 1 / precision
    return (means * slope_shift).mean(1) / (slope_precision * second_moment)


def backward_to_bins(
    taps: TapMessages, gains: Array, amplitudes: Array, precision: Array
) -> tuple[Float[Array, "blocks taps columns"], Float[Array, "blocks taps"]]:
    """(5.43), (5.44), (5.58), (5.59): each tap's message, leaving out what its own bin said."""
    own = gains**2 * taps.precisions
    cavity = jnp.maximum(precision[:, None] - own, 1e-3 * precision[:, None])
    fitted = gains[:, :, None] * amplitudes[:, None, :]
    return fitted + (own / cavity)[:, :, None] * (fitted - taps.means), gains**2 / cavity
