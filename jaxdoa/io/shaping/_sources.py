"""The stored array of one file, or of several files that each hold a channel."""

import math
import re
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Inexact

from jaxdoa.io._contents import Contents, Setup, Variable, from_parts, side_by_side
from jaxdoa.io._names import numbers_in
from jaxdoa.io._options import Options
from jaxdoa.io._refusal import (
    Refusal,
    among_several,
    check_channels,
    check_sample_count,
    describe_shape,
    plain,
)
from jaxdoa.io._samples import as_inexact, join_parts
from jaxdoa.io.formats._detect import (
    CHANNEL_FORMATS,
    check_options_suit,
    detect_format,
    open_contents,
)
from jaxdoa.io.formats._sound import Sound
from jaxdoa.io.shaping._choice import choose_variable, find_parts
from jaxdoa.io.shaping._series import Series


def open_sound(paths: Sequence[Path], options: Options) -> tuple[Series, list[str]] | None:
    """The channels of sound files, and notes on them. None if these are other files."""
    if set(_formats(paths, options)) != {"sound"}:
        return None
    check_options_suit("sound", options)
    if (options.key, options.axes, options.range_cells) != (None,) * 3:
        raise Refusal("a sound file has only channels; leave out --key, --axes and --range-cells")
    paths, notes = _in_channel_order(paths)
    sound = Sound(paths)
    check_channels(sound.channels, options.sensors)
    if options.sample_rate not in (None, sound.rate):
        raise Refusal(f"the file says {sound.rate} Hz; leave out sample_rate (--sample-rate)")
    return Series(sound, sound.rate, options.channels), [*sound.notes, *notes]


def open_source(paths: Sequence[Path], options: Options) -> Contents:
    """Contents with the one variable that holds the samples. Sound goes to `open_sound`."""
    if len(paths) == 1:
        return _open_chosen(paths, detect_format(paths[0], options.sample_format), options)
    paths, notes = _in_channel_order(paths)
    formats = _formats(paths, options)
    if "dca1000" in formats:
        raise Refusal("a DCA1000 capture holds every receiver; join its parts into one file")
    if {"sigmf", "sound"} & set(formats):
        if len(set(formats)) > 1:
            raise Refusal("the files differ in format; convert them to one")
        contents = _open_chosen(paths, formats[0], options)
    else:
        contents = _open_several(paths, formats, options)
    return contents._replace(notes=(*contents.notes, *notes))


def _formats(paths: Sequence[Path], options: Options) -> list[str]:
    formats = []
    for path in paths:
        with among_several(path) if len(paths) > 1 else nullcontext():
            formats.append(detect_format(path, options.sample_format))
    return formats


def _in_channel_order(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """As given, unless that is how a shell sorts ch1, ch10, ch2."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise Refusal("a file is named twice; name each channel's file once")
    names = [str(path) for path in paths]
    # Most locales sort as if there were no punctuation.
    sortings = (sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name)))
    numbers = numbers_in(names)
    if names not in sortings or numbers is None or numbers == sorted(numbers):
        return list(paths), []
    ordered = [paths[at] for at in np.argsort(numbers)]
    return ordered, ["The files were sorted by the numbers in their names."]


def _open_chosen(paths: Sequence[Path], file_format: str, options: Options) -> Contents:
    contents = open_contents(paths, file_format, options)
    variable, notes = choose_variable(contents.variables, options.key), list(contents.notes)
    if variable.kind == "O":
        variable.read()  # refuses, with the reader's own reason
    if variable.kind == "b":
        raise Refusal("the array holds true/false values; save the samples as numbers")
    if not (options.in_blocks and variable.blocks):
        check_sample_count(variable.shape)
    if variable.name is not None:
        is_stored = any(each.name == variable.name for each in contents.variables)
        notes.append(
            f"Took {'the array' if is_stored else 'I and Q from'} '{plain(variable.name)}'."
        )
    if file_format not in (*CHANNEL_FORMATS, "text") and _holds_pairs(variable, options):
        variable = _join_pairs(variable)
        notes.append("The last axis holds I/Q pairs.")
    contents = contents._replace(setup=_stored_setup(contents.variables) or contents.setup)
    has_channels = file_format in CHANNEL_FORMATS
    return contents._replace(variables=[variable], notes=tuple(notes), has_channels=has_channels)


def _stored_setup(variables: Sequence[Variable]) -> Setup | None:
    """What `jaxdoa simulate` stores. Another program's `spacing` may be in any unit."""
    scalars = {v.name: v for v in variables if v.kind in "iuf" and math.prod(v.shape) == 1}
    if "phase_sign" not in scalars or (sign := scalars["phase_sign"].read().item()) not in (-1, 1):
        return None
    is_scene = {"snapshots", "angles_deg"} <= {v.name for v in variables} and "spacing" in scalars
    return Setup(int(sign), float(scalars["spacing"].read().item()) if is_scene else None)


def _open_several(paths: Sequence[Path], formats: Sequence[str], options: Options) -> Contents:
    parts = find_parts([path.stem for path in paths]) if len(paths) == 2 else []
    each = options._replace(holds="channel", sensors=None)
    if parts:
        each = options._replace(iq_pairs=False)
    elif set(formats) == {"raw"}:
        each = each._replace(sensors=max(1, (options.sensors or 0) // len(paths)))
    opened = []
    for path, file_format in zip(paths, formats, strict=True):
        with among_several(path):
            opened.append(_open_chosen([path], file_format, each))
    first = opened[0]
    variables = [c.variables[0]._replace(name=p.name) for c, p in zip(opened, paths, strict=True)]
    if parts:
        joined = from_parts(*(variables[at] for at in parts[0]))
        note = f"Took I and Q from '{plain(joined.name)}'."
        return first._replace(variables=[joined], notes=(*first.notes, note), explain=None)
    if "raw" in formats and len({contents.format_name for contents in opened}) > 1:
        raise Refusal("the files differ in sample type, and so in scale; convert them to one")

    stacked = _stacked(paths, variables, each.sensors or 1, options.axes is not None)
    if set(formats) == {"raw"}:
        stacked = stacked._replace(blocks=side_by_side(variables))
    if not (options.in_blocks and stacked.blocks):
        check_sample_count(stacked.shape)
    check_channels(stacked.shape[-1], options.sensors)
    axes = None if options.axis_names is None else (*options.axis_names, "sensor")
    note = f"The channels are the {len(paths)} files, from '{plain(paths[0].name)}' on."
    notes = (*first.notes, note)
    return Contents(first.format_name, [stacked], notes, 1, axes=axes, has_channels=True)


def _stacked(
    paths: Sequence[Path], variables: Sequence[Variable], channels: int, has_axes: bool
) -> Variable:
    """With the channels on a last axis. Each file has `channels` of them."""
    for variable in variables:
        size, name = math.prod(variable.shape), plain(variable.name)
        if not size or not (has_axes or channels > 1 or size in variable.shape):
            raise Refusal(
                f"'{name}' is {describe_shape(variable.shape)}, and each of several files must be "
                "one channel; name one recording, or each file's axes with axes (--axes)"
            )
        same = variable.shape == variables[0].shape or not has_axes
        if not same or size != math.prod(variables[0].shape):
            raise Refusal(
                f"the files differ in length: '{name}' is {describe_shape(variable.shape)} and "
                f"the first {describe_shape(variables[0].shape)}; trim them to one"
            )
        if (variable.kind == "c") != (variables[0].kind == "c"):
            raise Refusal(f"'{name}' and the first are not both complex; save all as I/Q")
    shape = variables[0].shape if has_axes and channels == 1 else (size // channels,)

    def read() -> Inexact[np.ndarray, "... channels"]:
        parts = []
        for path, variable in zip(paths, variables, strict=True):
            with among_several(path):
                parts.append(as_inexact(variable.read()).reshape(*shape, channels))
        return np.concatenate(parts, axis=-1)

    return Variable(None, (*shape, channels * len(variables)), variables[0].kind, read)


def _holds_pairs(variable: Variable, options: Options) -> bool:
    shape, iq_pairs = describe_shape(variable.shape), options.iq_pairs
    is_real = variable.kind != "c" and variable.shape != ()
    leading = 1 if options.holds == "channel" else 2
    if iq_pairs is options.axes is None and is_real and variable.shape[leading:][-1:] == (2,):
        raise Refusal(
            f"the last axis of the real {shape} array could be I and Q; say whether it is with "
            "iq_pairs=True (--iq-pairs) or iq_pairs=False (--no-iq-pairs)"
        )
    if iq_pairs and not (is_real and variable.shape[-1] % 2 == 0):
        raise Refusal(
            f"I/Q pairs need a real array with an even last axis, which this one ({shape}) is "
            "not; leave out iq_pairs (--iq-pairs)"
        )
    return bool(iq_pairs)


def _join_pairs(variable: Variable) -> Variable:
    *leading, last = variable.shape
    shape = tuple(leading) if last == 2 else (*leading, last // 2)

    def read() -> Complex[np.ndarray, "..."]:
        values = variable.read()
        return join_parts(values[..., ::2], values[..., 1::2]).reshape(shape)

    return Variable(variable.name, shape, "c", read)
