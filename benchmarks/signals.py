"""The separation tables of docs/sources.md.

`python benchmarks/signals.py [strong] [flawed] [mixed] [free] [rooms]`; all by default. `free` and
`rooms` need pyroomacoustics and espeak-ng.
"""

import sys
import time
from collections.abc import Iterable
from typing import Any
from unittest import mock

import jax
import numpy as np
from _common import table
from scipy.optimize import linear_sum_assignment

import jaxdoa

import flawed_scenes  # isort: skip
import imperfect_scenes  # isort: skip
import sounds  # isort: skip
from array_scenes import FAR, line, response  # isort: skip
from source_scenes import beamformers, sinr_db, uncalibrated  # isort: skip

HEADER = ("SINR, dB", "jaxdoa", "delay-and-sum", "least squares", "MVDR", "over the best")
RATE, SPEED, SAMPLES = sounds.RATE, sounds.SPEED, 4 * sounds.RATE


def strong(trials: int = 200) -> None:
    rng, scores = np.random.default_rng(21), []
    for _ in range(trials):
        degrees = rng.uniform([-50, 5], [-5, 50])
        data, waves = uncalibrated(rng, 16, 2000, degrees, [40, 10], error_deg=5)
        found = jax.device_get(jaxdoa.estimate(data))
        slots = [np.nanargmin(abs(np.degrees(found.angles) - each)) for each in degrees]
        rivals = beamformers(data, np.asarray(jaxdoa.ULA(16).steering(found.angles[slots])))
        outputs = np.asarray(jaxdoa.separate(data, found))[slots], *rivals.values()
        scores.append([sinr_db(each, waves) for each in outputs])
    rows = [
        (name, *(f"{np.median(x):.1f} ({x.min():.1f})" for x in each))
        for name, each in zip(("at 40 dB", "at 10 dB"), np.transpose(scores), strict=True)
    ]
    table(("median (worst)", *HEADER[1:-1]), rows)


def compared(name: str, trials: Iterable[tuple], positions: np.ndarray, array: Any) -> list[str]:
    """Trials are data of phase sign -1, waveforms and places. All get the estimated directions."""
    scores = []
    for data, waves, places in trials:
        found = jax.device_get(jaxdoa.estimate(data, array))
        seen = imperfect_scenes.directions(found)
        if len(seen):
            atoms = response(positions, np.c_[seen, FAR + 0 * seen[:, 0]]).conj()
            true = np.hstack([response(positions, place[None]) for place in places])
            rows, slots = linear_sum_assignment(-abs(true.T @ atoms))
            outputs = np.asarray(jaxdoa.separate(data, found, array))
            outputs = outputs, *beamformers(data, atoms).values()
            scores.append([sinr_db(each[slots], waves[rows]) for each in outputs])
    means = np.hstack(scores).mean(1)
    return [name, *(f"{x:.1f}" for x in means), f"{means[0] - means[1:].max():+.1f}"]


def flawed(trials: int = 30) -> None:
    rng, rows = np.random.default_rng(22), []

    def add(name: str, data: Any, waves: Any, angles: Any) -> None:
        places = np.stack(np.broadcast_arrays(angles, 0, FAR), -1)
        each, size = zip(data, waves, places, strict=True), len(data[0])
        rows.append(compared(name, each, line(np.arange(size)), jaxdoa.ULA(size)))

    for name, scene in flawed_scenes.SCENES.items():
        with mock.patch.object(flawed_scenes, "impair", wraps=flawed_scenes.impair) as spy:
            data, angles = scene.draw(rng, trials)
        to_centre = np.exp(-0.5j * np.pi * (scene.sensors - 1) * np.sin(angles))
        add(name, data, spy.call_args.args[2] * to_centre[..., None], angles)
    pairs = {"coherent": (1, 20), "correlated 0.5": (0.5, 20), "an echo 30 dB down": (1, 0)}
    for name, (correlation, weak) in pairs.items():
        drawn = [uncalibrated(rng, 16, 256, [-20, 15], [30, weak], 5, correlation) for _ in data]
        angles = np.radians([[-20, 15]] * trials)
        add(f"small: {name}, gain errors of 5 degrees", *zip(*drawn, strict=True), angles)
    table(HEADER, rows)


def mixed(trials: int = 50) -> None:
    rng, rows, noise = np.random.default_rng(23), [], imperfect_scenes.noise

    def draw(layout: imperfect_scenes.Layout) -> tuple:
        drawn: list[np.ndarray] = []  # gain errors, waveforms and noise

        def kept(*shape: Any) -> np.ndarray:
            drawn.append(noise(*shape))
            return drawn[-1]

        with mock.patch.object(imperfect_scenes, "noise", kept):
            data, places = layout.draw(rng)
        return data.conj().astype("F"), drawn[1].conj(), places

    for name, layout in imperfect_scenes.LAYOUTS.items():
        each = (draw(layout) for _ in range(trials))
        rows.append(compared(name, each, layout.positions, layout.array))
    table(HEADER, rows)


def si_sdr(outputs: np.ndarray, references: np.ndarray) -> float:
    scores = sinr_db(outputs[:, None], references[None])
    return scores[linear_sum_assignment(-scores)].mean()


def separated(signals: np.ndarray, found: Any, positions: np.ndarray) -> np.ndarray:
    options = {"sample_rate": RATE, "wave_speed": SPEED}
    return np.asarray(jaxdoa.separate_wideband(signals, found, positions, **options))


def free(trials: int = 10) -> None:
    from sound import RINGS, ours, speech

    rng, rows = np.random.default_rng(24), []
    kinds = {"white": lambda rng, samples: rng.normal(size=samples), "speech": speech}
    for name, positions in RINGS.items():
        for kind, voice in kinds.items():
            scores = np.zeros((3, trials))
            for level, trial in np.ndindex(scores.shape):
                places = (np.cumsum(rng.uniform([0, 45], [360, 180]))[:, None] * [1, 0]).tolist()
                waves = np.array([voice(rng, SAMPLES) for _ in places])
                signals = sounds.scene(rng, positions, places, waves, 10 + 10 * level)
                found = ours(signals, positions, num_sources=2)
                scores[level, trial] = si_sdr(separated(signals, found, positions), waves)
            rows.append((f"{name}, {kind}", *(f"{x.mean():.1f} ({x.min():.1f})" for x in scores)))
    table(("SI-SDR, dB: mean (worst)", "SNR 10 dB", "20 dB", "30 dB"), rows)


def room(rng: np.random.Generator, positions: np.ndarray, count: int) -> tuple:
    """Signals; each talker with echoes and without, at sensor 0 and the centre; places."""
    import pyroomacoustics as pra
    from sound import speech

    size = rng.uniform([5, 5, 2.5], [8, 7, 3.3])
    absorption, order = pra.inverse_sabine(rng.uniform(0.2, 0.6), size)
    centre = np.r_[size[:2] / 2 + rng.uniform(-0.4, 0.4, 2), rng.uniform(1, 1.6)]
    turns = np.sort(rng.uniform(0, 360 - 30 * count, count)) + 30 * np.arange(count)
    turns = np.radians(turns + rng.uniform(0, 360))
    places = rng.uniform(1, 2, (count, 1)) * np.c_[np.cos(turns), np.sin(turns), 0 * turns]
    voices = [speech(rng, SAMPLES) * 10 ** (rng.uniform(-3, 3) / 20) for _ in turns]
    heard = []
    for reflections in (min(order, 30), 0):
        box = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=reflections)
        box.add_microphone_array((np.vstack([positions, [0, 0, 0]]) + centre).T)
        for place, voice in zip(places, voices, strict=True):
            box.add_source(centre + place, signal=voice)
        heard.append(box.simulate(return_premix=True)[..., :SAMPLES])
    signals = heard[0].sum(0)[:-1]
    signals += 0.03 * signals.std() * rng.normal(size=signals.shape)
    return np.float32(signals), np.array(heard)[:, :, [0, -1]], places


def peer_beams(signals: np.ndarray, positions: np.ndarray, places: np.ndarray, mvdr: bool) -> Any:
    """At the true places. Its MVDR is told the nearest other talker's too."""
    import pyroomacoustics as pra

    beams, outputs = pra.Beamformer(positions.T, RATE, N=1024), []
    sources = [pra.SoundSource(place) for place in places]
    cells = pra.transform.stft.analysis(
        np.pad(signals.T, ((0, 1024), (0, 0))), 1024, 512, pra.hann(1024)
    )
    for index, source in enumerate(sources):
        if mvdr:
            nearest = sources[np.argsort(-places @ places[index] / np.hypot(*places.T[:2]))[1]]
            beams.rake_max_sinr_weights(source, nearest, np.eye(len(positions)) / 10, attn=False)
        else:
            beams.rake_delay_and_sum_weights(source, attn=False)
        # Each beam is made to pass the wave at the centre unchanged.
        paths = np.linalg.norm(places[index] - positions, axis=1) - np.linalg.norm(places[index])
        atoms = np.exp(-2j * np.pi * np.outer(paths / SPEED, beams.frequencies))
        weights = beams.weights.conj() / (beams.weights.conj() * atoms).sum(0)
        output = pra.transform.stft.synthesis((cells * weights.T).sum(2), 1024, 512)
        outputs.append(output[512 : 512 + SAMPLES])
    return np.array(outputs)


def auxiva(signals: np.ndarray, count: int) -> np.ndarray:
    """With its default of 20 iterations, projected back to sensor 0."""
    import pyroomacoustics as pra

    window, stft = pra.hann(2048), pra.transform.stft
    cells = stft.analysis(np.pad(signals.T, ((0, 2048), (0, 0))), 2048, 1024, window)
    return stft.synthesis(pra.bss.auxiva(cells, count), 2048, 1024)[1024 : 1024 + SAMPLES].T


def rooms(each: int = 10) -> None:
    from sound import RINGS, ours

    rng, rows = np.random.default_rng(25), []
    for name, positions in RINGS.items():
        for count in (2, 3):
            scores, seconds = [], []
            for _ in range(each):
                signals, heard, places = room(rng, positions, count)
                found = ours(signals, positions, num_sources=count)
                few = signals[np.arange(count) * len(signals) // count]
                marks = [time.process_time()]
                own = separated(signals, found, positions)
                marks.append(time.process_time())
                blind = auxiva(signals, count)
                seconds.append(np.diff([*marks, time.process_time()]))
                beams = (peer_beams(signals, positions, places, mvdr) for mvdr in (False, True))
                outputs = [(x, 1) for x in (own, *beams)] + [(blind, 0), (auxiva(few, count), 0)]
                scores.append([[si_sdr(x, y[:, at]) for y in heard[::-1]] for x, at in outputs])
            cells = (f"{direct:.1f}, {echoed:.1f}" for direct, echoed in np.mean(scores, 0))
            times = "{:.0f}, {:.0f}".format(*1e3 * np.median(seconds, 0))
            rows.append((f"{name}, K = {count}", *cells, times))
    methods = ("jaxdoa", "delay-and-sum", "MVDR", "AuxIVA", "AuxIVA on K sensors")
    table(("SI-SDR, dB: direct, with echoes", *methods, "ms: jaxdoa, AuxIVA"), rows)


if __name__ == "__main__":
    parts = {"strong": strong, "flawed": flawed, "mixed": mixed, "free": free, "rooms": rooms}
    for part in sys.argv[1:] or parts:
        parts[part]()
