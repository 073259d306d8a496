"""Patches in place of their waves.

The search fits a narrow patch as a row of plane waves, as a quadrature rule fits a density, and
leaves a wide one as a hump in the residual's beams. Here rows and humps are joined.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdoa.arrays._bent import Bent
from jaxdoa.arrays._steering import Places, Steering, joined, take
from jaxdoa.model._problem import Problem, Solution
from jaxdoa.model._result import Status
from jaxdoa.numerics._algebra import diagonal, largest, matmul
from jaxdoa.numerics._control import choose
from jaxdoa.refine._fit import Fit, spare
from jaxdoa.refine._report import Report, refitted, student
from jaxdoa.refine._split import Split
from jaxdoa.refine._survey import SLIGHT
from jaxdoa.refine.patches._humps import Humps, likeliest_humps
from jaxdoa.refine.patches._leftover import leftover


def _offsets(steering: Steering, origins: Places, places: Places) -> Float[Array, "origins axes n"]:
    """The steps that lead from each origin to each place."""

    def along(origin: Places) -> Array:
        origin = jax.tree.map(lambda x: x[None], origin)
        still = jnp.zeros((1, steering.parameters), steering.beamwidth.dtype)
        turn = jax.jacfwd(lambda x: steering.gaps(steering.moved(origin, x), origin))(still)
        return matmul(turn.reshape(len(turn), -1).T, steering.gaps(places, origin)[..., 0])

    return jax.vmap(along)(origins)


def _as_sources(
    problem: Problem, fit: Fit, plane: Steering, humps: Humps, old: Solution
) -> Solution:
    """Each hump's power, centre and spread are the moments of its waves and of its residual."""
    axes, real = plane.parameters, fit.left.dtype
    cells = _offsets(plane, humps.tops, plane.whole_grid(plane.grid(), real))
    nodes = _offsets(plane, humps.tops, old.places)
    # Close waves interfere, so their moments are quadratic forms.
    signal = matmul(fit.amplitudes.conj(), fit.amplitudes.T) / problem.looks
    leaked = humps.floor[:, None, None] * fit.gram_inverse.conj()[None]
    shared = (fit.gram[None] * (signal[None] - leaked)).real
    shared *= humps.waves[:, :, None] * humps.waves[:, None, :]
    masses = humps.cells * humps.masses[None, :]
    masses *= (masses.sum(1, keepdims=True) > 0) & humps.raised[:, None]
    total = jnp.maximum(shared.sum((1, 2)) + masses.sum(1), 1e-3 * humps.floor)
    centre = (nodes * shared.sum(2)[:, None]).sum(2) + (cells * masses[:, None]).sum(2)
    centre /= total[:, None]
    nodes, cells = (each - centre[:, :, None] for each in (nodes, cells))
    eye, diffuse = jnp.eye(axes, dtype=real)[None], (masses.sum(1) / total)[:, None, None]
    spreads = matmul(matmul(nodes, shared), nodes.mT) + matmul(cells * masses[:, None], cells.mT)
    spreads = spreads / total[:, None, None] - diffuse * plane.blur * eye
    # What is no wider than the beams can show is a point that found no slot.
    variances = diagonal(spreads)
    scatter = 1.5 * jnp.sqrt(humps.floor / (total * problem.looks))
    wide = humps.row | (variances.max(1) > SLIGHT / 2 + 4 * scatter)
    spreads = jnp.where(wide[:, None, None], spreads + jnp.maximum(-variances, 0)[:, None] * eye, 0)

    # A Gaussian patch fades in so many independent beams, and each has its noise.
    beams = jnp.sqrt(1 + 4 * math.pi * jnp.maximum(variances, 0)).prod(1)
    fading = (1 + beams * humps.floor / total) ** 2 / (2 * beams)
    noise = 3 / (2 * math.pi**2) * humps.floor / total
    covariances = spreads * fading[:, None, None] + noise[:, None, None] * eye
    # The taper leaves half of the aperture, and the ends of a hump are uncertain.
    covariances *= (1 + 2 * diffuse) * student(2 * problem.looks) ** 2 / problem.looks
    return old._replace(
        places=plane.moved(humps.tops, centre),
        active=(humps.row | humps.raised) & wide,
        covariances=covariances,
        spreads=spreads,
        curvatures=0 * old.curvatures,
        powers=total / problem.size * problem.num_snapshots / len(fit.left),
    )


def with_patches(problem: Problem, split: Split, report: Report) -> Report:
    """The report with each patch in place of its waves, if there is one."""
    old, fit = report.solution, refitted(problem, split, report)
    plane = problem.steering.plane if isinstance(problem.steering, Bent) else problem.steering
    leftovers = leftover(problem, split, fit, plane)
    humps, doubtful = likeliest_humps(problem, fit, plane, report, leftovers)
    new = _as_sources(problem, fit, plane, humps, old)

    points = old.active & ~(humps.waves & new.active[:, None]).any(0)
    waiting = humps.raised & ~humps.fitted
    active = jnp.append(points, new.active | waiting)
    order = largest(jnp.where(active, jnp.append(old.powers, new.powers), -1), len(points))
    fields = ("places", "covariances", "spreads", "curvatures", "powers")
    both = {name: take(joined(getattr(old, name), getattr(new, name)), order) for name in fields}

    count, scale = active.sum(), problem.num_snapshots / len(fit.left)
    noise = jnp.minimum(humps.noise * scale, old.noise_variance)
    noise = jnp.where((new.active & humps.raised | waiting).any(), noise, old.noise_variance)
    # What the search left is explained if nearly all of it lies in the patches or is white.
    left = fit.cost - problem.looks * spare(problem, fit.order) * jnp.minimum(
        leftovers.floors.level[0, 0], fit.noise
    )
    inside = (humps.cells & (new.active | waiting)[:, None]).any(0)
    left -= problem.looks * (humps.masses * inside).sum()
    status = jnp.where(left < SLIGHT * split.values.sum(), Status.CONVERGED, old.status)
    too_many = Status.UNEXPLAINED if problem.count_known else Status.SLOTS_FULL
    status = jnp.where(count > problem.slots, too_many, status).astype(jnp.int32)
    active = active[order] & (jnp.arange(len(order)) < problem.slots)
    solution = old._replace(**both, active=active, noise_variance=noise, status=status)
    bends = jnp.concatenate([report.bends, 0 * report.bends])[order]
    blur = jax.tree.map(lambda x: jnp.tile(x, 2)[order], report.blur)
    # A faint source that is tapered or curved raises its own CFAR level, and is left as a hump.
    patchy = (new.active | waiting).any()
    if problem.count_known:
        patchy = new.active.any() & (count >= problem.slots)
    report = choose(patchy, report._replace(solution=solution, bends=bends, blur=blur), report)
    status = report.solution.status
    doubtful &= (status == Status.CONVERGED) & (not problem.count_known)
    status = jnp.where(doubtful, Status.UNEXPLAINED, status).astype(jnp.int32)
    return report._replace(solution=report.solution._replace(status=status))
