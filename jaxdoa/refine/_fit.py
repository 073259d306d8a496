"""Least squares on the exact model, and Gauss-Newton steps on all places at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.arrays._steering import Places
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import adjoint, energy, epsilon, matmul, positive_inverse
from jaxdoa.numerics._control import branch, loop, only_if, zeros_as
from jaxdoa.refine._chance import freedom
from jaxdoa.refine._whitening import Noise, Rows, over_sensors

MAX_STEP = 0.5  # beamwidths; the linearised model holds no farther


class Fit(NamedTuple):
    """The best amplitudes at given places, all after whitening.

    Energies are summed over sensors and rows. `steps` runs over parameters, and within each over
    slots. A holds the atoms and D their slopes; their inner products are divided by M.
    """

    places: Places
    active: Bool[Array, " slots"]
    atoms: Complex[Array, "slots sensors"]  # zero in empty slots
    unwhitened: Complex[Array, "1+axes slots sensors"] | None  # with slopes; None if white
    amplitudes: Complex[Array, "slots rows"]
    residual: Rows
    cost: Float[Array, ""]  # the residual's energy
    gram: Complex[Array, "slots slots"]  # A^H A
    gram_inverse: Complex[Array, "slots slots"]
    inside: Complex[Array, "slots steps"]  # D in terms of A
    outside: Complex[Array, "steps steps"]  # the inner products of what remains of D
    overlap: Complex[Array, "slots slots"]  # of the sources' signals
    descent: Float[Array, " steps"]  # minus half the cost's gradient
    curvature: Float[Array, "steps steps"]  # half the cost's, by Gauss and Newton
    spread: Float[Array, "steps steps"]  # its inverse

    @property
    def sources(self) -> Int[Array, ""]:
        return self.active.sum(dtype=jnp.int32)

    @property
    def waves(self) -> Complex[Array, "1+axes slots sensors"]:
        """The atoms and their slopes at the sensors, of a fit in learned noise."""
        assert self.unwhitened is not None
        return self.unwhitened

    @property
    def energies(self) -> Float[Array, " slots"]:
        return jnp.diagonal(self.overlap).real

    @property
    def inflation(self) -> Float[Array, " slots"]:
        """Of an amplitude's variance by the other sources; 1 for a lone one of unit gain."""
        return jnp.diagonal(self.gram_inverse).real

    @property
    def crowding(self) -> Float[Array, " slots"]:
        """The inflation, whatever the gain."""
        return self.inflation * jnp.diagonal(self.gram).real

    @property
    def losses(self) -> Float[Array, " slots"]:
        """How much the cost would rise without each source, if the others stayed in place."""
        return self.energies / self.inflation

    @property
    def least_losses(self) -> Float[Array, " slots"]:
        """Wald's form of the same when the others may move. Two halves of one source have none."""
        pull = (self.inside * jnp.tile(self.overlap, (1, self.parameters))).real
        slack = (matmul(pull, self.spread) * pull).sum(1) / jnp.maximum(self.energies, 1e-30)
        return self.energies / (self.inflation + jnp.maximum(slack, 0))

    @property
    def moves(self) -> Bool[Array, " steps"]:
        """The parameters that are fitted."""
        return jnp.diagonal(self.outside).real != 0

    @property
    def parameters(self) -> int:
        return len(self.descent) // len(self.active)


def _used(among: Bool[Array, " n"]) -> Int[Array, ""] | None:
    return jnp.where(among, jnp.arange(len(among)) + 1, 0).max() if len(among) > 4 else None


@jax.jit
def evaluate(
    problem: Problem, data: Rows, noise: Noise | None, places: Places, active: Bool[Array, " slots"]
) -> Fit:
    """Fit `data`, which are the problem's as whitened by `noise`."""
    size, slots, parameters = problem.size, len(active), problem.steering.parameters
    tiny = 4 * epsilon(data)

    def inner_products(waves: Array) -> tuple:
        waves = problem.weighted(jnp.where(active[None, :, None], waves, 0).reshape(-1, size))
        basis = over_sensors(problem, noise, waves)
        # On a CPU this is faster than a line's closed form, the kernel and its two derivatives.
        both = matmul(basis.conj(), jnp.concatenate([basis, data]).T) / size
        unwhitened = noise and waves.reshape(-1, slots, size)[: 1 + len(problem.steering.periodic)]
        return basis[:slots], unwhitened, both[:, : len(basis)], both[:, len(basis) :]

    atoms, unwhitened, products, heard = problem.steering.through(inner_products, places)
    gram, cross = products[:slots, :slots], products[:slots, slots:]
    padding = jnp.where(active, tiny * jnp.diagonal(gram).real + tiny**2, 1)
    gram_inverse = positive_inverse(gram + jnp.diag(padding), _used(active))
    amplitudes = matmul(gram_inverse, heard[:slots])
    # The residual is formed, as a difference of energies would lose weak sources in float32.
    residual = data - matmul(amplitudes.T, atoms)

    signals = jnp.tile(amplitudes.conj(), (parameters, 1))
    left = size * (heard[slots:] - matmul(adjoint(cross), amplitudes))  # D^H times the residual
    overlap = size * matmul(amplitudes.conj(), amplitudes.T)
    inside = matmul(gram_inverse, cross)
    outside = products[slots:, slots:] - matmul(adjoint(cross), inside)
    curvature = (outside * jnp.tile(overlap, (parameters, parameters))).real
    rounding = jnp.diagonal(overlap).real * jnp.diagonal(gram_inverse * gram).real  # of `outside`
    moves = jnp.diagonal(products)[slots:].real > 0
    curvature += jnp.diag(jnp.where(moves, jnp.tile(tiny * rounding + tiny**2, parameters), 1))
    return Fit(
        places=places,
        active=active,
        atoms=atoms,
        unwhitened=unwhitened,
        amplitudes=amplitudes,
        residual=residual,
        cost=energy(residual),
        gram=gram,
        gram_inverse=gram_inverse,
        inside=inside,
        outside=outside,
        overlap=overlap,
        descent=(left * signals).real.sum(1),
        curvature=curvature,
        spread=positive_inverse(curvature, _used(moves)),
    )


def blank_fit(
    problem: Problem, places: Places, active: Bool[Array, " slots"], noise: Noise | None = None
) -> Fit:
    """A loop's first carry: a fit of infinite cost, which any real one replaces."""
    fit = zeros_as(evaluate, problem, problem.data, noise, places, active)
    return fit._replace(places=places, active=active, cost=fit.cost + jnp.inf)


def empty_fit(problem: Problem) -> Fit:
    """The fit with no source in any slot."""
    fit = blank_fit(problem, problem.steering.blank(problem.slots), jnp.zeros(problem.slots, bool))
    eye = jnp.eye(problem.slots, dtype=problem.data.dtype)
    return fit._replace(residual=problem.data, cost=energy(problem.data), gram_inverse=eye)


def unmixed(fit: Fit, noise: Noise) -> Fit:
    """With its signals and residual no longer whitened over snapshots."""
    # The mixing's rows are orthogonal, which makes it easy to undo.
    unmixing = adjoint(noise.mixing) / noise.loadings[None, :]
    amplitudes, residual = matmul(fit.amplitudes, unmixing.T), matmul(unmixing, fit.residual)
    overlap = residual.shape[1] * matmul(amplitudes.conj(), amplitudes.T)
    return fit._replace(
        amplitudes=amplitudes, residual=residual, overlap=overlap, cost=energy(residual)
    )


def at_the_sensors(problem: Problem, plain: Fit) -> tuple[Rows, Rows]:
    """The atoms and the residual of an `unmixed` fit, not whitened over sensors either."""
    atoms = plain.waves[0]
    return atoms, problem.data - matmul(plain.amplitudes.T, atoms)


def noise_energy(problem: Problem, fit: Fit) -> Float[Array, ""]:
    """The noise energy in one degree of freedom."""
    return fit.cost / jnp.maximum(freedom(problem, fit.sources), 0.5)


def _limited_step(problem: Problem, fit: Fit, radius: Array) -> Float[Array, "slots parameters"]:
    """Gauss-Newton, damped as by Levenberg and Marquardt where it would go past `radius`."""
    whole = (fit.spread * fit.descent[None, :]).sum(1)
    longest = abs(whole).max()

    def damped() -> Float[Array, " steps"]:
        damping = (fit.descent * whole).sum() / energy(whole) * (longest / radius - 1)
        inverse = positive_inverse(fit.curvature + jnp.diag(damping * fit.moves), _used(fit.moves))
        return (inverse * fit.descent[None, :]).sum(1)

    step = only_if(longest > radius, damped, whole).reshape(-1, len(fit.active)).T
    step = jnp.where(jnp.isfinite(step), step, 0)
    step *= radius / jnp.maximum(abs(step).max(), radius)
    # With the count given every source is reported, so none may leave the directions that exist.
    # Nor may one leave an open grid, past whose edge no scan looks.
    free = all(problem.steering.periodic) and not problem.count_known
    return step if free else problem.steering.confined(fit.places, step)


def polish(
    problem: Problem,
    data: Rows,
    noise: Noise | None,
    places: Places,
    active: Bool[Array, " slots"],
    max_steps: int = 48,
) -> tuple[Fit, Bool[Array, ""]]:
    """Descend to the nearest least-squares optimum; also say whether it was reached."""
    rounding = epsilon(data)
    # In units of the noise variance. Float64 goes on until finite differences are meaningful.
    tolerance, max_steps = (1e-2, max_steps) if rounding > 1e-10 else (1e-14, max_steps + 12)

    def promise(fit: Fit, step: Array) -> Array:
        return (fit.descent * step.T.ravel()).sum()

    def settled(fit: Fit, step: Array) -> Array:
        level = noise_energy(problem, fit)
        # The last step leaves this share of its promise, which is small for distinct sources.
        variances = jnp.where(fit.moves, jnp.diagonal(fit.spread), 0)
        variances = variances.reshape(-1, len(active)).sum(0) * level
        blur = jnp.where(active, (variances + energy(step, 1)) * fit.crowding**4, 0)
        left = jnp.clip(300 * blur.max(), 0.005, 1)
        return ~(promise(fit, step) > tolerance * level / left + rounding**2 * data.size)

    def advance(carry: tuple) -> tuple:
        fit, step, radius, steps, _ = carry
        trial = evaluate(problem, data, noise, problem.steering.moved(fit.places, step), active)
        better = trial.cost <= fit.cost * (1 + 8 * rounding)
        fit = branch(better, trial, fit)
        radius = jnp.where(better, jnp.minimum(2 * radius, MAX_STEP), abs(step).max() / 3 + 1e-12)
        step = _limited_step(problem, fit, radius)
        return fit, step, radius, steps + 1, settled(fit, step)

    start = blank_fit(problem, places, active, noise)
    still = jnp.zeros((len(active), problem.steering.parameters), start.cost.dtype)
    first = (start, still, jnp.full_like(start.cost, MAX_STEP), jnp.int32(0), jnp.asarray(False))
    fit, step, radius, _, done = loop(lambda c: ~c[4] & (c[3] < max_steps), advance, first, data)
    # The last step is too small to change the amplitudes, so it is taken without evaluating it.
    last = jnp.where(done & (radius == MAX_STEP), jnp.clip(step, -0.02, 0.02), 0)
    cost = jnp.maximum(fit.cost - promise(fit, last), fit.cost / 2)
    return fit._replace(places=problem.steering.moved(fit.places, last), cost=cost), done
