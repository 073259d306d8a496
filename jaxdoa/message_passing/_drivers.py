"""The two loops that run either variant: `while_loop` to estimate, `scan` to differentiate."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._kernel import Frequencies
from jaxdoa.arrays._lattice import Lattice
from jaxdoa.model._method import Method
from jaxdoa.model._problem import Problem
from jaxdoa.numerics._algebra import energy
from jaxdoa.numerics._control import choose

MIN_BINS = 4  # along an axis: a block needs a tap on each side, and a bin left for the noise


def has_blocks(problem: Problem) -> bool:
    return isinstance(problem.steering, Lattice) and min(problem.steering.shape) >= MIN_BINS


class Blocks(NamedTuple):
    """What the messages believe of each block."""

    frequencies: Frequencies  # a column an axis
    amplitudes: Float[Array, "blocks columns"]  # at the array's centre: real, then imaginary parts
    energies: Float[Array, " blocks"]  # summed over sensors and columns
    noise_energy: Float[Array, "*blocks"]  # in one bin, summed over columns; for all, or at each


@dataclasses.dataclass(frozen=True)
class Variant(Method):
    """A form of the algorithm. Its state is a pytree with a field `amplitudes`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if vars(self)["taps"] % 2 == 0:
            raise ValueError("taps must be odd, so that they centre on a bin; 7 is usual.")

    def _need_blocks(self, problem: Problem) -> None:
        if not has_blocks(problem):
            raise ValueError(
                f"Message passing alone needs a ULA or URA in the far field, with at least "
                f"{MIN_BINS} sensors along each axis. Use method 'mp' with its finish."
            )

    def _seen(self, problem: Problem) -> tuple[Problem, tuple[Any, Any]]:
        """The problem in the units that the messages work in, and their `_init` on it."""
        return problem, self._init(problem)

    def _init(self, data: Any) -> tuple[Any, Any]:
        """The factor graph's fixed data, and the first state."""
        raise NotImplementedError

    def _step(self, graph: Any, state: Any) -> Any:
        raise NotImplementedError

    def _blocks(self, graph: Any, state: Any) -> Blocks:
        raise NotImplementedError


class Progress(NamedTuple):
    state: Any
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def tap_lags(taps: int, size: int) -> Int[Array, " taps"]:
    reach = (min(taps, size) - 1) // 2
    return jnp.arange(-reach, reach + 1, dtype=jnp.int32)


def _begin(state: Any) -> Progress:
    zero = jnp.zeros_like(state.amplitudes, jnp.int32, shape=())
    return Progress(state, zero, zero > 0)


def _advance(method: Any, graph: Any, progress: Progress) -> Progress:
    state = method._at_iteration(progress.iterations)._step(graph, progress.state)
    old, new = progress.state.amplitudes, state.amplitudes
    # The paper's stopping rule. It also ends the loop on a NaN.
    converged = ~(energy(new - old) > method.tolerance * energy(old))
    return Progress(state, progress.iterations + 1, converged)


@jax.custom_jvp
def iterate(method: Any, graph: Any, state: Any) -> Progress:
    """Step until the amplitudes stand still, or to the iteration limit."""
    return lax.while_loop(
        lambda progress: ~progress.converged & (progress.iterations < method.max_iterations),
        lambda progress: _advance(method, graph, progress),
        _begin(state),
    )


def unroll(method: Any, graph: Any, state: Any, stop_early: bool = False) -> Progress:
    """Take `max_iterations` steps, storing one state a step for the reverse pass."""

    @jax.checkpoint
    def advance(progress: Progress, _: None) -> tuple[Progress, None]:
        advanced = _advance(method, graph, progress)
        return choose(progress.converged, progress, advanced) if stop_early else advanced, None

    return lax.scan(advance, _begin(state), length=method.max_iterations)[0]


@iterate.defjvp
def _iterate_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Progress, Progress]:
    # `while_loop` has no reverse mode, so derivatives come from the same steps under `scan`.
    return jax.jvp(functools.partial(unroll, stop_early=True), primals, tangents)
