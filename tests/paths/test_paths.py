"""Paths in angle, delay and Doppler, against channels that NumPy made."""

import json

import channel_scenes as scenes
import jax
import numpy as np
import pytest
from channel_scenes import STEP, error_db, gaussian, nearest
from lowering import check_lowering

import jaxdoa
from jaxdoa import Status, estimate_paths, rebuild
from jaxdoa.io._channel import read_axis

ARRAY, TONES = jaxdoa.ULA(16, phase_sign=1), STEP * np.arange(32)
BINS, COUNT, NOISE = (1 / 8, 1 / (32 * STEP), 1.0), 5, 0.2


def channel(rng, trials=64, **options):
    truth, gains = scenes.paths(rng, trials, COUNT, **options)
    clean = scenes.response(truth, gains, 16, TONES)
    return clean + NOISE * gaussian(rng, *clean.shape), clean, truth, gains


def judged(paths, truth, bins=BINS):
    """The errors in bins, and the share that the bars cover along each axis."""
    index, errors = nearest(np.stack([paths.azimuth, paths.delay, paths.doppler], 1), truth, bins)
    bars = np.stack([paths.azimuth_std, paths.delay_std, paths.doppler_std], 1)
    covered = abs(errors) < 1.96 * np.take_along_axis(bars, index[:, None], 2)
    return abs(errors / np.reshape(bins, (3, 1))).max(1), covered.mean((0, 2))


def floor_db(clean, samples, parameters=4, noise=NOISE):
    """A fit takes in the noise of half a sample for each real parameter."""
    return 10 * np.log10(COUNT * parameters / 2 * noise**2 / samples / np.mean(abs(clean) ** 2))


def test_a_channel_is_rebuilt_at_the_bound(rng):
    data, clean, truth, gains = channel(rng, 128)
    paths = jax.device_get(estimate_paths(data, ARRAY, TONES, [0.0]))
    errors, cover = judged(paths, truth)
    assert (paths.num_sources == COUNT).mean() >= 0.95 and errors.max() < 0.2
    assert (cover[:2] >= 0.9).all() and (cover[:2] <= 0.99).all()
    assert np.isinf(paths.doppler_std[:, 0]).all() and (paths.status == Status.CONVERGED).all()
    assert error_db(rebuild(paths, ARRAY, TONES), clean) < floor_db(clean, 512) + 0.5
    assert np.median(abs(paths.gains[:, :COUNT] - gains)) < 0.03
    np.testing.assert_allclose(np.median(paths.powers[:, :COUNT], 0), abs(gains[0]) ** 2, rtol=0.05)
    assert np.median(paths.noise_variance) == pytest.approx(NOISE**2, rel=0.03)
    wider = scenes.response(truth, gains, 20, STEP * np.arange(-2, 35))
    assert (
        error_db(rebuild(paths, jaxdoa.ULA(20, phase_sign=1), STEP * np.arange(-2, 35)), wider)
        < -30
    )


def test_weak_paths_in_clusters_are_no_error_of_the_array(rng):
    corners = np.array([[0, 1.1, -1.1, 0.7], [0, 0.7, 0.9, -1.2], [0, 0, 0, 0]]) * np.c_[list(BINS)]
    truth = (scenes.paths(rng, 32, 2)[0][..., None] + corners[:, None]).reshape(32, 3, 8)
    gains = np.tile([1, 0.25, 0.2, 0.2], 2) * np.exp(6.3j * rng.random((32, 8)))
    clean = scenes.response(truth, gains, 16, TONES)
    paths = estimate_paths(clean + 0.05 * gaussian(rng, *clean.shape), ARRAY, TONES, [0.0])
    assert (paths.num_sources == 8).mean() >= 0.9


def test_noise_and_faults_give_no_paths(rng):
    data = gaussian(rng, 200, 16, 32, 1)
    data[0], data[1], data[2, 3, 3] = 0, np.nan, np.inf
    paths = estimate_paths(data, ARRAY, TONES, [0.0])
    assert (paths.num_sources > 0).mean() <= 0.03 and not paths.num_sources[:3].any()
    assert paths.status[2] == Status.NON_FINITE_INPUT


@pytest.mark.parametrize("gaps", ["guard bands", "scattered", "comb"])
def test_subcarriers_may_be_missing_shuffled_and_absolute(rng, gaps):
    data, clean, truth, _ = channel(rng, latest=(0.2 if gaps == "comb" else 0.6) / STEP)
    missing = {
        "guard bands": np.isin(np.arange(32), [0, 1, 2, 16, 30, 31])[:, None],
        "scattered": rng.random(data.shape) < 0.3,
        "comb": (np.arange(32) % 4 != 1)[:, None],
    }[gaps]
    order = rng.permutation(32)
    paths = estimate_paths(
        np.where(missing, np.nan, data)[:, :, order], ARRAY, 28e9 + TONES[order], [0.0]
    )
    assert (judged(paths, truth)[0] < 0.5).mean() >= 0.99
    least = floor_db(clean, 512 * (1 - missing.mean()))
    assert error_db(rebuild(paths, ARRAY, 28e9 + TONES), clean) < least + 1.5


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["gain errors", "filter", "leak"])
def test_a_rough_receiver_loses_no_strong_path(rng, flaw):
    data, _, truth, _ = channel(rng, 32)
    edge = np.linspace(-1, 1, 32)[:, None]
    data = {
        "gain errors": data * (1 + 0.3 * gaussian(rng, 32, 16, 1, 1)),
        "filter": data * (1 + 0.1 * np.cos(8 * edge)) / (1 + edge**8) * np.exp(0.5j * edge**2),
        "leak": data + 30 * np.exp(2j * np.pi * 1.5 * np.arange(32) / 32)[:, None],
    }[flaw]
    paths = estimate_paths(data, ARRAY, TONES, [0.0])
    assert judged(paths, truth)[0][:, :2].max() < 0.5
    # A filter's own taps are echoes of every path.
    assert flaw == "filter" or np.median(paths.num_sources) <= COUNT + 1


@pytest.mark.slow
def test_moving_paths_behind_a_combiner_with_staggered_pilots(rng):
    times, matrix = 1.7e3 + 125e-6 * np.arange(8), np.exp(6.3j * rng.random((8, 16))) / 4
    truth, gains = scenes.paths(rng, 48, COUNT, 1200, 0.25 / STEP)
    clean = scenes.response(truth, gains, 16, TONES[:16], times - times[0])
    data = np.einsum("om,nmft->noft", matrix, clean) + NOISE * gaussian(rng, 48, 8, 16, 8)
    data[:, :, np.add.outer(np.arange(16), np.arange(8)) % 2 == 1] = np.nan
    paths = estimate_paths(data, ARRAY.through(matrix), TONES[:16], times, max_sources=8)
    errors, cover = judged(paths, truth, (1 / 8, 1 / (16 * STEP), 1e3))
    assert (errors < 0.5).mean() >= 0.98 and (cover > 0.9).all()
    assert error_db(rebuild(paths, ARRAY, TONES[:16], times), clean) < floor_db(clean, 512, 5) + 1.5


@pytest.mark.slow
def test_antennas_that_take_turns_on_a_tone_that_is_off(rng):
    times = 4e-6 * np.arange(32).reshape(8, 4).T
    truth = np.stack([rng.uniform(-1, 1, (100, 1)), np.zeros((100, 1)), np.full((100, 1), 15e3)], 1)
    data = scenes.response(truth, np.ones((100, 1)), 4, [0.0], times) + 0.05 * gaussian(
        rng, 100, 4, 1, 8
    )
    find = jax.vmap(
        lambda y: estimate_paths(y, jaxdoa.ULA(4, phase_sign=1), [2.44e9], times, max_sources=2)
    )
    paths = jax.jit(find)(data)
    assert np.degrees(np.sqrt(np.mean((paths.azimuth[:, 0] - truth[:, 0, 0]) ** 2))) < 0.2
    assert (judged(paths, truth, (1, 1, 1e4))[1] > 0.88).all()


@pytest.mark.slow
def test_packets_have_their_own_phases_on_uneven_tones(rng):
    tones = 1e6 * np.sort(rng.uniform(0, 2, 24) + 2.5 * np.arange(24))
    truth, gains = scenes.paths(rng, 32, 3, latest=2e-7)
    clean = scenes.response(truth, gains, 3, tones).conj()[:, ::1] * np.exp(
        6.3j * rng.random((32, 1, 1, 6))
    )
    data = clean + 0.1 * gaussian(rng, *clean.shape)
    data[rng.random(data.shape) < 0.02] = np.nan
    paths = estimate_paths(data, jaxdoa.ULA(3), -tones, max_sources=4)
    assert paths.gains.shape == (32, 4, 6) and judged(paths, truth, (0.7, 2e-8, 1))[0].max() < 0.2
    assert error_db(rebuild(paths, jaxdoa.ULA(3), -tones), clean) < -30


def test_it_lowers_and_forms_no_whole_response():
    def find(response):
        return estimate_paths(response, jaxdoa.ULA(24), STEP * np.arange(200), [0.0], max_sources=6)

    shape = jax.ShapeDtypeStruct((24, 200, 1), np.complex64)
    check_lowering(find, shape)
    text = str(jax.make_jaxpr(find)(shape))
    assert "c64[1,4800]" in text and not any(
        f"{n},4800]" in text for n in ("c64[7", "c64[3,7", "c64[21")
    )


@pytest.mark.parametrize(
    ("shape", "frequencies", "times", "words"),
    [
        ((8, 32, 1), TONES, None, "sensor axis has 8"),
        ((16, 30, 1), TONES, None, "frequency axis has 30"),
        ((16, 32, 3), TONES, [0, 1], "time axis has 3"),
        ((16, 32), TONES, None, r"response\[..., None\]"),
        ((16, 3, 1), [1e6, 2e6, 1e6], None, "twice"),
        ((16, 32, 2), TONES, np.ones((3, 2)), "take turns"),
    ],
)
def test_axes_that_do_not_fit_are_named(shape, frequencies, times, words):
    with pytest.raises(ValueError, match=words):
        estimate_paths(np.ones(shape, complex), ARRAY, frequencies, times)


def test_the_command_reads_frames_and_draws(command, rng, tmp_path):
    data, _, truth, _ = channel(rng, 2)
    np.savez("h.npz", H=data.astype("c8").transpose(0, 3, 2, 1), freq_MHz=3500 + TONES / 1e6)
    flags = "--axes", "frame,time,subcarrier,antenna", "--phase-sign", "+1", "--time-step", 1
    code, out, err = command(
        "paths",
        "h.npz",
        "--frequencies",
        "h.npz",
        *flags,
        "--json",
        "--csv",
        "p.csv",
        "--plot",
        "p.png",
    )
    assert code == 0, err
    first = json.loads(out)["frames"][1]["sources"][0]
    assert first["azimuth_deg"] == pytest.approx(np.degrees(truth[1, 0, 0]), abs=0.2)
    assert first["delay_ns"] == pytest.approx(1e9 * truth[1, 1, 0], abs=5)
    assert abs(first["gain_re"] + 1j * first["gain_im"]) == pytest.approx(1, abs=0.05)
    assert len((tmp_path / "p.csv").read_text().splitlines()) == 1 + 2 * COUNT
    assert "delay (ns)" in command("paths", "h.npz", "--frequency-step", STEP, *flags)[1]
    (tmp_path / "f.csv").write_text("frequency (kHz)\n" + "\n".join(map(str, TONES[:30] / 1e3)))
    code, _, err = command("paths", "h.npz", "--frequencies", "f.csv", *flags)
    assert code == 1 and "frequency axis has 32 entries, but 30" in err


def test_a_list_of_frequencies_keeps_its_unit(tmp_path):
    path = tmp_path / "f.csv"
    for text in ("index,freq_MHz\n0,2.5\n1,3\n", "n;freq\n;MHz\n0;2,5\n1;3,0\n", "2.5e6\n3e6\n"):
        path.write_text(text)
        np.testing.assert_array_equal(read_axis(path, "frequency"), [2.5e6, 3e6])
    for text, words in (
        ("n;freq\n0;3.500,25\n1;3.500,37\n", "thousands"),
        ("index\n0\n1\n", "only counts"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=words):
            read_axis(path, "frequency")
