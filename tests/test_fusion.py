"""A plain call on a CPU takes its own way, which must lead where the traced one does."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scenes

import jaxdoa
from jaxdoa.front import _programs
from jaxdoa.front._programs import on_cpu
from jaxdoa.model import _fusion
from jaxdoa.model._fourier import inverse_dft
from jaxdoa.model._numerics import largest, matmul


def written_out(function, *arguments):
    with _fusion.FUSING(True):
        traced = jax.jit(function).trace(*arguments)
    return traced.lower().compile()(*arguments), _fusion._calls_a_library(traced.jaxpr.jaxpr)


@pytest.mark.parametrize(
    ("shape", "points", "by_library"),
    [
        ((128,), (128,), False),
        ((30,), (120,), False),
        ((7,), (14,), False),
        ((5, 8), (10, 16), False),
        ((37,), (74,), True),
    ],
)
def test_the_transform_is_numpys(rng, shape, points, by_library):
    rows = scenes.noise(rng, 3, *shape).astype(np.complex64)
    found, library = written_out(lambda x: inverse_dft(x, points), rows)
    np.testing.assert_allclose(found, np.fft.ifftn(rows, points, range(1, rows.ndim)), atol=1e-6)
    assert library == by_library


@pytest.mark.parametrize(("m", "k", "n"), [(3, 40, 5), (3, 5, 40)])
def test_products_are_numpys(rng, m, k, n):
    a, b = (scenes.noise(rng, *shape).astype(np.complex64) for shape in ((m, k), (k, n)))
    found, library = written_out(matmul, a, b)
    np.testing.assert_allclose(found, a @ b, atol=1e-5)
    assert not library


def test_the_largest_come_in_the_order_of_a_stable_sort():
    values = np.float32([0.5, -np.inf, -2, 3, 0.5, -1e-30, -np.inf, np.inf, 0, -1])
    found, library = written_out(lambda x: largest(x, 10), values)
    assert found.tolist() == np.argsort(-values, kind="stable").tolist() and not library


def test_few_slots_first_change_no_result_whatever_the_count(rng):
    counts = (1, 3, 4, 5, 6, 12)
    scene = [scenes.draw(rng, scenes.spread_angles(rng, 5, 128, k), 128, 10, 0) for k in counts]
    data = np.concatenate([each.snapshots for each in scene])
    plain, traced = jaxdoa.estimate(data), jax.jit(jaxdoa.estimate)(data)
    assert np.mean(plain.num_sources == np.repeat(counts, 5)) > 0.9
    for ours, theirs in zip(plain, traced, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=1e-5)


def test_a_large_constant_may_enter_a_routine(rng):
    """Here it is the scan's 64 kB of roots. XLA's way to refuse one is to abort the process."""
    trials = scenes.paper_scene(rng, 2)
    found = jaxdoa.estimate(trials.snapshots, num_sources=3, method="nomp")
    np.testing.assert_allclose(found.angles, trials.angles, atol=2e-3)


def test_an_unknown_release_of_xla_gets_no_fusing(monkeypatch):
    def marks():
        monkeypatch.setattr(_programs, "_one_trial", lambda x, *_: _fusion.fused(abs)(x))
        return (
            on_cpu.__wrapped__(True).one_trial.lower(1.0, 0, 0, 0, 0).as_text().count("small_call")
        )

    monkeypatch.setattr(_programs, "FUSING_RELEASES", ("",))
    assert marks()
    monkeypatch.setattr(_programs, "FUSING_RELEASES", ("0.0.",))
    assert not marks()


def test_optimised_machine_code_reaches_the_bound():
    """The other tests compile without optimising."""
    script = (
        "import jaxdoa, numpy, scenes;"
        "trials = scenes.paper_scene(numpy.random.default_rng(0), 500);"
        "print(scenes.excess_db(jaxdoa.estimate(trials.snapshots, num_sources=3).angles, trials))"
    )
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_DISABLE", "XLA_"))}
    settings["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    assert float(subprocess.check_output([sys.executable, "-c", script], env=settings)) < 0.5
