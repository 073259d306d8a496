"""Principal components by `eigh` of the smaller Gram matrix, which a GPU takes in one batch."""

from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdoa.numerics._algebra import adjoint, energy, epsilon, matmul
from jaxdoa.numerics._control import only_if
from jaxdoa.numerics._lapack import eigh


def _turn(side: Complex[Array, "least most"]) -> Complex[Array, "least least"]:
    return adjoint(eigh(matmul(side, adjoint(side)))[1])[::-1]


def principal_rows(
    rows: Complex[Array, "m n"], used: int
) -> tuple[Float[Array, " least"], Complex[Array, "least n"]]:
    """The squared singular values and right vectors. The first `used` are as exact as an SVD's.

    A Gram matrix rounds off what lies far under its largest eigenvalue. The rows that its
    eigenvectors give are graded in size, and a second turn, by their Gram matrix, restores that.
    """
    tall = len(rows) > rows.shape[1]
    side = adjoint(rows) if tall else rows
    turn = _turn(side)
    graded = matmul(turn, side)
    values = lax.stop_gradient(energy(graded[:used], 1))

    def turned_again() -> tuple[Array, Array]:
        second = _turn(graded)
        return matmul(second, turn), matmul(second, graded)

    rounded = values[-1] < epsilon(values) ** 0.5 * values[0]
    turn, graded = only_if(rounded, turned_again, (turn, graded))
    values = energy(graded, 1)
    return values, turn if tall else graded * lax.rsqrt(values + 1e-30)[:, None]
