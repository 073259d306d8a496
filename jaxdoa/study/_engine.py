"""The loop over points, chunks and methods."""

import dataclasses
import functools
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdoa.arrays._geometry import principal_axes
from jaxdoa.front._estimate import estimate
from jaxdoa.front._limits import check_scene_size
from jaxdoa.front._method_file import method_to_dict, resolve_method
from jaxdoa.front._methods import METHODS
from jaxdoa.model._flaws import Flaws
from jaxdoa.model._method import Method
from jaxdoa.numerics._checks import one_of, random_seed, real_number, whole_number
from jaxdoa.study import _devices
from jaxdoa.study._checkpoint import checkpointed
from jaxdoa.study._metrics import Sums, score
from jaxdoa.study._result import Result
from jaxdoa.study._scenario import Scenario

SWEEPS = ("snr_db", "num_snapshots", "num_sensors", "separation", "num_sources", *Flaws._fields)
CHUNK_SAMPLES = 2**21  # on each device
CHUNK_TRIALS = 250
MAX_TRIALS = 10**9  # their indices are 32-bit integers


def run(
    scenario: Scenario,
    sweep: Mapping[str, Sequence[float]] | None = None,
    methods: Sequence[str | Method] | Mapping[str, str | Method] = ("mp",),
    *,
    trials: int = 1000,
    seed: int = 0,
    count_known: bool = True,
    max_sources: int | None = None,
    false_alarm: float = 0.01,
    noise: str = "learned",
    chunk_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Run every method on the same trials at every point of a sweep.

    Args:
        scenario: what the trials are drawn from.
        sweep: one of "snr_db", "num_snapshots", "num_sensors", "separation", "num_sources" and
            the flaws, with its values. None runs the scenario as it is.
        methods: names, objects or saved files; as a mapping, under labels of your choice.
        trials: at each point.
        seed: with a trial's index, it fixes the trial's data.
        count_known: whether the methods are told the number of sources. If they are not,
            `max_sources` and `false_alarm` go to `estimate`.
        noise: as in `estimate`.
        chunk_size: trials in flight at once, over all devices. It changes no result.
        out: a JSON file, rewritten after every chunk. If it exists, the study resumes from it.
        force: start anew if `out` holds something that this study cannot resume.
        progress: called with the trials done and their total.
    """
    parameter, points = _points(scenario, sweep)
    labelled = _labelled(methods)
    trials = whole_number("trials", trials, 1)
    if trials > MAX_TRIALS:
        raise ValueError(f"trials must be at most {MAX_TRIALS:,}, not {trials:,}.")
    one_of("noise", noise, ("learned", "white"))
    one_of("count_known", count_known, (True, False))
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    counting = {
        "max_sources": None if max_sources is None else whole_number("max_sources", max_sources, 1),
        "false_alarm": real_number("false_alarm", false_alarm, 0, 1),
    }
    settings = {
        "scenario": scenario._stored(),
        "sweep": {"parameter": parameter, "values": [getattr(p, parameter) for p in points]},
        "methods": {label: method_to_dict(method) for label, method in labelled.items()},
        "trials": trials,
        "seed": random_seed(seed),
        "count_known": bool(count_known),
        **counting,
        "noise": noise,
        "precision": jax.dtypes.canonicalize_dtype(float).name,
    }
    model = {"noise": noise, "near_field": scenario.distances is not None}
    options = [
        {**model, **({"num_sources": p._count} if count_known else counting)} for p in points
    ]
    _refuse_impossible(points, labelled, options)
    for point in points:
        check_scene_size(point.num_sensors, point.num_snapshots, _on_a_device(chunk_size, trials))

    def report() -> None:
        if progress is not None:
            progress(sum(_done(sums) for sums in result._sums), trials * len(points))

    with checkpointed(json.loads(json.dumps(settings)), out, force) as (result, save):
        report()
        for point, point_options, sums in zip(points, options, result._sums, strict=True):
            while (done := _done(sums)) < trials:
                # After a change of estimator, some methods catch up with the others first.
                behind = {label: labelled[label] for label in sums if sums[label].trials == done}
                stop = min({each.trials for each in sums.values()} - {done} | {trials})
                stretch = range(done, stop)
                for chunk in _chunks(point, behind, point_options, seed, stretch, chunk_size):
                    sums.update({label: sums[label].plus(chunk[label]) for label in behind})
                    save()
                    report()
    return result


def _on_a_device(chunk_size: int | None, trials: int) -> int:
    return -(-min(chunk_size or 1, trials) // jax.device_count())


def _done(sums: dict[str, Sums]) -> int:
    return min(each.trials for each in sums.values())


def _points(scenario: Scenario, sweep: Any) -> tuple[str, list[Scenario]]:
    if not isinstance(scenario, Scenario):
        raise TypeError(f"scenario must be a jaxdoa.study.Scenario, not {scenario!r}.")
    sweep = {"snr_db": [scenario.snr_db]} if sweep is None else sweep
    if not isinstance(sweep, Mapping) or len(sweep) != 1:
        raise ValueError("sweep must map one parameter to its values, as {'snr_db': [-10, 0]}.")
    ((parameter, values),) = sweep.items()
    one_of("The swept parameter", parameter, SWEEPS)
    if parameter == "num_sensors" and not scenario._is_line:
        raise ValueError("Only a line's num_sensors can be swept; run a study for each array.")
    if np.ndim(values) != 1 or len(values) == 0:
        raise ValueError(f"The sweep over {parameter} needs a list of at least one value.")
    return parameter, [dataclasses.replace(scenario, **{parameter: value}) for value in values]


def _labelled(methods: Any) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        pairs = [(str(label), resolve_method(method)) for label, method in methods.items()]
    else:
        listed = [methods] if isinstance(methods, str | Method | os.PathLike) else list(methods)
        pairs = []
        for given in listed:
            method = resolve_method(given)
            by_name = isinstance(given, Method) or given in METHODS
            pairs.append((method.name if by_name else Path(str(given)).stem, method))
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError(
            "methods must hold at least one method, and none twice under one name; "
            "label variants with a mapping, as {'short': ..., 'long': ...}."
        )
    return dict(pairs)


def _refuse_impossible(points: list[Scenario], methods: dict[str, Method], options: list) -> None:
    """Raise now what a baseline would raise at a late point of the sweep."""
    for point, point_options in zip(points, options, strict=True):
        shape = jax.ShapeDtypeStruct((point.num_sensors, point.num_snapshots), np.complex64)
        for method in methods.values():
            if method.name not in ("mp", "mp_paper", "nomp"):
                jax.eval_shape(
                    functools.partial(estimate, array=point.array, method=method, **point_options),
                    shape,
                )


def _to_bins(scenario: Scenario) -> np.ndarray:
    """From a change of unit vector to beamwidths, which on a line are its bins."""
    if scenario._is_line:
        return np.diag([0, scenario.num_sensors * scenario.spacing, 0])
    positions = scenario.array._positions()
    axes, spreads, _ = principal_axes(positions - positions.mean(0), np)
    return 12**0.5 * axes.T * spreads


def _chunks(
    scenario: Scenario,
    methods: dict[str, Method],
    options: dict[str, Any],
    seed: int,
    trials: range,
    chunk_size: int | None,
) -> Iterator[dict[str, Sums]]:
    mesh = _devices.all_devices()
    samples = scenario.num_sensors * scenario.num_snapshots
    each = max(1, min(CHUNK_TRIALS, CHUNK_SAMPLES // samples))
    size = -(-min(chunk_size or each * mesh.size, trials.stop) // mesh.size) * mesh.size
    compiled: dict[str, Any] = {}
    for start in trials[::size]:
        used = min(size, trials.stop - start)
        indices = _devices.scatter(np.arange(start, start + size, dtype=np.int32), mesh)
        snapshots, *truth = _devices.simulator(mesh)(scenario, np.uint32(seed), indices)
        places, bounds = _devices.gather(truth, used)
        chunk = {}
        for label, method in methods.items():
            if label not in compiled:
                compiled[label] = _devices.ready_estimator(
                    mesh, scenario.array, method, snapshots, **options
                )
            began = time.perf_counter()
            found = jax.block_until_ready(compiled[label](snapshots))
            seconds = (time.perf_counter() - began) * used / size
            chunk[label] = score(
                _devices.gather(found, used), places, bounds, _to_bins(scenario), seconds
            )
        yield chunk
