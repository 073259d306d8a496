"""Estimates one trial at a time, so that tests of any size share one compiled program."""

import jax
import numpy as np
from scipy import stats

import jaxdoa


def estimate_all(snapshots, array=None, **options):
    parts = [jaxdoa.estimate(y, array, **options) for y in np.asarray(snapshots, np.complex64)]
    return jax.tree.map(lambda *each: np.stack(each), *jax.device_get(parts))


def least(share, trials):
    """What a true `share` falls short of once in a thousand runs."""
    return stats.binom.ppf(1e-3, trials, share) / trials
