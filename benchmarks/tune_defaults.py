"""What tuning buys `mp` over a mix of scenes. Run `python benchmarks/tune_defaults.py`."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from _common import medians, table

import jaxdoa
from jaxdoa import study, tuning

MIX = {
    "paper, T=10, 0 dB": study.Scenario(),
    "paper, T=10, -15 dB": study.Scenario(snr_db=-15),
    "M=64, T=1, 4 sources, 10 dB": study.Scenario(
        num_sensors=64, num_snapshots=1, snr_db=10, num_sources=4
    ),
    "M=32, T=20, 3 sources a bin apart or more, 5 dB": study.Scenario(
        num_sensors=32, num_snapshots=20, snr_db=5, num_sources=3, min_separation=1
    ),
    "M=16, T=1, 4 sources, 20 dB": study.Scenario(
        num_sensors=16, num_snapshots=1, snr_db=20, num_sources=4
    ),
    "M=256, T=4, 24 sources 1.5 bins apart or more, 10 dB": study.Scenario(
        num_sensors=256, num_snapshots=4, snr_db=10, num_sources=24, min_separation=1.5
    ),
}
UNTUNED = jaxdoa.MessagePassing(
    epsilon_start=0.01,
    epsilon_gain=0.5,
    eta=1e-6,
    damping=0.0,
    step_size=1.0,
    noise_start=1.0,
    variance_start=1.0,
)


def compare(tuned: jaxdoa.MessagePassing) -> Iterator[list[str]]:
    both = {"untuned": UNTUNED, "tuned": dataclasses.replace(tuned, max_iterations=8, refine=True)}
    alone = {f"{name} alone": dataclasses.replace(m, refine=False) for name, m in both.items()}
    for name, scenario in MIX.items():
        rows = study.run(scenario, methods=alone | both, trials=2000, seed=100).rows
        scene = jax.vmap(scenario.draw)(jax.random.split(jax.random.key(101), 250))
        calls = {
            label: lambda method=method, scene=scene: jaxdoa.estimate(
                scene.snapshots, num_sources=scene.angles.shape[1], method=method
            )
            for label, method in both.items()
        }
        seconds = medians(calls)
        counted = study.run(
            scenario,
            methods=both,
            seed=100,
            count_known=False,
            max_sources=max(8, scene.angles.shape[1] + 4),
        ).rows
        yield [
            name,
            f"{rows[0].excess_db:.1f} / {rows[1].excess_db:.1f}",
            f"{rows[2].excess_db:.2f} / {rows[3].excess_db:.2f}",
            " / ".join(f"{row.count_accuracy:.1%}" for row in counted),
            " / ".join(f"{np.mean(call().iterations):.1f}" for call in calls.values()),
            f"{seconds['tuned'] / seconds['untuned']:.2f}",
        ]


if __name__ == "__main__":
    start = dataclasses.replace(UNTUNED, max_iterations=3, refine=False)
    result = tuning.tune(start, list(MIX.values()), steps=300, batch_size=32, schedules=False)
    print(result.method, np.round(result.history.validation_db, 2))
    header = (
        "scene",
        "messages alone, dB",
        "finished, dB",
        "right count",
        "iterations",
        "time ratio",
    )
    table(header, compare(result.method))
