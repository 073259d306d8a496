"""Learning the noise from a fit's residual. Each part stays white unless a test rejects that."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdoa.model._numerics import abs2, adjoint, energy, epsilon, matmul, positive_inverse
from jaxdoa.model._problem import Problem
from jaxdoa.refine._chance import ratio_chance
from jaxdoa.refine._fit import Fit, at_the_sensors
from jaxdoa.refine._whiteness import LEVEL, over_snapshots, spare_sensors, testable
from jaxdoa.refine._whitening import Noise, Rows, lattice, live_row, white_noise

# Against the lower quartile of the eigenvalues when there are as many snapshots as free sensors.
# It keeps the directions that are learned to about a third of those that there is room for.
LOADING = 3.0
DEVIATIONS = 3.0  # the normal deviate of LEVEL
COUNTED = 512  # values; up to here comparing all pairs is faster than sorting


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
    if len(values) > COUNTED:
        return jnp.sort(values)[rank.astype(jnp.int32)]
    below = (values[None, :] < values[:, None]).sum(1)
    return jnp.where(below <= rank, values, -jnp.inf).max()


def _spread(problem: Problem, powers: Array, snapshots: Array) -> tuple[Array, Array, Array]:
    """Log powers about their median; their robust variance; and its share that is not chance."""
    alive, live = live_row(problem)[0], problem.live
    logs = jnp.log(powers + 1e-30)
    logs -= _quantile(jnp.where(alive, logs, -jnp.inf), live, 0.5)
    variance = (_quantile(jnp.where(alive, abs(logs), -jnp.inf), live, 0.5) / 0.6745) ** 2
    sampling = 1 / snapshots + 1 / (2 * snapshots**2)  # the variance of a log power
    # The median deviation's logarithm has a standard error of 1.17 / sqrt(n).
    unequal = (variance > sampling * jnp.exp(2 * DEVIATIONS * 1.17 / jnp.sqrt(live))) & (
        snapshots > 1
    )
    return jnp.where(alive, logs, 0), variance, jnp.where(unequal, 1 - sampling / variance, 0)


def _sensor_variances(
    problem: Problem, fit: Fit, residual: Rows, holes: Array, snapshots: Array
) -> Array:
    """James and Stein's shrinkage of the log powers, with a hot sensor left as it is.

    The shrinkage reads only what lies off the sources' waveforms. Weights that followed the very
    errors that move a source would shrink its error bar, and not its error.
    """
    ridge = jnp.diag(jnp.where(fit.active, 1e-5 * fit.energies + 1e-30, 1))
    inverse = problem.size * positive_inverse(fit.overlap + ridge)
    along = matmul(fit.amplitudes.T, matmul(inverse, matmul(fit.amplitudes.conj(), residual)))
    apart = energy(residual - along, 0)
    share = apart.sum() / (energy(residual) + 1e-30)
    powers = jnp.stack([energy(residual, 0) + holes, apart + share * holes])
    counts = snapshots * jnp.stack([1, jnp.maximum(share, 1e-3)])
    logs, variances, real = jax.vmap(_spread, (None, 0, 0))(problem, powers, counts)

    usual = jnp.sqrt(2 * (jnp.log(problem.live) - LEVEL) * real[0] * variances[0])
    over_mean = jnp.exp(logs[0] - usual) * (1 - 1 / (3 * snapshots))
    over_mean = jnp.minimum(over_mean, powers[0] * spare_sensors(problem, fit) / fit.cost)
    chance = ratio_chance(over_mean, snapshots, snapshots * problem.live / 2)
    # A lone quiet sensor is more likely dead than good, and gets no weight above the others'.
    shrunk = real[1] * jnp.maximum(logs[1], -2 * jnp.sqrt(variances[1]))
    return jnp.exp(jnp.where(chance + jnp.log(problem.live) < LEVEL, logs[0], shrunk))


def learn_over_sensors(problem: Problem, fit: Fit, noise: Noise) -> tuple[Noise, Array]:
    """A variance for each sensor, then Burg's autoregression: one step of their EM iteration.

    It also says whether the step was worth less than one unit of log likelihood.
    """
    snapshots, spare = independent_snapshots(problem, fit), spare_sensors(problem, fit)
    atoms, residual = at_the_sensors(problem, fit, noise)
    # The residual has a hole at each source. The noise that it took is filled in as expected.
    values, vectors = jnp.linalg.eigh(fit.gram_inverse)
    root = vectors * jnp.sqrt(jnp.maximum(values, 0) * fit.cost / (spare * problem.size))[None, :]
    holes = matmul(root.T, atoms)
    rows = jnp.concatenate([residual, holes])

    variances = _sensor_variances(problem, fit, residual, energy(holes, 0), snapshots)
    scales = lax.rsqrt(variances)
    # With few snapshots a narrow hump cannot be told from a source, so the filter's gain is capped.
    least_error = 1 / min(problem.num_snapshots, 100) ** 2
    errors = [jnp.ones_like(snapshots)]

    def burg(_: int, forward: Array, backward: Array) -> Complex[Array, ""]:
        total = energy(forward) + energy(backward) + 1e-30
        reflection = 2 * (forward * backward.conj()).sum() / total
        room = jnp.maximum(1 - least_error / errors[-1], 0)
        reflection *= jnp.minimum(1, jnp.sqrt(room / (abs2(reflection) + 1e-30)))
        pairs = (energy(backward, 0) > 0).sum().astype(total.dtype)
        reflection *= pairs * snapshots * jnp.log1p(-abs2(reflection)) < LEVEL
        errors.append(errors[-1] * (1 - abs2(reflection)))
        return reflection

    reflections = lattice(problem, rows * scales[None, :], burg)[1]
    coloured = testable(problem, fit) & ((variances != 1).any() | (reflections != 0).any())
    learned = noise._replace(
        scales=jnp.where(coloured, scales, 1),
        reflections=jnp.where(coloured, reflections, 0),
        over_sensors=coloured,
    )
    turned = abs2(learned.reflections - noise.reflections) / (1 - abs2(learned.reflections))
    change = 2 * jnp.log(learned.scales / noise.scales).var() + turned.sum()
    return learned, change * snapshots * problem.live < 1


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
