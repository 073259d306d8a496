"""What an estimate returns."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class Status(enum.IntEnum):
    """How one trial ended. `Status(int(found.status)).message` says it in words."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    SLOTS_FULL = 2
    NON_FINITE_INPUT = 3
    TOO_FEW_SOURCES = 4
    UNEXPLAINED = 5
    ARRAY_MOVED = 6

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.ITERATION_LIMIT: "Stopped at the iteration limit; the angles may not be final.",
    Status.SLOTS_FULL: "More sources remain than there are slots; raise max_sources to see them.",
    Status.NON_FINITE_INPUT: "The data hold NaN or infinity; nothing was estimated.",
    Status.TOO_FEW_SOURCES: "The data show fewer sources than num_sources.",
    Status.UNEXPLAINED: (
        "A strong signal is in the data and not among the reported sources. Check the order and "
        "the positions of the channels, and whether there are more sources than were allowed for. "
        "A wide hump in the beams may also be a spread source or the noise's colour."
    ),
    Status.ARRAY_MOVED: (
        "The sensors are too far from the nominal positions that sized the scan, so sources may "
        "be missed or misplaced. Build the array anew outside jit, or give a closer nominal."
    ),
}


class Estimate(NamedTuple):
    """Sources in ascending angle, with NaN in the slots after the last one.

    Attributes:
        angles: radians from broadside.
        std: radians; the truth lies within 1.96 of them 95% of the time.
        powers: each source's mean power at a sensor of unit gain, in the data's units squared.
        num_sources: how many slots are filled.
        noise_variance: per sensor and snapshot, in the data's units squared.
        iterations: of the method's main loop; for `mp`, of the message passing.
        status: a `Status` value.
        spread: the RMS width in radians of a source that is spread, moving or broad in band. Its
            angle is then the centre. It is 0 for a point.
        curvature: one over the distance in wavelengths, where a wave had to be bent to fit; else 0.
            It is negative if the wavefront curves the wrong way.
    """

    angles: Float[Array, "*trials slots"]
    std: Float[Array, "*trials slots"]
    powers: Float[Array, "*trials slots"]
    num_sources: Int[Array, "*trials"]
    noise_variance: Float[Array, "*trials"]
    iterations: Int[Array, "*trials"]
    status: Int[Array, "*trials"]
    spread: Float[Array, "*trials slots"] | None = None
    curvature: Float[Array, "*trials slots"] | None = None

    @property
    def spread_deg(self) -> Float[Array, "*trials slots"]:
        """The spreads in degrees."""
        return jnp.degrees(spread_of(self))

    @property
    def degrees(self) -> Float[Array, "*trials slots"]:
        """The angles in degrees."""
        return jnp.degrees(self.angles)


def azimuths_of(found: "Estimate | Directions") -> tuple[Array, Array]:
    """With their error bars. A line's angle is its azimuth."""
    if isinstance(found, Estimate):
        return found.angles, found.std
    return found.azimuth, found.azimuth_std


def spread_of(found: "Estimate | Directions") -> Float[Array, "*trials slots"]:
    """A result that was made without spreads has only points."""
    return 0 * found.powers if found.spread is None else found.spread


class InDegrees:
    azimuth: Array
    elevation: Array

    @property
    def azimuth_deg(self) -> Float[Array, "*trials slots"]:
        """The azimuths in degrees."""
        return jnp.degrees(self.azimuth)

    @property
    def elevation_deg(self) -> Float[Array, "*trials slots"]:
        """The elevations in degrees."""
        return jnp.degrees(self.elevation)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Directions(InDegrees):
    """Sources in space, strongest first, with NaN in the slots after the last one.

    A source lies along (cos el cos az, cos el sin az, sin el). What the array cannot measure, such
    as the elevation at a line, has an infinite error bar.

    Attributes:
        azimuth, elevation: radians.
        distance: from the sensors' centroid; in metres if the array was given in metres, else in
            wavelengths. Infinite in the far field.
        azimuth_std, elevation_std, distance_std: error bars, like `Estimate.std`.

    The other attributes are those of `Estimate`. `spread` is the RMS angle from the centre.
    With `near_field=True`, `curvature` is 0 and `distance` takes its place.
    """

    azimuth: Float[Array, "*trials slots"]
    elevation: Float[Array, "*trials slots"]
    distance: Float[Array, "*trials slots"]
    azimuth_std: Float[Array, "*trials slots"]
    elevation_std: Float[Array, "*trials slots"]
    distance_std: Float[Array, "*trials slots"]
    powers: Float[Array, "*trials slots"]
    num_sources: Int[Array, "*trials"]
    noise_variance: Float[Array, "*trials"]
    iterations: Int[Array, "*trials"]
    status: Int[Array, "*trials"]
    spread: Float[Array, "*trials slots"] | None = None
    curvature: Float[Array, "*trials slots"] | None = None

    @property
    def spread_deg(self) -> Float[Array, "*trials slots"]:
        """The spreads in degrees."""
        return jnp.degrees(spread_of(self))
