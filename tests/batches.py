"""Estimates one trial at a time, so that tests of any size share one compiled program."""

import jax
import numpy as np

import jaxdoa


def estimate_all(snapshots, array=None, **options):
    parts = [jaxdoa.estimate(y, array, **options) for y in np.asarray(snapshots, np.complex64)]
    return jax.tree.map(lambda *each: np.stack(each), *jax.device_get(parts))
