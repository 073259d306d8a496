"""The .cfg file with which a TI mmWave radar was set up: lines of a command and its numbers."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoa.io._refusal import Refusal, naming_files, plain
from jaxdoa.io.formats._detect import text_encoding

_MAX_BYTES = 2**20
_NUMBERS = {"channelcfg": 2, "profilecfg": 11, "chirpcfg": 8, "framecfg": 5, "adccfg": 2}
_NUMBERS |= {"adcbufcfg": 4, "lvdsstreamcfg": 3, "bpmcfg": 2, "dfedataoutputmode": 1}
# In half wavelengths along the receivers' line and upwards, as on TI's BOOST and ISK boards.
_TWO, _THREE = [(0, 0), (4, 0)], [(0, 0), (2, 1), (4, 0)]


class RadarConfig(NamedTuple):
    carrier: float
    slope: float
    sample_rate: float
    period: float
    transmitters: list[int]  # in the order of their turns, counted from 0
    receivers: list[int]
    loops: int  # chirps of each transmitter in a frame
    samples: int
    frame_period: float
    bits: int
    layout: str
    has_third: bool  # whether the device is known to have three transmitters

    @property
    def places(self) -> Float[np.ndarray, "sensors 2"]:
        """Of the virtual sensors, in wavelengths."""
        offsets = np.array(_THREE if self.has_third else _TWO)[self.transmitters]
        return (offsets[:, None] + np.outer(self.receivers, [1, 0])).reshape(-1, 2) / 2


def _commands(text: str) -> dict[str, list[list[float]]]:
    commands = defaultdict(list)
    for number, line in enumerate(text.splitlines(), 1):
        name, *cells = line.partition("%")[0].split() or [""]
        if (least := _NUMBERS.get(name.lower())) is None:
            continue
        try:
            values = [float(cell) for cell in cells]
        except ValueError:
            values = []
        if len(values) < least or not np.isfinite(values).all():
            raise Refusal(f"line {number}, '{plain(line)}', needs {least} numbers or more")
        commands[name.lower()].append(values)
    for name in ("channelCfg", "profileCfg", "chirpCfg", "frameCfg"):
        if not commands[name.lower()]:
            raise Refusal(f"there is no {name} line; give the .cfg file that was sent to the radar")
    return commands


def _bits_set(mask: float) -> list[int]:
    return [n for n in range(4) if int(mask) >> n & 1]


def _turns(commands: dict[str, list[list[float]]]) -> tuple[list[int], float]:
    """The transmitter of each chirp in a loop, and their profile."""
    first, last = map(int, commands["framecfg"][-1][:2])
    turns, profiles = [], set()
    for index in range(first, min(last, first + 3) + 1):
        chirp = next((c for c in commands["chirpcfg"][::-1] if c[0] <= index <= c[1]), None)
        if chirp is None:
            raise Refusal(f"frameCfg uses chirp {index}, which no chirpCfg sets; add it")
        if any(chirp[3:7]):
            raise Refusal("chirps that vary from their profile are not supported; use plain ones")
        turns.append(_bits_set(chirp[7]))
        profiles.add(chirp[2])
    single = [each[0] for each in turns if len(each) == 1]
    coded = any(each[1] for each in commands["bpmcfg"])
    if len(profiles) != 1 or coded or len(set(single) - {3}) != len(turns):
        raise Refusal(
            "only transmitters that take turns with one profile are supported; give each chirp of "
            "a loop its own transmitter, with no BPM"
        )
    return single, profiles.pop()


def read_config(path: Path) -> RadarConfig:
    with naming_files(path):
        if path.stat().st_size > _MAX_BYTES:
            raise Refusal("this is too large for a configuration; give the radar's .cfg file")
        text = path.read_text(text_encoding(path), "replace")
        commands = _commands(text)
        turns, number = _turns(commands)
        profile = next((p for p in commands["profilecfg"][::-1] if p[0] == number), None)
        if profile is None:
            raise Refusal(f"the chirps use profile {number:g}, which no profileCfg sets; add it")
        bits, kind = [[2.0, 1.0], *commands["adccfg"]][-1][:2]
        buffer = [[0.0] * 4, *commands["adcbufcfg"]][-1][-4:]  # older firmware has no subframe
        if kind == 0 or buffer[0]:
            raise Refusal("the samples are real; record complex ones (adcCfg 2 1)")
        if any(each[1] for each in commands["lvdsstreamcfg"]):
            raise Refusal("the stream has headers; record without them (lvdsStreamCfg -1 0 1 0)")
        if any(each[0] != 1 for each in commands["dfedataoutputmode"]):
            raise Refusal("only plain frames are supported; record with dfeDataOutputMode 1")
        _, start, idle, adc_start, ramp, _, _, slope, _, samples, rate, *_ = profile
        receivers, enabled = map(_bits_set, commands["channelcfg"][-1][:2])
        frame = commands["framecfg"][-1]
        if min(start, ramp, slope, samples, rate, frame[2], len(receivers)) <= 0 or bits not in (
            0,
            1,
            2,
        ):
            raise Refusal(
                "a frequency, time or count is not positive; check profileCfg and frameCfg"
            )
    platform = text.lower().partition("platform")[2].partition("\n")[0]
    four_lanes = any(name in platform for name in ("wr12", "wr14", "wr22"))
    return RadarConfig(
        carrier=1e9 * start + 1e6 * slope * (adc_start + 500 * samples / rate),
        slope=1e12 * slope,
        sample_rate=1e3 * rate,
        period=1e-6 * (idle + ramp),
        transmitters=turns,
        receivers=receivers,
        loops=int(frame[2]),
        samples=int(samples),
        frame_period=1e-3 * frame[4],
        bits=12 + 2 * int(bits),
        layout="dca1000" + "_4lane" * four_lanes + "_qqii" * bool(buffer[1]),
        has_third=2 in (*turns, *enabled)
        or four_lanes
        or any(n in platform for n in ("wr18", "wr68")),
    )
