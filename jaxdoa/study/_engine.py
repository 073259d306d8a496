"""The loop over points, chunks and methods."""

import functools
import json
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front._estimate import estimate
from jaxdoa.front._limits import check_scene_size
from jaxdoa.front._method_file import method_to_dict
from jaxdoa.model._method import Method, weight_fields
from jaxdoa.model._simulation import Scene
from jaxdoa.numerics._checks import one_of, random_seed, real_number, whole_number
from jaxdoa.study._checkpoint import checkpointed
from jaxdoa.study._chunks import Plan, chunks_of, measures_of
from jaxdoa.study._columns import Column, is_built_in, labelled
from jaxdoa.study._digest import digests
from jaxdoa.study._points import Point, points_of
from jaxdoa.study._result import FIGURES, KEPT, Result
from jaxdoa.study._rows import Sums
from jaxdoa.study._scenario import Scenario

MAX_TRIALS = 10**9  # their indices are 32-bit integers
MAX_KEPT = 10**7  # numbers in a file, which then stays within what a resume reads
Given = str | Method | Callable[[Any], Any]


def run(
    scenario: Scenario | Callable[..., Scene],
    sweep: Mapping[str, Sequence[Any]] | None = None,
    methods: Sequence[Given] | Mapping[str, Given] = ("mp",),
    *,
    array: Sensors | Callable[..., Sensors] | None = None,
    metrics: Mapping[str, Callable[[Any, Scene], Any]] | None = None,
    keep_trials: bool = False,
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
        scenario: a `Scenario`, or a function `scene(key, **point)` that returns one `Scene`.
        sweep: parameters with their values; several give their product. A `Scenario` takes
            "snr_db", "num_snapshots", "num_sensors", "separation", "num_sources" and the flaws.
            None runs the scene as it is.
        methods: names, objects, saved files, or functions from one trial's snapshots to its angles;
            as a mapping, under labels of your choice.
        array: the sensors of a scene function, or a function `array(**point)` that returns them.
        metrics: functions `metric(found, scene)` of one trial, by name. Their means are reported.
        keep_trials: also keep each trial's outcome, as `Result.trials`.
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
    by_label, metrics = labelled(methods), _checked_metrics(metrics)
    trials = whole_number("trials", trials, 1)
    if trials > MAX_TRIALS:
        raise ValueError(f"trials must be at most {MAX_TRIALS:,}, not {trials:,}.")
    one_of("noise", noise, ("learned", "white"))
    one_of("count_known", count_known, (True, False))
    one_of("keep_trials", keep_trials, (True, False))
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    counting = {
        "max_sources": None if max_sources is None else whole_number("max_sources", max_sources, 1),
        "false_alarm": real_number("false_alarm", false_alarm, 0, 1),
    }
    plan = Plan(random_seed(seed), chunk_size, measures_of(metrics), bool(keep_trials))

    def options(point: Point) -> dict[str, Any]:
        count = {"num_sources": point.sources} if count_known else counting
        return {"noise": noise, "near_field": point.near_field, **count}

    with digests([scenario, *by_label.values(), *metrics.values()]) as (of_scene, *of_others):
        points = points_of(scenario, sweep, array)
        _check_names([*points[0].values, *metrics], KEPT if keep_trials else ())
        if keep_trials and out is not None:
            _check_kept(points, len(by_label) * trials, len(metrics))
        for point in points:
            sensors, snapshots = point.shapes.snapshots.shape
            check_scene_size(sensors, snapshots, _on_a_device(chunk_size, trials))
            _refuse_impossible(point, by_label, options(point), plan)
        of_methods, of_metrics = of_others[: len(by_label)], of_others[len(by_label) :]
        settings = {
            "scenario": _stored_scene(scenario, of_scene, points),
            "sweep": _stored_sweep(points),
            "methods": dict(
                zip(by_label, map(_stored, by_label.values(), of_methods), strict=True)
            ),
            "trials": trials,
            "seed": plan.seed,
            "count_known": bool(count_known),
            **counting,
            "noise": noise,
            "precision": jax.dtypes.canonicalize_dtype(float).name,
        }
        if metrics:
            settings["metrics"] = {
                n: {"digest": d} for n, d in zip(metrics, of_metrics, strict=True)
            }
        if keep_trials:
            settings["keep_trials"] = True
        columns = [Column(*each) for each in by_label.items()]

        def report() -> None:
            if progress is not None:
                progress(sum(_done(sums) for sums in result._sums), trials * len(points))

        with checkpointed(json.loads(json.dumps(settings)), out, force) as (result, save):
            report()
            for point, sums in zip(points, result._sums, strict=True):
                while (done := _done(sums)) < trials:
                    # After a change of estimator, some methods catch up with the others first.
                    behind = [each for each in columns if sums[each.label].trials == done]
                    stop = min({each.trials for each in sums.values()} - {done} | {trials})
                    for chunk in chunks_of(point, behind, options(point), plan, range(done, stop)):
                        sums.update({label: sums[label].plus(chunk[label]) for label in chunk})
                        save()
                        report()
    return result


def _on_a_device(chunk_size: int | None, trials: int) -> int:
    return -(-min(chunk_size or 1, trials) // jax.device_count())


def _done(sums: dict[str, Sums]) -> int:
    return min(each.trials for each in sums.values())


def _checked_metrics(metrics: Any) -> dict[str, Any]:
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and callable(each) for name, each in metrics.items()
    ):
        raise TypeError(
            "metrics must map names to functions, as {'bias': lambda found, scene: ...}."
        )
    return dict(metrics)


def _check_names(names: list[str], kept: tuple[str, ...]) -> None:
    for name in names:
        if name in ("method", *FIGURES, *kept) or names.count(name) > 1:
            raise ValueError(f"The results have a column {name!r} already; choose another name.")


def _check_kept(points: list[Point], rows: int, metrics: int) -> None:
    numbers = rows * sum(2 * each.shapes.angles.size + len(KEPT) + metrics for each in points)
    if numbers > MAX_KEPT:
        raise ValueError(
            f"keep_trials would store {numbers:,} numbers, and a file holds at most {MAX_KEPT:,}; "
            "use fewer trials, or leave out `out`."
        )


def _refuse_impossible(point: Point, methods: dict[str, Any], options: Any, plan: Plan) -> None:
    """Raise now what a baseline or a metric would raise at a late point of the sweep."""
    if options.get("num_sources") == 0:
        raise ValueError("The scene has no source; study it with count_known=False.")
    for method in filter(is_built_in, methods.values()):
        if method.name not in ("mp", "mp_paper", "nomp"):
            call = functools.partial(estimate, array=point.array, method=method, **options)
            jax.eval_shape(call, point.shapes.snapshots)
    for measure in plan.measures.values():
        measure.check(point, options)


def _stored_scene(scene: Any, digest: str, points: list[Point]) -> dict[str, Any]:
    if isinstance(scene, Scenario):
        return scene._stored()
    with digests([[point.array for point in points]]) as (arrays,):
        return {"digest": digest, "array": arrays}


def _stored_sweep(points: list[Point]) -> dict[str, Any]:
    names, values = list(points[0].values), [list(point.values.values()) for point in points]
    if len(names) == 1:
        return {"parameter": names[0], "values": [each for (each,) in values]}
    return {"parameter": names, "values": values}


def _stored(method: Any, digest: str) -> dict[str, Any]:
    if is_built_in(method):
        return method_to_dict(method)
    if not isinstance(method, Method):
        return {"name": "function", "digest": digest}
    plain = {
        name: value
        for name, value in vars(method).items()
        if isinstance(value, int | float | str) and name not in weight_fields(method)
    }
    return {"name": method.name, "settings": plain, "digest": digest}
