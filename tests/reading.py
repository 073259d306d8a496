"""What the tests of the readers share."""

import json

import numpy as np
import pytest

from jaxdoa.io._load import load

# Twelve sensors, so that a text sort puts 10 and 11 before 2.
Y = np.round(np.random.default_rng(0).normal(size=(12, 14)), 4).view(complex)
NAMES = [f"ch{sensor}" for sensor in range(12)]
SENSORS = np.arange(12)
SHUFFLED = [4, 10, 1, 7, 0, 11, 3, 9, 2, 8, 6, 5]


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)
    assert found.flags.c_contiguous and found.flags.writeable and type(found) is np.ndarray


def refusal(path, *arguments, read=load, **options):
    with pytest.raises(ValueError) as caught:
        read(path, *arguments, **options)
    message = str(caught.value)
    assert type(caught.value) is ValueError and message.isprintable()
    assert message.startswith(f"{path[0]} and " if isinstance(path, list) else f"{path}: ")
    return message


def columns(order=SENSORS, **named):
    return [list(named), *([values[at] for values in named.values()] for at in order)]


def write_rows(path, rows, separator=",", change=str, encoding="utf-8"):
    text = "".join(separator.join(map(str, row)) + "\n" for row in rows)
    path.write_bytes(change(text).encode(encoding))
    return path


def sigmf_files(stem, values, captures=(), datatype="cf64_le", data=None, **fields):
    """The two files of a recording by their names. In `fields`, _ stands for the first colon."""
    fields = {name.replace("_", ":", 1): value for name, value in fields.items()}
    fields |= {"core:datatype": datatype, "core:num_channels": len(values)}
    return {
        f"{stem}.sigmf-meta": json.dumps({"global": fields, "captures": list(captures)}).encode(),
        f"{stem}.sigmf-data": values.T.tobytes() if data is None else data,
    }


def sigmf_collection(name, streams):
    listed = [{"name": stream} for stream in streams]
    return {name: json.dumps({"collection": {"core:streams": listed}}).encode()}


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def octave_row(name, values):
    sizes = f"# rows: 1\n# columns: {len(values)}\n"
    return f"# name: {name}\n# type: matrix\n{sizes} {' '.join(map(str, values))}\n\n\n"


def octave_range(name, base, limit, step):
    body = f"# base, limit, increment\n{base} {limit} {step}\n\n\n"
    return f"# name: {name}\n# type: double_range\n{body}"


def octave_matrix(name, values):
    rows = "".join(
        "".join(f" ({z.real!r},{z.imag!r})" for z in row) + "\n" for row in values.tolist()
    )
    sizes = "# rows: {}\n# columns: {}\n".format(*values.shape)
    return f"# name: {name}\n# type: complex matrix\n{sizes}{rows}\n\n"
