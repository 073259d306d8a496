"""A batch as passes over its trials. Each pass takes only those that the last left unfinished."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from jaxdoa.front._trial import Progress, Setup, Task, advance, at_solution, passes_of
from jaxdoa.model._problem import Start
from jaxdoa.numerics._batching import chunk_size, map_in_chunks, map_where, over_trials
from jaxdoa.numerics._compiling import Program, promoting

CPU_CHUNK = 32  # trials at once in the first pass. Searches differ too much to gain by `vmap`.
LATER_SHARE = 8  # on an accelerator, a later pass has room for one trial in so many


def _setup(data: Array, leaves: list[Array], structure: Any, task: Task) -> Setup:
    array, method, options = jax.tree.unflatten(structure, leaves)
    return Setup(array, method, options, array._model(data.real.dtype, task.plan, task.near_field))


def _one_pass(
    number: int,
    trial: Any,
    setup: Setup,
    task: Task,
    wanted: Bool[Array, " trials"],
    start: Start | None,
    so_far: Progress | None = None,
    keep: bool = False,
) -> Progress:
    """`trial(n)` gives the snapshots and the setup of trial n."""

    def advanced(n: Array) -> Progress:
        after = advance(*trial(n), jax.tree.map(lambda x: x[n], start), task, number)
        return after if keep else after._replace(held=None)

    samples = jax.eval_shape(trial, jnp.int32(0))[0].size
    chunk = chunk_size(samples, CPU_CHUNK if setup.method._lockstep and not number else 1)
    if number and jax.default_backend() != "cpu":
        chunk = min(chunk, -(-len(wanted) // LATER_SHARE))
    return map_where(advanced, wanted, so_far, chunk)


def _all_passes(data: Array, setup: Setup, task: Task, keep: bool) -> Progress:
    leaves, structure = jax.tree.flatten((data, setup))

    def run(leaves: Sequence[Array], mapped: Sequence[bool]) -> Progress:
        def trial(n: Array) -> tuple[Array, Setup]:
            own = [x[n] if each else x for x, each in zip(leaves, mapped, strict=True)]
            return jax.tree.unflatten(structure, own)

        with promoting():
            wanted = jnp.ones_like(leaves[0], bool, shape=len(leaves[0]))
            progress = _one_pass(0, trial, setup, task, wanted, None, None, keep)
            for number in range(1, passes_of(setup.method, task)):
                wanted, so_far = progress.unfinished, progress._replace(start=None)
                progress = _one_pass(
                    number, trial, setup, task, wanted, progress.start, so_far, keep
                )
        return progress

    return over_trials(run, leaves, [True] + [False] * (len(leaves) - 1), data.ndim - 2)


def _trial_by_trial(data: Array, setup: Setup, held: Any, task: Task) -> Any:
    """The same result in a form that has derivatives, given what the finish found."""
    batch = data.shape[:-2]
    flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), (data, held))

    def trial(each: tuple[Array, Any]) -> Any:
        if held is None:
            return advance(each[0], setup, None, task, 0).found
        return at_solution(each[0], setup, each[1], task)

    with promoting():
        found = map_in_chunks(trial, flat, chunk_size(math.prod(data.shape[-2:])))
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _found(data: Array, setup: Setup, task: Task) -> Any:
    return _all_passes(data, setup, task, False).found


@_found.defjvp
def _found_jvp(task: Task, primals: tuple[Array, Setup], tangents: tuple) -> tuple[Any, Any]:
    held = None
    if primals[1].method._finished:  # its answer does not depend on the way there
        held = _all_passes(*jax.lax.stop_gradient(primals), task, True).held
    return jax.jvp(lambda data, setup: _trial_by_trial(data, setup, held, task), primals, tangents)


@functools.partial(jax.jit, static_argnums=(2, 3))
def whole_batch(data: Array, leaves: list[Array], structure: Any, task: Task) -> Any:
    with promoting():
        setup = _setup(data, leaves, structure, task)
        if data.size:
            return _found(data, setup, task)
        one = jnp.zeros(data.shape[-2:], data.dtype)
        shapes = jax.eval_shape(lambda: advance(one, setup, None, task, 0).found)
        return jax.tree.map(lambda x: jnp.zeros((*data.shape[:-2], *x.shape), x.dtype), shapes)


# A pass is a program of its own, so that a plain call compiles only those that it needs.
@functools.partial(Program, static=(4, 5, 6))
def one_pass(
    data: Complex[Array, "*trials sensors columns"],
    wanted: Bool[Array, " trials"] | None,
    start: Start | None,
    leaves: list[Array],
    structure: Any,
    task: Task,
    number: int,
) -> Progress:
    """With no `wanted`, the data are one trial."""
    setup = _setup(data, leaves, structure, task)
    if wanted is None:
        return advance(data, setup, start, task, number)._replace(held=None)
    return _one_pass(number, lambda n: (data[n], setup), setup, task, wanted, start)
