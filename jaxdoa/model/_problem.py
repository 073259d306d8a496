"""The contract between the front door and every method: a Problem in, a Solution out."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.arrays._lattice import Lattice
from jaxdoa.arrays._steering import Places, Steering
from jaxdoa.arrays._waves import weighted


class Timing(NamedTuple):
    """Three rows in the data's units, for what a covariance no longer shows."""

    steady: Complex[Array, " sensors"]  # the part that is constant over the snapshots
    loudest: Complex[Array, " sensors"]  # the snapshot with the most energy
    lasting: Complex[Array, " sensors"]  # the root of each snapshot's product with the next, summed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """One trial: finite data of unit mean power, with phase sign -1 and no gain phases.

    Attributes:
        data: one row a snapshot, as long rows vectorise best. For a covariance or a long
            recording, fewer rows that have the same sample covariance.
        weights: gain magnitudes of unit mean square, 0 at dead sensors; None if all are equal.
        timing: what the order of the snapshots showed; all zero for a covariance.
        looks: how many of the snapshots are not empty.
        steering: the array's response.
        learn_noise: whether noise that is not white is learned.
        false_alarm: the chance that noise alone yields a source.
        resolution: the share of the data's energy below which a source is rounding error.
        num_snapshots: how many snapshots the data stand for.
        slots: how many sources to return at most.
        count_known: whether exactly `slots` sources are wanted.
        has_dead: whether some weight is known, before tracing, to be 0.
    """

    data: Complex[Array, "rows sensors"]
    weights: Float[Array, " sensors"] | None
    timing: Timing
    looks: Float[Array, ""]
    steering: Steering
    learn_noise: Bool[Array, ""]
    false_alarm: Float[Array, ""]
    resolution: Float[Array, ""]
    num_snapshots: int = dataclasses.field(metadata={"static": True})
    slots: int = dataclasses.field(metadata={"static": True})
    count_known: bool = dataclasses.field(metadata={"static": True})
    has_dead: bool = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.data.shape[1]

    @property
    def live(self) -> Float[Array, ""]:
        """The number of working sensors."""
        count = self.size if self.weights is None else (self.weights > 0).sum()
        return jnp.asarray(count, self.resolution.dtype)

    def weighted(self, rows: Complex[Array, "n sensors"]) -> Complex[Array, "n sensors"]:
        return weighted(rows, self.weights)

    @property
    def floor(self) -> Float[Array, ""]:
        """The energy below which a source is rounding error."""
        return self.resolution * self.data.size


class Start(NamedTuple):
    """What the search starts from, strongest first."""

    places: Places
    active: Bool[Array, " slots"]
    iterations: Int[Array, ""]


class Solution(NamedTuple):
    """Sources in any order, in the steering model's terms and the normalised data's units."""

    places: Places
    active: Bool[Array, " slots"]
    covariances: Float[Array, "slots parameters parameters"]
    spreads: Float[Array, "slots parameters parameters"]  # of a patch's power; zero for a point
    curvatures: Float[Array, " slots"]  # of a bent wave, in a wavelength; zero for a plane one
    powers: Float[Array, " slots"]
    noise_variance: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


def line_of(problem: Problem, method: str) -> Lattice:
    if not isinstance(problem.steering, Lattice) or len(problem.steering.shape) > 1:
        raise ValueError(
            f"Method {method!r} needs a uniform line (ULA) in the far field. "
            "For this array use 'mp', 'nomp', 'ml' or 'music'."
        )
    return problem.steering
