"""Captures of TI's DCA1000 board: complex samples, laid out as in its report SWRA581."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Int

from jaxdoa.io._contents import Contents, Setup, Variable
from jaxdoa.io._refusal import Refusal, check_sample_count, naming_files, warn
from jaxdoa.io._samples import join_parts, lacks_sign
from jaxdoa.io.formats._raw import SampleFormat

# The LVDS lanes of each format: two on xWR16xx, 18xx and 68xx, four on xWR12xx and 14xx.
LAYOUTS = {"dca1000": 2, "dca1000_qqii": 2, "dca1000_4lane": 4, "dca1000_4lane_qqii": 4}

_SAMPLES = SampleFormat(np.dtype("<i2"), is_complex=True)
_NARROW_BITS = (12, 14)  # of the converter, whose words then have zeros above the sign
_LONGEST_CHIRP = 2**12  # what the radar's ADC buffer of 32 kB holds for each of two receivers
_SURVEYED_SAMPLES = 2**20
_FALSE_ALARM = 1e-4


def open_dca1000(
    path: Path, layout: str, sensors: int | None, chirp_samples: int | None
) -> Contents:
    lanes, is_q_first = LAYOUTS[layout], layout.endswith("_qqii")
    if sensors is None:
        raise Refusal(
            "a DCA1000 capture does not say how many receivers it holds; give sensors (--sensors)"
        )
    if lanes == 4 and sensors % 4:
        raise Refusal("four lanes always carry 4 receivers; give a multiple as sensors (--sensors)")
    total = _SAMPLES.count_snapshots(path.stat().st_size, sensors, "check sensors (--sensors)")
    ask = "give the ADC samples of one chirp as chirp_samples (--chirp-samples)"
    # With a lane for each sensor, the chirps' ends do not matter.
    if chirp_samples is None and (lanes, sensors) != (4, 4):
        if total > _LONGEST_CHIRP:
            raise Refusal(f"{total:,} samples a receiver are more than one chirp; {ask}")
        warn(f"The capture was taken as one chirp of {total:,} samples. If it has more, {ask}.")
    length = chirp_samples or total
    if total % length or (lanes == 2 and total * sensors % 2):
        raise Refusal(
            f"{total:,} samples a receiver are not a whole number of chirps of {length:,}; "
            f"{ask}, and check sensors (--sensors) and whether the file is cut off"
        )
    shape = (total // length, sensors, length)
    words = np.memmap(path, _SAMPLES.component, "r")
    bits = next((bits for bits in _NARROW_BITS if lacks_sign(words, bits)), 16)

    def read() -> Complex[np.ndarray, "chirps sensors samples"]:
        cube = _decoded(np.fromfile(path, _SAMPLES.component), layout, shape, bits)
        _warn_of_swap(cube, layout)
        return cube

    name = f"a DCA1000 capture on {lanes} lanes, {'Q' if is_q_first else 'I'} first"
    notes = (f"The samples have {bits} bits, and their sign was extended.",) * (bits < 16)
    variables, axes = [Variable(None, shape, "c", read)], ("chirp", "sensor", "sample")
    return Contents(name, variables, notes, axes=axes, setup=Setup(phase_sign=+1))


def frames_of(
    path: Path, layout: str, shape: tuple[int, int, int], bits: int
) -> tuple[int, Iterator[Complex[np.ndarray, "chirps sensors samples"]]]:
    """How many whole frames of this shape there are, and each in turn."""
    if layout not in LAYOUTS:
        raise ValueError(f"--format is {layout!r}; give one of {', '.join(LAYOUTS)}.")
    words, sizes = 2 * math.prod(shape), "{} chirps x {} sensors x {} samples".format(*shape)
    with naming_files(path):
        check_sample_count(shape)
        count, rest = divmod(path.stat().st_size, 2 * words)
        if not count or (shape[1] % 4 if LAYOUTS[layout] == 4 else words % 4):
            raise Refusal(
                f"its {path.stat().st_size:,} bytes hold no {layout} frame of {sizes}; check the "
                "configuration's chirp, sensor and sample axes, and --format"
            )
    if rest:
        warn(
            f"{rest:,} bytes are left after {count} frames of {sizes}. Unless the capture was cut "
            "off, those axes are not this file's."
        )

    def frames() -> Iterator[np.ndarray]:
        with path.open("rb") as file:
            for index in range(count):
                cube = _decoded(np.fromfile(file, _SAMPLES.component, words), layout, shape, bits)
                if not index:
                    _warn_of_swap(cube, layout)
                yield cube

    return count, frames()


def _decoded(
    words: Int[np.ndarray, " words"], layout: str, shape: tuple[int, int, int], bits: int
) -> Complex[np.ndarray, "chirps sensors samples"]:
    lanes, is_q_first = LAYOUTS[layout], layout.endswith("_qqii")
    groups = words.reshape(-1, 2, lanes)
    groups <<= 16 - bits
    groups >>= 16 - bits
    values = join_parts(groups[:, int(is_q_first)], groups[:, int(not is_q_first)])
    if lanes == 4:  # a lane for each receiver; two lanes carry one receiver after another
        values = values.reshape(-1, shape[2], lanes).swapaxes(1, 2)
    return values.reshape(shape)


def _warn_of_swap(cube: Complex[np.ndarray, "chirps sensors samples"], layout: str) -> None:
    if _has_negative_ranges(cube.reshape(-1, cube.shape[2])):
        other = layout.removesuffix("_qqii") if layout.endswith("_qqii") else f"{layout}_qqii"
        warn(
            "Most of the echoes lie at negative ranges, in the upper half of the range cells. "
            "Unless the targets are that far, I and Q are swapped, which also mirrors the "
            f"angles; set sample_format (--format) to {other}."
        )


def _has_negative_ranges(chirps: Complex[np.ndarray, "chirps samples"]) -> bool:
    """Whether the cells that stand out of the noise hold more power below zero than above it."""
    from scipy.special import gammainccinv

    chirps = chirps[: _SURVEYED_SAMPLES // chirps.shape[1] + 1, :_SURVEYED_SAMPLES]
    count, length = chirps.shape
    if length < 32:  # too few cells for their median to be the noise
        return False
    spectra = np.fft.fft((chirps - chirps.mean(1, keepdims=True)) * np.hanning(length))
    powers = (abs(spectra) ** 2).sum(0)
    # In noise a cell's power is a gamma variable. Doubling it allows for a floor that slopes.
    least, usual = gammainccinv(count, [_FALSE_ALARM / length, 0.5])
    echoes = np.where(powers > 2 * least / usual * np.median(powers), powers, 0)
    # The window spreads what is left of an offset over the cells next to zero.
    return bool(echoes[length // 2 + 1 : -1].sum() > echoes[2 : length // 2].sum())
