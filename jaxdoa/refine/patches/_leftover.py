"""The beams of a fit's residual, and the floors that the noise may have in them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._steering import Steering, take
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import abs2, adjoint, energy, matmul, quantile
from jaxdoa.numerics._control import choose
from jaxdoa.numerics._sweeps import whiteners
from jaxdoa.refine._fit import Fit
from jaxdoa.refine._split import GAP, Split
from jaxdoa.refine._survey import LEAST_HOLE, SLIGHT
from jaxdoa.refine.patches._colour import QUIET, Spectrum, colours, smoothed

VALLEY = 4.0  # the factor by which the level falls between two humps
LOOKS = 16.0  # behind a smoothed level; noise then passes VALLEY times its floor once in 10^8
FOOT = 1.5  # times the floor, where a hump ends: two deviations of a smoothed level
MOST_LOOKS = 64.0  # no floor and no bell is truer than an eighth, however many snapshots there are
LEAST_EVENNESS = 0.1  # the share of the snapshots that count if they are correlated by 0.9
PROBES = 16  # beams whose coherence is taken; their 120 pairs give it to about a seventh
GOLDEN = (math.sqrt(5) - 1) / 2  # steps of this share spread evenly over a grid of any shape


def _fresh(
    problem: Problem, split: Split, fit: Fit
) -> tuple[Complex[Array, "rows rows"], Float[Array, ""], Complex[Array, "slots slots"]]:
    """The projection off the sources' strong waveforms, which the array's errors follow; the
    snapshots that it leaves; and the amplitudes of an orthonormal basis of the atoms."""
    head, rows = split.head, len(fit.left)
    strong = fit.amplitudes[:, :head] * (split.strong > 0)[None, :]
    strong /= jnp.sqrt(fit.leak * fit.noise * problem.live + problem.floor)[:, None]
    eye = jnp.eye(head, dtype=strong.dtype)
    root, basis = whiteners(eye + matmul(strong.T, strong.conj()), fit.padded_gram)
    kept = matmul(adjoint(root), root)
    whole = jnp.eye(rows, dtype=strong.dtype).at[:head, :head].set(kept)
    return whole, problem.looks - head + energy(kept), basis


def _taper(problem: Problem, plane: Steering) -> Float[Array, " sensors"]:
    taper = problem.weighted(plane.taper(problem.size)[None, :])[0]
    return taper / jnp.sqrt(energy(taper) / problem.size)


def _independent_looks(plane: Steering, rows: Complex[Array, "rows sensors"]) -> Float[Array, ""]:
    """In n independent snapshots, two beams that lie apart have a median coherence of ln 2 / n.
    Unlike the eigenvalues' spread, that does not take a hump for correlated snapshots."""
    points = jnp.asarray(np.arange(PROBES) * GOLDEN % 1 * math.prod(plane.grid()), jnp.int32)
    probes = plane.atoms(take(plane.whole_grid(plane.grid(), rows.real.dtype), points))
    heard = matmul(probes.conj(), rows.T)
    heard *= lax.rsqrt(energy(heard, 1) + 1e-30)[:, None]
    coherences = abs2(matmul(heard, adjoint(heard)))[np.triu_indices(PROBES, 1)]
    return math.log(2) / (quantile(coherences, jnp.asarray(len(coherences)), 0.5) + 1e-9)


class _Beams(NamedTuple):
    spectrum: Spectrum
    area: Float[Array, ""]  # the cells that make one beam
    kept: Bool[Array, " rows"]
    looks: Float[Array, ""]  # the independent ones that the floor is worth


def _beams(
    problem: Problem, split: Split, plane: Steering, rows: Array, sky: Array, most: Array
) -> _Beams:
    """The rows' tapered beams.

    A strong row that is loud all over the sky is an offset or a burst, whose speckle is no hump.
    """
    head, taper = split.head, _taper(problem, plane)[None, :]
    strong = jnp.pad(split.strong > 0, (0, len(rows) - head))
    group = jnp.append(jnp.where(strong, jnp.arange(len(rows)), head), head + 1)
    sums = (jnp.arange(head + 2)[:, None] == group[None, :]).astype(taper.dtype)
    spectra = plane.beams(jnp.concatenate([rows, plane.atoms(plane.blank(1))]) * taper, sums)
    # Speckle is exponential, so a fifth of it lies under 0.22 of its mean.
    floors = jax.vmap(lambda x: quantile(jnp.where(sky, x, -1), sky.sum(), 0.2))(spectra[:-1])
    speckle = floors[:head] / 0.22
    kept = speckle < jnp.maximum(
        GAP * floors[head] / jnp.maximum(sums[head].sum(), 1), SLIGHT / GAP * spectra[:head].mean(1)
    )
    spectrum = (spectra[:head] * kept[:, None]).sum(0) + spectra[head]
    kept = ~strong | jnp.resize(kept, strong.shape)
    looks = _independent_looks(plane, rows * kept[:, None] * taper)
    looks = jnp.clip(looks, jnp.maximum(LEAST_EVENNESS * split.looks, 1), most)
    return _Beams(spectrum, spectra[-1].sum() / problem.size, kept, looks)


class Floor(NamedTuple):
    """One reading of the noise under the humps."""

    level: Spectrum
    parameters: Float[Array, ""]
    masses: Spectrum  # the power over it in each cell


class Leftover(NamedTuple):
    level: Spectrum  # smoothed
    filled_in: Spectrum  # with the noise that the waves took in
    values: Spectrum  # how many independent ones each cell counts for
    floors: Floor  # with a leading axis of kinds
    fresh: Complex[Array, "rows rows"]  # gives the rows that all this is of
    looks: Float[Array, ""]  # how many snapshots those are
    enough: Bool[Array, ""]  # whether they are free of the array's errors


def leftover(problem: Problem, split: Split, fit: Fit, plane: Steering) -> Leftover:
    fresh, looks, basis = _fresh(problem, split, fit)
    # A row can take all the waveforms. Its gaps still show, over a floor that holds the errors.
    enough = looks > 1.5
    fresh, looks = choose(
        enough, (fresh, looks), (jnp.eye(len(fresh), dtype=fresh.dtype), problem.looks)
    )
    sky = plane.sees(plane.whole_grid(plane.grid(), looks.dtype))
    beams = _beams(problem, split, plane, matmul(fresh, fit.residual), sky, looks)
    spectrum = beams.spectrum / looks + problem.resolution
    # A bell of deviation s holds 3.5 s beams along an axis.
    variance = ((LOOKS / beams.looks) ** (1 / len(plane.periodic)) / 3.5) ** 2
    level = smoothed(plane, spectrum, variance)
    # On a small array the waves can take in all the noise of a good part of the sky.
    holes = jnp.maximum(1 - fit.waves.scan(plane, basis, _taper(problem, plane)), LEAST_HOLE)
    filled_in = level / holes

    def scaled(floor: Spectrum, parameters: Array) -> Floor:
        quiet = sky & (filled_in < QUIET * floor)
        floor *= (spectrum / floor * quiet).sum() / ((holes * quiet).sum() + 1e-9) + 1e-9
        return Floor(floor, parameters, (spectrum - floor * holes) / beams.area)

    floors = jax.vmap(scaled)(*colours(plane, filled_in, sky, variance + plane.blur))
    values = sky * holes * jnp.minimum(beams.looks, MOST_LOOKS) / beams.area
    return Leftover(level, filled_in, values, floors, fresh * beams.kept[:, None], looks, enough)
