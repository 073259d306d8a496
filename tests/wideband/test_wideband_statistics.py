"""The limits and sums that the wideband tests rest on, against SciPy and plain NumPy."""

import numpy as np
import pytest
from scenes import noise
from scipy import stats

from jaxdoa.numerics._stacks import hermitian, outer_sums
from jaxdoa.numerics._tails import sum_limit, unevenness


@pytest.mark.parametrize("shape", [0.2, 1, 30])
@pytest.mark.parametrize("chance", [1e-2, 1e-3, 1e-5])
def test_a_limit_is_passed_about_as_often_as_stated(shape, chance):
    passed = stats.gamma.sf(sum_limit(np.log(chance), 3 * shape, 9 * shape), shape, scale=3)
    assert chance / 5 < passed < 1.3 * chance


def test_white_covariances_are_as_uneven_as_stated(rng):
    data = noise(rng, 4000, 6, 40)
    values = np.linalg.eigvalsh(data @ data.conj().swapaxes(1, 2))
    spreads = values.var(1) / values.mean(1) ** 2
    usual, freedom = unevenness(6, 6 * 40)
    np.testing.assert_allclose(spreads.mean(), usual, rtol=0.02)
    np.testing.assert_allclose(spreads.mean() ** 2 / spreads.var(), freedom, rtol=0.1)


def test_one_real_product_gives_the_complex_covariance(rng):
    cells = noise(rng, 5, 7, 16).astype("F")
    expected = np.einsum("ilb,jlb->ijb", cells, cells.conj())
    np.testing.assert_allclose(hermitian(outer_sums(cells)), expected, atol=1e-5)
