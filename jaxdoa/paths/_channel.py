"""An array with its frequencies and times, as one array that has a sensor for each sample."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoa.arrays._lattice import Lattice
from jaxdoa.arrays._product import Product, Uneven
from jaxdoa.arrays._scatter import Plan
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.arrays._steering import Places, Steering
from jaxdoa.paths._sampling import Sampling, in_pieces

EARLIEST = -1 / 8  # of one over the frequency step: a receiver locks on to the first path late


class Axis(NamedTuple):
    """Along frequency its rate is a delay, and along time a Doppler shift."""

    pieces: Float[np.ndarray, "pieces *sensors samples"]  # of the values, gaps included
    positions: Float[np.ndarray, "sensors samples"] | None  # None on a lattice
    cycle: Float[np.ndarray, ""]  # the rate of one cycle a step, signed as the model has it
    lowest: Float[np.ndarray, ""]  # of the rates, in such cycles

    @classmethod
    def of(cls, sampling: Sampling, sign: int, lowest: float) -> "Axis":
        values, step = sampling.values, sampling.step
        positions = sign * np.atleast_2d(values - values.mean()) / step
        if sampling.steps is None:
            return cls(in_pieces(values), positions, np.array(1 / step), np.array(lowest))
        filled = values.min(keepdims=True) if values.ndim == 1 else values[0]
        filled = filled + step * np.arange(sampling.size)
        return cls(in_pieces(filled), None, np.array(sign / step), np.array(lowest))

    @property
    def size(self) -> int:
        return self.pieces.shape[-1]

    def model(self, span: int, real: Any) -> Steering | None:
        if self.positions is not None:
            return Uneven(jnp.asarray(self.positions, real), jnp.asarray(self.lowest, real), span)
        return Lattice(jnp.full(1, self.size / 2, real), (self.size,)) if self.size > 1 else None

    def cycles(self, model: Steering, places: Places) -> tuple[Float[Array, " paths"], Any]:
        """The rates in cycles a step, and how much of that a beamwidth is."""
        if self.positions is not None:
            return places[:, 0], model.beamwidth
        cycles = places.total()[:, 0] / self.size
        cycles *= jnp.sign(self.cycle).astype(cycles.dtype)
        return cycles - jnp.floor(cycles - jnp.asarray(self.lowest, cycles.dtype)), 1 / self.size


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Channel(Sensors):
    """Its sensors run over the array's, then the times, then the frequencies."""

    array: Any
    time: Axis
    frequency: Axis
    spans: tuple[int, int]  # in beamwidths, of the axes that are uneven
    _leaves = ("array", "time", "frequency", "gains", "wavelength")
    _alike = False

    def __init__(self, array: Sensors, times: Sampling, frequencies: Sampling) -> None:
        # The model turns backwards along each axis, and data of phase sign +1 are conjugated.
        time = Axis.of(times, array.phase_sign, -1 / 2)
        frequency = Axis.of(frequencies, -array.phase_sign, EARLIEST)
        each = time.size * frequency.size
        vars(self).update(
            num_sensors=array.num_sensors * each,
            phase_sign=array.phase_sign,
            gains=None if array.gains is None else array.gains.repeat(each),
            wavelength=None,
            array=array._with(wavelength=None)._centred(),
            time=time,
            frequency=frequency,
            spans=tuple(x.beamwidths if x.steps is None else 0 for x in (times, frequencies)),
        )

    def _model(self, dtype: Any, plan: Plan | None, near_field: bool) -> Product:
        return Product(
            self.array._model(dtype, plan, near_field),
            self.time.model(self.spans[0], dtype),
            self.frequency.model(self.spans[1], dtype),
            (self.array.num_sensors, self.time.size, self.frequency.size),
        )
