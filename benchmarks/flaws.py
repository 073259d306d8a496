"""The tables on flawed receivers in docs/accuracy.md. Run `python benchmarks/flaws.py`."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from _common import scenes, table

import jaxdoa

import flawed_scenes  # isort: skip

TRIALS = 1000


def rows(named: dict[str, Any]) -> Iterator[list[str]]:
    for seed, (name, scene) in enumerate(named.items()):
        data, truth = scene.draw(np.random.default_rng(seed), TRIALS)
        found = (jaxdoa.estimate(data, noise=noise) for noise in ("learned", "white"))
        shares = [x for each in found for x in flawed_scenes.count_and_coverage(each, truth)]
        yield [name, *("-" if np.isnan(share) else f"{100 * share:.1f}" for share in shares)]


def findings_on_clean_data() -> Iterator[list[str]]:
    for sensors, snapshots, snr_db in ((128, 10, 0), (128, 1, 30), (16, 256, 10)):
        data = scenes.paper_scene(np.random.default_rng(0), TRIALS, snapshots, snr_db, sensors)[0]
        found = jax.device_get(jaxdoa.estimate(data))
        trials = zip(data, map(jaxdoa.Estimate, *found), strict=True)
        share = np.mean([bool(jaxdoa.diagnose(*trial)) for trial in trials])
        yield [f"M={sensors}, T={snapshots}, {snr_db} dB", f"{share:.1%}"]


if __name__ == "__main__":
    header = ("count, learned", "coverage, learned", "count, white", "coverage, white")
    table(("scene", *header), rows(flawed_scenes.SCENES))
    table(("mixture", *header), rows(flawed_scenes.MIXTURES))
    table(("clean scene", "any finding"), findings_on_clean_data())
