"""The coordinates of the fit. With equal gains they are real, which halves its arithmetic.

A centred steering vector c - js has c even and s odd, so the unitary map
y -> (y + j reversed(y)) (1 - j) / 2 takes it to the real vector c - s. Real and imaginary parts
of the mapped data are then separate real snapshots. Unequal gains break the symmetry, and the
fit stays complex.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Inexact

from jaxdoa.model._kernel import Frequencies, atoms, positions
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
    if problem.weights is None:
        rows, slopes = rows.real + rows.imag, rate * (rows.imag - rows.real)
    else:
        rows = problem.weighted(rows)
        slopes = -1j * rate * rows
    # One product is faster on a CPU than the closed form, the kernel and its two derivatives.
    both, count = jnp.concatenate([rows, slopes]), len(rows)
    products = matmul(both.conj(), both.T) / size
    upper, lower = products[:count], products[count:]
    return Basis(both[:count], both[count:], upper[:, :count], upper[:, count:], lower[:, count:])
