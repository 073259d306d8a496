"""The tables on flawed receivers in docs/accuracy.md. Run `python benchmarks/flaws.py [TRIALS]`."""

import itertools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy_nomp
from _common import scenes, table

import jaxdoa

import colour_scenes  # isort: skip
import crowded_scenes  # isort: skip
import damaged_scenes  # isort: skip
import flawed_scenes  # isort: skip
import imperfect_scenes  # isort: skip
from batches import estimate_all  # isort: skip

TRIALS = int(sys.argv[1]) if len(sys.argv) > 1 else 300
WIDE_SHAPES = (8, 200), (16, 256), (64, 20), (128, 10)


def percent(shares: Any) -> list[str]:
    return ["-" if np.isnan(share) else f"{100 * share:.1f}" for share in shares]


def receivers(named: dict[str, Any]) -> Iterator[list[str]]:
    for seed, (name, scene) in enumerate(named.items()):
        data, truth = scene.draw(np.random.default_rng(seed), TRIALS)
        yield [name, *percent(flawed_scenes.count_and_coverage(estimate_all(data), truth))]


def random_mixes() -> Iterator[list[str]]:
    for seed, (name, layout) in enumerate(imperfect_scenes.LAYOUTS.items()):
        rng, array, marks = np.random.default_rng(100 + seed), layout.array, []
        for data, places in (layout.draw(rng) for _ in range(TRIALS)):
            ours = imperfect_scenes.directions(jaxdoa.estimate(data.conj().astype("F"), array))
            for found in (ours, imperfect_scenes.music(layout, data)):
                hits = layout.hits(found, places)
                marks.append((hits[0], hits.all() and len(found) == len(places)))
        yield [name, *percent(np.reshape(marks, (-1, 4)).mean(0))]


def waves() -> Iterator[list[str]]:
    few = {"fading rays over 2 bins RMS, T=3": {"rays": 2, "steady": False, "snapshots": 3}}
    named = imperfect_scenes.BENT | imperfect_scenes.SPREAD | few
    for seed, (name, scene) in enumerate(named.items()):
        rng = np.random.default_rng(100 + seed)
        yield [name, *percent(imperfect_scenes.wave_shares(rng, TRIALS, **scene))]


def cells_of(scene: damaged_scenes.Damaged, seed: int, shapes: tuple) -> Iterator[str]:
    rng = np.random.default_rng(seed)
    for shape in shapes:
        data, truth = scene.draw(rng, TRIALS, *shape)
        yield ", ".join(percent(damaged_scenes.shares(estimate_all(data), truth, shape[0])))


def damaged() -> Iterator[list[str]]:
    named = damaged_scenes.SCENES | {"four equal echoes": damaged_scenes.FOUR_ECHOES}
    for seed, (name, scene) in enumerate(named.items()):
        yield [name, *cells_of(scene, 200 + seed, damaged_scenes.SHAPES)]


def front_ends() -> Iterator[list[str]]:
    for seed, (name, scene) in enumerate(damaged_scenes.FRONT_ENDS.items()):
        yield [name, *cells_of(scene, 400 + seed, damaged_scenes.FRONT_END_SHAPES)]


def colours() -> Iterator[list[str]]:
    named = colour_scenes.SCENES | colour_scenes.SPREAD | colour_scenes.HUMPED
    for seed, (name, scene) in enumerate(named.items()):
        rng, cells = np.random.default_rng(600 + seed), []
        for sensors, snapshots in colour_scenes.SHAPES:
            if 20 * scene.spread_bins > sensors:
                cells.append("")
                continue
            data, angles = scene.draw(rng, TRIALS, sensors, snapshots)
            cells.append(", ".join(percent(scene.shares(estimate_all(data), angles, sensors))))
        yield [name, *cells]


def wide_sources() -> Iterator[list[str]]:
    for seed, (share, density, level_db) in enumerate(
        itertools.product((64, 16), colour_scenes.DENSITIES, (0, 5, 10, 20))
    ):
        rng, cells = np.random.default_rng(800 + seed), []
        for sensors, snapshots in WIDE_SHAPES:
            scene = colour_scenes.wide(sensors / share, level_db, density)
            data, angles = scene.draw(rng, TRIALS // 3, sensors, snapshots)
            found = estimate_all(data)
            shares = *scene.shares(found, angles, sensors)[:2], np.mean(found.status != 0)
            cells.append(", ".join(f"{100 * share:.0f}" for share in shares))
        yield [f"{np.degrees(2 / share):.0f} degrees, {density}, {level_db} dB", *cells]


def users() -> Iterator[list[str]]:
    for seed, (name, scene) in enumerate(imperfect_scenes.USERS.items()):
        data, centres = scene.draw(np.random.default_rng(500 + seed), TRIALS)
        found = estimate_all(data)
        ratios = np.nanmean(found.spread) / np.radians(scene.degrees), found.noise_variance.mean()
        yield [name, *percent(scene.shares(found, centres)), *(f"{x:.2f}" for x in ratios)]


def crowds() -> Iterator[list[str]]:
    named = crowded_scenes.SCENES | crowded_scenes.UNEQUAL | crowded_scenes.FAINT
    named |= crowded_scenes.CLOSE | crowded_scenes.THINNED
    for seed, (name, scene) in enumerate(named.items()):
        data, angles = scene.draw(np.random.default_rng(700 + seed), TRIALS)
        ours = ", ".join(percent(scene.shares(scene.found(data), angles)))
        if scene.kept:  # the rival needs a whole line
            yield [name, ours, ""]
            continue
        rival = [numpy_nomp.angles(numpy_nomp.nomp(y)) for y in data]
        rival = [np.pad(x, (0, scene.sensors - len(x)), constant_values=np.nan) for x in rival]
        yield [name, ours, ", ".join(percent(scene.shares(np.array(rival), angles)))]


def crowd() -> str:
    rng = np.random.default_rng(300)
    data = scenes.draw(rng, scenes.spread_angles(rng, TRIALS, 128, 64, 1.5), 128, 10, 10).snapshots
    flagged = np.mean(estimate_all(data).status != jaxdoa.Status.CONVERGED)
    return f"64 sources in 16 slots do not end as CONVERGED in {flagged:.1%}."


def findings_on_clean_data() -> Iterator[list[str]]:
    for sensors, snapshots, snr_db in ((128, 10, 0), (128, 1, 30), (16, 256, 10)):
        data = scenes.paper_scene(np.random.default_rng(0), TRIALS, snapshots, snr_db, sensors)[0]
        share = np.mean([bool(jaxdoa.diagnose(y, jaxdoa.estimate(y))) for y in data])
        yield [f"M={sensors}, T={snapshots}, {snr_db} dB", f"{share:.1%}"]


if __name__ == "__main__":
    header = ("strongest", "all right", "MUSIC: strongest", "MUSIC: all right")
    table(("array", *header), random_mixes())
    table(("source", "reported", "count", "coverage"), waves())
    header = ("count", "coverage")
    table(("scene", *header), receivers(flawed_scenes.SCENES))
    table(("mixture", *header), receivers(flawed_scenes.MIXTURES))
    table(("scene", *(f"M={m}, T={t}" for m, t in damaged_scenes.SHAPES)), damaged())
    shapes = damaged_scenes.FRONT_END_SHAPES
    table(("front end", *(f"M={m}, T={t}" for m, t in shapes)), front_ends())
    table(("noise", *(f"M={m}, T={t}" for m, t in colour_scenes.SHAPES)), colours())
    table(("source", *(f"M={m}, T={t}" for m, t in WIDE_SHAPES)), wide_sources())
    table(("users", "seen", "count", "coverage", "spread", "noise"), users())
    table(("sources", "mp", "NOMP"), crowds())
    print(f"\n{crowd()}")
    table(("clean scene", "any finding"), findings_on_clean_data())
