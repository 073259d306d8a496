"""A line whose sensors lie whole steps apart cannot tell directions 1 / step apart in sine."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxdoa.arrays._scatter import Scatter, plan_for


@pytest.mark.parametrize(
    ("along", "period"),
    [
        ([0, 0.5, 1, 1.5], 2),
        ([3.5, 0, 0.5, 1.5], 2),
        ([0, 0.4, 0.8, 1.2], 0),
        ([0, 0.5, 1.1, 1.5], 0),
    ],
)
def test_a_step_past_the_horizon_comes_in_again_only_where_the_wave_is_the_same(along, period):
    positions = np.outer(along, [0.6, 0.8, 0])
    line = Scatter.of(jnp.asarray(positions), plan_for(positions), False)
    start = jnp.array([[0.9]])
    end = line.moved(start, 0.2 * line.scales[None])
    assert end[0, 0] == pytest.approx(1.1 - period, abs=1e-5)
    gap = jnp.linalg.norm(line.gaps(start, end))
    assert gap == pytest.approx(0.2 * np.sqrt(12) * np.std(along), rel=1e-4)
