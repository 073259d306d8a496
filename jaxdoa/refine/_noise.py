"""Learning the noise from a fit's residual. Each part stays white unless a test rejects that."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdoa.model._numerics import abs2, adjoint, energy, epsilon, matmul
from jaxdoa.model._problem import Problem
from jaxdoa.refine._chance import ratio_chance
from jaxdoa.refine._fit import Fit
from jaxdoa.refine._whiteness import LEVEL, over_snapshots, spare_sensors, testable
from jaxdoa.refine._whitening import Noise, lattice, live_row, white_noise

# Against the lower quartile of the eigenvalues when there are as many snapshots as free sensors.
# It keeps the directions that are learned to about a third of those that there is room for.
LOADING = 3.0
DEVIATIONS = 3.0  # the normal deviate of LEVEL
MAX_REFLECTION = 0.995


def independent_snapshots(problem: Problem, fit: Fit) -> Float[Array, ""]:
    """How many white snapshots would leave a residual as uneven: (tr C)^2 / tr C^2, unbiased."""
    spare = spare_sensors(problem, fit)
    gram = matmul(fit.residual, adjoint(fit.residual))
    squares = energy(gram / (jnp.trace(gram).real + 1e-30))
    count = (spare - squares) / jnp.maximum(spare * squares - 1, 1e-7)
    return jnp.clip(count, 1, 2 * problem.num_snapshots - 1)


def _quantile(values: Float[Array, " n"], count: Array, share: float) -> Float[Array, ""]:
    """Among the `count` largest values."""
    rank = len(values) - count + jnp.floor(share * (count - 1) + 0.25)
    return jnp.sort(values)[rank.astype(jnp.int32)]


def _sensor_variances(problem: Problem, powers: Array, snapshots: Array) -> tuple[Array, Array]:
    """James and Stein's shrinkage of the log powers, with a hot sensor left as it is."""
    alive, live = live_row(problem)[0], problem.live
    logs = jnp.log(powers + 1e-30)
    logs -= _quantile(jnp.where(alive, logs, -jnp.inf), live, 0.5)
    spread = _quantile(jnp.where(alive, abs(logs), -jnp.inf), live, 0.5) / 0.6745
    sampling = 1 / snapshots + 1 / (2 * snapshots**2)  # the variance of a log power
    # The median deviation's logarithm has a standard error of 1.17 / sqrt(n).
    unequal = spread**2 > sampling * jnp.exp(2 * DEVIATIONS * 1.17 / jnp.sqrt(live))
    trust = jnp.where(unequal, 1 - sampling / spread**2, 0)
    over_mean = jnp.exp(logs) * (1 - 1 / (3 * snapshots))
    hot = ratio_chance(over_mean, snapshots, snapshots * live / 2) + jnp.log(live) < LEVEL
    # A lone quiet sensor is more likely dead than good, and gets no weight above the others'.
    shrunk = trust * jnp.maximum(logs, -2 * spread)
    return jnp.exp(jnp.where(alive & hot, logs, jnp.where(alive, shrunk, 0))), trust / snapshots


def learn_over_sensors(problem: Problem, fit: Fit, noise: Noise) -> Noise:
    """A variance for each sensor, then Burg's autoregression: one step of their EM iteration."""
    snapshots, spare = independent_snapshots(problem, fit), spare_sensors(problem, fit)
    atoms = jnp.where(fit.active[:, None], problem.weighted(problem.steering.atoms(fit.places)), 0)
    residual = matmul(noise.mixing, problem.data) - matmul(fit.amplitudes.T, atoms)
    # The residual has a hole at each source. The noise that it took is filled in as expected.
    values, vectors = jnp.linalg.eigh(fit.gram_inverse)
    root = vectors * jnp.sqrt(jnp.maximum(values, 0) * fit.cost / (spare * problem.size))[None, :]
    rows = jnp.concatenate([residual, matmul(root.T, atoms)])

    variances, trust = _sensor_variances(problem, energy(rows, 0), snapshots)
    scales = lax.rsqrt(variances)

    def burg(_: int, forward: Array, backward: Array) -> Complex[Array, ""]:
        total = energy(forward) + energy(backward) + 1e-30
        reflection = 2 * (forward * backward.conj()).sum() / total
        reflection *= jnp.minimum(1, MAX_REFLECTION * lax.rsqrt(abs2(reflection) + 1e-30))
        pairs = (energy(backward, 0) > 0).sum().astype(total.dtype)
        return jnp.where(pairs * snapshots * jnp.log1p(-abs2(reflection)) < LEVEL, reflection, 0)

    reflections = lattice(problem, rows * scales[None, :], burg)[1]
    coloured = testable(problem, fit) & ((variances != 1).any() | (reflections != 0).any())
    return noise._replace(
        scales=jnp.where(coloured, scales, 1),
        reflections=jnp.where(coloured, reflections, 0),
        trust=jnp.where(coloured, trust, 0),
        over_sensors=coloured,
    )


def learn_over_snapshots(problem: Problem, fit: Fit, noise: Noise) -> Noise:
    """The residual's own covariance, with a diagonal loading where it has too few rows."""
    if problem.num_snapshots == 1:
        return noise
    spare, rows = spare_sensors(problem, fit), len(problem.data)
    # The mixing's rows are orthogonal, which makes it easy to undo.
    unmixing = adjoint(noise.mixing) / energy(noise.mixing, 1)[None, :]
    plain = fit._replace(
        residual=matmul(unmixing, fit.residual), amplitudes=matmul(fit.amplitudes, unmixing.T)
    )
    coloured = (jnp.minimum(*over_snapshots(problem, plain)) < LEVEL) | (spare == 1)
    coloured &= energy(plain.residual) > problem.floor

    values, vectors = jnp.linalg.eigh(matmul(plain.residual, adjoint(plain.residual)))
    values = jnp.maximum(values, 0)
    typical = _quantile(values, jnp.minimum(spare, rows), 0.25)
    loading = LOADING * typical * jnp.minimum(problem.num_snapshots / spare, 1)
    loading = jnp.maximum(loading, jnp.maximum(8 * epsilon(values) * values[-1], problem.floor))
    loadings = loading / (values + loading)
    white = white_noise(problem)
    return noise._replace(
        mixing=jnp.where(coloured, adjoint(vectors) * jnp.sqrt(loadings)[:, None], white.mixing),
        loadings=jnp.where(coloured, loadings, 1),
        loading=loading,
        over_snapshots=coloured,
    )
