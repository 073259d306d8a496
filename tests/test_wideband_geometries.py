"""`estimate_wideband` on more geometries. Each takes a compilation, so they run on request."""

import os
from pathlib import Path

import numpy as np
import pytest
import sounds
from scipy.signal import hilbert
from sounds import RATE, matched, scene, talker, white_scene
from test_wideband import errors, estimate

pytestmark = pytest.mark.skipif(not os.environ.get("JAXDOA_SLOW"), reason="JAXDOA_SLOW is not set")
SQUARE = sounds.ring(4, 0.0323)  # as a ReSpeaker


def test_more_talkers_than_microphones(rng):
    places = [(azimuth, 10) for azimuth in range(-150, 180, 72)]
    found = estimate(
        scene(rng, SQUARE, places, [talker(rng, 4 * RATE) for _ in places], 30), SQUARE
    )
    assert found.num_sources == 5 and abs(errors(found, places)).max() < 3


def test_analytic_signals_in_the_near_field_of_a_line(rng):
    positions, places = sounds.line(5, 0.1), [(20, 0, 1.0), (-35, 0, 2.0)]
    signals = hilbert(white_scene(rng, positions, places, RATE)).astype(np.complex64)
    found = estimate(signals, positions, near_field=True, band=(500, 4000))
    slots, gaps = matched(found.azimuth_deg, [20, -35])
    assert found.num_sources == 2 and abs(gaps).max() < 0.1 and found.band.tolist() == [500, 4000]
    assert (abs(found.distance[slots] - [1, 2]) < 4 * found.distance_std[slots]).all()
    assert (found.distance_std[slots] < 0.1).all() and np.isinf(found.elevation_std[slots]).all()


measured = pytest.mark.skipif(
    not os.environ.get("JAXDOA_MEASURED"), reason="JAXDOA_MEASURED is not set"
)
FOLDER = Path(os.environ.get("JAXDOA_MEASURED", "")).resolve()


@measured
def test_respeaker_talkers():
    positions, cases = sounds.recordings(FOLDER / "respeaker")
    given = [
        matched(estimate(x, positions, num_sources=len(t)).azimuth_deg, t)[1]
        for x, t in cases.values()
    ]
    assert (abs(np.concatenate(given)) <= 10).sum() >= 11
    assert sum(estimate(x, positions).num_sources == len(t) for x, t in cases.values()) >= 5


@measured
def test_r3vival_clicks():
    positions, cases = sounds.recordings(FOLDER / "r3vival")

    def gaps(clips):
        found = [
            matched(estimate(x, positions, num_sources=len(t)).azimuth_deg, t) for x, t in clips
        ]
        return abs(np.concatenate([error for _, error in found]))

    assert np.median(gaps(cases.values())) <= 1.5
    assert np.mean(gaps(sounds.pairs(cases)) <= 10) >= 0.95
