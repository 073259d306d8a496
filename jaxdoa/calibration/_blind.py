"""Self-calibration: autofocus, and then count the sources and fit the array in turn."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from jaxdoa.arrays._geometry import principal_axes, unit_vectors
from jaxdoa.arrays._sensors import Sensors, live_sensors
from jaxdoa.calibration._autofocus import autofocus, strongest_waves
from jaxdoa.calibration._joint import Take
from jaxdoa.calibration._model import Manifold, Sources
from jaxdoa.calibration._recordings import Recordings
from jaxdoa.calibration._settling import Settled, settled
from jaxdoa.front._estimate import estimate
from jaxdoa.front._inputs import DEFAULT_SLOTS
from jaxdoa.model._result import Status, azimuths_of

MAX_ROUNDS = 5


class SelfCalibration(NamedTuple):
    manifold: Manifold
    fit: Settled
    sources: list[Sources]  # of each recording
    unexplained: Bool[np.ndarray, " recordings"]  # a strong signal fits none of them


def takes_of(recordings: Recordings, sources: list[Sources]) -> list[Take]:
    takes = []
    for root, length, own in zip(recordings.roots, recordings.lengths, sources, strict=True):
        root = root[recordings.live]
        if len(own.units) and root.any():
            takes.append(
                Take(root * (len(root) * length) ** 0.5 / np.linalg.norm(root), length, own)
            )
    return takes


def _without_slope(
    phases: Complex[np.ndarray, " sensors"], array: Sensors, hearing: Bool[np.ndarray, " sensors"]
) -> Complex[np.ndarray, " sensors"]:
    """Of all the phases that turn the sources alike, those that lie nearest to zero."""
    if array._plan().rank == 3:  # no slope turns a volume's sources alike
        return phases
    centred = np.asarray(array._positions(), float)
    centred = centred - centred.mean(0)
    plane = np.c_[
        np.ones(len(phases)), centred @ principal_axes(centred, np)[0][: array._plan().rank].T
    ]
    turned = phases * strongest_waves((hearing * phases)[None, :, None], array)[0].conj()
    phases = max(phases, turned, key=lambda each: abs(each[hearing].sum()))
    phases = phases * np.exp(-1j * np.angle(phases[hearing].sum()))
    for _ in range(3):  # a phase may wrap on the way
        line = np.linalg.lstsq(plane[hearing], np.angle(phases[hearing]))[0]
        phases = phases * np.exp(-1j * plane @ line)
    return phases


def _sources(samples: np.ndarray, array: Sensors) -> tuple[list[Sources], np.ndarray]:
    """In each recording; and whether a strong signal is left that fits none."""
    # The fit needs a noise subspace, even where a co-array could do without.
    found = estimate(samples, array, max_sources=min(DEFAULT_SLOTS, live_sensors(array) - 1))
    azimuths = np.asarray(azimuths_of(found)[0], float)
    units = unit_vectors(azimuths, np.asarray(getattr(found, "elevation", 0 * azimuths), float), np)
    counts = np.asarray(found.num_sources)
    sources = [Sources(own[:n], np.zeros(n)) for own, n in zip(units, counts, strict=True)]
    return sources, np.isin(found.status, (Status.UNEXPLAINED, Status.SLOTS_FULL))


def _from_a_start(
    recordings: Recordings,
    array: Sensors,
    manifold: Manifold,
    hearing: Bool[np.ndarray, " sensors"],
) -> SelfCalibration | None:
    # Sources are counted on the snapshots that all recordings have, which is one shape to compile.
    samples = np.stack([each[:, : recordings.lengths.min()] for each in recordings.samples])
    peaks = abs(samples).max((1, 2), keepdims=True)
    samples = (samples / np.where(peaks > 0, peaks, 1)).astype(np.complex64)
    freedom, errors = manifold.freedom(hearing), manifold.no_errors()
    for done in range(MAX_ROUNDS):
        sources, unexplained = _sources(samples, manifold.applied(errors, array, recordings.live))
        if not (takes := takes_of(recordings, sources)):
            return None
        fit = settled(manifold, errors, takes, freedom)
        errors, change = fit.errors, np.sqrt(np.mean((fit.errors - errors)[:, hearing] ** 2, 1))
        if (change <= fit.std).all() or (done and unexplained.mean() > 0.5):
            break
    refitted = (take.sources for take in fit.takes)
    sources = [next(refitted) if len(each.units) else each for each in sources]
    return SelfCalibration(manifold, fit, sources, unexplained)


def self_calibrated(recordings: Recordings, array: Sensors, positions: bool) -> SelfCalibration:
    live = recordings.live
    nominal = Manifold.of(array, recordings.gains, positions, blind=True)
    if live.sum() <= nominal.rank + 1:
        raise ValueError(
            f"With {live.sum()} working sensors in this geometry, every phase error looks like a "
            "turn of the sources. Record a source at a known angle, and give that."
        )
    focused, hearing = autofocus(recordings, array)

    def from_phases(phases: np.ndarray) -> SelfCalibration | None:
        start = nominal._replace(gains=nominal.gains * phases[live])
        return _from_a_start(recordings, array, start, hearing[live])

    results = [from_phases(_without_slope(focused, array, hearing))]
    # With few recordings, a second source can mislead the autofocus.
    if results[0] is None or not results[0].fit.exact:
        results.append(from_phases(np.ones(len(live))))
    if not any(results):
        raise ValueError(
            "No source was found in any recording. Record strong sources, and check the order of "
            "the channels and the array's geometry."
        )
    best = min(filter(None, results), key=lambda each: each.fit.std[1])
    # A phase that passed half a turn during the fit has carried a slope in with it.
    phases = np.ones(len(live), complex)
    phases[live] = np.exp(1j * (np.angle(best.manifold.gains / nominal.gains) + best.fit.errors[1]))
    level = _without_slope(phases, array, hearing)
    turns = (level / phases)[hearing]
    if "slope" in best.fit.shown or np.allclose(turns, turns[0], atol=1e-3):
        return best
    return from_phases(level) or best
