"""The tracking tables of docs/sources.md.

`python benchmarks/tracks.py [crossing] [cost] [noise] [fast] [rooms]`; all by default.
`crossing` needs Stone Soup, and `rooms` pyroomacoustics and espeak-ng.
"""

import datetime
import functools
import itertools
import os
import sys
from typing import Any

import jax
import numpy as np
from _common import medians, scenes, table
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve

import jaxdoa

import sounds  # isort: skip
import source_scenes  # isort: skip

STEP = 0.1  # seconds a frame
BEAMWIDTH = np.degrees(2 / 32)
CUTOFF = 2.0  # degrees, of OSPA


def ospa(found: np.ndarray, truth: np.ndarray) -> float:
    """Schuhmacher, Vo and Vo's distance of order 2 between two sets of degrees; NaN is none."""
    found, truth = found[np.isfinite(found)], truth[np.isfinite(truth)]
    costs = np.minimum(abs(found[:, None] - truth), CUTOFF) ** 2
    total = costs[linear_sum_assignment(costs)].sum() + CUTOFF**2 * abs(len(found) - len(truth))
    return float(np.sqrt(total / max(len(found), len(truth), 1)))


def steps(each: list, seconds: float) -> list:
    tracker, frames = jaxdoa.Tracker(), []
    state = tracker.init(each[0])
    for frame in each:
        state, tracks = tracker.step(state, frame, seconds)
        frames.append(tracks)
    return frames


def live(found: Any, seconds: float) -> Any:
    each = [jax.tree.map(lambda x, n=n: x[n], found) for n in range(len(found.powers))]
    return jax.tree.map(lambda *x: np.stack(x), *steps(each, seconds))


def stone_soup(found: Any, diffusion: float) -> tuple[np.ndarray, np.ndarray]:
    """Degrees (frames, tracks) of its Kalman tracker with optimal assignment, and then smoothed."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.deleter.time import UpdateTimeStepsDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.initiator.simple import MultiMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.smoother.kalman import KalmanSmoother
    from stonesoup.tracker.simple import MultiTargetTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import KalmanUpdater

    start, step = datetime.datetime(2000, 1, 1), datetime.timedelta(seconds=STEP)

    def detections(n: int) -> set:
        pairs = np.degrees([found.angles[n], found.std[n]]).T[: found.num_sources[n]]
        models = [LinearGaussian(2, (0,), np.array([[std**2]], float)) for _, std in pairs]
        return {
            Detection([[float(angle)]], start + n * step, measurement_model=model)
            for (angle, _), model in zip(pairs, models, strict=True)
        }

    motion, updater = ConstantVelocity(diffusion), KalmanUpdater(None)
    gate = DistanceHypothesiser(KalmanPredictor(motion), updater, Mahalanobis(), 5)
    associator = GNNWith2DAssignment(gate)
    prior = GaussianState([[0], [0]], np.diag([0, 5.0**2]))
    births = MultiMeasurementInitiator(
        prior, UpdateTimeStepsDeleter(2), associator, updater, min_points=3
    )
    frames = [(start + n * step, detections(n)) for n in range(len(found.angles))]
    tracker = MultiTargetTracker(births, UpdateTimeStepsDeleter(20), frames, associator, updater)
    causal, order = np.full((len(frames), 32), np.nan), {}
    for n, (_, tracks) in enumerate(tracker):
        for each in tracks:
            causal[n, order.setdefault(each, len(order))] = each.state_vector[0, 0]
    smoothed = np.full_like(causal, np.nan)
    for each, column in order.items():
        while not hasattr(each[-1], "hypothesis"):  # as ours, it ends at its last direction
            each.states.pop()
        for state in KalmanSmoother(motion).smooth(each):
            smoothed[round((state.timestamp - start) / step), column] = state.state_vector[0, 0]
    return causal, smoothed


def crossing(runs: int = 200, beside: int = 30) -> None:
    rng, times = np.random.default_rng(11), STEP * np.arange(60)
    drawn = [source_scenes.moving(rng, source_scenes.crossing(rng), 60) for _ in range(runs)]
    data, truth = map(np.stack, zip(*drawn, strict=True))
    found = jax.device_get(jaxdoa.estimate(data))
    tracks = jax.device_get(jaxdoa.track(found, times))
    trials = [jax.tree.map(lambda x, n=n: x[n], (found, tracks)) for n in range(runs)]
    marks = [source_scenes.followed(k, path) for (_, k), path in zip(trials, truth, strict=True)]
    errors, bars = np.hstack([each for each in marks if each is not None])
    own = np.fmin.reduce(abs(found.angles[:, :, None] - truth[..., None]), -1)
    rms = [f"{np.degrees(np.sqrt(np.nanmean(x**2))):.3f}" for x in (errors, own)]
    shares = np.mean([m is not None for m in marks]), np.mean(abs(errors) < 1.96 * bars)
    header = ("unbroken", "covered", "RMS error", "the frames'")
    table(header, [(*(f"{share:.1%}" for share in shares), *rms)])

    # A source that pauses is still there.
    paths = np.degrees(truth[:beside])
    for path in paths:
        heard = np.isfinite(path[:, 1])
        path[:, 1] = np.polyval(np.polyfit(times[heard], path[heard, 1], 2), times)

    def row(name: str, *kinds: Any) -> list[str]:
        means = (
            np.mean([list(map(ospa, a, b)) for a, b in zip(kind, paths, strict=True)])
            for kind in kinds
        )
        return [name, *(f"{mean:.3f}" for mean in means)]

    frames = np.degrees(found.angles[:beside])
    causal = [np.degrees(live(each, STEP).azimuth) for each, _ in trials[:beside]]
    rows = [row("no tracker", frames, frames)]
    rows.append(row("jaxdoa", causal, np.degrees(tracks.azimuth[:beside])))
    for diffusion in (0.003, 0.03, 0.3, 3):
        theirs = [stone_soup(each, diffusion) for each, _ in trials[:beside]]
        rows.append(row(f"Stone Soup, q = {diffusion}", *zip(*theirs, strict=True)))
    table(("OSPA, degrees", "causal", "smoothed"), rows)


def cost() -> None:
    """Run it under `taskset -c 0` for one core."""
    rng, calls = np.random.default_rng(15), {}

    def whole(name: str, estimate: Any, times: np.ndarray) -> None:
        found = estimate()
        calls[name] = found.powers[..., 0].size, estimate, lambda: jaxdoa.track(found, times)

    def path(times: np.ndarray) -> np.ndarray:
        return np.sin(times[:, None] / 60 - 0.5) * [20, -15]

    runs = [source_scenes.moving(rng, source_scenes.crossing(rng), 60)[0] for _ in range(192)]
    long = source_scenes.moving(rng, path, 2000)[0]
    for name, data in {
        "192 crossings": np.stack(runs),
        "one": runs[0],
        "2000 frames": long,
    }.items():
        whole(name, functools.partial(jaxdoa.estimate, data), STEP * np.arange(data.shape[-3]))
    each = [jaxdoa.estimate(frame) for frame in runs[0]]
    calls["live"] = 60, lambda: list(map(jaxdoa.estimate, runs[0])), lambda: steps(each, STEP)

    ring = sounds.ring(8, 0.1)
    talk = sounds.moving(sounds.talker(rng, 15 * sounds.RATE), ring, 40, 10, 120)
    talk = np.float32(talk + 0.1 * rng.normal(size=talk.shape)).reshape(8, 60, -1).swapaxes(0, 1)
    hear = functools.partial(
        jaxdoa.estimate_wideband, positions=ring, sample_rate=sounds.RATE, wave_speed=sounds.SPEED
    )
    whole("sound", lambda: hear(talk), np.arange(60) / 4)
    heard = list(map(hear, talk))
    calls["sound, live"] = 60, lambda: list(map(hear, talk)), lambda: steps(heard, 0.25)

    rows = []
    for name, (frames, estimate, track) in calls.items():
        theirs, own = (1e6 * x / frames for x in medians({"a": estimate, "b": track}).values())
        rows.append((name, f"{theirs:.0f}", f"{own:.0f}", f"{own / theirs:.2f}"))
    table(("", "estimate, µs a frame", "track", "ratio"), rows)
    print(f"\nJAX {jax.__version__} on {len(os.sched_getaffinity(0))} cores")


def noise(frames: int = 10_000) -> None:
    data, rows = scenes.noise(np.random.default_rng(12), frames, 32, 16).astype("F"), []
    for false_alarm in (0.01, 0.3):
        found = jaxdoa.estimate(data, false_alarm=false_alarm)
        tracks = jaxdoa.track(found, STEP * np.arange(frames))
        rows.append((false_alarm, found.num_sources.sum(), tracks.id.max() + 1))
    table(("false_alarm", "directions", "tracks"), rows)


def fast(runs: int = 50) -> None:
    rng, rows = np.random.default_rng(13), []
    for speed, snr_db in itertools.product((0.05, 0.12, 0.25, 0.5, 1, 2), (0, 20, 30)):
        frames = int(min(30, 100 / (speed * BEAMWIDTH)))

        def path(times: np.ndarray, rate: float = speed * BEAMWIDTH, n: int = frames) -> np.ndarray:
            return rate * (times[:, None] - n / 2)

        drawn = [source_scenes.moving(rng, path, frames, snr_db=snr_db) for _ in range(runs)]
        data, truth = map(np.stack, zip(*drawn, strict=True))
        found = jaxdoa.estimate(data)
        tracks = jax.device_get(jaxdoa.track(found, STEP * np.arange(frames)))
        covered = (abs(tracks.azimuth - truth) < 1.96 * tracks.azimuth_std)[tracks.id >= 0]
        shares = (f"{np.mean(x):.0%}" for x in (tracks.id.max((1, 2)) == 0, covered))
        rows.append((speed, snr_db, f"{found.num_sources.mean():.1f}", *shares))
    table(("beamwidths a frame", "SNR, dB", "directions a frame", "one track", "covered"), rows)


def walker(rng: np.random.Generator, positions: np.ndarray, seconds: int = 12) -> tuple[Any, Any]:
    """A talker who walks round the array, stops, goes on or turns back, and is twice silent."""
    import pyroomacoustics as pra
    from sound import RATE, speech

    size = rng.uniform([5, 5, 2.5], [8, 7, 3.3])
    absorption, order = pra.inverse_sabine(rng.uniform(0.2, 0.6), size)
    centre, hop = np.r_[size[:2] / 2, rng.uniform(0.9, 1.4)], RATE // 8
    times, radius = np.arange(8 * seconds + 1) / 8, rng.uniform(1.2, 2)
    pace = rng.uniform(0.4, 1) / radius * np.array([1, 1, 0, 0, *[rng.choice([-1, 1])] * 2])
    knots = np.r_[0, rng.uniform(3, 5) + np.array([0, 1, 2.5, 3.5]), seconds]
    azimuths = rng.uniform(0, 7) + np.cumsum(np.interp(times, knots, pace)) / 8
    voice = speech(rng, seconds * RATE)
    for start in (rng.uniform(1.5, 4), rng.uniform(7, 9)):
        voice[int(start * RATE) : int((start + rng.uniform(0.7, 1.5)) * RATE)] = 0
    voice, heard = np.pad(voice, hop), np.zeros((len(positions), (seconds + 3) * RATE))
    for n, azimuth in enumerate(azimuths):  # the places fade into each other
        box = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=min(order, 15))
        box.add_microphone_array((positions + centre).T)
        box.add_source([*centre[:2] + radius * np.array([np.cos(azimuth), np.sin(azimuth)]), 1.6])
        box.compute_rir()
        piece = voice[n * hop : (n + 2) * hop] * np.hanning(2 * hop)
        for row, (response,) in zip(heard, box.rir, strict=True):
            echoed = fftconvolve(piece, response)
            row[n * hop : n * hop + len(echoed)] += echoed
    heard = heard[:, hop : hop + seconds * RATE]
    return np.float32(heard + 0.05 * heard.std() * rng.normal(size=heard.shape)), (times, azimuths)


def rooms(runs: int = 8) -> None:
    from sound import RATE, RINGS, ours

    rng, rows = np.random.default_rng(14), []
    for name, positions in RINGS.items():
        walks = [walker(rng, positions) for _ in range(runs)]
        for seconds in (0.25, 0.5):
            counts, errors, covered = [], [], []
            for heard, path in walks:
                frames = heard.reshape(len(heard), -1, int(seconds * RATE)).swapaxes(0, 1)
                times = seconds * (np.arange(len(frames)) + 0.5)
                tracks = jax.device_get(jaxdoa.track(ours(frames, positions), times))
                gaps = np.angle(np.exp(1j * (tracks.azimuth - np.interp(times, *path)[:, None])))
                counts.append(tracks.id.max() + 1)
                errors.extend(np.degrees(abs(gaps[tracks.id >= 0])))
                covered.extend((abs(gaps) < 1.96 * tracks.azimuth_std)[tracks.id >= 0])
            cells = f"{counts.count(1)} of {runs}", f"{np.median(errors):.2f}"
            rows.append((name, seconds, *cells, f"{np.mean(covered):.0%}"))
    table(("", "frame, s", "one track", "median error, degrees", "covered"), rows)


if __name__ == "__main__":
    parts = {"crossing": crossing, "cost": cost, "noise": noise, "fast": fast, "rooms": rooms}
    for part in sys.argv[1:] or parts:
        parts[part]()
