"""What `estimate_wideband` returns."""

import dataclasses
import math

import jax
from jaxtyping import Array, Bool, Float

from jaxdoa.model._result import Directions


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class WidebandDirections(Directions):
    """`Directions` in a time signal. `powers` and `noise_variance` are mean squares in the band.

    Attributes:
        band: the lowest and the highest frequency that was used, in hertz.
        free_field: whether waves in white noise explain the recording. If not, the directions are
            those of its onsets, and `noise_variance` includes reverberation.
        slowness: seconds a metre, along the array's line or plane, or in space for a volume. Its
            reciprocal is the apparent speed.
        slowness_std: its error bar.
        common_power: if the speed is measured, that of a signal which reaches all sensors at once.
            It has no direction, and is not among the sources. Else 0.
    """

    band: Float[Array, "*trials 2"]
    free_field: Bool[Array, "*trials"]
    slowness: Float[Array, "*trials slots"] | None = None
    slowness_std: Float[Array, "*trials slots"] | None = None
    common_power: Float[Array, "*trials"] | None = None

    @property
    def back_azimuth_deg(self) -> Float[Array, "*trials slots"]:
        """Towards the source: 0 to 360, clockwise from +y (north) to +x (east)."""
        return (450 - self.azimuth * (180 / math.pi)) % 360
