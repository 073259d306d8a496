"""The coordinates of the fit. With equal gains they are real, which halves its arithmetic.

A centred steering vector c - js has c even and s odd, so the unitary map
y -> (y + j reversed(y)) (1 - j) / 2 takes it to the real vector c - s. Real and imaginary parts
of the mapped data are then separate real snapshots. Unequal gains break the symmetry, and the
fit stays complex.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Inexact

from jaxdoa.model._kernel import Frequencies, atoms, dirichlet, positions, wrap_sign
from jaxdoa.model._numerics import matmul
from jaxdoa.model._problem import Problem


class Basis(NamedTuple):
    """Steering vectors A and their slopes D, zero in empty slots; products are divided by M."""

    atoms: Inexact[Array, "slots sensors"]
    slopes: Inexact[Array, "slots sensors"]
    gram: Inexact[Array, "slots slots"]  # A^H A
    cross: Inexact[Array, "slots slots"]  # A^H D
    outer: Inexact[Array, "slots slots"]  # D^H D


def fold(problem: Problem) -> Inexact[Array, "rows sensors"]:
    if problem.weights is not None:
        return problem.data
    plus, minus = problem.data.real + problem.data.imag, problem.data.real - problem.data.imag
    return jnp.concatenate([plus + minus[:, ::-1], plus[:, ::-1] - minus]) / 2


def unfold(rows: Inexact[Array, "rows sensors"]) -> Complex[Array, "snapshots sensors"]:
    if jnp.iscomplexobj(rows):
        return rows
    first, second = jnp.split(rows, 2)
    plus, minus = (first + second) / 2, (first - second) / 2
    return lax.complex(minus + plus[:, ::-1], plus - minus[:, ::-1])


def signals(amplitudes: Inexact[Array, "slots rows"]) -> Complex[Array, "slots snapshots"]:
    return amplitudes if jnp.iscomplexobj(amplitudes) else lax.complex(*jnp.split(amplitudes, 2, 1))


def steering_basis(problem: Problem, frequencies: Frequencies, active: Bool[Array, " n"]) -> Basis:
    size = problem.size
    rows = jnp.where(active[:, None], atoms(frequencies, size), 0)
    rate = 2 * jnp.pi * positions(size, frequencies.offsets.dtype)[None, :]
    if problem.weights is not None:
        rows = problem.weighted(rows)
        slopes = -1j * rate * rows
        pairs = ((rows, rows), (rows, slopes), (slopes, slopes))
        return Basis(rows, slopes, *(matmul(a.conj(), b.T) / size for a, b in pairs))

    def kernel_and_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: dirichlet(x, size), (x,), (jnp.ones_like(x),))

    gaps = frequencies.gaps(size)
    (value, slope), (_, bend) = jax.jvp(kernel_and_slope, (gaps,), (jnp.ones_like(gaps),))
    whole_gaps = frequencies.bins[:, None] - frequencies.bins[None, :]
    sign = jnp.where(active[:, None] & active[None, :], wrap_sign(whole_gaps + size // 2, size), 0)
    sign = sign.astype(gaps.dtype)
    real_atoms, real_slopes = rows.real + rows.imag, rate * (rows.imag - rows.real)
    return Basis(real_atoms, real_slopes, sign * value, -sign * slope, -sign * bend)
