"""Captures of TI's DCA1000 board: complex 16-bit samples, laid out as in its report SWRA581."""

from pathlib import Path

import numpy as np
from jaxtyping import Complex

from jaxdoa.io._contents import Contents, Variable
from jaxdoa.io._refusal import Refusal, warn
from jaxdoa.io._samples import join_parts
from jaxdoa.io.formats._raw import SampleFormat

# xWR16xx, 18xx and 68xx use two LVDS lanes; xWR12xx and 14xx use four.
LANES = {"dca1000": 2, "dca1000_4lane": 4}

_SAMPLES = SampleFormat(np.dtype("<i2"), is_complex=True)
_LONGEST_CHIRP = 2**12  # what the radar's ADC buffer of 32 kB holds for each of two receivers


def open_dca1000(
    path: Path, lanes: int, sensors: int | None, chirp_samples: int | None
) -> Contents:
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

    def read() -> Complex[np.ndarray, "chirps sensors samples"]:
        groups = np.fromfile(path, _SAMPLES.component).reshape(-1, 2, lanes)
        values = join_parts(groups[:, 0], groups[:, 1])
        if lanes == 4:  # a lane for each receiver; two lanes carry one receiver after another
            values = values.reshape(-1, length, lanes).swapaxes(1, 2)
        return values.reshape(shape)

    name = f"a DCA1000 capture on {lanes} lanes"
    return Contents(name, [Variable(None, shape, "c", read)], axes=("chirp", "sensor", "sample"))
