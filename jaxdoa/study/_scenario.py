"""A family of random scenes."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdoa.model._array import ULA
from jaxdoa.model._checks import one_of, real_number, whole_number
from jaxdoa.model._random import uniform_pairs
from jaxdoa.model._sensors import MIN_SENSORS
from jaxdoa.model._simulation import SIGNALS, Scene, simulate

PAPER_INTERVALS = ((-60.0, -50.0), (-20.0, -10.0), (20.0, 30.0))


def _interval(name: str, value: Any) -> tuple[float, float]:
    ends = np.atleast_1d(np.asarray(value))
    if ends.dtype.kind not in "iuf" or ends.shape not in ((1,), (2,)):
        raise TypeError(f"{name} takes an angle or a [low, high] pair in degrees, not {value!r}.")
    if not -90 <= ends[0] <= ends[-1] <= 90:
        raise ValueError(f"{name} must ascend and lie within +-90 degrees, unlike {value!r}.")
    return float(ends[0]), float(ends[-1])


def _sequence(name: str, value: Any) -> list[Any]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) == 0:
        raise TypeError(f"{name} must be a list with one entry a source, not {value!r}.")
    return list(value)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """What a trial is drawn from. The default is the paper's scene at T=10 and 0 dB.

    Sources are placed by `angles_deg`, or else by `num_sources` and `separation`.

    Attributes:
        snr_db: per source and sensor.
        angles_deg: for each source an angle, or a [low, high] interval to draw it from.
        num_sources: this many anywhere in `sector_deg`, at least `min_separation` bins apart.
        separation: exactly this many bins between neighbours instead; two sources by default.
        relative_db: each source's power on top of `snr_db`.
        signal, correlation: as in `jaxdoa.simulate`.
    """

    num_sensors: int = 128
    num_snapshots: int = 10
    snr_db: float = 0.0
    angles_deg: Any = None
    num_sources: int | None = None
    separation: float | None = None
    min_separation: float = 2.0
    sector_deg: tuple[float, float] = (-60.0, 60.0)
    relative_db: tuple[float, ...] | None = None
    signal: str = "constant_modulus"
    correlation: float = 0.0
    spacing: float = 0.5
    phase_sign: int = -1

    def __post_init__(self) -> None:
        checked = vars(self)
        checked["num_sensors"] = whole_number("num_sensors", self.num_sensors, MIN_SENSORS)
        checked["num_snapshots"] = whole_number("num_snapshots", self.num_snapshots, 1)
        checked["snr_db"] = real_number("snr_db", self.snr_db, -300, 300)
        checked["spacing"] = real_number("spacing", self.spacing, low=0)
        checked["min_separation"] = real_number("min_separation", self.min_separation, low=0)
        checked["correlation"] = real_number("correlation", self.correlation)
        checked["sector_deg"] = _interval("sector_deg", self.sector_deg)
        one_of("signal", self.signal, SIGNALS)
        one_of("phase_sign", self.phase_sign, (-1, 1))
        if not 0 <= self.correlation <= 1:
            raise ValueError(f"correlation must lie between 0 and 1, not {self.correlation}.")
        if self.angles_deg is not None:
            listed = _sequence("angles_deg", self.angles_deg)
            checked["angles_deg"] = tuple(_interval("angles_deg", each) for each in listed)
        if self.num_sources is not None:
            checked["num_sources"] = whole_number("num_sources", self.num_sources, 1)
        if self.separation is not None:
            checked["separation"] = real_number("separation", self.separation, low=0)
        if self.relative_db is not None:
            listed = _sequence("relative_db", self.relative_db)
            checked["relative_db"] = tuple(real_number("relative_db", each) for each in listed)
        self._check_placement()

    def _check_placement(self) -> None:
        count = self._count
        if self.angles_deg is not None and not self._by_intervals:
            raise ValueError(
                "Place sources by angles_deg, or by num_sources and separation; not both."
            )
        if count >= self.num_sensors:
            raise ValueError(f"{count} sources need more than {self.num_sensors} sensors.")
        if self.relative_db is not None and len(self.relative_db) != count:
            raise ValueError(f"relative_db needs one value for each of the {count} sources.")
        low, high = self._sector_bins
        gap = self.separation or self.min_separation
        if not self._by_intervals and gap * (count - 1) > high - low:
            raise ValueError(
                f"{count} sources {gap:g} bins apart do not fit in the sector's {high - low:.1f} "
                "bins; widen sector_deg, or use fewer sources or a smaller separation."
            )

    @property
    def _by_intervals(self) -> bool:
        return self.num_sources is None and self.separation is None

    @property
    def _count(self) -> int:
        if self._by_intervals:
            return len(self.angles_deg or PAPER_INTERVALS)
        return self.num_sources or 2

    @property
    def _sector_bins(self) -> list[float]:
        return [
            self.num_sensors * self.spacing * math.sin(math.radians(a)) for a in self.sector_deg
        ]

    @property
    def array(self) -> ULA:
        """The scenario's sensors."""
        return ULA(self.num_sensors, self.spacing, self.phase_sign)

    def _angles(self, key: PRNGKeyArray) -> Float[Array, " sources"]:
        uniform = uniform_pairs(key, (self._count,), float)[0]
        if self._by_intervals:
            low, high = np.radians(self.angles_deg or PAPER_INTERVALS).T
            return low + (high - low) * uniform
        low, high = self._sector_bins
        gap = self.min_separation if self.separation is None else self.separation
        slack = jnp.sort(uniform) if self.separation is None else uniform[0]
        steps = jnp.arange(self._count, dtype=uniform.dtype)
        bins = low + slack * (high - low - gap * (self._count - 1)) + gap * steps
        return jnp.arcsin(jnp.clip(bins / (self.num_sensors * self.spacing), -1, 1))

    def draw(self, key: PRNGKeyArray) -> Scene:
        """One trial. A study's trial i is `draw(jax.random.fold_in(jax.random.key(seed), i))`."""
        angle_key, data_key = (jax.random.fold_in(key, n) for n in range(2))
        return simulate(
            data_key,
            self.array,
            self._angles(angle_key),
            self.num_snapshots,
            self.snr_db + np.asarray(self.relative_db or 0.0),
            signal=self.signal,
            correlation=self.correlation,
        )

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple[tuple[str, Any], ...]]:
        """SNR and separation are leaves, so that a sweep over either compiles once."""
        static = (item for item in vars(self).items() if item[0] not in ("snr_db", "separation"))
        return (self.snr_db, self.separation), tuple(static)

    @classmethod
    def tree_unflatten(cls, static: tuple[tuple[str, Any], ...], leaves: tuple[Any, Any]) -> Self:
        scenario = object.__new__(cls)
        vars(scenario).update(static, snr_db=leaves[0], separation=leaves[1])
        return scenario
