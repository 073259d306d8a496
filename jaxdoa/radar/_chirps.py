"""An FMCW radar's waveform."""

import dataclasses

import jax

from jaxdoa.numerics._checks import real_number, whole_number

LIGHT = 299_792_458.0  # m/s


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Chirps:
    """The chirps of an FMCW radar, whose transmitters take turns.

    Args:
        carrier: in hertz, at the middle of the sampled part of a chirp.
        slope: in hertz a second.
        sample_rate: of the beat signal, in hertz.
        period: in seconds, from one chirp to the next, whichever transmitter sends it.
        transmitters: how many take turns. The first fills the first sensors, and so on.

    >>> chirps = Chirps(77e9, 30e12, 5e6, 60e-6, transmitters=2)
    >>> print(f"{chirps.farthest:.1f} m, {chirps.fastest:.1f} m/s")
    25.0 m, 8.1 m/s
    """

    carrier: float
    slope: float
    sample_rate: float
    period: float
    transmitters: int = 1

    def __post_init__(self) -> None:
        units = {"carrier": "Hz", "slope": "Hz/s", "sample_rate": "Hz", "period": "seconds"}
        for name, unit in units.items():
            vars(self)[name] = real_number(f"{name} (in {unit})", getattr(self, name), low=0)
        vars(self)["transmitters"] = whole_number("transmitters", self.transmitters, 1)

    @property
    def farthest(self) -> float:
        """In metres, where the beat frequency reaches the sample rate."""
        return LIGHT * self.sample_rate / (2 * self.slope)

    @property
    def fastest(self) -> float:
        """In metres a second. A faster target is reported at its alias."""
        return LIGHT / (4 * self.carrier * self.period * self.transmitters)
