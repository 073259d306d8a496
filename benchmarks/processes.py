"""Whole processes: start-up time, and a study's memory. It needs Linux or macOS.

Run `python benchmarks/processes.py [CHECKOUT ...]`. The first calls of other checkouts are timed in
turn with this one's.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from _common import ROOT, medians, table

STUDY = """
import resource, jaxdoa
jaxdoa.study.run(jaxdoa.study.Scenario(), trials={trials})
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
FIRST_CALL = """
import time, jax, jaxdoa, numpy, scenes
data = scenes.paper_scene(numpy.random.default_rng(0), 1024).snapshots[{trials}]
jax.devices()
began = time.perf_counter()
jax.block_until_ready(jaxdoa.estimate(data, num_sources={count}))
print(time.perf_counter() - began)
"""


def python(*arguments: str, cache: str, checkout: Path = ROOT) -> str:
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
        "PYTHONPATH": os.pathsep.join(map(str, (checkout, ROOT / "tests"))),
    }
    line = [sys.executable, "-P", *arguments]
    return subprocess.run(line, env=environment, check=True, capture_output=True, text=True).stdout


def first_calls(checkouts: list[Path], cache: str) -> Iterator[list[str]]:
    for name, trials in (("one trial", "0"), ("1024 trials", ":")):
        for count in (3, None):
            script = FIRST_CALL.format(trials=trials, count=count)
            python("-c", script, cache=cache)
            runs = [(ROOT, cache), *((checkout, "") for checkout in (ROOT, *checkouts))]
            seconds = [
                [float(python("-c", script, cache=kept, checkout=path)) for path, kept in runs]
                for _ in range(3)
            ]
            yield [f"{name}, K={count or 'unknown'}", *(f"{t:.1f}" for t in np.median(seconds, 0))]


def first_demo() -> None:
    with tempfile.TemporaryDirectory() as empty:
        python("-m", "jaxdoa", "demo", cache=empty)


if __name__ == "__main__":
    others = [Path(each).resolve() for each in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as kept:
        header = ("first call, seconds", "cached", "not cached", *(each.name for each in others))
        table(header, first_calls(others, kept))
        calls = {
            "import jax": lambda: python("-c", "import jax", cache=kept),
            "jaxdoa demo, first run": first_demo,
            "jaxdoa demo, later runs": lambda: python("-m", "jaxdoa", "demo", cache=kept),
            "jaxdoa --help": lambda: python("-m", "jaxdoa", "--help", cache=kept),
        }
        seconds = medians(calls, 3)
    rows = [[name, f"{t:.2f}", f"{t / seconds['import jax']:.1f}"] for name, t in seconds.items()]
    table(("process", "seconds", "times `import jax`"), rows)
    few, many = (int(python("-c", STUDY.format(trials=n), cache="")) for n in (10_000, 100_000))
    print(f"\nPeak memory of 100,000 trials over that of 10,000: {many / few:.3f} ({many}, {few})")
