"""Whole processes: start-up time, and a study's memory. Run `python benchmarks/processes.py`.

It needs Linux or macOS.
"""

import os
import subprocess
import sys
import tempfile

from _common import medians, table

STUDY = """
import resource, jaxdoa
jaxdoa.study.run(jaxdoa.study.Scenario(), trials={trials})
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def python(*arguments: str, cache: str) -> str:
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    line = [sys.executable, *arguments]
    return subprocess.run(line, env=environment, check=True, capture_output=True, text=True).stdout


def first_demo() -> None:
    with tempfile.TemporaryDirectory() as empty:
        python("-m", "jaxdoa", "demo", cache=empty)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as kept:
        calls = {
            "import jax": lambda: python("-c", "import jax", cache=kept),
            "jaxdoa demo, first run": first_demo,
            "jaxdoa demo, later runs": lambda: python("-m", "jaxdoa", "demo", cache=kept),
            "jaxdoa --help": lambda: python("-m", "jaxdoa", "--help", cache=kept),
        }
        seconds = medians(calls, 5)
    rows = [[name, f"{t:.2f}", f"{t / seconds['import jax']:.1f}"] for name, t in seconds.items()]
    table(("process", "seconds", "times `import jax`"), rows)
    few, many = (int(python("-c", STUDY.format(trials=n), cache="")) for n in (10_000, 100_000))
    print(f"\nPeak memory of 100,000 trials over that of 10,000: {many / few:.3f} ({many}, {few})")
