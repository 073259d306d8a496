"""The contract between the front door and every method: a Problem in, a Solution out."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.model._kernel import Frequencies


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """One trial: finite data of unit mean power, with phase sign -1 and no gain phases.

    Attributes:
        data: one row a snapshot, as long rows vectorise best. If the user gave a covariance,
            rows that have it as their sample covariance.
        weights: gain magnitudes of unit mean square, 0 at dead sensors; None if all are equal.
        visible: the largest frequency, in bins, that a direction can produce.
        false_alarm: the chance that noise alone yields a source.
        resolution: the share of the data's energy below which a source is rounding error.
        num_snapshots: how many snapshots the data stand for.
        slots: how many sources to return at most.
        count_known: whether exactly `slots` sources are wanted.
        has_dead: whether some weight is known, before tracing, to be 0.
    """

    data: Complex[Array, "rows sensors"]
    weights: Float[Array, " sensors"] | None
    visible: Float[Array, ""]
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
        return jnp.asarray(count, self.visible.dtype)

    def weighted(self, rows: Complex[Array, "n sensors"]) -> Complex[Array, "n sensors"]:
        return rows if self.weights is None else rows * self.weights[None, :]

    def sees(self, frequencies: Float[Array, "*shape"], margin: float) -> Bool[Array, "*shape"]:
        """Whether frequencies lie within `margin` bins of a direction that exists."""
        wrapped = frequencies - self.size * jnp.round(frequencies / self.size)
        return abs(wrapped) <= self.visible + margin


class Solution(NamedTuple):
    """Sources in any order, in bins and in the units of the normalised data."""

    frequencies: Frequencies
    active: Bool[Array, " slots"]
    variances: Float[Array, " slots"]
    powers: Float[Array, " slots"]
    noise_variance: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
