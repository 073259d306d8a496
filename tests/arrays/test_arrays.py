"""Rectangles, sensors anywhere, and the near field. Small versions of benchmarks/arrays.py."""

import json

import array_scenes
import jax
import numpy as np
import pytest
from array_scenes import CIRCLE, SCENES, SPARSE, VOLUME
from batches import estimate_all
from flawed_scenes import impair

import jaxdoa
from jaxdoa import URA, SensorArray

pytestmark = pytest.mark.filterwarnings("error")
NEAR = SCENES["the volume, 8 to 20 wavelengths away, 20 dB"]
AROUND = SCENES["the circle: around 180 degrees, and near the zenith"]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("16 x 16 URA, a pair half a beamwidth apart", marks=pytest.mark.slow),
        "16 x 16 URA, T=10, 0 dB",
        "the circle: around 180 degrees, and near the zenith",
        pytest.param("two sensors, 20 dB", marks=pytest.mark.slow),
        pytest.param("the volume, 8 to 20 wavelengths away, 20 dB", marks=pytest.mark.slow),
    ],
)
def test_the_count_the_errors_and_the_bars_are_right(rng, name):
    scene = SCENES[name]
    data, places, bounds = scene.draw(rng, 200 // len(scene.sources))
    found = estimate_all(data, noise="white", **scene.options)
    errors, bars = scene.errors_and_bars(found, places)
    assert np.mean(found.num_sources == len(scene.sources)) >= 0.95
    assert (10 * np.log10(np.mean(errors**2 / bounds, (0, 1))) < 1.3).all()  # three standard errors
    assert np.median(bars**2 / bounds) == pytest.approx(1, abs=0.25)


def test_gain_errors_on_a_circle_make_no_sources_and_can_be_calibrated(rng):
    data, places, _ = AROUND.draw(rng, 150, gain_error_deg=5)
    found = estimate_all(data, **AROUND.options)
    errors, bars = AROUND.errors_and_bars(found, places)
    assert np.mean(found.num_sources == 2) >= 0.9 and np.mean(abs(errors) <= 1.96 * bars) >= 0.88
    assert (np.diff(found.powers[:, :2]) <= 0).all() and np.isinf(found.distance[:, :2]).all()

    gains = np.exp(0.3 * rng.normal(size=(16, 2)) @ [0.3, 1j])
    known = gains[:, None] * array_scenes.response(CIRCLE, places[:8, :1])
    ratio = jaxdoa.calibrate(known, places[:8, 0, :2], AROUND.array()).gains / gains
    np.testing.assert_allclose(ratio, ratio[0], atol=1e-3)


@pytest.mark.parametrize("follows", [True, False])
def test_a_faint_source_stands_whether_or_not_it_follows_a_strong_one(rng, follows):
    signals = np.exp(7j * rng.random((20, 2, 10)))[:, [0, 0 if follows else 1]] * [[5], [1]]
    atoms = array_scenes.response(CIRCLE, np.array([[-1.5, 0.6, 1e12], [1, 0.7, 1e12]]))
    found = estimate_all(impair(rng, np.tile(atoms, (20, 1, 1)), signals, 0), **AROUND.options)
    assert np.mean(found.num_sources == 2) >= 0.9


@pytest.mark.slow
def test_a_far_source_keeps_its_direction_and_metres_stay_metres(rng):
    array = SensorArray.from_physical(VOLUME * 0.1, frequency=3430, wave_speed=343)
    places = np.array([[2.0, 0.3, 12], [-0.5, -0.4, 1e9]])
    data = array_scenes.response(VOLUME, places) @ np.exp(7j * rng.random((2, 10))) * [[100]]
    data = (data + rng.normal(size=data.shape)).astype("F")
    found = jaxdoa.estimate(data, array, near_field=True, noise="white")
    near, far = np.argsort(found.distance[:2])
    np.testing.assert_allclose([found.azimuth[near], found.azimuth[far]], [2, -0.5], atol=1e-3)
    assert found.distance[near] == pytest.approx(1.2, rel=0.02)
    assert not found.distance_std[far] < found.distance[far] / 4
    for draw in (jaxdoa.plot.sky, jaxdoa.plot.focus):
        marks = draw(data, found, array).axes[0].lines[0].get_xdata()
        np.testing.assert_allclose(np.float32(marks), found.azimuth_deg[:2], atol=1e-4)


@pytest.mark.parametrize(
    ("positions", "source", "reported"),
    [
        (CIRCLE, (40, -30), (40, 30)),
        (CIRCLE[:, [2, 0, 1]], (140, -30), (40, -30)),
        (CIRCLE[:, [0, 2, 1]], (-40, 30), (40, 30)),
        (SPARSE, (150, 0), (30, 0)),
        (SPARSE, (90, 60), (30, 0)),
        (SPARSE[:, [1, 0, 2]], (-70, 0), (70, 0)),
        (SPARSE[:, [0, 2, 1]], (120, 25), (0, 25)),
    ],
)
def test_what_a_geometry_cannot_tell_follows_the_convention(positions, source, reported):
    wave = array_scenes.response(positions, np.array([[*np.radians(source), np.inf]]))
    found = jaxdoa.estimate(wave, SensorArray(positions), num_sources=1, method="nomp")
    np.testing.assert_allclose([found.azimuth_deg[0], found.elevation_deg[0]], reported, atol=0.01)
    unknown = np.isinf([found.azimuth_std[0], found.elevation_std[0]]).sum()
    assert unknown == (len(positions) == len(SPARSE))


@pytest.mark.parametrize("method", ["music", "ml"])
def test_baselines_work_with_the_other_sign_gains_and_a_dead_sensor(rng, method):
    data, places, _ = AROUND.draw(rng, 1)
    gains = np.exp(0.1 * rng.normal(size=16) + 1j * rng.normal(size=16))
    array = SensorArray(CIRCLE, -1, gains=gains, dead=[3])
    found = jaxdoa.estimate(gains[:, None] * data[0].conj(), array, num_sources=2, method=method)
    errors, bars = AROUND.errors_and_bars(
        jax.tree.map(lambda x: np.asarray(x)[None], found), places
    )
    assert (abs(errors) < 5 * bars).all() and bars[0, :, 1].max() < 0.01


def test_the_simulator_and_the_bound_agree_with_numpy(rng):
    places = NEAR.draw(rng, 1)[1]
    angles, distances = places[0, :, :2], places[0, :, 2]
    scene = jaxdoa.simulate(
        jax.random.key(0), NEAR.array(), angles, 10, noise=False, distances=distances
    )
    signals = np.asarray(scene.signals)
    np.testing.assert_allclose(
        scene.snapshots, array_scenes.response(VOLUME, places[0]) @ signals, atol=1e-4
    )
    ours = jaxdoa.crb(NEAR.array(), angles, scene.source_covariance, 1.0, 10, distances=distances)
    theirs = array_scenes.bound(VOLUME, places, signals[None], (0, 1, 2))
    np.testing.assert_allclose(np.diagonal(ours), theirs.ravel(), rtol=1e-3)
    far = np.array([[0.4, -0.2, np.inf]])
    expected = array_scenes.response(array_scenes.rectangle(3, 5) * [1, 0.8, 1], far)
    np.testing.assert_allclose(URA((3, 5), (0.5, 0.4)).steering(far[:, :2]), expected, atol=1e-5)


def test_a_study_scores_directions_in_space():
    scenario = jaxdoa.study.Scenario(
        positions=CIRCLE, angles_deg=[[170, 190]], elevations_deg=[[-50, -30]], snr_db=10
    )
    (row,) = jaxdoa.study.run(scenario, methods=["nomp"], trials=200).rows
    assert abs(row.excess_db) < 1 and row.outlier_rate == 0 and 0.91 < row.coverage < 0.99


@pytest.mark.slow
def test_the_command_takes_a_shape_or_positions(rng, command):
    scene = SCENES["16 x 16 URA, T=10, 0 dB"]
    data, places, _ = scene.draw(rng, 1)
    np.save("square.npy", data[0].T)
    report = json.loads(command("estimate", "square.npy", "--shape", "16x16", "--json")[1])
    found = sorted((s["azimuth_deg"], s["elevation_deg"]) for s in report["sources"])
    np.testing.assert_allclose(found, np.degrees(places[0, :, :2]), atol=0.5)
    assert report["findings"] == [] and report["input"]["phase_sign"] == 1

    data, places, _ = NEAR.draw(rng, 1)
    np.save("near.npy", data[0])
    np.savetxt("places.csv", VOLUME / 10, delimiter=",", header="x,y,z", comments="")
    flags = ("--positions", "places.csv", "--frequency", 3430, "--wave-speed", 343, "--near-field")
    code, out, _ = command("estimate", "near.npy", *flags, "--noise", "white", "--csv", "o.csv")
    assert code == 0 and "distances in m" in out
    distances = np.genfromtxt("o.csv", delimiter=",", names=True)["distance"]
    np.testing.assert_allclose(np.sort(distances), np.sort(places[0, :, 2]) / 10, rtol=0.1)
    assert "32" in command("estimate", "square.npy", "--positions", "places.csv")[2]


ERRORS = {
    "transpose them": lambda: SensorArray(CIRCLE.T),
    "add zeros": lambda: SensorArray(CIRCLE[:, :2]),
    "sensor 2 is NaN": lambda: SensorArray(np.where(np.arange(16)[:, None] == 2, np.nan, CIRCLE)),
    "are the same": lambda: SensorArray(np.ones((4, 3))),
    "too many to scan": lambda: SensorArray(CIRCLE * 1e4),
    "has 16 sensors": lambda: jaxdoa.estimate(np.ones((12, 3), "F"), SensorArray(CIRCLE)),
    r"\(rows, cols\)": lambda: URA(16),
    "needs a uniform line": lambda: jaxdoa.estimate(
        np.full(16, 1j), URA((4, 4)), num_sources=1, method="esprit"
    ),
    "at least 3 working": lambda: jaxdoa.estimate(np.full(2, 1j), jaxdoa.ULA(2), near_field=True),
    "an azimuth and an elevation": lambda: URA((4, 4)).steering([0.1, 0.2, 0.3]),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors_say_what_to_change(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ERRORS[message]()


def test_doubtful_geometries_warn_and_sound_ones_do_not():
    for positions in (2 * array_scenes.rectangle(4, 4), 2 * SPARSE, array_scenes.circle(4, 1.0)):
        with pytest.warns(UserWarning, match="grating lobes"):
            SensorArray(positions)
    with pytest.warns(UserWarning, match="in metres"):
        SensorArray(array_scenes.rectangle(4, 4) * 0.004)
    for positions in (array_scenes.rectangle(4, 4), SPARSE, CIRCLE + 1e6, VOLUME, SPARSE[:2]):
        SensorArray(positions)
