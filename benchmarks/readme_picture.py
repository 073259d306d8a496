"""Draws docs/figures/readme.png. Run `python benchmarks/readme_picture.py`."""

import jax
import numpy as np
from _common import ROOT

import jaxdoa

if __name__ == "__main__":
    array, angles = jaxdoa.ULA(64), np.radians([-35, 10, 11, 48])
    scene = jaxdoa.simulate(jax.random.key(0), array, angles, 10, [30, 25, 25, 0], gain_error_deg=5)
    title = "Uncalibrated array, count unknown: a pair within one beam, and a source 30 dB down"
    found = jaxdoa.estimate(scene.snapshots, array)
    figure = jaxdoa.plot.spectrum(scene.snapshots, found, array, truth=angles, title=title)
    figure.savefig(ROOT / "docs/figures/readme.png", dpi=120)
