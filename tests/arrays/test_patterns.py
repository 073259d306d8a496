"""Arrays behind a combiner, and arrays known by a table."""

import json
import operator

import jax
import numpy as np
import pytest
import scipy.io
from channel_scenes import antennas, gaussian, line, pairs_of_sources
from lowering import check_lowering

import jaxdoa
from jaxdoa import MeasuredArray, Status

STEPS = np.radians(np.arange(-90, 91, 2.0))
PHASES = np.exp(2j * np.pi * np.random.default_rng(1).random((16, 64))) / 8
BEAMS = np.exp(-2j * np.pi * np.outer(np.arange(-8, 8), np.arange(64)) / 64) / 8
LINE = jaxdoa.ULA(64, phase_sign=1)


def as_measured(rng, response, azimuths, noise=0.003):
    rows = response(azimuths)
    rows = (rows + noise * gaussian(rng, *rows.shape)) * np.exp(6.3j * rng.random((len(rows), 1)))
    order = rng.permutation(len(rows))
    return azimuths[order], rows[order]


def mismatch(ours, true):
    turns = np.exp(1j * np.angle((ours.conj() * true).sum(-1, keepdims=True)))
    return np.linalg.norm(ours * turns - true, axis=-1) / np.linalg.norm(true, axis=-1)


def loops(azimuths):
    return np.stack([np.cos(azimuths), 0.8j * np.sin(azimuths), azimuths**0], -1)


def bound(response, azimuths, signals):
    """The deterministic one, with slopes by differences."""
    atoms = response(azimuths).mT
    slopes = (response(azimuths + 1e-6) - response(azimuths - 1e-6)).mT / 2e-6
    outside = slopes - atoms @ np.linalg.pinv(atoms) @ slopes
    information = 2 * (outside.conj().mT @ outside * (signals.conj() @ signals.mT)).real
    return np.diagonal(np.linalg.inv(information), 0, 1, 2)


@pytest.fixture(scope="module")
def table():
    return MeasuredArray(*as_measured(np.random.default_rng(2), antennas, STEPS))


@pytest.mark.parametrize(
    ("matrix", "limits", "gap"),
    [
        pytest.param(None, (-1, 1), 0.2, marks=pytest.mark.slow),
        (PHASES, (-1, 1), 0.04),
        (BEAMS, (-0.24, 0.21), 0.04),
    ],
    ids=["table", "phases", "beams"],
)  # fmt: skip
def test_two_sources_are_at_the_bound(table, rng, matrix, limits, gap):
    array = table if matrix is None else LINE.through(matrix)
    response = antennas if matrix is None else lambda azimuths: line(azimuths, 64) @ matrix.T
    data, truth, signals = pairs_of_sources(rng, response, limits, gap)
    found = jax.device_get(jaxdoa.estimate(data, array))
    right = found.num_sources == 2
    assert right.mean() >= 0.95
    order = np.argsort(found.azimuth[right, :2])
    azimuth, std, powers = (
        np.take_along_axis(x[right], order, 1)
        for x in (found.azimuth, found.azimuth_std, found.powers)
    )
    errors, least = azimuth - truth[right], bound(response, truth, signals)
    assert np.degrees(np.sqrt(np.mean(errors**2))) < 0.15
    assert 10 * np.log10(np.mean(errors**2 / least[right])) < 1
    assert 0.9 <= np.mean(abs(errors) < 1.96 * std) <= 0.99
    assert np.median(powers / np.mean(abs(signals[right]) ** 2, 2)) == pytest.approx(1, abs=0.02)
    assert np.isinf(found.elevation_std[right, 0]).all()
    ours = jaxdoa.crb(array, truth[0], signals[0] @ signals[0].conj().T / 50, 1, 50)
    np.testing.assert_allclose(np.diagonal(ours), least[0], rtol=0.03)


def test_findings_need_no_positions(rng):
    array, kinds = LINE.through(PHASES), []
    data = pairs_of_sources(rng, lambda x: line(x, 64) @ PHASES.T, (-1, 1), 0.1, 20)[0]
    data[10:] *= 1 + 0.1 * gaussian(rng, 10, 16, 1)
    found = jax.device_get(jaxdoa.estimate(data, array))
    for n, each in enumerate(data):
        own = jax.tree.map(operator.itemgetter(n), found)
        kinds.append([finding.kind for finding in jaxdoa.diagnose(each, own, array)])
    assert sum(map(len, kinds[:10])) <= 1 and all("gain_errors" in each for each in kinds[10:])


@pytest.mark.slow
def test_a_source_outside_the_beams_is_not_invented_inside_them(rng):
    outside = rng.uniform(0.3, 1.2, (300, 1)) * rng.choice([-1, 1], (300, 1))
    clean = (line(outside, 64) @ BEAMS.T).mT @ (30 * gaussian(rng, 300, 1, 50))
    found = jaxdoa.estimate((clean + gaussian(rng, *clean.shape)).astype("c8"), LINE.through(BEAMS))
    assert np.mean((abs(found.azimuth) < 0.22).any(1)) <= 0.02


@pytest.mark.slow
def test_a_sector_gives_no_direction_outside_it(rng):
    array = MeasuredArray(*as_measured(rng, antennas, np.radians(np.arange(-40, 41, 4.0))))
    azimuths = np.radians(np.r_[np.linspace(-39.9, 39.9, 100), np.linspace(42, 88, 100)])
    clean = antennas(azimuths)[:, :, None] * 10 * gaussian(rng, 200, 1, 50)
    found = jaxdoa.estimate((clean + gaussian(rng, *clean.shape)).astype("c8"), array)
    np.testing.assert_allclose(found.azimuth[:100, 0], azimuths[:100], atol=0.005)
    assert np.nanmax(abs(found.azimuth)) <= np.radians(40.01)
    assert ((found.num_sources[100:] == 0) & (found.status[100:] == Status.UNEXPLAINED)).all()


@pytest.mark.slow
def test_three_antennas_in_one_place_give_bearings(rng):
    array = MeasuredArray(*as_measured(rng, loops, np.radians(np.arange(0, 361, 5.0)), 0.001))
    data, truth, _ = pairs_of_sources(rng, loops, (-2.7, 2.7), 0.8, 100)
    found = jaxdoa.estimate(data, array)
    assert (found.num_sources == 2).mean() >= 0.95
    assert np.degrees(np.nanmedian(abs(np.sort(found.azimuth) - truth))) < 1


@pytest.mark.filterwarnings("ignore:The table has nearly the same")  # two loops have no sense
def test_a_rough_table_is_interpolated(rng):
    uneven = np.radians(np.cumsum(rng.uniform(0.5, 6, 50)) - 80)
    for response, azimuths in (
        (antennas, uneven),
        (lambda x: antennas(x - np.pi), uneven + np.pi),  # a sector through 180 degrees
        (
            lambda x: loops(x)[..., :2] * [1, 1j],
            np.radians(np.arange(0, 361, 10.0)),
        ),  # whose sign turns
    ):
        array = MeasuredArray(*as_measured(rng, response, azimuths))
        between = np.linspace(azimuths.min(), azimuths.max(), 333)
        assert mismatch(np.asarray(array.steering(between)).T, response(between)).max() < 0.015


def test_a_table_over_the_sphere_is_interpolated(rng):
    positions = rng.uniform(-0.4, 0.4, (3, 6))

    def response(pairs):
        flat = np.cos(pairs[:, 1:]) * np.c_[np.cos(pairs[:, 0]), np.sin(pairs[:, 0])]
        units = np.c_[flat, np.sin(pairs[:, 1])]
        return np.exp(2j * np.pi * units @ positions) * (2 + units @ positions)

    grid = np.radians(np.mgrid[0:361:10, -90:91:10].reshape(2, -1).T)
    pairs, rows = as_measured(rng, response, grid)
    array, between = (
        MeasuredArray(pairs[:, 0], rows, pairs[:, 1]),
        rng.uniform(-1, 1, (200, 2)) * [3.1, 1.57],
    )
    assert mismatch(np.asarray(array.steering(between)).T, response(between)).max() < 0.01


def test_mistakes_in_a_table_or_a_combiner_are_named(table):
    rows = antennas(STEPS)
    for arguments, words in (
        ((np.degrees(STEPS), rows), "radians"),
        ((STEPS, rows.T), "transpose"),
        ((STEPS, np.where(np.arange(91)[:, None] == 7, np.nan, rows)), "Row 7 .* NaN"),
        ((STEPS[::12], line(STEPS[::12], 32)), "steps of under half a beamwidth"),
        ((STEPS[abs(STEPS) > 0.17], rows[abs(STEPS) > 0.17]), "gap|smooth"),
        ((STEPS, np.ones((91, 4))), "same in every direction"),
    ):
        with pytest.raises(ValueError, match=words):
            MeasuredArray(*arguments)
    with pytest.warns(UserWarning, match="alias"):
        MeasuredArray(2 * STEPS, line(2 * STEPS, 4))
    for matrix, words in (
        (PHASES.T, r"conj\(\).T"),
        (PHASES * np.nan, "NaN"),
        (np.ones((4, 64)), "alike"),
    ):
        with pytest.raises(ValueError, match=words):
            LINE.through(matrix)
    with pytest.raises(ValueError, match="no distances"):
        jaxdoa.estimate(np.full((8, 4), 1j), table, near_field=True)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_combiner_simulates_and_music_finds(sign):
    array = jaxdoa.ULA(64, phase_sign=sign, dead=[3]).through(PHASES, dead=[5])
    expected = PHASES * (np.arange(64) != 3) @ line(sign * np.array([-0.4, 0.3]), 64).T
    np.testing.assert_allclose(
        array.steering([-0.4, 0.3]), expected * (np.arange(16) != 5)[:, None], atol=1e-4
    )
    data = np.asarray(jaxdoa.simulate(jax.random.key(0), array, [-0.4, 0.3], 50, 30).snapshots)
    found = jaxdoa.estimate_from_covariance(
        data @ data.conj().T / 50, 50, array, method="music", num_sources=2
    )
    np.testing.assert_allclose(np.sort(found.azimuth), [-0.4, 0.3], atol=1e-4)


@pytest.mark.slow
def test_a_table_lowers_under_vmap(table):
    estimate = jax.vmap(lambda y: jaxdoa.estimate(y, table, max_sources=2))
    check_lowering(estimate, jax.ShapeDtypeStruct((3, 8, 4), np.complex64))


@pytest.mark.slow
def test_the_command_takes_a_table_and_a_combiner(command, rng):
    np.savez("table.npz", azimuth_deg=np.degrees(STEPS), responses=antennas(STEPS))
    scipy.io.savemat("w.mat", {"W": PHASES, "carrier": 28e9})
    for flags, response in (
        (["--table", "table.npz"], antennas),
        (["--combiner", "w.mat", "--phase-sign", "+1"], lambda x: line(x, 64) @ PHASES.T),
    ):
        data, truth, _ = pairs_of_sources(rng, response, (-1, 1), 0.3, 1)
        np.save("y.npy", data[0])
        code, out, err = command("estimate", "y.npy", *flags, "--json", "--plot", "p.png")
        assert code == 0, err
        found = sorted(source["azimuth_deg"] for source in json.loads(out)["sources"])
        np.testing.assert_allclose(found, np.degrees(truth[0]), atol=0.2)
        assert json.loads(out)["findings"] == []
    code, _, err = command("estimate", "y.npy", "--table", "table.npz")
    assert code == 1 and "has 8 sensors, but the recording has 16" in err
