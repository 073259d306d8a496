"""Read a channel's response, and the frequencies and times that it was measured at."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Inexact

from jaxdoa.io._contents import Setup, list_variables
from jaxdoa.io._names import INDEX, listed, words, words_in_order
from jaxdoa.io._options import Options
from jaxdoa.io._refusal import Refusal, describe_shape, naming_files, plain
from jaxdoa.io._samples import as_inexact
from jaxdoa.io.formats._detect import detect_format
from jaxdoa.io.sensors._table import check_finite, own_name, read_sensor_text, stored_variables
from jaxdoa.io.shaping._sources import open_source
from jaxdoa.io.text._labels import split_indices

# In the order of `estimate_paths`.
AXES = {
    "frame": listed("frame frames trial trials"),
    "sensor": listed("sensor sensors antenna antennas rx receiver receivers element elements"),
    "frequency": listed("frequency frequencies freq freqs f subcarrier subcarriers tone tones"),
    "time": listed("time times t symbol symbols packet packets snapshot snapshots"),
}
_UNITS = {
    "frequency": {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
    "time": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "\xb5s": 1e-6, "\u03bcs": 1e-6, "ns": 1e-9},
}


def read_response(
    paths: Sequence[Path], options: Options
) -> tuple[Inexact[np.ndarray, "*frames sensors frequencies times"], str | None, list[str], Setup]:
    """With the array's name, notes, and what the file says of the sensors. NaN stays."""
    with naming_files(*paths):
        options.check()
        file_format = detect_format(paths[0], options.sample_format)
        if file_format in ("sound", "dca1000"):
            raise Refusal("this holds samples in time; save a response over frequency")
        if options.key is None and len(paths) == 1 and file_format != "text":
            options = options._replace(key=_beside_its_axes(paths[0], file_format))
        contents = open_source(paths, options._replace(axes=None))
        variable = contents.variables[0]
        data = as_inexact(variable.read())
        names = options.axis_names or _usual_axes(data.ndim, contents.sensor_axis)
        roles = [next((r for r in AXES if name.lower() in AXES[r]), "") for name in names]
        if len(set(roles) - {""}) != data.ndim or len(roles) != data.ndim or "sensor" not in roles:
            raise Refusal(
                f"the array is {describe_shape(data.shape)}, and its axes are taken as "
                f"'{plain(','.join(names))}'; name each with --axes, from {', '.join(AXES)}"
            )
    said = ", ".join(f"{n} {role}" for n, role in zip(data.shape, roles, strict=True))
    lengths = dict(zip(roles, data.shape, strict=True))
    data = data.transpose([roles.index(role) for role in AXES if role in roles])
    data = data.reshape([lengths.get(role, 1) for role in AXES]["frame" not in roles :])
    notes = [f"Read as {contents.format_name}.", *contents.notes, f"The axes are {said}."]
    return data, variable.name, notes, contents.setup


def _usual_axes(count: int, sensor_axis: int | None) -> tuple[str, ...]:
    names = tuple(AXES)[count < 4 :][:count]
    return names[::-1] if count == 2 and sensor_axis == 1 else names


def _beside_its_axes(path: Path, file_format: str) -> str | None:
    """The name of the one complex array, as the frequencies and times may be in the file too."""
    if file_format in ("raw", "sigmf"):
        return None
    names = [each.name for each in stored_variables(path, file_format) if each.kind == "c"]
    return names[0] if len(names) == 1 else None


def _column(path: Path, role: str) -> tuple[str, np.ndarray]:
    """With its name, and then whatever else may state its unit."""
    table, _, remarks = read_sensor_text(path, 0)
    if any(";" in name for name in table.names):
        raise Refusal("the numbers have thousands separators; save them without")
    named = [at for at, name in enumerate(table.names) if words(name) & AXES[role]]
    table = table.take(named) if len(named) == 1 else split_indices(table, False)[0]
    if words(table.names[0]) & INDEX:
        raise Refusal(f"'{plain(table.names[0])}' only counts; list each {role}, or give its step")
    check_finite(table, ~np.isfinite(table.values))
    return " ".join([table.names[0], *remarks]), table.values


def read_axis(path: Path, role: str) -> Float[np.ndarray, "*sensors samples"]:
    """In hertz or seconds, unless the name of the column or the array says another unit."""
    with naming_files(path):
        if (file_format := detect_format(path)) == "text":
            name, values = _column(path, role)
        else:
            variables = stored_variables(path, file_format)
            named_so = [each for each in variables if words(own_name(each)) & AXES[role]]
            if len(variables := named_so or variables) != 1:
                raise Refusal(f"one of {list_variables(variables)} must be named {role}")
            name, values = f"{own_name(variables[0])} {variables[0].unit}", variables[0].read()
        values = np.atleast_1d(np.squeeze(values))
        if values.ndim > 1 + (role == "time") or values.imag.any() or not np.isfinite(values).all():
            raise Refusal(f"expected a list of finite numbers, one for each {role}; check the file")
    units = _UNITS[role]
    scale = next((units[word] for word in words_in_order(name.lower()) if word in units), 1)
    return values.real if scale == 1 else values.real.astype(float) * scale
