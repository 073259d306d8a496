"""The steering model of plane waves whose speed is not known."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdoa.arrays._geometry import THIN_SHARE, principal_axes
from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._scatter import WIDTH
from jaxdoa.arrays._steering import Steering
from jaxdoa.numerics._algebra import energy, matmul, safe_sqrt


def spanned_axes(positions: Float[np.ndarray, "sensors 3"]) -> tuple[np.ndarray, np.ndarray]:
    """The axes along which the array is not thin beside its length, and its RMS extents there."""
    axes, spreads, _ = principal_axes(positions - positions.mean(0), np)
    thick = spreads > THIN_SHARE * spreads[0]
    return axes[thick], spreads[thick]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Slowness(Steering):
    """Places are slowness vectors, towards the source, on the axes that the array spans.

    Their unit is the slowness at which the positions are in wavelengths.
    """

    positions: Float[Array, "sensors 3"]  # about the centroid
    axes: Float[Array, "parameters 3"]
    scales: Float[Array, " parameters"]  # beamwidths in a unit of each parameter
    limit: Float[Array, ""]  # the largest slowness

    @classmethod
    def of(cls, positions: Float[np.ndarray, "sensors 3"], limit: float) -> "Slowness":
        axes, spreads = spanned_axes(positions)
        fields = (positions - positions.mean(0), axes, WIDTH * spreads, limit)
        return cls(*(np.asarray(each, positions.dtype) for each in fields))  # type: ignore[arg-type]

    @property
    def periodic(self) -> tuple[bool, ...]:
        return (False,) * len(self.axes)

    @property
    def beamwidth(self) -> Float[Array, ""]:
        return 1 / (self.scales[-1] * self.limit)

    def paths(self, places: Array) -> Float[Array, "sources sensors"]:
        return matmul(places, matmul(self.axes, self.positions.T))

    def atoms(self, places: Array) -> Complex[Array, "sources sensors"]:
        return phasor(-self.paths(places))

    def blank(self, count: int) -> Array:
        return jnp.zeros((count, self.parameters), self.scales.dtype)

    def moved(self, places: Array, step: Array | float) -> Array:
        return places + step / self.scales[None, :]

    def confined(self, places: Array, step: Array) -> Array:
        ahead = self.moved(places, step)
        past = jnp.maximum(1 - self.horizon / (self.reach(ahead) + 1e-30), 0)
        return step - past[:, None] * ahead * self.scales[None, :]

    def reach(self, places: Array) -> Float[Array, " sources"]:
        return safe_sqrt(energy(places, 1)) / self.limit
