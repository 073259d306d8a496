"""Tracks of results that are built by hand, so that only the tracker compiles."""

import dataclasses

import jax
import numpy as np
import pytest
import scenes
import source_scenes
from array_scenes import units
from batches import estimate_all

import jaxdoa
from jaxdoa.tracking._recordings import track_in_blocks

SLOTS, BAR = 4, np.radians(0.1)


def line_frames(rng, truth, bar=BAR, resolution=0.0, strays=0.01):
    """What a line would report: sources closer than `resolution` blend, and noise adds some."""
    angles, powers = np.full((2, len(truth), SLOTS), np.nan, np.float32)
    for frame, row in enumerate(truth):
        seen, loud = list(row[np.isfinite(row)]), [1.0] * np.isfinite(row).sum()
        if len(seen) == 2 and abs(seen[0] - seen[1]) < resolution:
            seen, loud = [np.interp(rng.normal(0.5, 0.1), [0, 1], seen)], [2.0]
        seen = np.r_[seen, rng.uniform(-1.5, 1.5, rng.poisson(strays))][:SLOTS]
        order = np.argsort(seen)
        angles[frame, : len(seen)] = seen[order] + bar * rng.normal(size=len(seen))
        powers[frame, : len(seen)] = np.r_[loud, [0.1] * SLOTS][order]
    return jaxdoa.Estimate(angles, 0 * angles + np.float32(bar), powers, *[None] * 4)


def space_frames(rng, vectors, bar=BAR):
    """One source along unit vectors, with the same error in every direction."""
    x, y, z = (vectors + bar * rng.normal(size=vectors.shape)).T
    elevation = np.arctan2(z, np.hypot(x, y))
    columns = {
        "azimuth": np.arctan2(y, x),
        "elevation": elevation,
        "distance": 0 * x + 2,
        "azimuth_std": np.minimum(bar / np.cos(elevation), np.pi),
        "elevation_std": 0 * x + bar,
        "distance_std": 0 * x,
        "powers": 0 * x + 1,
    }
    return jaxdoa.Directions(
        **{name: np.float32(values[:, None]) for name, values in columns.items()},
        **dict.fromkeys(("num_sources", "noise_variance", "iterations", "status")),
    )


def track(found, times=None):
    times = np.arange(len(found.powers)) / 10 if times is None else times
    return jax.device_get(jaxdoa.track(found, times))


def frame(found, n):
    return jax.tree.map(lambda x: x[n], found)


def stacked(trials):
    return jax.tree.map(lambda *each: np.stack(each), *trials)


def test_crossing_sources_that_blend_and_pause_keep_their_tracks(rng):
    paths = [np.radians(source_scenes.crossing(rng)(np.arange(60.0))) for _ in range(40)]
    found = stacked([line_frames(rng, path, resolution=np.radians(1)) for path in paths])
    tracks = track(found, np.arange(60) / 10)
    runs = [frame(tracks, n) for n in range(40)]
    marks = [each for each in map(source_scenes.followed, runs, paths) if each is not None]
    errors, bars = np.hstack(marks)
    assert len(marks) >= 38 and errors.std() < BAR / 2
    assert 0.9 < np.mean(abs(errors) < 1.96 * bars) < 0.98


@pytest.mark.parametrize(("strays", "frames"), [(0.01, 10_000), (1.0, 1000)])
def test_stray_directions_make_no_track(rng, strays, frames):
    assert track(line_frames(rng, np.zeros((frames, 0)), strays=strays)).id.max() == -1


def test_tracks_begin_coast_and_end(rng):
    truth = np.full((150, 2), np.nan)
    truth[10:50, 0], truth[60:70, 0], truth[100:140, 1] = 0.3, 0.3, 0.3
    tracks = track(line_frames(rng, truth, strays=0))
    spans = [np.nonzero(tracks.id == number)[0].tolist() for number in range(3)]
    assert spans == [list(range(10, 70)), list(range(100, 140)), []]
    assert np.array_equal((tracks.source >= 0).any(1), np.isfinite(truth).any(1))
    assert np.array_equal(np.isnan(tracks.azimuth), tracks.id < 0)
    assert np.isinf(tracks.elevation_std[tracks.id >= 0]).all()


def test_a_stray_direction_just_before_a_source_does_not_join_its_track(rng):
    truth = np.full((40, 1), 0.3)
    truth[:9], truth[9] = np.nan, 0.45
    tracks = track(line_frames(rng, truth, strays=0))
    assert np.nonzero(tracks.id == 0)[0].tolist() == list(range(10, 40))
    assert np.nanmax(abs(tracks.azimuth - 0.3)) < 2 * BAR


def test_directions_along_one_frames_path_make_one_track(rng):
    middles = np.radians(7) * (np.arange(15) - 7)
    truth = (
        middles[:, None] + np.radians(7) * (np.array([-1, 0, 1]) + rng.normal(0, 0.2, (15, 3))) / 3
    )
    truth[rng.random(15) < 0.5, 1] = np.nan
    tracks = track(line_frames(rng, truth, strays=0))
    assert tracks.id.max() == 0
    np.testing.assert_allclose(
        tracks.azimuth[tracks.id == 0][2:], middles[-(tracks.id == 0).sum() :][2:], atol=0.02
    )


def test_a_slow_strong_source_that_splits_now_and_then_has_one_track(rng):
    """Its two directions have the path's centre and variance, as an estimate at 30 dB has."""
    step = np.radians(0.2)
    middles, shares = step * np.arange(40), rng.uniform(0.01, 0.5, 40)
    apart = rng.choice([-1, 1], 40) * step / np.sqrt(12 * shares * (1 - shares))
    angles = middles[:, None] + apart[:, None] * np.c_[-shares, 1 - shares]
    powers = np.c_[1 - shares, shares]
    bars = step / 4 / np.sqrt(powers)
    whole = rng.random(40) < 0.4
    angles[whole], powers[whole], bars[whole] = middles[whole, None] + [0, np.nan], 1, step / 50
    columns = (np.pad(np.float32(x), ((0, 0), (0, 2)), "edge") for x in (angles, bars, powers))
    found = jaxdoa.Estimate(*columns, *[None] * 4)
    found.angles[:, 2:] = np.nan
    tracks = track(found)
    assert tracks.id.max() == 0
    np.testing.assert_allclose(tracks.azimuth[tracks.id == 0], middles, atol=step / 2)


def test_two_still_sources_whose_bars_meet_keep_two_tracks(rng):
    tracks = track(line_frames(rng, np.tile([0, 5 * BAR], (40, 1)), strays=0))
    assert tracks.id.max() == 1 and ((tracks.id >= 0).sum(1) == 2)[3:].all()


@pytest.mark.parametrize(("unit", "bar"), [(1e-5, BAR), (1.0, 2e-6), (3600.0, 0.02)])
def test_no_unit_of_time_or_size_of_error_is_special(rng, unit, bar):
    steps = np.cumsum(rng.uniform(0.3, 2, 100))
    truth = 0.5 * np.sin(steps / 60)[:, None] * min(1, 1e3 * bar)
    tracks = track(line_frames(rng, truth, bar), unit * (1e9 + steps))
    errors = (tracks.azimuth - truth)[tracks.id >= 0]
    assert tracks.id.max() == 0 and len(errors) == 100 and errors.std() < 0.6 * bar
    rates = np.gradient(truth[:, 0], steps)
    assert np.median(abs(unit * tracks.azimuth_rate[tracks.id >= 0] - rates)) < 0.15 * bar


@pytest.mark.parametrize("top_deg", [0, 60, 89.9, 90])
def test_a_pass_through_the_wrap_or_the_zenith_is_one_track(rng, top_deg):
    turns, top = np.linspace(-0.6, 0.6, 61)[:, None], np.radians(top_deg)
    truth = np.cos(turns) * [-np.cos(top), 0, np.sin(top)] + np.sin(turns) * [0, 1, 0]
    tracks = track(space_frames(rng, truth))
    assert (tracks.id[:, 0] == 0).all() and tracks.id.max() == 0
    ours = units(np.stack([tracks.azimuth[:, 0], tracks.elevation[:, 0]], 1))
    assert np.sqrt(np.mean((ours - truth) ** 2) * 3 / 2) < BAR / 2
    speeds = np.hypot(tracks.azimuth_rate * np.cos(tracks.elevation), tracks.elevation_rate)
    np.testing.assert_allclose(speeds[:, 0], 0.2, rtol=0.03)
    assert (tracks.distance[:, 0] == 2).all()


def test_what_is_not_measured_stays_unknown(rng):
    turns = np.linspace(0, 1, 30)
    found = space_frames(rng, np.c_[np.cos(turns), np.sin(turns), 0 * turns])
    flat = 0 * found.elevation
    tracks = track(dataclasses.replace(found, elevation=flat, elevation_std=flat + np.inf))
    assert np.isinf(tracks.elevation_std[:, 0]).all() and abs(tracks.elevation[:, 0]).max() < 1e-5
    assert np.std(tracks.azimuth[:, 0] - turns) < BAR / 2
    unseen = dataclasses.replace(found, azimuth_std=flat + np.pi, elevation_std=flat + np.pi)
    assert track(unseen).id.max() == -1


def test_a_sudden_start_and_a_wild_direction_break_no_track(rng):
    truth = np.radians(np.r_[np.zeros(40), 3 * np.arange(1, 21)])[:, None]
    found = line_frames(rng, truth, strays=0)
    found.angles[20, 0] += 0.1
    tracks = track(found)
    assert tracks.id.max() == 0 and abs(tracks.azimuth[:, :1] - truth).max() < 5 * BAR


def test_the_causal_the_traced_and_the_blockwise_forms_agree(rng):
    truth = np.radians(source_scenes.crossing(rng, 150)(np.arange(150.0)) / 2)
    found, times = line_frames(rng, truth), np.arange(150) / 10
    whole = track(found)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        traced = jax.jit(jax.vmap(jaxdoa.track))(frame(found, None), times[None])
    blocks = list(track_in_blocks((frame(found, n), 0.1) for n in range(150)))
    for other in (frame(traced, 0), stacked(blocks)):
        np.testing.assert_array_equal(other.id, whole.id)
        np.testing.assert_allclose(other.azimuth, whole.azimuth, atol=BAR / 20)

    tracker, shown = jaxdoa.Tracker(), []
    state = tracker.init(frame(found, 0))
    for n in range(150):
        state, tracks = tracker.step(state, frame(found, n), 0.1)
        shown.append(np.asarray(tracks.id))
    assert np.max(shown[1]) == -1 and np.array_equal(shown[4:], whole.id[4:])
    np.testing.assert_allclose(tracks.azimuth, whole.azimuth[-1], atol=1e-6)


def test_spare_slots_in_the_estimate_change_nothing(rng):
    found = line_frames(rng, np.full((30, 1), 0.2))
    wide = jax.tree.map(lambda x: np.pad(x, ((0, 0), (0, 12)), constant_values=np.nan), found)
    tracks = track(wide)
    assert tracks.id.shape == (30, 20) and (tracks.id[:, 8:] == -1).all()
    np.testing.assert_array_equal(tracks.azimuth[:, :8], track(found).azimuth)


def test_a_trial_has_the_same_tracks_in_a_batch_and_however_many_slots_it_needs(rng):
    truths = np.full((8, 70, 5), np.nan)
    truths[:, :, :2] = np.linspace([-1, 1], [-0.9, 0.8], 70)
    for n in range(3):  # they take turns, so no frame shows how many slots they need
        truths[3, 6 * n : 6 * n + 6, 2 + n] = 0.3 * n - 0.5
    trials = [line_frames(rng, truth, strays=0) for truth in truths]
    times = np.cumsum(rng.uniform(0.8, 1.2, (8, 70)), 1) * 10.0 ** np.arange(8)[:, None]
    tracks = track(stacked(trials), times)
    assert (tracks.id.max((1, 2)) + 1).tolist() == [2, 2, 2, 5, 2, 2, 2, 2]
    for n in (0, 3, 7):
        alone = track(trials[n], times[n])
        np.testing.assert_array_equal(tracks.id[n], alone.id)
        np.testing.assert_allclose(tracks.azimuth[n], alone.azimuth, atol=BAR / 20)


def test_refusals_name_the_remedy(rng):
    found = line_frames(rng, np.zeros((5, 1)))
    tracker, one = jaxdoa.Tracker(), frame(found, 0)
    for words, call in {
        "one time a frame": lambda: track(found, np.arange(4)),
        "ascend": lambda: track(found, [0, 1, 1, 2, 3]),
        "Tracker.step": lambda: track(one, [0]),
        "what estimate": lambda: jaxdoa.track(found.angles, np.arange(5)),
        "max_pause": lambda: jaxdoa.Tracker(max_pause=-1),
        "in their order": lambda: tracker.step(tracker.init(one), one, -1),
        "call init": lambda: tracker.step(tracker.init(one), found, 1),
    }.items():
        with pytest.raises((ValueError, TypeError), match=words):
            call()


@pytest.mark.parametrize("degrees", [0.4, 3])
def test_a_spread_source_that_moves_gets_one_track_with_honest_bars(rng, degrees):
    path = np.radians(np.linspace(-10, 10, 60))
    rays = scenes.steering(path[:, None] + np.radians(degrees) * rng.normal(size=(60, 400)), 128)
    found = estimate_all(rays @ scenes.noise(rng, 60, 400, 10) / 4 + scenes.noise(rng, 60, 128, 10))
    found = jax.tree.map(lambda x: x[:, :SLOTS] if x.ndim > 1 else x, found)
    tracks = track(found)
    own = tracks.id == 0
    errors = tracks.azimuth[own] - path[own.any(1)]
    assert tracks.id.max() == 0 and own.sum() >= 58
    assert errors.std() < np.median(found.std[:, 0]) / 2
    assert np.mean(abs(errors) < 1.96 * tracks.azimuth_std[own]) >= 0.8
