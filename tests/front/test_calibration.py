"""Gains and positions from sources at known and at unknown angles."""

import json
import re
from pathlib import Path

import array_scenes
import numpy as np
import pytest
import scenes
from batches import estimate_all
from calibration_scenes import degrees_left, errors_left, noise, survey

import jaxdoa
from jaxdoa import ULA, SensorArray

LINE, NOMINAL = array_scenes.line(range(16)), ULA(16, phase_sign=1)
SKY = {"azimuths": (-180, 180), "elevations": (10, 70)}


def blind(data, array=NOMINAL, **options):
    """The array, and what it said."""
    with pytest.warns(UserWarning, match="stays at its nominal value") as caught:
        return jaxdoa.calibrate(data, None, array, **options), str(caught[-1].message)


def slope(gains):
    return np.polyfit(np.arange(len(gains)), np.angle(gains / gains.mean()), 1)[0]


def test_calibration_brings_the_error_back_to_a_perfect_arrays(rng):
    gains = 10 ** (rng.normal(size=64) / 20) * np.exp(1j * np.radians(20) * rng.normal(size=64))
    known = scenes.draw(rng, scenes.spread_angles(rng, 200, 64, 1), 64, 10, 20, gains=gains)
    array = jaxdoa.calibrate(known.snapshots, known.angles[:, 0])
    angles = scenes.paper_angles(rng, 400)
    faulty, perfect = (
        scenes.draw(np.random.default_rng(1), angles, 64, 10, 20, gains=g) for g in (gains, None)
    )

    def error_db(trials, gains):
        found = estimate_all(trials.snapshots, ULA(64, gains=gains), num_sources=3, method="nomp")
        return scenes.excess_db(found.angles, perfect)

    reference = error_db(perfect, np.ones(64))
    assert error_db(faulty, array.gains) <= reference + 1
    assert error_db(faulty, np.ones(64)) > reference + 10


def test_calibration_takes_mixed_counts_and_keeps_dead_sensors_dead(rng):
    gains = np.exp(0.5j * rng.normal(size=12)) * (np.arange(12) != 3)
    angles = scenes.spread_angles(rng, 8, 12, 2)
    signals = scenes.noise(rng, 8, 2, 6)
    signals[::2, 1] = 0
    data = gains[:, None] * scenes.steering(angles, 12, sign=1) @ signals
    angles[::2, 1] = np.nan
    learned = jaxdoa.calibrate(data, angles, ULA(12, phase_sign=1, dead=[3])).gains
    np.testing.assert_allclose(learned * gains[0] / learned[0], gains, atol=1e-4)
    with pytest.raises(ValueError, match=r"need \(8, sources\)"):
        jaxdoa.calibrate(data, angles[:5])


@pytest.mark.parametrize("kind", ["combiner", "table"])
def test_an_array_without_positions_learns_gains_from_known_angles_alone(rng, kind):
    turns = np.radians(np.arange(-80, 81, 2.0))
    matrix = noise(rng, 12, 16)
    table = matrix @ array_scenes.response(LINE, np.c_[turns, 0 * turns, turns + np.inf])
    array = NOMINAL.through(matrix) if kind == "combiner" else jaxdoa.MeasuredArray(turns, table.T)
    gains = np.exp(0.3 * noise(rng, 12))
    data, angles = (gains * table.T)[10:70:8, :, None], np.c_[turns, 0 * turns][10:70:8]
    ratios = jaxdoa.calibrate(data, angles, array).gains / gains
    np.testing.assert_allclose(ratios, ratios[0], atol=0.01)
    for given, positions in ((None, False), (angles, True)):
        with pytest.raises(ValueError, match="have no positions"):
            jaxdoa.calibrate(data, given, array, positions=positions)


def test_a_beam_that_hears_no_source_gets_no_gain():
    beams = NOMINAL.through(np.fft.fft(np.eye(16))[:4])
    with pytest.raises(ValueError, match=r"Channels \[1, 2, 3\] have a null"):
        jaxdoa.calibrate(np.eye(4, 1) + 1e-3j, [0.0, 0.0], beams)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"coherent": True}, {"degrees": 45}], ids=str)
def test_unknown_sources_leave_under_a_fifth_of_a_degree(rng, options):
    for _ in range(3):
        truth = survey(rng, LINE, **options)
        learned, said = blind(truth.data)
        left = degrees_left(learned.gains, truth.gains, LINE)
        assert left < 0.2 and np.std(np.log(abs(learned.gains / truth.gains))) < np.radians(0.2)
        assert 0.5 < left / float(re.search(r"standard error of ([\d.]+\d)", said)[1]) < 2
        assert abs(slope(learned.gains)) < 1e-6 and "slope of the phases" in said


@pytest.mark.slow
def test_arbitrary_phases_are_learned_but_for_a_slope_of_any_size(rng):
    truth = survey(rng, LINE, degrees=1000)
    learned, said = blind(truth.data)
    assert degrees_left(learned.gains, truth.gains, LINE) < 0.2 and "any angle" in said
    assert "any angle" not in blind(survey(rng, LINE).data)[1]


@pytest.mark.slow
def test_what_cannot_be_seen_stays_as_it_was_given(rng):
    truth, given = survey(rng, LINE), np.exp(0.5j * np.arange(16))
    learned, _ = blind(1e20 * given[:, None] * truth.data, ULA(16, phase_sign=1, gains=given))
    assert abs(slope(learned.gains / given)) < 1e-6
    assert degrees_left(learned.gains / given, truth.gains, LINE) < 0.2


@pytest.mark.slow
def test_a_channel_of_noise_does_not_turn_the_others(rng):
    truth = survey(rng, LINE)
    truth.data[:, 15] = 0.1 * noise(rng, 32, 50)
    gains = blind(truth.data)[0].gains
    assert abs(gains[15]) < 0.02 and abs(slope(gains[:15])) < 1e-6
    assert degrees_left(gains[:15], truth.gains[:15], LINE[:15]) < 0.2


@pytest.mark.slow
def test_one_place_cannot_settle_the_gains_even_with_an_echo(rng):
    one = survey(rng, LINE, sources=1, azimuths=(20, 20)).data
    echo = array_scenes.response(LINE, np.array([[0.3, 0, np.inf], [-0.6, 0, np.inf]])) @ [1, 0.6]
    echoing = echo[:, None] * noise(rng, 32, 1, 50) + 0.1 * noise(rng, 32, 16, 50)
    for data in (one, one[0], echoing):
        with pytest.raises(ValueError, match=r"one source in one place.*ten or more directions"):
            jaxdoa.calibrate(data, None, NOMINAL)
    with pytest.raises(ValueError, match="Record"):
        jaxdoa.calibrate(noise(rng, 32, 16, 50), None, NOMINAL)


@pytest.mark.parametrize(
    ("cause", "arguments", "options"),
    [
        ("complex", (np.ones((3, 16, 5)), None), {}),
        ("known angle", (1j * np.ones((3, 2, 5)), None, ULA(2)), {}),
        ("distances go with", (1j * np.ones((3, 16, 5)), None), {"distances": 9}),
        ("has 16 sensors", ([np.ones((16, 5)), np.ones((12, 7))], None), {}),
        ("ten or more directions", (1j * np.ones((3, 16, 5)), [0, 0, 0]), {"positions": True}),
    ],
)
def test_bad_input_is_refused(cause, arguments, options):
    with pytest.raises(ValueError, match=cause):
        jaxdoa.calibrate(*arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize("across", [0, 0.05])
def test_unknown_sources_give_a_lines_positions(rng, across):
    truth = survey(rng, LINE, shifts=(across, 0.05, 0), azimuths=(-80, 80))
    learned, said = blind(truth.data, positions=True)
    assert errors_left(learned, truth, LINE)[1] < 0.002
    assert ("No bend" in said) == (across == 0) == (not learned.positions[:, 0].any())
    assert np.isinf(jaxdoa.estimate(truth.data, learned).elevation_std[:, 0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("nominal", [array_scenes.CIRCLE, 0.7 * array_scenes.VOLUME[:16]])
def test_unknown_sources_give_positions_in_space(rng, nominal):
    sky = SKY | {"elevations": (-60, 60)} if nominal[:, 2].any() else SKY
    truth = survey(rng, nominal, shifts=(0.05,) * 3, **sky)
    learned, _ = blind(truth.data, SensorArray(nominal), positions=True)
    assert errors_left(learned, truth, nominal)[1] < 0.002


def test_near_sources_at_known_angles_give_the_positions_in_metres(rng):
    nominal = array_scenes.VOLUME[:12]
    true = nominal + (shifts := 0.05 * rng.normal(size=(12, 3))) - shifts.mean(0)
    places = rng.uniform([-3, -1, 8], [3, 1, 20], (10, 1, 3))
    data = np.exp(0.3 * noise(rng, 12, 1)) * array_scenes.response(true, places).conj()
    array = SensorArray.from_physical(nominal / 10, frequency=3430, wave_speed=343, phase_sign=-1)
    learned = jaxdoa.calibrate(
        data, places[..., :2], array, distances=places[..., 2] / 10, positions=True
    )
    np.testing.assert_allclose(learned.positions, true, atol=1e-4)
    assert (learned.wavelength, learned.phase_sign) == (array.wavelength, -1)


@pytest.mark.slow
def test_the_command_needs_no_angles(command, rng):
    truth = survey(rng, LINE, snapshots=60, shifts=(0, 0.05, 0))
    np.save("frames.npy", truth.data[1:, :, :50])
    np.save("longer.npy", truth.data[0])
    line = "calibrate frames.npy longer.npy --phase-sign +1 --out g.csv"
    metres = "--pitch 0.05 --frequency 3430 --wave-speed 343 --out-positions p.csv --json"
    code, out, _ = command(*line.split(), *metres.split())
    result, positions = json.loads(out), jaxdoa.load_positions("p.csv") * 10
    assert code == 0 and result["fit_before"] < 0.95 < 0.99 < result["fit_after"]
    assert np.median([each["num_sources"] for each in result["recordings"]]) == 2
    learned = SensorArray(positions, gains=jaxdoa.load_gains("g.csv"))
    assert (np.array(errors_left(learned, truth, LINE)) < [0.2, 0.002]).all()
    assert abs(positions - truth.positions).max() < 0.1

    np.save("frames.npy", survey(rng, LINE).data)
    code, out, _ = command(*line.replace("longer.npy", "--force").split())
    assert code == 0 and "stays at its nominal value" in out
    np.save("still.npy", survey(rng, LINE, 1, 1).data[0])
    code, _, err = command("calibrate", "still.npy", "--out", "none.csv", "--phase-sign", "+1")
    assert code == 1 and "one source in one place" in err and not Path("none.csv").exists()
