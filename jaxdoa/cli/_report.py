"""The one way in which results are reported: table or JSON, CSV, picture and signals.

Results wait in a scratch file, so that a refusal or an interrupt leaves no half output.
"""

import collections
import contextlib
import itertools
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.cli import _following, _results, _stopping, _tables
from jaxdoa.cli._results import Result
from jaxdoa.cli._subject import Spool, Subject
from jaxdoa.cli._terminal import as_json, one_line, progress_bar
from jaxdoa.front._atomic import write_csv
from jaxdoa.io._signals import check_signals_file

MOST_DRAWN = 4000  # frames; a longer recording is drawn from every n-th


class Outputs(NamedTuple):
    json: bool
    csv: Path | None
    plot: Path | None
    signals: Path | None
    track: bool
    warnings: Callable[[], list[str]]


class _Report:
    def __init__(self, subject: Subject, spool: Spool, outputs: Outputs) -> None:
        self.subject, self.outputs, self.spans = subject, outputs, dict[int, Result]()
        self.results = spool
        if outputs.track:
            self.results = Spool(_following.followed(spool, subject, self.spans))
        if outputs.track and outputs.signals:
            taken = max((span["channel"] + 1 for span in self.spans.values()), default=0)
            self.results = Spool(_following.with_brief_channels(self.results, taken))
        self.first = next(iter(self.results))
        self.of_frame = ("time_s",) * ("time_s" in self.first)
        self.of_track = _following.track_fields(subject.fields) * outputs.track

    def write_files(self) -> None:
        if self.outputs.csv is not None:
            rows = _tables.csv_rows(self.results, self.subject.fields, self.of_frame, self.of_track)
            write_csv(self.outputs.csv, rows)
        if self.outputs.signals is not None:
            self._write_signals(self.outputs.signals)
        if self.outputs.plot is not None:
            self._draw(self.outputs.plot)

    def _write_signals(self, path: Path) -> None:
        if channels := max(map(_following.channels_used, self.results)):
            wanted = _following.channel_places(self.results, self.subject.fields, channels)
            self.subject.write_signals(path, wanted, channels)
        else:
            warnings.warn(f"No source was found, so {path} was not written.", stacklevel=1)

    def _draw(self, path: Path) -> None:
        from jaxdoa import plot

        subject, stride = self.subject, -(-self.results.count // MOST_DRAWN)
        drawn = list(itertools.islice(self.results, 0, None, stride))
        times = np.array([result.get("time_s", stride * n) for n, result in enumerate(drawn)])
        found = _results.found_of(drawn, subject.fields, subject.slots)
        if self.outputs.track:
            tracks = _following.tracks_of(drawn, subject.fields)
            figure = plot.tracks(tracks, times, found, title=subject.title())
            figure.axes[0].set_xlabel("time (s)" if self.of_frame else "frame")
        else:
            figure = subject.picture(found, times, subject.title())
        plot.save(figure, path)

    def _findings(self) -> list[dict[str, str]]:
        """One of each kind. Over frames it is the first, and says how common the kind is."""
        if not self.subject.framed:
            return self.first.get("findings", [])
        firsts, counts = dict[str, str](), collections.Counter[str]()
        for frame, result in enumerate(self.results):
            findings = result.get("findings", [])
            counts.update({each["kind"] for each in findings})
            for each in findings:
                firsts.setdefault(each["kind"], f"in frame {frame}: {each['message']}")
        return [
            {"kind": kind, "message": f"In {counts[kind]} of {self.results.count} frames; {first}"}
            for kind, first in firsts.items()
        ]

    def print_json(self) -> None:
        closing = self.subject.described() | {"warnings": self.outputs.warnings()}
        if not self.subject.framed:
            print(as_json(self.first | closing))
            return
        summary: dict[str, Any] = {"findings": self._findings()}
        if self.outputs.track:
            summary["tracks"] = [self.spans[number] for number in sorted(self.spans)]
        sys.stdout.write('{"frames": [')
        sys.stdout.writelines(", " * (n > 0) + as_json(r) for n, r in enumerate(self.results))
        print("],", as_json(summary | closing).removeprefix("{"))

    def print_table(self) -> None:
        read_as = self.subject.described()["input"]
        print(one_line(f"{read_as['file']}: {' '.join(read_as['notes'])}"))
        print(self.subject.heading(self.first, self.results.count), end="\n\n")
        hidden = self.subject.hidden + ("distance",) * (not read_as.get("distance_unit"))
        shown = tuple(name for name in self.subject.fields if not name.startswith(hidden))
        if self.subject.framed:
            _tables.print_frames(self.results, shown, self.of_frame, self.of_track)
        else:
            _tables.print_single(self.first, shown)
        for finding in self._findings():
            print(f"\n{finding['kind']}: {finding['message']}")


def _checked(subject: Subject, outputs: Outputs) -> Outputs:
    if outputs.track and not subject.framed:
        raise ValueError("--track follows sources over frames; give --frame, or a file of frames.")
    if outputs.signals is None:
        return outputs
    check_signals_file(outputs.signals, subject.sound_rate)
    # A sound runs on from frame to frame, so its sources must keep their channels.
    return outputs._replace(track=outputs.track or (subject.framed and bool(subject.sound_rate)))


def report(subject: Subject, outputs: Outputs) -> None:
    outputs, spool = _checked(subject, outputs), Spool()
    with progress_bar("frames") if subject.total else contextlib.nullcontext() as progress:
        for result in subject.results():
            spool.add(result)
            if progress and subject.total:
                progress(spool.count, subject.total)
    whole = _Report(subject, spool, outputs)
    whole.write_files()
    (whole.print_json if outputs.json else whole.print_table)()


def _print_lines(results: Iterable[Result], outputs: Outputs) -> None:
    shown = 0
    for index, result in enumerate(results):
        cautions = outputs.warnings()
        line = {"frame": index, **result, "warnings": cautions[shown:]}
        print(as_json(line) + "\n", end="", flush=True)
        shown = len(cautions)


def report_live(subject: Subject, outputs: Outputs) -> None:
    """A JSON line a frame. However the run ends, the files get the frames that were finished."""
    outputs = _checked(subject, outputs)
    spool = Spool() if outputs.csv or outputs.plot or outputs.signals else None
    results = subject.results()
    if spool is not None:
        results = spool.keeping(results)
    try:
        _print_lines(
            _following.followed_live(results, subject) if outputs.track else results, outputs
        )
    except BrokenPipeError:
        # Python would flush once more as it exits, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        if spool is not None and spool.count:
            with _stopping.postponed():
                _Report(subject, spool, outputs).write_files()
