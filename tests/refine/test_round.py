"""The search asks little of an array, and its round is straight code."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scenes
from jax.extend import core

import jaxdoa
from jaxdoa.arrays._steering import Steering
from jaxdoa.front._trial import Task, normalise
from jaxdoa.model._problem import Start
from jaxdoa.refine._search import Size, begin, one_round, outcome
from jaxdoa.refine._split import split

SENSORS, OUTPUTS, POINTS = 16, 12, 64


def started(problem, size):
    problem, columns = split(problem, size.head)
    nothing = Start(problem.steering.blank(0), jnp.zeros(0, bool), jnp.int32(0))
    return problem, columns, begin(problem, columns, size, nothing)


def primitives(jaxpr):
    # A choice by platform is made when the program is lowered.
    steps = (each for each in jaxpr.eqns if not each.params.get("branches_platforms"))
    yield from (each.primitive.name for each in steps)
    for inner in core.subjaxprs(jaxpr):
        yield from primitives(inner)


@pytest.mark.parametrize("thorough", [False, True])
def test_a_round_has_no_branch_and_no_loop_of_unknown_length(thorough):
    size, data = Size.of(16, False, thorough), jax.ShapeDtypeStruct((128, 10), np.complex64)
    state = jax.eval_shape(
        lambda y: started(normalise(y, jaxdoa.ULA(128), Task(10, 16, False))[0], size), data
    )
    traced = jax.make_jaxpr(one_round, static_argnums=2)(*state[:2], size, state[2])
    names = set(primitives(traced.jaxpr))
    assert "scan" in names and not names & {"while", "cond"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixed(Steering):
    """Outputs that mix a line's sensors: no positions, and a norm that varies. Places are bins."""

    matrix: jax.Array
    periodic = (True,)

    @property
    def extents(self):
        return jnp.full(1, float(SENSORS))

    @property
    def beamwidth(self):
        return jnp.float32(2 / SENSORS)

    def atoms(self, places):
        return jnp.exp(-2j * np.pi * places * jnp.arange(SENSORS) / SENSORS) @ self.matrix.T

    def moved(self, places, step):
        return places + step

    def gaps(self, first, second):
        return ((first - second.T + SENSORS / 2) % SENSORS - SENSORS / 2)[None]

    def grid(self, oversampling=None):
        return (POINTS,)

    def on_grid(self, points, offsets, shape):
        return (points + offsets) * (SENSORS / POINTS)

    def beams(self, rows, sums, oversampling=None):
        atoms = self.atoms(self.whole_grid(self.grid(), np.float32))
        return sums @ abs(rows @ atoms.conj().T) ** 2 / (abs(atoms) ** 2).sum(1)


def test_the_search_needs_no_positions_and_no_norm(rng):
    matrix, size = scenes.noise(rng, OUTPUTS, SENSORS), Size.of(5, False, False)
    model = Mixed(jnp.asarray(matrix * np.exp(-np.arange(SENSORS) / 16), np.complex64))

    @jax.jit
    def search(data):
        problem = normalise(data, jaxdoa.ULA(OUTPUTS), Task(10, 5, False), steering=model)[0]
        problem, columns, state = started(problem, size)
        state = jax.lax.while_loop(
            lambda carry: carry[1],
            lambda carry: one_round(problem, columns, size, carry[0]),
            (state, True),
        )[0]
        return outcome(problem, state)[0].solution

    errors = []
    for bins in np.array([3.0, 10]) + rng.random((100, 2)):
        data = model.atoms(bins[:, None]).T @ scenes.noise(rng, 2, 10)
        found = jax.device_get(search(data + scenes.noise(rng, OUTPUTS, 10)))
        places, variances = found.places[found.active, 0], found.covariances[found.active, 0, 0]
        if len(places) == 2:
            errors.append((np.sort(places) - bins) / np.sqrt(variances[np.argsort(places)]))
    assert len(errors) >= 95 and np.std(errors) == pytest.approx(1, abs=0.2)
