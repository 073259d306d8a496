"""A family of random scenes."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdoa.arrays._coarray import identifiable
from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._rectangle import URA
from jaxdoa.arrays._sensor_array import SensorArray, checked_positions
from jaxdoa.arrays._sensors import MIN_SENSORS
from jaxdoa.front._limits import check_scene_size
from jaxdoa.model._flaws import Flaws, checked_flaw
from jaxdoa.model._random import uniform_pairs
from jaxdoa.model._simulation import SIGNALS, Scene, simulate
from jaxdoa.numerics._checks import one_of, real_number, whole_number

_sensor_array = functools.lru_cache(16)(SensorArray)
PAPER_INTERVALS = ((-60.0, -50.0), (-20.0, -10.0), (20.0, 30.0))


# Fields that a stored study leaves out while they have their defaults.
OPTIONAL = ("shape", "positions", "elevations_deg", "distances", *Flaws._fields)


def _interval(name: str, value: Any, low: float = -90, high: float = 90) -> tuple[float, float]:
    ends = np.atleast_1d(np.asarray(value))
    if ends.dtype.kind not in "iuf" or ends.shape not in ((1,), (2,)):
        raise TypeError(f"{name} takes a number or a [low, high] pair, not {value!r}.")
    if not low <= ends[0] <= ends[-1] <= high:
        limits = f"within +-{high:g} degrees" if low < 0 else "above 0"
        raise ValueError(f"{name} must ascend and lie {limits}, unlike {value!r}.")
    return float(ends[0]), float(ends[-1])


def _sequence(name: str, value: Any) -> list[Any]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) == 0:
        raise TypeError(f"{name} must be a list with one entry a source, not {value!r}.")
    return list(value)


def _within(
    intervals: Float[np.ndarray, "sources 2"], key: PRNGKeyArray
) -> Float[Array, " sources"]:
    low, high = intervals.T
    return low + (high - low) * uniform_pairs(key, low.shape, float)[0]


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
        signal, correlation: as in `jaxdoa.simulate`, like the flaws from `gain_error_deg` on.
        shape, positions: a `URA` or a `SensorArray` in place of the line. They set `num_sensors`,
            and `angles_deg` are then azimuths.
        elevations_deg, distances: for each source a value or an interval, as in `angles_deg`.
            With distances, in wavelengths, the methods work in the near field.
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
    shape: tuple[int, int] | None = None
    positions: Any = None
    elevations_deg: Any = None
    distances: Any = None
    gain_error_deg: float = 0.0
    position_error: float = 0.0
    coupling: float = 0.0
    spatial_correlation: float = 0.0
    time_correlation: float = 0.0
    noise_spread_db: float = 0.0
    hot_channel_db: float = 0.0
    burst_db: float = 0.0
    dc_offset: float = 0.0

    def __post_init__(self) -> None:
        checked = vars(self)
        self._check_geometry()
        checked.update({name: checked_flaw(name, checked[name]) for name in Flaws._fields})
        checked["num_sensors"] = whole_number("num_sensors", self.num_sensors, MIN_SENSORS)
        checked["num_snapshots"] = whole_number("num_snapshots", self.num_snapshots, 1)
        check_scene_size(self.num_sensors, self.num_snapshots)
        checked["snr_db"] = real_number("snr_db", self.snr_db, -300, 300)
        checked["spacing"] = real_number("spacing", self.spacing, low=0)
        checked["min_separation"] = real_number("min_separation", self.min_separation, low=0)
        checked["correlation"] = real_number("correlation", self.correlation)
        checked["sector_deg"] = _interval("sector_deg", self.sector_deg)
        one_of("signal", self.signal, SIGNALS)
        one_of("phase_sign", self.phase_sign, (-1, 1))
        if not 0 <= self.correlation <= 1:
            raise ValueError(f"correlation must lie between 0 and 1, not {self.correlation}.")
        widest = 90 if self._is_line else 360
        limits = {
            "angles_deg": (-widest, widest),
            "elevations_deg": (-90, 90),
            "distances": (1e-6, 1e30),
        }
        for name, ends in limits.items():
            if checked[name] is not None:
                checked[name] = tuple(
                    _interval(name, x, *ends) for x in _sequence(name, checked[name])
                )
        if self.num_sources is not None:
            checked["num_sources"] = whole_number("num_sources", self.num_sources, 1)
        if self.separation is not None:
            checked["separation"] = real_number("separation", self.separation, low=0)
        if self.relative_db is not None:
            listed = _sequence("relative_db", self.relative_db)
            checked["relative_db"] = tuple(real_number("relative_db", each) for each in listed)
        self._check_placement()

    def _check_geometry(self) -> None:
        if self.shape is not None and self.positions is not None:
            raise ValueError("Give shape or positions, not both.")
        if self.shape is not None:
            rectangle = URA(self.shape)
            vars(self).update(shape=rectangle.shape, num_sensors=rectangle.num_sensors)
        if self.positions is not None:
            rows = tuple(map(tuple, checked_positions(self.positions).tolist()))
            vars(self).update(positions=rows, num_sensors=len(rows))
        if self._is_line and self.elevations_deg is not None:
            raise ValueError("A line measures no elevation; give shape or positions too.")
        if not self._is_line and not self._by_intervals:
            raise ValueError("num_sources and separation need a line; give angles_deg instead.")

    @property
    def _is_line(self) -> bool:
        return self.shape is None and self.positions is None

    def _check_placement(self) -> None:
        count = self._count
        if self.angles_deg is not None and not self._by_intervals:
            raise ValueError(
                "Place sources by angles_deg, or by num_sources and separation; not both."
            )
        if count >= self.num_sensors and count > identifiable(self.array):
            raise ValueError(f"{count} sources need more than {self.num_sensors} sensors.")
        for name in ("relative_db", "elevations_deg", "distances"):
            if vars(self)[name] is not None and len(vars(self)[name]) != count:
                raise ValueError(f"{name} needs one value for each of the {count} sources.")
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
    def array(self) -> Any:
        """The scenario's sensors."""
        if self.shape is not None:
            return URA(self.shape, self.spacing, self.phase_sign)
        if self.positions is not None:
            return _sensor_array(self.positions, self.phase_sign)
        return ULA(self.num_sensors, self.spacing, self.phase_sign)

    def _angles(self, key: PRNGKeyArray) -> Float[Array, " sources"]:
        uniform = uniform_pairs(key, (self._count,), float)[0]
        if self._by_intervals:
            return _within(np.radians(self.angles_deg or PAPER_INTERVALS), key)
        low, high = self._sector_bins
        gap = self.min_separation if self.separation is None else self.separation
        slack = jnp.sort(uniform) if self.separation is None else uniform[0]
        steps = jnp.arange(self._count, dtype=uniform.dtype)
        bins = low + slack * (high - low - gap * (self._count - 1)) + gap * steps
        return jnp.arcsin(jnp.clip(bins / (self.num_sensors * self.spacing), -1, 1))

    def _distances(self, key: PRNGKeyArray) -> Float[Array, " sources"] | None:
        """Of the trial that `draw` makes from the same key."""
        return self.distances and _within(np.array(self.distances), jax.random.fold_in(key, 3))

    def draw(self, key: PRNGKeyArray) -> Scene:
        """One trial. A study's trial i is `draw(jax.random.fold_in(jax.random.key(seed), i))`."""
        angle_key, data_key = (jax.random.fold_in(key, n) for n in range(2))
        angles = self._angles(angle_key)
        if not self._is_line:
            intervals = np.radians(self.elevations_deg or [(0.0, 0.0)] * self._count)
            angles = jnp.stack([angles, _within(intervals, jax.random.fold_in(key, 2))], 1)
        return simulate(
            data_key,
            self.array,
            angles,
            self.num_snapshots,
            self.snr_db + np.asarray(self.relative_db or 0.0),
            signal=self.signal,
            correlation=self.correlation,
            distances=self._distances(key),
            **{name: vars(self)[name] for name in Flaws._fields},
        )

    def _stored(self) -> dict[str, Any]:
        fields = dataclasses.asdict(self).items()
        return {name: value for name, value in fields if value or name not in OPTIONAL}

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """SNR, separation and the flaws present are leaves, so a sweep over them compiles once."""
        fields = dict(sorted(vars(self).items()))
        flaws = [name for name in Flaws._fields if type(fields[name]) is not float or fields[name]]
        traced = ("snr_db", "separation", *flaws)
        return [fields.pop(name) for name in traced], (traced, tuple(fields.items()))

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Any) -> Self:
        scenario = object.__new__(cls)
        vars(scenario).update(static[1], **dict(zip(static[0], leaves, strict=True)))
        return scenario
