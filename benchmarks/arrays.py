"""The figures of docs/arrays.md.

Run `python benchmarks/arrays.py accuracy`, `... measured FOLDER`, or, with nothing else running,
`... speed [FILE]`. FILE defines a NumPy rival: `Finder(positions)(snapshots, count)`.
"""

import runpy
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _common import medians, scenes, table

import jaxdoa

import array_scenes  # isort: skip
import measured_arrays  # isort: skip

TRIALS = 500
SQUARE = array_scenes.SCENES["16 x 16 URA, T=10, 0 dB"]


def accuracy() -> Iterator[list[str]]:
    for seed, (name, scene) in enumerate(array_scenes.SCENES.items()):
        rng, count = np.random.default_rng(seed), len(scene.sources)
        data, places, bounds = scene.draw(rng, TRIALS)
        errors, _ = scene.errors_and_bars(
            jaxdoa.estimate(data, num_sources=count, **scene.options), places
        )
        row = [
            name,
            " / ".join(f"{x:.2f}" for x in 10 * np.log10((errors**2 / bounds).mean((0, 1)))),
        ]
        for gain_error_deg in (0, 5):
            data, places, _ = scene.draw(rng, TRIALS, gain_error_deg=gain_error_deg)
            found = jax.device_get(jaxdoa.estimate(data, **scene.options))
            errors, bars = scene.errors_and_bars(found, places)
            right = found.num_sources == count
            row.append(f"{right.mean():.1%}, {np.mean((abs(errors) <= 1.96 * bars)[right]):.1%}")
        yield row


def measured(root: Path) -> Iterator[list[str]]:
    for name, truth in (("ble_ura", "truth.csv"), ("pyramic_delays", "truth_calibrated.csv")):
        found = measured_arrays.estimate(root / name, num_sources=1)
        errors = measured_arrays.degrees_off(found, measured_arrays.truth(root / name, truth))
        yield [f"`{name}`, K=1", f"median {np.median(errors):.2f} degrees"]
    sky = measured_arrays.truth(root / "lofar")
    for count in (3, None):
        found = measured_arrays.estimate(root / "lofar", num_sources=count)
        errors = measured_arrays.degrees_off(found, sky[:2])[:, :2].min(1)
        yield [
            f"`lofar`, K={count or 'unknown'}: the two strongest",
            "{:.2f} and {:.2f} degrees".format(*errors),
        ]
    found = measured_arrays.estimate(root / "arim_near", num_sources=1, near_field=True)
    echoes = measured_arrays.truth(root / "arim_near")
    angle = np.sqrt(np.mean(measured_arrays.degrees_off(found, echoes) ** 2))
    distance = np.sqrt(np.mean((found.distance[:, 0] - echoes[:, 2]) ** 2))
    yield ["`arim_near`, K=1", f"RMS {angle:.2f} degrees and {1e3 * distance:.1f} mm"]


def _as_found(sources: list[np.ndarray]) -> Any:
    azimuth, elevation = np.moveaxis(np.array(sources)[..., :2], -1, 0)
    rest = dict.fromkeys(jaxdoa.Directions.__dataclass_fields__, azimuth)
    return jaxdoa.Directions(**rest | {"elevation": elevation})


def _pyroomacoustics_music(positions: np.ndarray) -> Callable[[np.ndarray, int], np.ndarray]:
    import pyroomacoustics as pra

    # Bin 1 of 4 at 4 Hz and 1 m/s has a wavelength of one metre. The grid has two-degree steps.
    steps = np.radians(np.arange(-89, 90, 2.0))
    music = pra.doa.MUSIC(
        positions.T, 4, 4, c=1, num_src=3, dim=3, azimuth=steps, colatitude=np.pi / 2 + steps
    )

    def find(data: np.ndarray, count: int) -> np.ndarray:
        music.locate_sources(np.stack([data] * 3, 1), count, freq_bins=[1])
        return np.c_[music.azimuth_recon, np.pi / 2 - music.colatitude_recon]

    return find


def rivals(path: str | None) -> Iterator[list[Any]]:
    data, places, bounds = SQUARE.draw(np.random.default_rng(0), 512)
    array = SQUARE.array()
    calls: dict[str, Callable[[], Any]] = {
        "mp": lambda: jaxdoa.estimate(data, array, num_sources=3)
    }
    slow = {"pyroomacoustics MUSIC": (_pyroomacoustics_music(SQUARE.positions), 2)}
    if path:
        slow[Path(path).name] = (runpy.run_path(path)["Finder"](SQUARE.positions), 64)
    for name, (find, count) in slow.items():
        calls[name] = lambda find=find, count=count: _as_found([find(y, 3) for y in data[:count]])
    seconds = medians(calls, 3)
    for name, call in calls.items():
        found = call()
        count = len(found.azimuth)
        errors, each = SQUARE.errors_and_bars(found, places[:count])[0], seconds[name] / count
        excess = 10 * np.log10(np.mean(errors**2 / bounds[:count]))
        yield [
            name,
            count,
            f"{1e3 * each:.3g}",
            f"{each * len(data) / seconds['mp']:.3g}",
            f"{excess:.1f}",
        ]


def scaling() -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    for side in (16, 32, 64, 128):
        size, trials = side**2, max(16, 2**16 // side**2)
        scene = SQUARE._replace(positions=array_scenes.rectangle(side, side))
        square, line = scene.draw(rng, trials)[0], scenes.paper_scene(rng, trials, sensors=size)[0]
        seconds = medians(
            {
                "URA": lambda y=square, n=side: jaxdoa.estimate(
                    y, jaxdoa.URA((n, n)), num_sources=3
                ),
                "ULA": lambda y=line: jaxdoa.estimate(y, num_sources=3),
            }
        )
        each = seconds["URA"] / trials
        yield [
            f"{side} x {side}",
            f"{1e3 * each:.3g}",
            f"{1e9 * each / (10 * size * np.log2(size)):.2g}",
            f"{seconds['URA'] / seconds['ULA']:.2f}",
        ]


if __name__ == "__main__":
    part, path = [*sys.argv[1:], None][:2] if len(sys.argv) > 1 else ("accuracy", None)
    if part == "accuracy":
        table(("scene", "over the bound, dB", "count, coverage", "with gain errors"), accuracy())
    elif part == "measured":
        table(("recording", "error"), measured(Path(path)))
    else:
        table(
            ("K=3 given", "trials", "ms a trial", "times `mp`", "over the bound, dB"), rivals(path)
        )
        table(("URA", "ms a trial", "ns / (M T log2 M)", "times a line of M"), scaling())
