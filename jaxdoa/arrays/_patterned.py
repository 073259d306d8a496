"""Arrays whose channels hear each direction with a gain of their own."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdoa.arrays._steering import Places, Steering
from jaxdoa.numerics._algebra import abs2, matmul

NULL = 1e-8  # of the mean power, under which a response is rounding error


def channel_powers(gains: Any, count: int, real: Any) -> Float[Array, " channels"]:
    """The squared gains that are known, which sum to 1."""
    if gains is None:
        return jnp.full(count, 1 / count, real)
    sizes = abs(lax.stop_gradient(jnp.asarray(gains)))
    powers = ((sizes / sizes.max()) ** 2).astype(real)
    return powers / powers.sum()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Patterned(Steering):
    """Atoms are the response over its RMS, which leaves the fit the same and the scan even."""

    alike: ClassVar[bool] = False
    shares: Float[Array, " channels"]  # from `channel_powers`
    least: Float[Array, ""] | float = 0.0  # the power of a null
    stored: Complex[Array, "channels points"] | None = None  # conjugate beams of unit norm

    def response(self, places: Places) -> Complex[Array, "sources channels"]:
        raise NotImplementedError

    def conjugates_on_grid(self, oversampling: int | None) -> Complex[Array, "channels points"]:
        """Each may be off by a phase."""
        everywhere = self.whole_grid(self.grid(oversampling), self.shares.dtype)
        return self.response(everywhere).conj().T

    def _beams_on_grid(self, oversampling: int | None) -> tuple[Array, Array]:
        shape = self.grid(oversampling)
        beams = lax.stop_gradient(self.conjugates_on_grid(oversampling)).reshape(-1, *shape)
        shares = self.shares.reshape(-1, *[1] * len(shape))
        least = NULL * (shares * abs2(beams)).sum(0).mean()
        # A bank of DFT beams has common nulls on the grid itself. There a neighbour stands in.
        for axis in range(1, beams.ndim):
            null = (shares * abs2(beams)).sum(0, keepdims=True) < least
            beams = jnp.where(null, jnp.roll(beams, 1, axis), beams)
        powers = (shares * abs2(beams)).sum(0, keepdims=True) + least
        return (beams * lax.rsqrt(len(beams) * powers)).reshape(len(beams), -1), least

    def with_scan(self) -> Self:
        stored, least = self._beams_on_grid(None)
        return dataclasses.replace(self, stored=stored, least=least)

    def projections(self, rows: Array, oversampling: int | None = None) -> Array:
        if oversampling is None and self.stored is not None:
            return matmul(rows, self.stored)
        return matmul(rows, self._beams_on_grid(oversampling)[0])

    def _powers(self, responses: Complex[Array, "sources channels"]) -> Float[Array, " sources"]:
        return (abs2(responses) * self.shares[None, :]).sum(1) + self.least

    def sensitivities(self, places: Places) -> Float[Array, " sources"]:
        return self._powers(self.response(places))

    def atoms(self, places: Places) -> Complex[Array, "sources channels"]:
        responses = self.response(places)
        return responses * lax.rsqrt(self._powers(responses))[:, None]
