"""The figure that every picture starts from, and how it is written."""

import io
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdoa.front._atomic import atomic_path, check_writable

FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
ANGLE_LABEL, POWER_LABEL = "angle from broadside (degrees)", "power per sensor (dB)"
MARK = "Drawn by jaxdoa"  # in a file's metadata, by which the command knows its own pictures
_NOT_IN_XML = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def legible(label: str) -> str:
    """With control characters spelled out: no font has them, and they make an SVG invalid."""
    return _NOT_IN_XML.sub(lambda found: ascii(found[0])[1:-1], label)


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show it with no pyplot backend."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def canvas(
    x_label: str, y_label: str, title: str | None, width: float = 6.4
) -> tuple[Figure, Axes]:
    figure = _Figure(figsize=(width, 4.0), layout="constrained")
    axes = figure.add_subplot()
    axes.set(xlabel=legible(x_label), ylabel=y_label)
    axes.grid(alpha=0.3)
    if title:
        axes.set_title(legible(title), parse_math=False, fontsize="medium")
    return figure, axes


def decibels(power: ArrayLike) -> Float[np.ndarray, "..."]:
    return 10 * np.log10(np.maximum(np.asarray(power, float), 1e-300))


def check_destination(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower()[1:] not in FORMATS:
        raise ValueError(f"{path}: a plot's name must end in one of .{', .'.join(FORMATS)}.")
    check_writable(path)


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure atomically, as PNG, PDF, SVG, EPS or JPEG by the path's extension."""
    check_destination(path)
    kind = Path(path).suffix.lower()[1:]
    mark: dict[str, Any] = {"metadata": {"Software" if kind == "png" else "Creator": MARK}}
    if kind in ("jpg", "jpeg"):
        mark = {"pil_kwargs": {"comment": MARK}}
    with atomic_path(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's script; shown as boxes
        figure.savefig(scratch, format=kind, dpi=200, **mark)


def draw_spreads(axes: Axes, x: ArrayLike, y: ArrayLike, spread: ArrayLike, along: str) -> None:
    """A pale band of one RMS width to each side of every source that has one, in radians."""
    wide = np.ravel(spread) > 0
    if wide.any():
        widths = {f"{along}err": np.degrees(np.ravel(spread))[wide]}
        style: dict[str, Any] = {"fmt": "none", "color": COLOURS[1], "linewidth": 6, "alpha": 0.3}
        axes.errorbar(np.ravel(x)[wide], np.ravel(y)[wide], **widths, **style, label="RMS spread")
