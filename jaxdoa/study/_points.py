"""The points of a sweep, each with the way to draw its trials."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.model._flaws import Flaws
from jaxdoa.model._simulation import Scene
from jaxdoa.numerics._checks import one_of
from jaxdoa.study._devices import Chunk, each_trial, on_devices
from jaxdoa.study._host import OnHost, explained
from jaxdoa.study._scenario import Scenario

SWEEPS = ("snr_db", "num_snapshots", "num_sensors", "separation", "num_sources", *Flaws._fields)
MAX_POINTS = 10**5
Drawn = tuple[Scene, Float[Array, "*trials sources"] | None]  # with distances in the near field


class Point(NamedTuple):
    values: dict[str, Any]  # of the swept keys
    array: Sensors
    shapes: Scene  # of one trial
    draw: Callable[[Any, Any], Drawn]  # of `traced` and a key; points that share it compile once
    traced: Any
    near_field: bool = False

    @property
    def samples(self) -> int:
        return math.prod(self.shapes.snapshots.shape)

    @property
    def sources(self) -> int:
        return self.shapes.angles.shape[0]

    def trials(self, key: PRNGKeyArray, chunk: Chunk) -> Drawn:
        """A trial depends on the key and its index alone."""
        # As plain integers, which every process may pass.
        shared = self.traced, jax.device_get(jax.random.key_data(key))
        if not isinstance(self.draw, OnHost):
            static = _FromIndex(self.draw), self.samples
            return on_devices(chunk.mesh, each_trial, static, shared, chunk.indices)
        static = _FromIndex(_key_data), 1
        keys = on_devices(chunk.mesh, each_trial, static, (None, shared[1]), chunk.indices)
        scenes = {row: self.draw(None, key)[0] for row, key in chunk.to_host(keys).items()}
        for scene in scenes.values():
            if jax.tree.map(np.shape, scene) != jax.tree.map(np.shape, self.shapes):
                raise ValueError(
                    "The scene's shapes differ from trial to trial. Keep them fixed, with NaN "
                    "angles and zero signals for sources that are absent."
                )
        filler = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), self.shapes)
        return chunk.from_host(scenes, next(iter(scenes.values()), filler)), None


@dataclasses.dataclass(frozen=True)
class _FromIndex:
    draw: Callable[[Any, Any], Any]

    def __call__(self, shared: tuple[Any, Array], index: Array) -> Any:
        return self.draw(shared[0], jax.random.fold_in(jax.random.wrap_key_data(shared[1]), index))


def _key_data(_: None, key: PRNGKeyArray) -> Array:
    return jax.random.key_data(key)


def _of_scenario(scenario: Scenario, key: PRNGKeyArray) -> Drawn:
    return scenario.draw(key), scenario._distances(key)


def _plain(name: str, value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(_plain(name, each) for each in value)
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"The sweep over {name} must have finite values, not {value}.")
    if not isinstance(value, int | float | str | None):
        raise TypeError(
            f"The sweep over {name} takes numbers, strings and tuples of them, not {value!r}. "
            "Sweep over a name, and look the object up in the scene."
        )
    return value


def _product(sweep: Any) -> list[dict[str, Any]]:
    if not isinstance(sweep, Mapping) or not all(isinstance(name, str) for name in sweep):
        raise ValueError("sweep must map parameters to their values, as {'snr_db': [-10, 0]}.")
    for name, values in sweep.items():
        listed = isinstance(values, list | tuple | range) or np.ndim(values) > 0
        if not listed or len(values) == 0:
            raise ValueError(f"The sweep over {name} needs a list of at least one value.")
    if math.prod(map(len, sweep.values())) > MAX_POINTS:
        raise ValueError(f"A sweep has at most {MAX_POINTS:,} points; use fewer values.")
    lists = [[_plain(name, each) for each in values] for name, values in sweep.items()]
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*lists)]


def _scenario_points(scenario: Scenario, sweep: Any) -> list[Point]:
    points = []
    for values in _product(sweep or {"snr_db": [scenario.snr_db]}):
        for name in values:
            one_of("The swept parameter", name, SWEEPS)
        if "num_sensors" in values and not scenario._is_line:
            raise ValueError("Only a line's num_sensors can be swept; run a study for each array.")
        own = dataclasses.replace(scenario, **values)
        values = {name: getattr(own, name) for name in values}
        shapes = _of_one_trial(jax.jit(_of_scenario), own)
        points.append(Point(values, own.array, shapes, _of_scenario, own, bool(own.distances)))
    return points


def _of_one_trial(draw: Callable[[Any, Any], Drawn], traced: Any) -> Scene:
    return jax.eval_shape(draw, traced, jax.eval_shape(jax.random.key, 0))[0]


def _as_scene(scene: Any, xp: Any) -> Scene:
    if not isinstance(scene, Scene):
        raise TypeError(
            "it must return a jaxdoa.Scene, from jaxdoa.simulate or as Scene(snapshots, angles, "
            f"signals, noise_variance), not {type(scene).__name__}"
        )
    snapshots, angles, signals, noise = (None if x is None else xp.asarray(x) for x in scene)
    if signals is None or noise is None:
        return Scene(snapshots + 0j, angles * 1.0, None, None)  # type: ignore[arg-type]
    return Scene(snapshots + 0j, angles * 1.0, signals, noise * 1.0)


def _check_shapes(scene: Scene, array: Sensors) -> None:
    data, angles = scene.snapshots.shape, scene.angles.shape
    pair = () if isinstance(array, ULA) else (2,)
    if len(data) != 2 or data[0] != array.num_sensors or data[1] == 0:
        wanted = f"snapshots have shape {data}, not ({array.num_sensors}, snapshots)"
    elif not angles or angles[1:] != pair:
        wanted = f"angles have shape {angles}, not (sources,{' 2' * len(pair)})"
    elif scene.signals is not None and scene.signals.shape != (angles[0], data[1]):
        wanted = f"signals have shape {scene.signals.shape}, not {(angles[0], data[1])}"
    elif scene.signals is not None and scene.noise_variance.shape:
        wanted = f"noise_variance has shape {scene.noise_variance.shape}, and is no single number"
    else:
        return
    raise ValueError(f"The scene's {wanted}. It must return one trial, for the array given.")


def _warn_of_other_randomness(draw: Callable[[Any, Any], Drawn]) -> None:
    shape = jax.eval_shape(jax.random.key, 0)
    if len({jax.jit(lambda key: draw(None, key)).lower(shape).as_text() for _ in range(2)}) > 1:
        warnings.warn(
            "The scene draws numbers that do not come from its key, as NumPy's would be, so every "
            "trial gets the same ones. Use jax.random, or wrap the scene in study.on_host.",
            stacklevel=5,
        )


class _OwnScene:
    """A user's function, compiled anew in each run, since what it reads may have changed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._draws: dict[str, Any] = {}
        self._traceable: dict[str, bool] = {}
        self._is_new = True

    def _with(self, fixed: dict[str, Any]) -> Callable[[Any, Any], Drawn]:
        xp = np if isinstance(self._function, OnHost) else jnp

        def draw(traced: Any, key: Any) -> Drawn:
            return _as_scene(self._function(key, **fixed, **(traced or {})), xp), None

        return self._draws.setdefault(repr(fixed), OnHost(draw) if xp is np else draw)

    def _can_trace(self, name: str, values: dict[str, Any]) -> bool:
        """A number is traced unless the function needs its value, as for a shape."""
        if type(values[name]) not in (int, float) or abs(values[name]) > 2**24:
            return False
        if name not in self._traceable:
            others = {key: value for key, value in values.items() if key != name}
            try:
                self._traceable[name] = bool(_of_one_trial(self._with(others), {name: 1.0}))
            except Exception:
                self._traceable[name] = False
        return self._traceable[name]

    def at(self, values: dict[str, Any], array: Sensors) -> Point:
        draw, traced = self._with(values), None
        try:
            if isinstance(draw, OnHost):
                first = draw(None, np.zeros(2, np.uint32))[0]
                shapes = jax.eval_shape(lambda scene: scene, first)
            else:
                # With plain values first, which the function can check.
                shapes = _of_one_trial(draw, None)
        except Exception as error:
            raise ValueError(f"The scene fails at {values}. {explained(error)}") from error
        _check_shapes(shapes, array)
        if self._is_new and not isinstance(draw, OnHost):
            _warn_of_other_randomness(draw)
        self._is_new = False
        if isinstance(draw, OnHost):
            array._checked_angles(np.nan_to_num(first.angles))
        else:
            traced = {name: float(values[name]) for name in values if self._can_trace(name, values)}
            fixed = self._with({name: values[name] for name in values if name not in traced})
            try:
                draw, shapes = fixed, _of_one_trial(fixed, traced)
            except Exception:
                traced = None
        return Point(values, array, shapes, draw, traced)


def points_of(scene: Any, sweep: Any, array: Any) -> list[Point]:
    if isinstance(scene, Scenario):
        if array is not None:
            raise ValueError("A Scenario has its own array; give array= only with a function.")
        return _scenario_points(scene, sweep)
    if not callable(scene):
        raise TypeError(
            f"The scene must be a jaxdoa.study.Scenario or a function of a key, not {scene!r}."
        )
    own, points = _OwnScene(scene), []
    for values in _product({} if sweep is None else sweep):
        sensors = array(**values) if callable(array) else array
        if not isinstance(sensors, Sensors):
            raise TypeError(
                f"A scene function needs its array, as array=jaxdoa.ULA(16), not {sensors!r}."
            )
        points.append(own.at(values, sensors))
    return points
