"""The paper's figures for docs/paper.md. Run `python benchmarks/paper_figures.py`.

It takes about 25 minutes on two cores, and resumes from build/.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # root_sbl's trials already fill the cores

from _common import ROOT, table

from jaxdoa import plot, study

TITLES = {
    "paper-snr-t3": "T = 3",
    "paper-snr-t10": "T = 10",
    "paper-snr-t20": "T = 20",
    "paper-snapshots": "SNR = 0 dB",
}
TRIALS, SLOW_TRIALS = 1000, 300


def run(preset: str) -> study.Result:
    """The preset with more trials, of which root_sbl gets the first few."""
    (ROOT / "build").mkdir(exist_ok=True)
    config = study.read_config(preset)
    fast, slow = (
        study.run(
            **config | {"methods": methods, "trials": trials},
            out=ROOT / "build" / f"{preset}-{trials}.json",
        )
        for methods, trials in (
            ([name for name in config["methods"] if name != "root_sbl"], TRIALS),
            (["root_sbl"], SLOW_TRIALS),
        )
    )
    settings = fast.settings | {"methods": fast.settings["methods"] | slow.settings["methods"]}
    return study.Result(settings, [a | b for a, b in zip(fast._sums, slow._sums, strict=True)])


if __name__ == "__main__":
    for preset, title in TITLES.items():
        result = run(preset)
        plot.save(plot.study(result, title=title), ROOT / "docs" / "figures" / f"{preset}.png")
        lines = [
            [method, *(f"{row.excess_db:.1f}" for row in result.rows if row.method == method)]
            for method in result.settings["methods"]
        ]
        table([title, *(f"{value:g}" for value in result.settings["sweep"]["values"])], lines)
        stopped = max(row.unconverged_rate for row in result.rows if row.method == "root_sbl")
        print(f"\nAt most {stopped:.1%} of root_sbl's trials reach its limit.", flush=True)
    lines = [
        [row.method, f"{row.excess_db:.2f}", f"{1e3 * row.seconds_per_trial:.3g}"]
        for row in run("all-methods").rows
    ]
    table(("method", "over the bound, dB", "ms a trial"), lines)
