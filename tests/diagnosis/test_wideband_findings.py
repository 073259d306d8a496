"""`diagnose_wideband`, on results that are built by hand so that nothing compiles."""

import re

import numpy as np
import pytest
import sounds
from sounds import RATE, SPEED

import jaxdoa

RING, INDEX = sounds.ring(8, 0.1), np.arange(8)
BALL = np.random.default_rng(1).uniform(-0.1, 0.1, (8, 3))
LINE = sounds.line(8, 0.04)


def result(places=(), status=0):
    azimuth, elevation = np.radians(np.reshape(places, (-1, 2)).T)
    ones = np.ones(len(azimuth))
    return jaxdoa.WidebandDirections(
        **dict.fromkeys(("azimuth_std", "elevation_std", "distance_std", "powers"), ones),
        **dict.fromkeys(("noise_variance", "iterations", "free_field"), 0),
        azimuth=azimuth,
        elevation=elevation,
        distance=np.inf * ones,
        num_sources=len(ones),
        status=status,
        band=np.array([60, 7900]),
        slowness=np.cos(elevation) / SPEED,
    )


def diagnose(signals, positions=RING, found=None, **options):
    options = {"sample_rate": RATE, "wave_speed": SPEED, **options}
    return jaxdoa.diagnose_wideband(signals, found or result(), positions, **options)


def heard(rng, positions=RING):
    return sounds.white_scene(rng, positions, [(35, 20)], RATE // 2, 30)


def only(sensor):
    return (sensor == INDEX)[:, None]


FAULTS = {
    "pairs": (lambda x, p: (x[INDEX ^ 1], p), "channel_order", "--channels 1,0,3,2,5,4,7,6"),
    "cables": (lambda x, p: (x[[0, 5, 2, 3, 4, 1, 6, 7]], p), "channel_order", "0,5,2,3,4,1,6,7"),
    "pasted": (lambda x, p: (x, p[[0, 1, 2, 2, 4, 5, 6, 7]]), "misplaced_sensor", "2 and 3"),
    "moved": (lambda x, p: (x, p + only(4) * [0, 0.17, 0]), "misplaced_sensor", "--dead 4"),
    "centimetres": (lambda x, p: (x, 100 * p), "scale", "centimetres"),
    "millimetres": (lambda x, p: (x, 1000 * p), "scale", "millimetres"),
    "radius": (lambda x, p: (x, p / 2.5), "wave_speed", "too high"),
    "inverted": (lambda x, p: (x * (1 - 2 * only(6)), p), "inverted_sensor", "Channel 6"),
    "silent": (lambda x, p: (x * ~only(3), p), "dead_sensor", "--dead 3"),
    "hiss": (lambda x, p: (np.where(only(3), x[:, ::-1], x), p), "dead_sensor", "--dead 3"),
    "clipped": (lambda x, p: (np.where(only(5), x.clip(-1, 1), x), p), "clipping", "Channel 5"),
}


@pytest.mark.parametrize("positions", [RING, BALL, LINE], ids=["ring", "ball", "line"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_with_its_remedy(rng, fault, positions):
    spoil, kind, words = FAULTS[fault]
    findings = diagnose(*spoil(heard(rng, positions), positions))
    assert {each.kind for each in findings} == {kind} and words in findings[0].message


def test_any_order_is_mended_by_the_one_that_is_named(rng):
    signals = heard(rng, BALL)[rng.permutation(8)]
    (finding,) = diagnose(signals, BALL)
    order = list(map(int, re.search(r"--channels ([\d,]+)", finding.message)[1].split(",")))
    assert not diagnose(signals[order], BALL)


def test_a_signal_common_to_all_channels_is_named(rng):
    for positions in (RING, BALL):
        findings = diagnose(heard(rng, positions) + 0.7 * rng.normal(size=RATE // 2), positions)
        assert [each.kind for each in findings] == ["common_signal"]


def test_declared_gains_and_dead_sensors_are_no_faults(rng):
    signals = np.where(only(0), np.nan, heard(rng) * (1 - 2 * only(6)))
    assert "Sensor 0 holds NaN" in diagnose(signals)[0].message
    assert not diagnose(signals, gains=1 - 2 * only(6)[:, 0], dead=[0])


@pytest.mark.parametrize("positions", [RING, BALL, LINE], ids=["ring", "ball", "line"])
def test_a_right_set_up_gets_no_finding(rng, positions):
    tone = np.sin(2 * np.pi * 3000 * np.arange(RATE) / RATE)
    talkers = (sounds.reverberant(rng, sounds.talker(rng, RATE), positions, at) for at in (0, 70))
    scenes = [
        (sum(talkers) + 0.1 * rng.normal(size=(8, RATE)), [(0, 0), (70, 0)]),
        (sounds.white_scene(rng, positions, [(60, 0, 0.4)], RATE, 40), [(60, 0)]),
        (sounds.white_scene(rng, positions, [(0, 0)], RATE, -5), [(0, 0)]),
        (sounds.scene(rng, positions, [(50, 10)], [tone], 30), [(50, 10)]),
        (sounds.diffuse(rng, positions, RATE // 4), []),
        (np.rint(3 * rng.normal(size=(8, RATE))), []),
    ]
    for signals, places in scenes:
        for speed in (SPEED, None):
            assert not diagnose(signals, positions, result(places), wave_speed=speed)


def test_an_unexplained_signal_is_never_passed_over(rng):
    (finding,) = diagnose(heard(rng), found=result(status=jaxdoa.Status.UNEXPLAINED))
    assert finding.kind == "poor_fit"


def test_a_batch_is_refused(rng):
    with pytest.raises(ValueError, match="one recording"):
        diagnose(heard(rng)[None])
