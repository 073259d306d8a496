"""Learning the noise from a fit's residual. Each part stays white unless a test rejects that."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, adjoint, energy, epsilon, matmul, positive_root, quantile
from jaxdoa.numerics._control import branch, only_if
from jaxdoa.numerics._lapack import eigh
from jaxdoa.numerics._tails import LEVEL, ratio_chance
from jaxdoa.refine._fit import Fit, at_the_sensors
from jaxdoa.refine._waveforms import Waveforms, quietening
from jaxdoa.refine._whiteness import over_snapshots, spare_sensors, testable
from jaxdoa.refine._whitening import Noise, lagged_products, lattice, live_row, white_noise

# Against the lower quartile of the eigenvalues when there are as many snapshots as free sensors.
# It keeps the directions that are learned to about a third of those that there is room for.
LOADING = 3.0
DEVIATIONS = 3.0  # the normal deviate of LEVEL
Gram = Complex[Array, "rows rows"]


def _independent_snapshots(problem: Problem, gram: Gram, spare: Array) -> Float[Array, ""]:
    """How many white snapshots would leave a residual as uneven: (tr C)^2 / tr C^2, unbiased."""
    squares = energy(gram / (jnp.trace(gram).real + 1e-30))
    count = (spare - squares) / jnp.maximum(spare * squares - 1, 1e-7)
    return jnp.clip(count, 1, 2 * problem.num_snapshots - 1)


def _spread(problem: Problem, powers: Array, snapshots: Array) -> tuple[Array, Array, Array]:
    """Log powers about their median; their robust variance; and its share that is not chance."""
    alive, live = live_row(problem)[0], problem.live
    logs = jnp.log(powers + 1e-30)
    logs -= quantile(jnp.where(alive, logs, -jnp.inf), live, 0.5)
    variance = (quantile(jnp.where(alive, abs(logs), -jnp.inf), live, 0.5) / 0.6745) ** 2
    sampling = 1 / snapshots + 1 / (2 * snapshots**2)  # the variance of a log power
    # The median deviation's logarithm has a standard error of 1.17 / sqrt(n).
    unequal = (variance > sampling * jnp.exp(2 * DEVIATIONS * 1.17 / jnp.sqrt(live))) & (
        snapshots > 1
    )
    return jnp.where(alive, logs, 0), variance, jnp.where(unequal, 1 - sampling / variance, 0)


def _sensor_variances(
    problem: Problem, powers: Float[Array, "2 sensors"], snapshots: Float[Array, " 2"]
) -> Float[Array, " sensors"]:
    """A sensor that is hot in the first powers keeps its own. James and Stein shrink the second."""
    logs, variances, real = jax.vmap(_spread, (None, 0, 0))(problem, powers, snapshots)
    live, count = problem.live, snapshots[0]
    usual = jnp.sqrt(2 * (jnp.log(live) - LEVEL) * real[0] * variances[0])
    over_mean = jnp.exp(logs[0] - usual) * (1 - 1 / (3 * count))
    over_mean = jnp.minimum(over_mean, powers[0] * live / (powers[0].sum() + 1e-30))
    hot = ratio_chance(over_mean, count, count * live / 2) + jnp.log(live) < LEVEL
    # A lone quiet sensor is more likely dead than good, and gets no weight above the others'.
    shrunk = real[1] * jnp.maximum(logs[1], -2 * jnp.sqrt(variances[1]))
    return jnp.exp(jnp.where(hot, logs[0], shrunk))


def _over_sensors(
    problem: Problem, waveforms: Waveforms, plain: Fit, gram: Gram, noise: Noise
) -> tuple[Noise, Bool[Array, ""]]:
    """A variance for each sensor, then Burg's autoregression: one step of their EM iteration.

    It reads what is left without the strong waveforms, so that no source can pass for colour. It
    also says whether the step was worth less than one unit of log likelihood.
    """
    spare, quiet = spare_sensors(problem, plain), quietening(problem, waveforms)
    quiet_gram = matmul(quiet, matmul(gram, adjoint(quiet)))
    snapshots = _independent_snapshots(problem, quiet_gram, spare)
    atoms, residual = at_the_sensors(problem, plain)
    # The residual has a hole at each source. The noise that it took is filled in as expected.
    whole, level = jnp.trace(gram).real, jnp.trace(quiet_gram).real + 1e-30
    holes = matmul(positive_root(plain.gram_inverse / (spare * problem.size)).conj(), atoms)
    rows = jnp.concatenate([matmul(quiet, residual), holes * jnp.sqrt(level)])

    # Weights that followed the errors that move a source would shrink its bar, and not its error.
    apart = jnp.where(waveforms.strong.any(), 1, 1 - plain.sources / problem.num_snapshots)
    powers = jnp.stack([energy(residual, 0) + whole * energy(holes, 0), energy(rows, 0)])
    counts = jnp.stack([noise.snapshots, snapshots * jnp.maximum(apart, 1e-3)])
    variances = _sensor_variances(problem, powers, counts)
    scales = lax.rsqrt(variances)
    # With few snapshots a narrow hump cannot be told from a source, so the filter's gain is capped.
    least_error = 1 / min(problem.num_snapshots, 100) ** 2

    def burg(forward: Array, backward: Array, error: Array) -> Complex[Array, ""]:
        total = energy(forward) + energy(backward) + 1e-30
        reflection = 2 * (forward * backward.conj()).sum() / total
        room = jnp.maximum(1 - least_error / error, 0)
        reflection *= jnp.minimum(1, jnp.sqrt(room / (abs2(reflection) + 1e-30)))
        pairs = (energy(backward, 0) > 0).sum().astype(total.dtype)
        telling = pairs * snapshots * jnp.log1p(-abs2(reflection)) < LEVEL
        return reflection * (telling & (level > problem.floor))

    rows, white = rows * scales[None, :], white_noise(problem)
    products, pairs = lagged_products(problem, rows, rows)
    # Burg's first reflection that is not zero is about a plain correlation, which costs less.
    plainly = abs2(products * (problem.live / energy(rows))) * snapshots / jnp.maximum(pairs, 1)
    reflections, taps = only_if(
        (2 * plainly > -LEVEL).any(),
        lambda: lattice(problem, rows, burg),
        (white.reflections, white.taps),
    )
    coloured = testable(problem, plain)
    coloured &= (variances != 1).any() | (reflections != 0).any()
    learned = noise._replace(
        scales=jnp.where(coloured, scales, 1),
        reflections=jnp.where(coloured, reflections, 0),
        taps=taps,
        over_sensors=coloured,
    )
    turned = abs2(learned.reflections - noise.reflections) / (1 - abs2(learned.reflections))
    change = 2 * jnp.log(learned.scales / noise.scales).var() + turned.sum()
    still = change * snapshots * problem.live < 1
    return branch(still, noise, learned)._replace(quiet_snapshots=snapshots), still


def _over_snapshots(
    problem: Problem, waveforms: Waveforms, plain: Fit, gram: Gram, noise: Noise
) -> Noise:
    """The residual's own covariance, with a diagonal loading where it has too few rows."""
    if problem.num_snapshots == 1:
        return noise
    spare, white = spare_sensors(problem, plain), white_noise(problem)
    # One free dimension cannot show that it is white.
    coloured = (jnp.minimum(*over_snapshots(problem, plain, gram)) < LEVEL) | (spare == 1)
    coloured &= plain.cost > problem.floor

    def learned() -> Noise:
        values, vectors = eigh(gram)
        values = jnp.maximum(values, 0)
        typical = quantile(values, jnp.minimum(spare, len(gram)), 0.25)
        typical = jnp.where(noise.over_sensors, typical, jnp.minimum(typical, waveforms.edge))
        loading = LOADING * typical * jnp.minimum(problem.num_snapshots / spare, 1)
        loading = jnp.maximum(loading, jnp.maximum(8 * epsilon(values) * values[-1], problem.floor))
        loadings = loading / (values + loading)
        return noise._replace(
            mixing=adjoint(vectors) * jnp.sqrt(loadings)[:, None],
            loadings=loadings,
            loading=loading,
            snapshots=_independent_snapshots(problem, gram, spare),
            over_snapshots=jnp.asarray(True),
        )

    fields = ("mixing", "loadings", "loading", "snapshots", "over_snapshots")
    return only_if(coloured, learned, noise._replace(**{n: getattr(white, n) for n in fields}))


def learn(
    problem: Problem, waveforms: Waveforms, plain: Fit, noise: Noise
) -> tuple[Noise, Bool[Array, ""]]:
    """The noise that an `unmixed` fit leaves, and whether its part over sensors is at rest."""
    gram = matmul(plain.residual, adjoint(plain.residual))
    noise = _over_snapshots(problem, waveforms, plain, gram, noise)
    return _over_sensors(problem, waveforms, plain, gram, noise)
