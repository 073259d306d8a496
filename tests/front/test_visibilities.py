"""A covariance whose diagonal was not measured gets back the one that it had."""

import jax
import numpy as np
import pytest
from scenes import noise

import jaxdoa
from jaxdoa.front._visibilities import with_diagonal

SNAPSHOTS, HOLES = 1000, 1 - np.eye(16)


def covariances(rng, powers_db, is_coherent=False):
    """Of 20 trials on a line of 16, in noise of variance 1."""
    sines = np.linspace(-0.8, 0.8, len(powers_db))
    atoms = np.exp(-1j * np.pi * np.outer(np.arange(16), sines)) * 10 ** (np.array(powers_db) / 20)
    signals = noise(rng, 20, len(sines), SNAPSHOTS)
    data = atoms @ (signals[:, [0, 0]] if is_coherent else signals) + noise(rng, 20, 16, SNAPSHOTS)
    return data @ data.conj().swapaxes(1, 2) / SNAPSHOTS


@pytest.mark.parametrize(
    ("powers_db", "is_coherent"),
    [([], False), ([50, 0, -10], False), ([20, 20], True), ([0] * 10, False)],
)
def test_the_diagonal_is_restored_to_within_the_noise(rng, powers_db, is_coherent):
    whole = covariances(rng, powers_db, is_coherent)
    errors = (with_diagonal(whole * HOLES, SNAPSHOTS, jaxdoa.ULA(16)) - whole).real
    levels = errors.diagonal(0, 1, 2)
    assert abs(errors * HOLES).max() < 1e-6
    # The noise is an upper bound, from 20 degrees of freedom for ten sources.
    assert 0 < np.median(levels) < 0.5 and levels.mean(1).min() > -0.2
    # Ten sources on a line leave the diagonal's ripple open, and it must then not be made worse.
    ripple = whole.diagonal(0, 1, 2).real.std(1) if len(powers_db) == 10 else 3 / SNAPSHOTS**0.5
    assert np.median(levels.std(1) / ripple) < 1


def test_other_matrices_and_dead_sensors_are_left_alone(rng):
    whole = covariances(rng, [10])[:3]
    assert with_diagonal(whole, SNAPSHOTS, jaxdoa.ULA(16)) is whole
    mixed = np.array([whole[0], whole[1] * HOLES, 0 * whole[2]])
    traced = jax.jit(lambda x: with_diagonal(x, SNAPSHOTS, jaxdoa.ULA(16)))(mixed)
    assert np.isfinite(traced).all((1, 2)).tolist() == [True, False, True]
    mixed[1, 3] = mixed[1, :, 3] = np.nan
    filled = with_diagonal(mixed, SNAPSHOTS, jaxdoa.ULA(16, dead=[3]))
    np.testing.assert_array_equal(filled[::2], mixed[::2])
    assert abs(np.delete((filled - whole)[1].diagonal(), 3)).max() < 0.4
    with pytest.raises(ValueError, match="3 working sensors are too few"):
        with_diagonal((whole * HOLES)[0, :3, :3], SNAPSHOTS, jaxdoa.ULA(3))


def test_visibilities_give_directions_and_say_what_was_assumed(rng):
    visibilities = (covariances(rng, [0, -5])[0] * HOLES).astype(np.complex64)
    with pytest.warns(UserWarning, match="not measured.*equal noise"):
        found = jaxdoa.estimate_from_covariance(
            visibilities, SNAPSHOTS, num_sources=2, method="esprit"
        )
    np.testing.assert_allclose(np.sin(found.angles), [-0.8, 0.8], atol=0.003)
