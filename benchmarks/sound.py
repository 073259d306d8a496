"""The tables of docs/sound.md: the bound, and rooms, recordings and speed beside pyroomacoustics.

`python benchmarks/sound.py [free] [rooms] [measured] [speed] [pings] [first]`; all by default.
Talkers are speech from espeak-ng in every other room if it is installed. JAXDOA_MEASURED names the
recordings' folder.
"""

import io
import os
import shutil
import subprocess
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pyroomacoustics as pra
from _common import ROOT, medians, table
from scipy import signal
from scipy.io import wavfile

import jaxdoa

import sounds  # isort: skip

RATE, SPEED, SAMPLES = sounds.RATE, sounds.SPEED, 32000
RINGS = {"8 on a ring of 20 cm": sounds.ring(8, 0.1), "4 on a ring of 7 cm": sounds.ring(4, 0.035)}
PEERS = {"SRP-PHAT": pra.doa.SRP, "MUSIC": pra.doa.MUSIC, "NormMUSIC": pra.doa.NormMUSIC}
TEXT = (
    "Seven sailors watch the bright ships leave a distant harbour while children sing about "
    "yellow kites and paper boats over their morning porridge"
)
Case = tuple[np.ndarray, list[float]]


def ours(signals: np.ndarray, positions: np.ndarray, **options: Any) -> Any:
    found = jaxdoa.estimate_wideband(
        signals, positions, sample_rate=RATE, wave_speed=SPEED, **options
    )
    return jax.device_get(found)


def peer(
    name: str, signals: np.ndarray, positions: np.ndarray, count: int, top: float = 7000
) -> Any:
    """Azimuths in degrees, from 512-point frames and a one-degree grid."""
    cells = pra.transform.stft.analysis(signals.T, 512, 256, win=pra.hann(512)).transpose(2, 1, 0)
    grid = np.radians(np.arange(360))
    method = PEERS[name](positions.T, RATE, 512, c=SPEED, num_src=count, azimuth=grid)
    method.locate_sources(cells, freq_range=[300, top])
    return np.degrees(method.azimuth_recon)


def free_field(trials: int = 400) -> None:
    rng, positions, rows = np.random.default_rng(1), sounds.ring(8, 0.1), []
    for places in ([(40, 30)], [(40, 30), (-100, 20)], [(40, 30), (46, 30)]):
        truth, errors, bars, counts = np.array(places), [], [], []
        for _ in range(trials):
            found = ours(sounds.white_scene(rng, positions, places, RATE), positions)
            slots, gaps = sounds.matched(found.azimuth_deg, truth[:, 0])
            errors.append(np.stack([gaps, found.elevation_deg[slots] - truth[:, 1]], 1))
            bars.append(np.degrees([found.azimuth_std[slots], found.elevation_std[slots]]).T)
            counts.append(found.num_sources == len(places))
        bound = sounds.bound(positions, places, RATE, 10)
        excess = 10 * np.log10(np.mean(np.square(errors) / bound**2, (0, 1)))
        covered = np.mean(np.abs(errors) < 1.96 * np.array(bars))
        shares = (f"{np.mean(counts):.1%}", f"{covered:.1%}")
        rows.append((truth[:, 0].tolist(), *(f"{each:.2f}" for each in excess), *shares))
    table(("azimuths", "azimuth, dB", "elevation, dB", "right count", "covered"), rows)


def speech(rng: np.random.Generator, samples: int) -> np.ndarray:
    voice = rng.choice(["en-us", "en-gb", "en+f3", "en-us+f2", "en+m3", "de", "fr+f4"])
    words = " ".join(rng.permutation(TEXT.split()))
    command = ["espeak-ng", "--stdout", "-v", voice, "-p", str(rng.integers(25, 75)), words]
    with warnings.catch_warnings(action="ignore"):  # a WAV file in a pipe states no length
        rate, said = wavfile.read(io.BytesIO(subprocess.check_output(command)))
    said = np.resize(signal.resample_poly(said.astype(float), RATE, rate), samples)
    return said / said.std()


def room(rng: np.random.Generator, positions: np.ndarray, count: int, spoken: bool) -> Case:
    """Talkers 0.5 to 2.5 m away, 30 degrees or more apart and within 6 dB of each other at their
    mouths, over noise at -20 dB."""
    size = rng.uniform([6, 6, 2.5], [8, 7, 3.3])
    absorption, order = pra.inverse_sabine(rng.uniform(0.2, 0.6), size)
    box = pra.ShoeBox(size, fs=RATE, materials=pra.Material(absorption), max_order=min(order, 40))
    centre = np.r_[size[:2] / 2 + rng.uniform(-0.4, 0.4, 2), rng.uniform(1, 1.6)]
    box.add_microphone_array((positions + centre).T)
    turns = rng.uniform(0, 360) + np.sort(rng.uniform(0, 360 - 30 * count, count))
    azimuths, lead_in = turns + 30 * np.arange(count), RATE // 4
    for azimuth in np.radians(azimuths):
        voice = (speech if spoken else sounds.talker)(rng, SAMPLES + lead_in)
        place = centre + rng.uniform(0.5, 2.5) * np.array([np.cos(azimuth), np.sin(azimuth), 0])
        box.add_source(place, signal=voice * 10 ** (rng.uniform(-3, 3) / 20))
    box.simulate()
    heard = box.mic_array.signals[:, lead_in : lead_in + SAMPLES]
    return (heard + 0.1 * heard.std() * rng.normal(size=heard.shape)).astype("f"), list(azimuths)


def compared(name: str, cases: Iterable[Case], positions: np.ndarray, top: float = 7000) -> list:
    errors: dict[str, list[float]] = {method: [] for method in ("jaxdoa", *PEERS)}
    bars, counts, findings = [], [], 0
    for signals, truth in cases:
        found = ours(signals, positions, num_sources=len(truth))
        slots, gaps = sounds.matched(found.azimuth_deg, truth)
        errors["jaxdoa"].extend(abs(gaps))
        bars.extend(np.degrees(found.azimuth_std[slots]))
        found = ours(signals, positions)
        counts.append(found.num_sources == len(truth))
        options = {"sample_rate": RATE, "wave_speed": SPEED}
        findings += bool(jaxdoa.diagnose_wideband(signals, found, positions, **options))
        for method in PEERS:
            azimuths = peer(method, signals, positions, len(truth), top)
            errors[method].extend(abs(sounds.matched(azimuths, truth)[1]))
    cells = [f"{np.median(e):.2f}, {np.mean(np.array(e) <= 10):.0%}" for e in errors.values()]
    covered = np.mean(np.array(errors["jaxdoa"]) < 1.96 * np.array(bars))
    counted = f"{sum(counts)} of {len(counts)}"
    return [name, len(bars), *cells, counted, f"{covered:.0%}", findings]


HEADER = ("", "sources", "jaxdoa", *PEERS, "right count", "covered", "findings")


def rooms(each: int = 20) -> None:
    rng, has_speech, rows = np.random.default_rng(20), bool(shutil.which("espeak-ng")), []
    for name, positions in RINGS.items():
        for count in (1, 2, 3):
            cases = (room(rng, positions, count, has_speech and n % 2 == 0) for n in range(each))
            rows.append(compared(f"{name}, K = {count}", cases, positions))
    table(HEADER, rows)


def measured() -> None:
    if not os.environ.get("JAXDOA_MEASURED"):
        print("JAXDOA_MEASURED is not set, so the recordings are left out.")
        return
    folder = Path(os.environ["JAXDOA_MEASURED"])
    ball, clicks = sounds.recordings(folder / "r3vival")
    square, talks = sounds.recordings(folder / "respeaker")
    rows = [
        compared("R3VIVAL, one click", clicks.values(), ball),
        compared("R3VIVAL, two clicks", sounds.pairs(clicks), ball),
        compared("ReSpeaker, one to three talkers", talks.values(), square, top=3700),
    ]
    table(HEADER, rows)


def pings(trials: int = 300) -> None:
    rng, positions, marks = np.random.default_rng(4), sounds.ring(4, 0.035), []
    for azimuth in rng.uniform(-120, 120, trials):
        found = ours(sounds.ping(rng, positions, azimuth, RATE), positions)
        (slot,), (gap,) = sounds.matched(found.azimuth_deg, [azimuth])
        bar = 1.96 * np.degrees(found.azimuth_std[slot])
        marks.append((abs(gap) < 5, found.num_sources == 2, abs(gap) < bar))
    table(("within 5 degrees", "right count", "covered"), [[f"{x:.1%}" for x in np.mean(marks, 0)]])


def speed() -> None:
    rng, positions, rows = np.random.default_rng(3), sounds.ring(8, 0.1), []
    places = [(40, 0), (-100, 0)]
    scenes = {f"room, K = {k}": (room(rng, positions, k, False)[0], k) for k in (1, 2, 3)}
    for seconds in (1, 2, 10):
        signals = sounds.white_scene(rng, positions, places, seconds * RATE)
        scenes[f"free field, K = 2, {seconds} s"] = (signals, 2)
    for name, (signals, count) in scenes.items():
        calls = {
            "ours": lambda x=signals: ours(x, positions),
            "peer": lambda x=signals, k=count: peer("SRP-PHAT", x, positions, k),
        }
        own, other = medians(calls, rounds=15).values()
        ratios = (f"{other / own:.1f}", f"{signals.shape[1] / RATE / own:.0f}")
        rows.append((name, f"{1e3 * own:.1f}", f"{1e3 * other:.1f}", *ratios))
    table(("", "jaxdoa, ms", "SRP-PHAT, ms", "ratio", "times real time"), rows)
    print(f"\nLoad average: {os.getloadavg()[0]:.1f}")


FIRST_CALLS = """
import time, numpy as np, jaxdoa, sounds
rng, ring = np.random.default_rng(0), sounds.ring(8, 0.1)
free = sounds.white_scene(rng, ring, [(40, 0)], 32000)
room = sounds.reverberant(rng, sounds.talker(rng, 32000), ring, 40).astype("f")
estimate = jaxdoa.estimate_wideband
for signals in (free, room, free[:, :16000]):
    began = time.perf_counter()
    int(estimate(signals, ring, sample_rate=16000, wave_speed=343).num_sources)
    print(f"{time.perf_counter() - began:.1f}")
"""


def first_calls() -> None:
    fresh = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", FIRST_CALLS]
    seconds = subprocess.check_output(command, cwd=ROOT / "tests", env=fresh, text=True).split()
    table(("first call, s", "then in a room", "then another length"), [seconds])


if __name__ == "__main__":
    parts = {"free": free_field, "rooms": rooms, "measured": measured, "speed": speed}
    parts |= {"pings": pings, "first": first_calls}
    for part in sys.argv[1:] or parts:
        parts[part]()
