"""`estimate_wideband` with an unknown speed, on one small infrasound array and one clip length."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import sounds

import jaxdoa
from jaxdoa import Status

RATE, SAMPLES, BAND = 20, 400, (1, 5)
ARRAY = np.array([[-70, -45, 0], [-30, 80, 0], [90, -20, 0], [10, -10, 0], [55, 60, 0.0]])


def estimate(signals, **options):
    options = {"sample_rate": RATE, "wave_speed": None, "band": BAND, **options}
    return jax.device_get(jaxdoa.estimate_wideband(signals.astype("f"), ARRAY, **options))


def clip(rng, back_azimuth, speed, noise=0.1):
    """Cut from a longer wave, so that the sensors hold different stretches of it."""
    slowness = sounds.towards(back_azimuth, speed)
    whole = sounds.plane_wave(rng.normal(size=4 * SAMPLES), ARRAY, slowness, RATE)
    return whole[:, SAMPLES : 2 * SAMPLES] + noise * rng.normal(size=(len(ARRAY), SAMPLES))


def test_slowness_and_back_azimuth_reach_the_bound_with_honest_bars(rng):
    found = estimate(np.stack([clip(rng, 250, 340, 0.3) for _ in range(200)]))
    covariance = sounds.slowness_bound(ARRAY, BAND, SAMPLES / RATE, 1 / 0.3**2)
    along, across = (340 * sounds.towards(each, 340)[:2] for each in (250, 340))
    bounds = np.sqrt([along @ covariance @ along, across @ covariance @ across * 340**2])
    errors = np.c_[found.slowness[:, 0] - 1 / 340, np.radians(found.back_azimuth_deg[:, 0] - 250)]
    assert 10 * np.log10(np.mean((errors / bounds) ** 2)) < 1
    bars = np.c_[found.slowness_std[:, 0], found.azimuth_std[:, 0]]
    assert 0.9 <= np.mean(abs(errors) < 1.96 * bars) <= 0.995
    assert np.mean(found.num_sources == 1) >= 0.97 and np.isinf(found.elevation_std[:, 0]).all()


@pytest.mark.parametrize("speed", [17, 60, 340, 6000])
def test_any_wave_that_crosses_in_half_of_the_clip_is_found(rng, speed):
    found = estimate(clip(rng, 100, speed))
    vector = sounds.towards(found.back_azimuth_deg[0], 1 / found.slowness[0])
    assert found.num_sources == 1 and found.status == Status.CONVERGED
    assert np.linalg.norm(vector - sounds.towards(100, speed)) < 4 * found.slowness_std[0] < 1e-4


def test_two_waves_have_their_own_speeds(rng):
    found = estimate(clip(rng, 30, 340) + 0.7 * clip(rng, 200, 900))
    assert found.num_sources == 2
    np.testing.assert_allclose(found.back_azimuth_deg[:2], [30, 200], atol=2)
    np.testing.assert_allclose(1 / found.slowness[:2], [340, 900], rtol=0.04)


def test_a_signal_in_all_channels_is_a_finding_and_no_source(rng):
    medium = {"sample_rate": RATE, "wave_speed": None}
    wave, common = clip(rng, 250, 340), 2 * rng.normal(size=SAMPLES)
    found = estimate(wave + common)
    assert found.num_sources == 1 and found.status == Status.CONVERGED
    assert found.back_azimuth_deg[0] == pytest.approx(250, abs=1)
    assert found.common_power / found.powers[0] == pytest.approx(4, rel=0.4)
    (finding,) = jaxdoa.diagnose_wideband(wave + common, found, ARRAY, **medium)
    assert finding.kind == "common_signal"
    signal = jaxdoa.separate_wideband(np.float32(wave + common), found, ARRAY, **medium)[0]
    assert abs(np.corrcoef(signal, common)[0, 1]) < 0.15

    one, two = (estimate(wave + common, num_sources=count) for count in (1, 2))
    assert one.status == Status.CONVERGED and one.azimuth[0] == pytest.approx(found.azimuth[0])
    assert two.azimuth_std[0] < 0.1 and two.azimuth_std[1] > 3
    assert estimate(common + 0.1 * rng.normal(size=wave.shape)).num_sources == 0
    assert estimate(wave).common_power == 0


def test_wind_is_no_source_and_hides_none(rng):
    wind = np.array([[1], [0.6], [2], [0.8], [1.2]])
    calm = estimate(wind * rng.normal(size=(40, len(ARRAY), SAMPLES)))
    assert calm.num_sources.sum() <= 2
    found = estimate(np.stack([clip(rng, 320, 340, 0.7 * wind) for _ in range(20)]))
    assert np.mean((found.num_sources == 1) & (abs(found.back_azimuth_deg[:, 0] - 320) < 5)) >= 0.9


def test_it_traces_in_a_caller_s_strict_modes(float64):
    def function(signals):
        return jaxdoa.estimate_wideband(signals, ARRAY, sample_rate=RATE, wave_speed=None)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for dtype in (np.float32, np.complex128):
            found = jax.eval_shape(jax.vmap(function), np.zeros((3, len(ARRAY), SAMPLES), dtype))
            assert found.slowness.shape == (3, 8) and found.slowness.dtype == np.finfo(dtype).dtype


def test_the_picture_shows_back_azimuth_and_speed(rng):
    found = estimate(np.stack([clip(rng, 250, 340), 0 * clip(rng, 0, 1e3), clip(rng, 20, 400)]))
    panels = jaxdoa.plot.slowness_time(found, [10, 30, 50]).axes[:2]
    for panel, values in zip(panels, ([250, 20], [340, 400]), strict=True):
        dots = panel.collections[-1].get_offsets()
        np.testing.assert_allclose(dots, np.c_[[10, 50], values], rtol=0.03)


def test_the_command_measures_the_speed(command, rng):
    np.save("a.npy", np.hstack([clip(rng, 250, 340), clip(rng, 20, 400)]).astype("f").T)
    np.savetxt("array.csv", ARRAY, delimiter=",", header="x,y,z", comments="")
    line = "estimate a.npy --sample-rate 20 --positions array.csv --wave-speed unknown --band 1 5"
    line += " --frame 20"
    code, out, _ = command(*line.split(), "--json", "--plot", "a.png", "--csv", "a.csv")
    sources = [frame["sources"][0] for frame in json.loads(out)["frames"]]
    assert code == 0 and Path("a.png").stat().st_size and "slowness" in Path("a.csv").read_text()
    assert [each["back_azimuth_deg"] for each in sources] == pytest.approx([250, 20], abs=1)
    assert [each["speed"] for each in sources] == pytest.approx([340, 400], rel=0.02)
    assert "speed (m/s)" in command(*line.split(), "--track")[1]


@pytest.mark.parametrize("frames", ["", "--frame 20"])
def test_the_command_writes_each_wave_at_its_own_speed(command, rng, frames):
    length, waves = SAMPLES * (6 if frames else 1), rng.normal(size=(2, 8 * SAMPLES))
    hertz = np.fft.rfftfreq(waves.shape[1], 1 / RATE)
    waves = np.fft.irfft(np.fft.rfft(waves) * ((hertz > 1) & (hertz < 5))) * [[1], [0.6]]
    slownesses, centred = (sounds.towards(30, 340), sounds.towards(200, 900)), ARRAY - ARRAY.mean(0)
    heard = sum(map(sounds.plane_wave, waves, [centred] * 2, slownesses, [RATE] * 2))[:, :length]
    np.save("a.npy", np.float32(heard + 0.03 * rng.normal(size=heard.shape)).T)
    np.savetxt("array.csv", ARRAY, delimiter=",", header="x,y,z", comments="")
    line = "estimate a.npy --sample-rate 20 --positions array.csv --wave-speed unknown --band 1 5"
    assert command(*line.split(), *frames.split(), "--signals", "s.npy")[0] == 0
    errors = np.load("s.npy") - waves[:, :length]
    assert (errors.var(1) < 0.02 * waves.var(1)).all()


@pytest.mark.slow
def test_a_traced_call_measures_the_same_speeds(rng):
    clips = np.stack([clip(rng, 250, 340), clip(rng, 30, 340) + 0.7 * clip(rng, 200, 900)])
    plain, traced = estimate(clips), jax.jit(jax.vmap(estimate))(clips)
    np.testing.assert_allclose(traced.slowness, plain.slowness, rtol=1e-3)
    np.testing.assert_allclose(traced.azimuth, plain.azimuth, atol=1e-3)
