"""The paper's figures for docs/paper.md. Run `python benchmarks/paper_figures.py`.

It takes about half an hour on two cores, nearly all in root_sbl, and resumes from build/.
"""

from _common import ROOT, table

from jaxdoa import plot, study

TITLES = {
    "paper-snr-t3": "T = 3",
    "paper-snr-t10": "T = 10",
    "paper-snr-t20": "T = 20",
    "paper-snapshots": "SNR = 0 dB",
}


def run(preset: str) -> study.Result:
    (ROOT / "build").mkdir(exist_ok=True)
    return study.run(**study.read_config(preset), out=ROOT / "build" / f"{preset}.json")


if __name__ == "__main__":
    for preset, title in TITLES.items():
        result = run(preset)
        plot.save(plot.study(result, title=title), ROOT / "docs" / "figures" / f"{preset}.png")
        lines = [
            [method, *(f"{row.excess_db:.1f}" for row in result.rows if row.method == method)]
            for method in result.settings["methods"]
        ]
        table([title, *(f"{value:g}" for value in result.settings["sweep"]["values"])], lines)
    lines = [
        [row.method, f"{row.excess_db:.2f}", f"{1e3 * row.seconds_per_trial:.3g}"]
        for row in run("all-methods").rows
    ]
    table(("method", "over the bound, dB", "ms a trial"), lines)
