"""The figures of docs/accuracy.md. Run `python benchmarks/accuracy.py [MEASURED_FOLDER]`."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import numpy_nomp
from _common import scenes, table

import jaxdoa

TRIALS = 1000


def count_given() -> Iterator[list[str]]:
    for seed, (name, make) in enumerate(scenes.SCENES.items()):
        trials = make(np.random.default_rng(seed), TRIALS)
        found = jaxdoa.estimate(trials.snapshots, num_sources=trials.angles.shape[1])
        yield [name, f"{scenes.excess_db(found.angles, trials):.2f}"]
    for snr_db in (-10, 0):
        trials = scenes.paper_scene(np.random.default_rng(0), TRIALS, snr_db=snr_db)
        method = jaxdoa.MessagePassing(refine=False)
        found = jaxdoa.estimate(trials.snapshots, num_sources=3, method=method)
        name = f"`refine=False`: paper, T=10, {snr_db} dB"
        yield [name, f"{scenes.excess_db(found.angles, trials):.2f}"]


def clusters() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    for gap, snr_db, coherent in ((0.7, 25, True), (0.3, 35, False)):
        angles = scenes.cluster_angles(rng, TRIALS, 128, 3, gap, gap)
        trials = scenes.draw(rng, angles, 128, 10, snr_db, coherent=coherent)
        excess = scenes.excess_db(jaxdoa.estimate(trials.snapshots, num_sources=3).angles, trials)
        yield [
            f"{'coherent ' * coherent}triple {gap} bins apart, {snr_db} dB",
            f"{excess:.2f} dB over the bound",
        ]
    for sensors, snapshots, coherent in ((128, 10, False), (128, 10, True), (32, 1, False)):
        angles = scenes.cluster_angles(rng, TRIALS // 2, sensors, 6)
        data = scenes.draw(rng, angles, sensors, snapshots, 20, coherent=coherent).snapshots
        ours = scenes.misfit(data, jaxdoa.estimate(data, num_sources=6).angles)
        starts = zip(data.astype(complex), np.pi * np.sin(angles), strict=True)
        best = np.array([numpy_nomp._polish(*start, steps=40).cost for start in starts])
        name = f"{'coherent ' * coherent}cluster of six, M={sensors}, T={snapshots}, 20 dB"
        yield [name, f"{np.mean(ours > best + 3):.1%} clearly worse"]


def count_unknown() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    trials = scenes.paper_scene(rng, TRIALS)
    found = jax.device_get(jaxdoa.estimate(trials.snapshots))
    nearest = np.nanargmin(abs(found.angles[:, None, :] - trials.angles[:, :, None]), 2)
    angles, std = (np.take_along_axis(x, nearest, 1) for x in (found.angles, found.std))
    covered = np.mean(abs(angles - trials.angles) <= 1.96 * std)
    yield ["paper, T=10, 0 dB: right count", f"{np.mean(found.num_sources == 3):.1%}"]
    yield ["the same: angle +- 1.96 std covers the truth", f"{covered:.1%}"]
    for separation, snr_db, coherent in ((0.5, 10, False), (0.5, 10, True), (0.25, 30, True)):
        angles = scenes.pair_angles(rng, TRIALS, 128, separation)
        pairs = scenes.draw(rng, angles, 128, 10, snr_db, coherent=coherent)
        name = f"{'coherent ' * coherent}pair {separation} bins apart, T=10, {snr_db} dB"
        right = np.mean(jaxdoa.estimate(pairs.snapshots).num_sources == 2)
        yield [f"{name}: right count", f"{right:.1%}"]
    for snapshots in (2, 3):
        angles = scenes.cluster_angles(np.random.default_rng(1), TRIALS, 128, 6, 0.8, 1.4)
        data = scenes.draw(np.random.default_rng(2), angles, 128, snapshots, 10).snapshots
        right = np.mean(jaxdoa.estimate(data).num_sources == 6)
        yield [f"six 0.8 to 1.4 bins apart, T={snapshots}, 10 dB: right count", f"{right:.1%}"]
    for false_alarm in (0.01, 0.1):
        counts = [
            jaxdoa.estimate(scenes.noise(rng, TRIALS, 128, 10), false_alarm=false_alarm).num_sources
            for _ in range(20)
        ]
        name = f"20,000 trials of noise, T=10, `false_alarm={false_alarm}`: any source"
        yield [name, f"{np.mean(np.array(counts) > 0):.2%}"]


def imperfect_arrays() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    array = jaxdoa.ULA(128, dead=rng.choice(128, 13, replace=False))
    trials = scenes.paper_scene(rng, TRIALS, snr_db=20, gains=np.asarray(array.gains))
    found = jaxdoa.estimate(trials.snapshots, array, num_sources=3)
    excess = scenes.excess_db(found.angles, trials)
    right = np.mean(jaxdoa.estimate(trials.snapshots, array).num_sources == 3)
    yield ["13 of 128 sensors dead, over that array's bound", f"{excess:.2f} dB"]
    yield ["the same, K unknown: right count", f"{right:.1%}"]

    gains = 10 ** (rng.normal(size=64) / 20) * np.exp(1j * np.radians(20) * rng.normal(size=64))
    known = scenes.draw(rng, scenes.spread_angles(rng, 200, 64, 1), 64, 10, 20, gains=gains)
    faulty, perfect = (
        scenes.paper_scene(np.random.default_rng(1), TRIALS, 10, 20, 64, gains=each)
        for each in (gains, None)
    )
    for name, data, used in (
        ("perfect array", perfect, None),
        ("gain errors, uncalibrated, in white noise", faulty, None),
        ("gain errors, calibrated", faulty, jaxdoa.calibrate(known.snapshots, known.angles)),
    ):
        noise = "white" if "white" in name else "learned"
        found = jaxdoa.estimate(data.snapshots, used, num_sources=3, noise=noise)
        yield [f"M=64, {name}", f"{scenes.excess_db(found.angles, perfect):.2f} dB"]


def measured(folder: Path) -> Iterator[list[str]]:
    def strongest(data: np.ndarray, spacing: float, count: int) -> np.ndarray:
        found = jax.device_get(jaxdoa.estimate(data, jaxdoa.ULA(data.shape[-2], spacing, 1)))
        order = np.argsort(-found.powers)[..., :count]
        return np.sort(np.degrees(np.take_along_axis(found.angles, order, -1)))

    errors = strongest(jaxdoa.load(folder / "radar86/realData_demo.mat"), 0.5, 2) - [0, 7]
    yield ["radar, the worse of two", f"{abs(errors).max():.3f}"]
    echoes = np.load(folder / "ultrasound64/echoes_5MHz.npy").T[:, :, None]
    errors = strongest(echoes, 0.23734, 1)[:, 0] - np.load(folder / "ultrasound64/true_deg.npy")
    found = jax.device_get(jaxdoa.estimate(echoes, jaxdoa.ULA(64, 0.23734, 1)))
    bars = np.degrees(found.std[np.arange(len(errors)), np.nanargmax(found.powers, 1)])
    yield ["ultrasound, inside the 95% bar", f"{np.mean(abs(errors) <= 1.96 * bars):.0%}"]
    yield ["ultrasound, RMS", f"{np.sqrt(np.mean(errors**2)):.3f}"]
    lines = np.array([13.437, 14.518, 28.294, 28.886, 30.0])
    with warnings.catch_warnings(action="ignore"):  # they are real-valued
        found = strongest(np.load(folder / "tides/honolulu_256x11.npy"), 0.5, 10)
    yield ["tides, the worst of ten", f"{abs(found - np.r_[-lines[::-1], lines]).max():.3f}"]


if __name__ == "__main__":
    table(("case", "result"), clusters())
    table(("scene", "over the bound, dB"), count_given())
    table(("case", "share"), count_unknown())
    table(("case", "result"), imperfect_arrays())
    if len(sys.argv) > 1:
        table(("recording", "error, degrees"), measured(Path(sys.argv[1])))
