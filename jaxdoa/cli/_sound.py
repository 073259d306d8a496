"""`jaxdoa estimate` on wideband time series: the whole recording, or a frame at a time."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxdoa.arrays._slowness import spanned_axes
from jaxdoa.cli import _results
from jaxdoa.cli._groups import UNKNOWN_SPEED, ArrayOptions
from jaxdoa.cli._reading import rows_and_columns
from jaxdoa.cli._shared import number_list
from jaxdoa.cli._subject import Block, Frames, Subject, rejoined
from jaxdoa.diagnosis.wideband._diagnose import diagnose_wideband
from jaxdoa.front._limits import MAX_SAMPLES
from jaxdoa.io._signals import write_signals, write_sound
from jaxdoa.io.sensors._gains import read_gains
from jaxdoa.io.sensors._positions import read_positions
from jaxdoa.model._result import Status
from jaxdoa.numerics._checks import one_of, real_number
from jaxdoa.separation._wideband import separate_wideband
from jaxdoa.wideband._channels import UnusableChannels
from jaxdoa.wideband._estimate import DEFAULT_SLOTS, estimate_wideband

AIR = 343.0  # m/s, at 20 degrees Celsius
MOST_SOURCES = 256
SEPARATED_SAMPLES = 2**18  # of a whole recording, at a time
LEAST_LEAD_IN = 1024  # samples
# A set-up stays as it is, and its check takes longer than an estimate. So of the frames in which
# something is heard, the first few are checked, and then one in so many.
FIRST_CHECKED, THEN_CHECKED = 8, 32


def _placed(flags: ArrayOptions, channels: int, notes: list[str]) -> Float[np.ndarray, "sensors 3"]:
    """In metres, and turned as the narrow-band arrays are, so that both give the same angles."""
    sign = flags.phase_sign
    if flags.positions is not None:
        if (flags.shape, flags.pitch) != (None, None):
            raise ValueError("--positions places the sensors; leave out --shape and --pitch.")
        positions = read_positions(flags.positions, notes=notes, in_metres=True)
    elif flags.pitch is None:
        raise ValueError(
            "Wideband signals need the array in metres; give --pitch or --positions. For "
            "narrow-band snapshots, give --frequency."
        )
    else:
        shape = (1, channels) if flags.shape is None else rows_and_columns(flags.shape)
        rows, columns = np.indices(shape).reshape(2, -1)
        positions = real_number("--pitch", flags.pitch, 0) * np.stack([0 * rows, columns, rows], 1)
        if flags.shape is None:
            sign = -1 if sign is None else sign
            end = "first" if sign < 0 else "last"
            notes.append(f"Positive azimuths lie towards the {end} channel (--phase-sign).")
    if sign is not None:
        one_of("--phase-sign", sign, (1, -1))
    if len(positions) != channels:
        raise ValueError(
            f"The recording has {channels} channels, but there are {len(positions)} positions; "
            "pick the sensors' channels with --channels, as 1,2,3,4, or give a position for each."
        )
    return (sign or 1) * positions


class Listener(Subject):
    """A `Series` or a `Stream`, with its array and the estimator's options."""

    fields: _results.Fields = _results.SPACE_FIELDS

    def __init__(
        self,
        series: Any,
        notes: Sequence[str],
        files: Sequence[Path],
        flags: ArrayOptions,
        seconds: float | None,
        full_scale: float,
        **options: Any,
    ) -> None:
        self.series, self.notes, self._files = series, list(notes), files
        self.sound_rate, self._full_scale = series.rate, full_scale
        self.slots = options["num_sources"] or options["max_sources"] or DEFAULT_SLOTS
        if self.slots > MOST_SOURCES:
            raise ValueError(f"In sound, at most {MOST_SOURCES} sources are found; ask for fewer.")
        self.framed = seconds is not None
        self._frames = Frames(
            series.blocks, series.rate, series.length / series.rate if seconds is None else seconds
        )
        if self.framed and series.length:
            self.total = max(1, int(series.length / self._frames.length + 0.5))
        positions = _placed(flags, series.channels, self.notes)
        self.dead = [] if flags.dead is None else number_list("--dead", flags.dead, int)
        if not set(self.dead) <= set(range(series.channels)):
            raise ValueError(
                f"--dead is {flags.dead}; list sensors from 0 to {series.channels - 1}."
            )
        gains = np.ones(series.channels, complex)
        if flags.gains is not None:
            gains = read_gains(flags.gains, series.channels, self.notes)
        gains[self.dead] = 0
        self.dead = np.flatnonzero(gains == 0).tolist()
        self._positions, self._heard = positions, 0
        self.wave_speed: float | None = AIR if flags.wave_speed is None else flags.wave_speed
        if flags.wave_speed is None:
            self.notes.append(
                f"The wave speed is that of sound in air, {AIR:g} m/s (--wave-speed)."
            )
        elif flags.wave_speed is UNKNOWN_SPEED:
            self.wave_speed, self.fields = None, _results.SPEED_FIELDS
            self.hidden = ("azimuth", *["elevation"] * (len(spanned_axes(positions)[0]) < 3))
        self._medium = {"sample_rate": series.rate, "wave_speed": self.wave_speed, "gains": gains}
        self._options = options

    def _signals(self, block: Block) -> Float[np.ndarray, "sensors samples"]:
        return np.ascontiguousarray(block.T)

    def _findings(self, signals: np.ndarray, found: Any) -> list[dict[str, str]]:
        if self.framed:
            heard = (
                bool(found.num_sources or found.common_power) or found.status == Status.UNEXPLAINED
            )
            self._heard += heard
            if not heard or (self._heard > FIRST_CHECKED and self._heard % THEN_CHECKED):
                return []

        def in_the_file(order: re.Match[str]) -> str:
            chosen = self.series.chosen or range(self.series.channels)
            return "--channels " + ",".join(str(chosen[int(n)]) for n in order[1].split(","))

        return [
            {
                "kind": each.kind,
                "message": re.sub(r"--channels ([\d,]+)", in_the_file, each.message),
            }
            for each in diagnose_wideband(signals, found, self._positions, **self._medium)
        ]

    def _hear(self, block: Block) -> _results.Result:
        signals, options = self._signals(block), self._medium | self._options
        found = jax.device_get(estimate_wideband(signals, self._positions, **options))
        (result,) = _results.frame_results(found)
        if self.wave_speed is None:
            for slot, source in enumerate(result["sources"]):
                source |= _travel(source, found, slot)
            result["common_power"] = float(found.common_power)
        used = {"band_hz": found.band.tolist(), "free_field": bool(found.free_field)}
        return result | used | {"findings": self._findings(signals, found)}

    def results(self) -> Iterator[_results.Result]:
        """A frame whose channels are unusable gets a status, unless no frame does better."""
        length = min(self._frames.length, self.series.length or math.inf)
        if length * self.series.channels > MAX_SAMPLES:
            raise ValueError("The recording is too long to take at once; give a shorter --frame.")
        if not self.framed:
            yield self._hear(self.series.read(0, self.series.length))
            return
        refusal, heard = None, False

        def lenient(block: Block) -> _results.Result:
            nonlocal refusal, heard
            try:
                result = self._hear(block)
            except UnusableChannels as error:
                refusal = error
                return _no_direction(str(error))
            heard |= not result["noise_variance"] == result["num_sources"] == 0
            return result

        yield from self._frames.results(lenient)
        if refusal is not None and not heard:
            raise refusal

    def described(self) -> dict[str, Any]:
        frames = self._frames
        read_as = {
            "file": str(self._files[0]),
            "files": list(map(str, self._files)),
            "sensors": self.series.channels,
            "channels": self.series.chosen,
            "dead": self.dead,
            "samples": self.series.length or frames.samples,
            "sample_rate": self.series.rate,
            "wave_speed": self.wave_speed,
            "distance_unit": "m" if self._options["near_field"] else None,
            "notes": self.notes + frames.notes,
        }
        framing = {"frame_s": frames.length / frames.rate} if self.framed else {}
        return {"method": "wideband", "input": read_as | framing}

    def heading(self, first: _results.Result, count: int) -> str:
        read_as = self.described()["input"]
        seconds = read_as["samples"] / read_as["sample_rate"]
        unit = ", distances in m" * bool(read_as["distance_unit"])
        last = (
            f"{count} frames of {read_as['frame_s']:.4g} s"
            if self.framed
            else "band {:.6g} to {:.6g} Hz".format(*first["band_hz"])
        )
        return f"M = {read_as['sensors']} sensors, {seconds:.4g} s, {last}{unit}"

    def picture(self, found: Any, times: np.ndarray, title: str) -> Any:
        from jaxdoa import plot

        middle = np.array([self._frames.length / self._frames.rate / 2])
        draw: Any = plot.bearing_time if self.wave_speed else plot.slowness_time
        return draw(found, times if self.framed else middle, title=title)

    def _separated(self, wanted: Iterator[Any], length: int) -> Iterator[Block]:
        """Each block starts with the end of the one before, and the two fade into each other."""
        lead = min(length, max(length // 4, LEAST_LEAD_IN))
        ramp = np.clip(np.linspace(-0.5, 1.5, lead), 0, 1).astype(np.float32)
        before, tail = None, None
        places: Any = None
        for block in rejoined(self.series.blocks(length), length):
            places, signals = next(wanted, places), self._signals(block)
            end = lead + len(block)
            signals = signals if before is None else np.hstack([before, signals])
            # All blocks have one length, and so one compiled program. They are filled with silence,
            # since a mirror image would be waves from the opposite side.
            missing = end - signals.shape[1], length - len(block)
            signals = np.pad(signals, ((0, 0), missing), "mean")
            separated = separate_wideband(signals, places, self._positions, **self._medium)
            outputs, before = np.asarray(separated), signals[:, -lead:]
            if tail is not None:
                goes_on = np.isfinite(places.azimuth)[:, None]  # a sound that ends is not faded
                yield tail + goes_on * ramp * (outputs[:, :lead] - tail)
            yield outputs[:, lead : min(end, length)]
            tail = outputs[:, length:end]
        yield tail  # type: ignore[misc]

    def write_signals(self, path: Path, wanted: Iterable[Any], channels: int) -> None:
        samples, length = self.described()["input"]["samples"], self._frames.length
        if not self.framed:
            length = math.ceil(samples / math.ceil(samples / SEPARATED_SAMPLES))
        blocks = self._separated(iter(wanted), length)
        if path.suffix.lower() == ".wav":
            scaled = (block / self._full_scale for block in blocks)
            write_sound(path, scaled, (channels, samples), self.series.rate)
        else:
            write_signals(path, blocks, axis=-1)


def _travel(source: _results.Result, found: Any, slot: int) -> _results.Result:
    slowness, std = float(found.slowness[slot]), float(found.slowness_std[slot])
    speed = 1 / slowness if slowness else math.inf
    return {
        "back_azimuth_deg": float(found.back_azimuth_deg[slot]),
        "back_azimuth_std_deg": source["azimuth_std_deg"],
        "slowness": slowness,
        "slowness_std": std,
        "speed": speed,
        "speed_std": std * speed**2,
    }


def _no_direction(message: str) -> dict[str, Any]:
    return {
        "sources": [],
        "num_sources": 0,
        "noise_variance": math.nan,
        "iterations": 0,
        "status": "unusable_channels",
        "message": message,
        "band_hz": None,
        "free_field": False,
        "findings": [],
    }
