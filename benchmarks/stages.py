"""Where a trial's time goes. Run `python benchmarks/stages.py` with nothing else running.

Each program is a batch's own loop, compiled as a plain call compiles it, and cut off after a stage.
A stage takes what its program takes more than the one before.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from _common import medians, scenes, table
from jax import lax

import jaxdoa
from jaxdoa.front._programs import CPU_OPTIONS, SMALL_OPTIONS
from jaxdoa.front._trial import DEFAULTS, Task, estimate_trial, normalise
from jaxdoa.message_passing._default import _proposals
from jaxdoa.message_passing._lean import centred_spectrum
from jaxdoa.model._fusion import FUSING, apart, fused, zeros_as
from jaxdoa.model._problem import Problem
from jaxdoa.refine._finish import _resized
from jaxdoa.refine._moves import Trial
from jaxdoa.refine._search import search

TRIALS = 512
ARRAY, METHOD = jaxdoa.ULA(128), jaxdoa.MessagePassing()._as_arrays(np.float32)
TASK = Task(num_snapshots=10, slots=3, count_known=True, put_off=True)


def searched(problem: Problem) -> Any:
    proposals, _ = _proposals(METHOD, problem)
    return search(problem, Trial(*_resized(problem, *proposals, TASK.slots + 1), None)).best


def after_normalising(stage: Callable[[Problem], Any]) -> Callable[[jax.Array], Any]:
    return lambda trial: stage(fused(lambda: normalise(trial, ARRAY, TASK)[0])())


def whole(trial: jax.Array) -> Any:
    steering = ARRAY._model(np.float32, None, False)
    return estimate_trial(trial, ARRAY, steering, METHOD, DEFAULTS, TASK)


STAGES = {
    "checking, scaling and transposing the data": after_normalising(lambda problem: problem.data),
    "the inverse FFT": after_normalising(apart(centred_spectrum)),
    "choosing and starting the blocks": after_normalising(METHOD._init),
    "the messages, and reading sources from them": after_normalising(
        lambda problem: _proposals(METHOD, problem)
    ),
    "the fit on the exact model, and its tests of each source": after_normalising(searched),
    "tests of whiteness, error bars, angles": whole,
}


def program(stage: Callable[[jax.Array], Any]) -> Any:
    def run(trials: jax.Array, count: jax.Array) -> Any:
        with FUSING(True):
            blank = zeros_as(stage, trials[0])
            return fused(lambda: lax.fori_loop(0, count, lambda n, _: stage(trials[n]), blank))()

    return jax.jit(run, compiler_options=CPU_OPTIONS | SMALL_OPTIONS)


if __name__ == "__main__":
    data = jax.device_put(scenes.paper_scene(np.random.default_rng(0), TRIALS).snapshots)
    programs = {name: program(stage) for name, stage in STAGES.items()}
    seconds = medians(
        {name: lambda run=run: run(data, TRIALS) for name, run in programs.items()}, 51
    )
    each = np.diff([0, *seconds.values()]) / TRIALS
    rows = zip(STAGES, each, strict=True)
    table(
        ("stage", "µs a trial, one core", "share"),
        ([name, f"{1e6 * t:.1f}", f"{t / each.sum():.0%}"] for name, t in rows),
    )
