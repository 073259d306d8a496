"""What the findings say. Scenes and estimates are made in NumPy, so little is compiled."""

import re

import imperfect_scenes
import numpy as np
import pytest
from scenes import noise
from scipy import optimize, signal

import jaxdoa

TURN = 2 * np.pi * np.arange(16) / 16
RING = 1.2 * np.c_[np.cos(TURN), np.sin(TURN), 0 * TURN]
SQUARE = np.c_[np.zeros(64), np.arange(64) % 8 - 3.5, np.arange(64) // 8 - 3.5] / 2
PLANES = [(RING, jaxdoa.SensorArray(RING), 0.0), (SQUARE, jaxdoa.URA((8, 8)), 0.2)]
SIZES = [(128, 10), (16, 256)]


def line(sensors, sines, distances=1e9):
    """Waves on a half-wave line with phase sign -1."""
    places, sines = (np.arange(sensors)[:, None] - (sensors - 1) / 2) / 2, np.asarray(sines)
    paths = np.sqrt(distances**2 - 2 * distances * places * sines + places**2) - distances
    return np.exp(2j * np.pi * paths)


def waves(positions, azimuths, elevations, distance=1e9):
    az, el = np.broadcast_arrays(np.atleast_1d(azimuths), elevations)
    sources = distance * np.c_[np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)]
    return np.exp(2j * np.pi * (distance - np.linalg.norm(sources - positions[:, None], axis=2)))


def heard(rng, data, snr_db=20):
    return data + 10 ** (-snr_db / 20) * noise(rng, *data.shape)


def said(data, sines, fit=True, **more):
    """The findings by kind, for sources at these sines or where least squares takes them."""

    def residual(sines):
        atoms = line(len(data), sines)
        return (root - atoms @ np.linalg.lstsq(atoms, root)[0]).ravel().view(float)

    root, sines = np.linalg.qr(data.T, mode="r").T, np.asarray(sines, float)
    if fit:
        sines = optimize.least_squares(residual, sines, diff_step=1e-5, max_nfev=8).x
    powers = 1 / np.arange(1, len(sines) + 1)
    found = jaxdoa.Estimate(np.arcsin(sines), 0 * sines, powers, len(sines), 1, 1, 0, **more)
    return {each.kind: each.message for each in jaxdoa.diagnose(data, found)}


def said_of(array, data, azimuths, elevation):
    ones = np.ones(len(azimuths))
    found = jaxdoa.Directions(
        azimuth=np.array(azimuths),
        elevation=elevation * ones,
        distance=np.inf * ones,
        num_sources=len(ones),
        **dict.fromkeys(("azimuth_std", "elevation_std", "distance_std", "powers"), ones),
        **dict.fromkeys(("noise_variance", "iterations", "status"), 0),
    )
    return {each.kind: each.message for each in jaxdoa.diagnose(data, found, array)}


def numbers(message, pattern):
    """Those that stand where the pattern has a #."""
    return [float(x) for x in re.findall(pattern.replace("#", r"(-?\d[\d.e+-]*)"), message)]


@pytest.mark.parametrize(
    ("sensors", "snapshots", "rayleighs", "error_deg"),
    [
        (128, 10, (0.02, 0.3), 0),
        (128, 1, (0.1, 0.02), 0),
        (128, 10, (0.1, 0.05), 5),
        (16, 256, (0.1, 0.3), 0),
        (16, 256, (0.05, 0.1), 2),
    ],
)
def test_each_near_source_gets_its_distance(rng, sensors, snapshots, rayleighs, error_deg):
    sines, distances = np.array([0.5, -0.6, 0]), np.array(rayleighs) * (sensors - 1) ** 2 / 2
    atoms = line(sensors, sines, np.r_[distances, 1e9]) * [1, 0.7, 0.3]
    atoms *= np.exp(1j * np.radians(error_deg) * rng.standard_normal((sensors, 1)))
    data = heard(rng, atoms @ np.exp(2j * np.pi * rng.random((3, snapshots))), 30)
    # The estimator need not bend a wave that is curved by less than a quarter of a cycle.
    found = said(data, sines, False, curvature=np.r_[(np.array(rayleighs) < 0.25) / distances, 0])
    assert set(found) == {"near_field"} | ({"gain_errors"} if error_deg else set())
    message = found["near_field"]
    assert numbers(message, "# wavelengths") == pytest.approx(distances, rel=0.1)
    assert numbers(message, "at # degrees") == pytest.approx([30, -36.9], abs=0.5)
    assert "near_field=True" in message


@pytest.mark.parametrize(("positions", "array", "elevation"), PLANES)
def test_other_arrays_give_a_distance_and_a_rate(rng, positions, array, elevation):
    data = heard(rng, waves(positions, 0.5, elevation, 10) @ noise(rng, 1, 50))
    ((kind, message),) = said_of(array, data, [0.5], elevation).items()
    assert kind == "near_field"
    assert numbers(message, "# wavelengths") == pytest.approx([10], rel=0.1)

    data = heard(rng, waves(positions, np.linspace(0.4, 0.6, 50), elevation) * noise(rng, 1, 50))
    ((kind, message),) = said_of(array, data, [0.42, 0.5, 0.58], elevation).items()
    assert kind == "moving_source"
    assert numbers(message, "moves #") == pytest.approx([np.degrees(0.2) / 49], rel=0.1)


@pytest.mark.parametrize(("sensors", "snapshots"), SIZES)
def test_moving_echoed_and_separate_sources_are_told_apart(rng, sensors, snapshots):
    step, three = 2 / sensors, 0.5 + np.array([-0.7, 0, 0.7]) / sensors
    degrees = np.degrees(step / np.cos(np.pi / 6))

    track = line(sensors, 0.5 + step * np.linspace(-0.4, 0.4, snapshots))
    data = heard(rng, track * noise(rng, 1, snapshots))
    ((kind, message),) = said(data, three).items()
    assert kind == "moving_source"
    assert numbers(message, "moves #") == pytest.approx([0.8 * degrees / (snapshots - 1)], rel=0.05)
    spread = np.radians([0.8 * degrees / 12**0.5])
    assert set(said(data, [0.5], fit=False, spread=spread)) == {"moving_source"}
    shuffled = data[:, rng.permutation(snapshots)]
    assert set(said(shuffled, [0.5], fit=False, spread=spread)) == {"spread_source"}

    sines = 0.5 + step * np.array([-1.2, 0, 1.2])
    echoes = line(sensors, sines) @ [[1], [1j], [0.8]] * noise(rng, 1, snapshots)
    assert "echoes" in said(heard(rng, echoes), sines)["spread_source"]

    for sines in (three, [0.5, 0.5 + step / 2]):
        data = heard(rng, line(sensors, sines) @ noise(rng, len(sines), snapshots), 25)
        assert not said(data, sines)


@pytest.mark.parametrize(("sensors", "snapshots"), SIZES)
def test_coloured_noise_gets_its_correlation_and_its_direction(rng, sensors, snapshots):
    hiss = signal.lfilter([0.6], [1, -0.8], noise(rng, sensors + 30, snapshots), axis=0)[30:]
    data = 20 * line(sensors, [-0.5]) * hiss + 50 * line(sensors, [0.4]) @ noise(rng, 1, snapshots)
    ((kind, message),) = said(heard(rng, data, 0), [0.4]).items()
    assert kind == "coloured_noise"
    # The source takes one dimension away, which is filled with white noise.
    assert numbers(message, "correlation of #") == pytest.approx([0.8], abs=0.02 + 1.5 / sensors)
    assert numbers(message, "from # degrees") == pytest.approx([-30], abs=7)


@pytest.mark.parametrize("count", [1, 12])
def test_a_dead_channel_is_told_from_the_fades_of_echoes(rng, count):
    sines = 0.45 + (np.arange(count) - (count - 1) / 2) / 64
    data = heard(rng, line(128, rng.normal(0.45, 2 / 64, 24)) @ noise(rng, 24, 1) / 5, 30)
    assert "dead_sensor" not in said(data, sines, fit=False)
    channel = abs(data[:, 0]).argsort()[64]
    data[channel] *= 10**-1.5
    assert f"(--dead {channel})" in said(data, sines, fit=False)["dead_sensor"]


def test_a_dead_block_of_channels_is_no_fade(rng):
    data = line(64, [0.3]) @ noise(rng, 1, 20)
    data[16:24] = 0
    assert "(--dead 16,17,18,19,20,21,22,23)" in said(heard(rng, data), [0.3])["dead_sensor"]


@pytest.mark.parametrize(("sensors", "snapshots"), SIZES)
def test_a_steady_tone_is_no_offset(rng, sensors, snapshots):
    tone, offsets = np.ones((1, snapshots)), 0.2 * noise(rng, sensors, 1)
    other = heard(rng, line(sensors, [-0.4]) @ noise(rng, 1, snapshots))
    plane, near = line(sensors, [0.3]), line(sensors, [0.3], sensors**2 / 5)
    assert set(said(other + plane * np.exp(offsets) * tone, [0.3, -0.4])) == {"gain_errors"}
    assert set(said(other + near * tone, [0.3, -0.4], fit=False)) == {"near_field"}
    assert "dc_offset" not in said(other + plane * tone, [-0.4])
    assert set(said(other + offsets, [-0.4])) == {"dc_offset"}
    assert set(said(heard(rng, offsets * tone), [], fit=False)) == {"dc_offset"}


@pytest.mark.parametrize(("sensors", "snapshots"), SIZES)
@pytest.mark.parametrize("hum", ["offsets", "one offset", "a spur", "both"])
def test_a_dead_sensor_is_found_beside_the_receivers_own_hum(rng, sensors, snapshots, hum):
    """The hum is ten times the source's power, and may go on in the dead channel."""
    offsets, spur = 3 * noise(rng, 2, sensors, 1)
    spur = spur * np.exp(1j * np.arange(snapshots))
    own = {"offsets": offsets, "one offset": 3, "a spur": spur, "both": offsets + spur}[hum]
    sines = [0.4, 0] if hum == "one offset" else [0.4]
    wave = line(sensors, [0.4]) @ noise(rng, 1, snapshots)
    is_live = np.arange(sensors)[:, None] != 5
    for data in wave * is_live + own, (wave + own) * is_live:
        assert "(--dead 5)" in said(heard(rng, data), sines, fit=False)["dead_sensor"]
    assert "dead_sensor" not in said(heard(rng, wave + own), sines, fit=False)


def two_sources(rng, sensors, snapshots):
    sines = np.array([rng.uniform(0.2, 0.45), rng.uniform(-0.9, -0.65)])
    return heard(rng, line(sensors, sines) @ noise(rng, 2, snapshots)), sines


@pytest.mark.parametrize(("sensors", "snapshots"), SIZES)
@pytest.mark.parametrize("reported", [False, True])
def test_an_image_of_i_and_q_is_named_and_a_mirrored_source_is_not(
    rng, sensors, snapshots, reported
):
    for _ in range(5):
        data, sines = two_sources(rng, sensors, snapshots)
        both = np.r_[sines, -sines] if reported else sines
        found = said(data + 0.04 * data.conj(), both, fit=False)
        assert numbers(found["iq_image"], "at # dB") == pytest.approx([-28], abs=1.5)
        mirrored = line(sensors, -sines) @ noise(rng, 2, snapshots)
        assert "iq_image" not in said(data + 0.04 * mirrored, both, fit=False)


@pytest.mark.parametrize(("sensors", "snapshots"), SIZES)
@pytest.mark.parametrize("layout", ["end", "middle", "scattered"])
def test_a_step_of_phase_is_named_with_its_size(rng, sensors, snapshots, layout):
    third, named = np.arange(sensors) < sensors // 3, 0
    for _ in range(10):
        off = rng.permutation(third) if layout == "scattered" else third
        off = np.roll(off, sensors // 3 * (layout == "middle"))
        data, sines = two_sources(rng, sensors, snapshots)
        message = said(data * np.exp(1j * np.radians(40) * off)[:, None], sines).get(
            "phase_step", ""
        )
        named += numbers(message, "are # degrees") == pytest.approx([40], abs=5)
    assert named >= 8


@pytest.mark.parametrize(
    ("where", "value", "words"),
    [
        (np.s_[3, 4], 32767, "1 samples"),
        (np.s_[:, 6:], 0, "4 snapshots"),
        (np.s_[:, 6:], 2 - 1j, "4 snapshots"),
        (np.s_[5], 3000 * np.exp(1j * np.arange(10)), "sensors 5 are far too loud"),
    ],
)
def test_a_repair_is_named_and_nothing_else_is_blamed(rng, where, value, words):
    data, sines = two_sources(rng, 128, 10)
    data[where] = value
    found = said(data, sines, fit=False)
    assert words in found["mended"] and set(found) == {"mended"}


def test_a_window_is_named_and_unequal_noise_is_no_window(rng):
    data, sines = two_sources(rng, 128, 10)
    window = signal.windows.hann(130)[1:-1, None]
    assert "window" in said(data * window, sines, fit=False)["mended"]
    assert set(said(data + window * noise(rng, 128, 10), sines)) == {"unequal_noise"}


def test_a_loud_channel_is_named_beside_its_repair(rng):
    data, sines = two_sources(rng, 128, 10)
    data[7] += noise(rng, 10)
    data[3, 4] = 32767
    found = said(data, sines, fit=False)
    assert set(found) == {"mended", "unequal_noise"} and "sensor 7 " in found["unequal_noise"]


@pytest.mark.parametrize("name", imperfect_scenes.USERS)
def test_wide_clusters_are_no_fault_and_hide_no_dead_sensor(rng, name):
    users, marks = imperfect_scenes.USERS[name], []
    for data, centres in zip(*users.draw(rng, 10), strict=True):
        known = np.sin(centres), False
        spread = np.full(4, np.radians(users.degrees))
        marks.append(set(said(data, *known, spread=spread)) == {"spread_source"})
        data[5] = noise(rng, users.snapshots)
        marks.append("(--dead 5)" in said(data, *known, spread=spread).get("dead_sensor", ""))
    assert (np.reshape(marks, (-1, 2)).mean(0) >= 0.9).all()


def test_a_near_source_is_named_beside_a_patch(rng):
    rays = line(128, rng.normal(-0.5, 0.01, 400)) @ noise(rng, 400, 10) / 20
    data = heard(rng, rays + line(128, [0.5], 4000) @ noise(rng, 1, 10))
    found = said(data, [0.5, -0.5], fit=False, spread=np.array([0, 0.0115]))
    assert set(found) == {"near_field", "spread_source"}
    assert numbers(found["near_field"], "# wavelengths") == pytest.approx([4000], rel=0.05)


@pytest.mark.parametrize(("sensors", "snapshots"), [*SIZES, (64, 1)])
def test_two_reflectors_are_no_spread_source_and_no_step(rng, sensors, snapshots):
    named = 0
    for gap in np.linspace(0.7, 3, 20):
        sines, gains = 0.2 + np.array([0, 2 * gap / sensors]), [[1], [0.7 * np.exp(7j * gap)]]
        named += bool(said(heard(rng, line(sensors, sines) @ gains * np.ones(snapshots)), sines))
    assert named <= 1


def test_a_bar_that_crosses_endfire_is_an_alias(rng):
    angle = np.radians([-88.6])
    data = heard(rng, line(16, np.sin(angle)) @ noise(rng, 1, 10), 0)
    for std, kinds in ((0.05, ["aliasing"]), (1e-4, [])):
        found = jaxdoa.Estimate(angle, std + 0 * angle, np.ones(1), 1, 1, 1, 0)
        assert [each.kind for each in jaxdoa.diagnose(data, found)] == kinds


def test_one_snapshot_cannot_tell_an_image_from_an_echo(rng):
    assert "iq_image" not in said(heard(rng, line(64, [0.3, -0.3]) @ [[1], [0.1]], 30), [0.3])
