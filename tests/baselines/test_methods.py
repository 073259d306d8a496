"""One contract over all methods, and what is particular to each baseline."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scenes

import jaxdoa
from jaxdoa import ULA, Status
from jaxdoa.baselines._eigenvalues import by_qr_iteration
from jaxdoa.baselines._principal import principal_rows
from jaxdoa.front._methods import METHODS


@pytest.mark.parametrize("method", METHODS)
def test_contract(rng, method):
    """Under jit and vmap, with strict promotion: signs, spacings, scales, faults; T=1, M odd."""
    angles = np.radians([[-31.0, 24.0]])
    spacings = np.float32([0.5, 0.3, 0.5, 0.5, 0.5, 0.5])
    data = np.concatenate([scenes.draw(rng, angles, 33, 1, 25, spacing=d)[0] for d in spacings])
    data[2], data[3], data[4], data[5, 3] = data[0] * 1e-25, data[0] * 1e25, 0, np.nan

    def estimate(snapshots, spacing):
        return jaxdoa.estimate(snapshots, ULA(33, spacing), num_sources=2, method=method)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.device_get(jax.jit(jax.vmap(estimate))(data, spacings))
    bins_off = 33 * spacings[:2, None] * abs(np.sin(found.angles[:2]) - np.sin(angles))
    # From one snapshot the paper's algorithm finds little more than the bin: see docs/paper.md.
    assert bins_off.max() < (0.5 if method == "mp_paper" else 0.1)
    if method != "mp_paper":
        np.testing.assert_allclose(found.powers[:2], 10**2.5, rtol=0.1)
    np.testing.assert_allclose(found.angles[2:4], found.angles[[0, 0]], atol=2e-4)
    assert (found.std[:4] > 0).all() and found.angles.dtype == np.float32
    assert found.num_sources.tolist() == [2, 2, 2, 2, 0, 0]
    assert found.status[4:].tolist() == [Status.TOO_FEW_SOURCES, Status.NON_FINITE_INPUT]


@pytest.mark.parametrize("method", METHODS)
def test_contract_of_counting_with_the_other_sign_gains_and_a_dead_sensor(rng, method):
    gains = np.exp(0.1 * rng.normal(size=24) + 1j * rng.normal(size=24))
    array = ULA(24, phase_sign=1, gains=gains, dead=[17])
    angles = np.radians([[-41.0, 13.0]])
    data = scenes.draw(rng, angles, 24, 40, -3, sign=1, gains=np.asarray(array.gains)).snapshots[0]
    found = jaxdoa.estimate(data, array, max_sources=3, method=method)
    assert found.num_sources == 2 and np.isnan(found.angles[2])
    np.testing.assert_allclose(found.angles[:2], angles[0], atol=np.radians(1.5))


@pytest.mark.parametrize(
    ("method", "limit_db", "count"),
    [
        ("ml", 0.5, 400),
        ("nomp", 0.5, 400),
        ("dft", 1.5, 200),
        ("music", 3, 100),
        ("root_music", 3, 50),
        ("root_sbl", 3, 20),
    ],
)
def test_baselines_are_as_good_as_they_should_be(rng, method, limit_db, count):
    trials = scenes.paper_scene(rng, count)
    angles = [jaxdoa.estimate(y, num_sources=3, method=method).angles for y in trials.snapshots]
    assert scenes.excess_db(angles, trials) <= limit_db


@pytest.mark.slow
@pytest.mark.parametrize("oversampling", [1, 2])
def test_root_sbl_converges_at_high_snr_on_a_coarse_or_fine_grid(rng, optimised, oversampling):
    trials, method = scenes.paper_scene(rng, 60, 30, 30, 16), jaxdoa.RootSBL(oversampling)
    found = jaxdoa.estimate(trials.snapshots, num_sources=3, method=method)
    assert scenes.excess_db(found.angles, trials) < 1.5 and not found.status.any()


def test_ml_matches_brute_force_where_noise_makes_many_optima(rng):
    trials = scenes.draw(rng, scenes.pair_angles(rng, 40, 8, 0.8), 8, 3, 0)
    found = np.asarray(jaxdoa.estimate(trials.snapshots, num_sources=2, method="ml").angles, float)
    grid = np.arcsin(np.linspace(-1, 1, 160, endpoint=False))
    bases = np.linalg.qr(scenes.steering(list(itertools.combinations(grid, 2)), 8))[0]
    for data, angles in zip(trials.snapshots, found, strict=True):
        best = (abs(bases.conj().mT @ data) ** 2).sum((1, 2)).max()
        ours = np.sum(abs(np.linalg.qr(scenes.steering(angles, 8))[0].conj().T @ data) ** 2)
        assert ours >= best * (1 - 1e-3)


def test_root_music_finds_the_roots_that_numpy_finds(rng):
    trials = scenes.draw(rng, scenes.pair_angles(rng, 20, 12, 0.6), 12, 15, 3)
    found = jaxdoa.estimate(trials.snapshots, num_sources=2, method="root_music").angles
    for data, angles in zip(trials.snapshots.astype(complex), np.asarray(found), strict=True):
        noise = np.linalg.svd(data)[0][:, 2:]
        roots = np.roots([np.trace(noise @ noise.conj().T, lag) for lag in range(11, -12, -1)])
        nearest = sorted(roots[abs(roots) < 1], key=abs)[-2:]
        np.testing.assert_allclose(
            angles, np.sort(np.arcsin(-np.angle(nearest) / np.pi)), atol=1e-4
        )


def test_the_eigenvalues_for_tpus_and_their_slopes_are_numpys(rng):
    turn = np.roll(np.eye(8), 1, 0)  # plain shifts stall on it
    empty_slots = np.pad(scenes.noise(rng, 3, 3), (0, 5))
    matrices = np.array([turn, empty_slots, *scenes.noise(rng, 50, 8, 8)], np.complex64)
    push = scenes.noise(rng, 8, 8).astype(np.complex64)
    found = jax.jit(jax.vmap(lambda a: jax.jvp(by_qr_iteration, (a,), (push,))))(matrices)
    for matrix, values, slopes in zip(
        matrices.astype(complex), *jax.device_get(found), strict=True
    ):
        exact, vectors = np.linalg.eig(matrix)
        nearest, simple = abs(exact[:, None] - values).argmin(1), abs(exact) > 1e-6
        np.testing.assert_allclose(values[nearest], exact, atol=1e-4)
        expected = np.diagonal(np.linalg.solve(vectors, push @ vectors))
        np.testing.assert_allclose(slopes[nearest][simple], expected[simple], rtol=0.01, atol=0.01)


@pytest.mark.parametrize("method", ["root_music", "esprit"])
def test_matlab_examples(method):
    steering = scenes.steering(np.radians([0, -25, 30]), 10, sign=1)
    covariance = steering @ steering.conj().T + 10**-0.5 * np.eye(10)
    found = jaxdoa.estimate_from_covariance(
        covariance, 1000, ULA(10, phase_sign=1), num_sources=3, method=method
    )
    np.testing.assert_allclose(found.degrees, [-25, 0, 30], atol=1e-3)


def test_smoothing_on_request_parts_coherent_sources(rng):
    trials = scenes.draw(rng, np.radians([[5.0, 9.0]]), 24, 30, 20, coherent=True)
    found = jaxdoa.estimate(trials.snapshots[0], method=jaxdoa.MUSIC(smoothing=True), max_sources=3)
    np.testing.assert_allclose(found.degrees, [5, 9, np.nan], atol=0.1)


@dataclasses.dataclass(frozen=True)
class Bartlett(jaxdoa.Method):
    name = "bartlett"
    points: int = 200
    floor: float = jaxdoa.hyperparameter(0.5)

    def propose(self, snapshots, array, slots):
        grid = jnp.linspace(-1.5, 1.5, self.points)
        power = (abs(array.steering(grid).conj().T @ snapshots) ** 2).sum(1)
        peaks = (power > jnp.roll(power, 1)) & (power > jnp.roll(power, -1))
        heights, best = jax.lax.top_k(jnp.where(peaks, power, 0), slots)
        return jnp.where(heights > self.floor * power.max(), grid[best], jnp.nan)


class FinishedBartlett(Bartlett):
    name, finish = "finished", True


@pytest.mark.slow
def test_a_method_of_ones_own_runs_is_finished_and_is_stored(rng, tmp_path):
    trial = scenes.draw(rng, np.radians([[-31.0, 24.0]]), 16, 4, 30, sign=1)
    options = {"array": ULA(16, phase_sign=1), "max_sources": 3, "noise": "white"}
    rough = jaxdoa.estimate(trial.snapshots[0], method=Bartlett(), **options)
    assert rough.num_sources == 2
    assert np.isin(
        np.float32(rough.angles[:2]).round(4), np.float32(np.linspace(-1.5, 1.5, 200)).round(4)
    ).all()
    np.testing.assert_allclose(rough.angles[:2], trial.angles[0], atol=0.02)
    fine = jaxdoa.estimate(trial.snapshots[0], method=FinishedBartlett(), **options)
    assert (abs(fine.angles[:2] - trial.angles[0]) < 4 * trial.bound[0] ** 0.5).all()
    jaxdoa.save_method(Bartlett(90, 0.3), tmp_path / "own.json")
    assert jaxdoa.load_method(tmp_path / "own.json") == Bartlett(90, 0.3)


@pytest.mark.parametrize("shape", [(10, 40), (60, 30)])
def test_the_gram_matrix_keeps_a_subspace_80_db_under_a_jammer(shape, rng):
    def gaussian(*size):
        return rng.normal(size=(*size, 2)) @ [1, 1j]

    rows = (gaussian(shape[0], 3) * [1e4, 1, 1]) @ gaussian(3, shape[1]) + 0.1 * gaussian(*shape)
    _, singular, exact = np.linalg.svd(rows)
    values, vectors = jax.jit(principal_rows, static_argnums=1)(rows.astype(np.complex64), 3)
    np.testing.assert_allclose(values[:3], singular[:3] ** 2, rtol=1e-2)
    np.testing.assert_allclose(abs(np.sum(vectors[:3] * exact[:3].conj(), 1)), 1, atol=1e-3)
