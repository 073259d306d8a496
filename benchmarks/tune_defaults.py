"""Whether tuning beats the defaults of `mp`. Run `python benchmarks/tune_defaults.py`."""

from collections.abc import Iterator

from _common import table

import jaxdoa
from jaxdoa import study, tuning

# Each is tuned on alone, with a value for each iteration, which favours the tuned method.
SCENES = {
    "the paper's, 0 dB": study.Scenario(),
    "the paper's, -17 dB": study.Scenario(snr_db=-17),
    "two sources 0.3 bins apart, -3 dB": study.Scenario(separation=0.3, snr_db=-3),
    "two sources 0.8 bins apart, 5 dB": study.Scenario(separation=0.8, snr_db=5),
    "12 sources a bin apart or more, 5 dB": study.Scenario(
        num_sources=12, min_separation=1, snr_db=5
    ),
}
ITERATIONS = {"iterations": lambda found, _: found.iterations}


def rows(refine: bool) -> Iterator[list[str]]:
    default = jaxdoa.MessagePassing(refine=refine)
    for name, scenario in SCENES.items():
        tuned = tuning.tune(default, scenario, steps=250, batch_size=16).method
        methods = {"default": default, "tuned": tuned}
        # In small chunks, so that drift hits both times alike.
        both = study.run(scenario, None, methods, metrics=ITERATIONS, seed=100, chunk_size=50).rows
        yield [
            name,
            " / ".join(f"{row.excess_db:.2f}" for row in both),
            " / ".join(f"{100 * row.resolution_rate:.1f}" for row in both),
            " / ".join(f"{row.metrics['iterations']:.1f}" for row in both),
            f"{both[1].seconds_per_trial / both[0].seconds_per_trial:.2f}",
        ]


if __name__ == "__main__":
    for refine in (True, False):
        print(f"\nrefine={refine}. Each cell is default / tuned, on trials that were not tuned on.")
        table(
            ("scene", "over the bound, dB", "resolved, %", "iterations", "time ratio"), rows(refine)
        )
