"""Arrays whose axes are named, such as radar cubes, as frames, sensors and snapshots."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Inexact

from jaxdoa.io._contents import Variable
from jaxdoa.io._refusal import Refusal, check_channels, describe_shape, plain
from jaxdoa.io._samples import as_inexact, join_parts

# In the order in which axes are merged, so that the receiver changes faster than the transmitter.
_ROLES = {
    "frame": ("frame", "trial"),
    "range": ("range", "cell", "bin"),
    "tx": ("tx", "transmitter"),
    "sensor": ("sensor", "rx", "receiver", "antenna", "channel", "element"),
    "snapshot": ("snapshot", "chirp", "pulse", "doppler", "loop", "time"),
    "sample": ("sample", "adc"),
    "iq": ("iq",),
}
_ROLE_OF = {name + end: role for role in _ROLES for name in _ROLES[role] for end in ("", "s")}


def read_cube(
    variable: Variable, axes: Sequence[str], sensors: int | None, range_cells: slice | None
) -> tuple[Inexact[np.ndarray, "*frames sensors snapshots"], list[str]]:
    roles, shape = _check_axes(variable, axes, range_cells is not None)
    lengths = dict(zip(roles, shape, strict=True))
    channels = lengths.get("tx", 1) * lengths["sensor"]
    if sensors not in (None, channels):
        raise Refusal(f"the axes give {channels:,} sensors, not {sensors}; check axes (--axes)")
    check_channels(channels, None)
    named = ", ".join(f"{length} {name}" for name, length in zip(axes, shape, strict=True))
    notes = [f"The axes are {plain(named, 200)}."]

    order = [roles.index(role) for role in _ROLES if role in roles]
    cube = variable.read().reshape(shape).transpose(order)
    cube = cube.reshape([lengths.get(role, 1) for role in _ROLES])
    cube = join_parts(cube[..., 0], cube[..., 1]) if "iq" in roles else as_inexact(cube[..., 0])
    if range_cells is None:
        data = np.moveaxis(cube, 1, -1).reshape(len(cube), channels, -1)
        return as_inexact(data if "frame" in roles else data[0]), notes

    if "sample" in roles:
        cube = _range_transform(cube).swapaxes(1, -1)
        notes.append("Range cells are the Hann-windowed FFT of each chirp's samples.")
    cells = range(cube.shape[1])[range_cells]
    if not cells or (range_cells.stop or 0) > cube.shape[1]:
        raise Refusal(f"the range cells are 0 to {cube.shape[1] - 1}; check --range-cells")
    each = f", for each of the file's {len(cube)} frames in turn" if len(cube) > 1 else ""
    notes.append(f"Frames are the range cells {cells[0]} to {cells[-1]}{each}.")
    return as_inexact(cube[:, range_cells].reshape(len(cube) * len(cells), channels, -1)), notes


def _check_axes(
    variable: Variable, axes: Sequence[str], wants_range: bool
) -> tuple[list[str], tuple[int, ...]]:
    roles = [_ROLE_OF.get(name.lower(), "") for name in axes]
    if "" in roles or len(set(roles)) < len(roles) or "sensor" not in roles:
        raise Refusal(
            f"axes (--axes) is '{plain(','.join(axes))}'; name sensor and any of frame, tx, chirp "
            "or snapshot, sample, range and iq, each once"
        )
    shape = variable.shape
    if len(shape) != len(roles):
        shape = tuple(length for length in shape if length != 1)
    if len(shape) != len(roles) or math.prod(shape) == 0:
        raise Refusal(
            f"the array is {describe_shape(variable.shape)}, but axes (--axes) names {len(roles)}; "
            "give a name to each axis, and leave none empty"
        )
    if "iq" in roles and (variable.kind == "c" or shape[roles.index("iq")] != 2):
        raise Refusal("an iq axis has 2 real entries, and this one does not; check axes (--axes)")
    if wants_range and ("sample" in roles) == ("range" in roles):
        raise Refusal(
            "range_cells (--range-cells) needs one axis called sample, or range if it is "
            "transformed already; check axes (--axes)"
        )
    return roles, shape


def _range_transform(
    samples: Inexact[np.ndarray, "*leading samples"],
) -> Complex[np.ndarray, "*leading cells"]:
    """A complex beat tone on a cell keeps its amplitude. Real samples have half as many cells."""
    from scipy import fft
    from scipy.signal import get_window

    window = get_window("hann", samples.shape[-1])
    weighted = samples * (window / window.sum()).astype(samples.real.dtype)
    return fft.fft(weighted) if samples.dtype.kind == "c" else fft.rfft(weighted)
