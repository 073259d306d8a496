"""The steering model of a channel: a product over sensors, times and frequencies."""

import dataclasses
import functools
import itertools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxdoa.arrays._kernel import phasor
from jaxdoa.arrays._lattice import outer_rows
from jaxdoa.arrays._scatter import LEAST_POINTS, OVERSAMPLING, WIDTH
from jaxdoa.arrays._steering import Places, Steering
from jaxdoa.arrays._waves import Weights, weighted
from jaxdoa.numerics._algebra import adjoint, matmul
from jaxdoa.numerics._control import only_if

SAME = 0.2  # beamwidths; a path that passes its test is placed to a tenth


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Uneven(Steering):
    """An axis with samples anywhere, which may differ by sensor. Places are cycles a step."""

    positions: Float[Array, "sensors n"] | Float[Array, "1 n"]  # in steps, about their mean
    lowest: Float[Array, ""]  # of the places; they span one cycle
    span: int = dataclasses.field(metadata={"static": True})  # in beamwidths

    @property
    def periodic(self) -> tuple[bool, ...]:
        return (False,)

    @property
    def beamwidth(self) -> Float[Array, ""]:
        return 1 / (WIDTH * self.positions.std(1).mean())

    @property
    def extents(self) -> Float[Array, " 1"]:
        return 1 / self.beamwidth[None]

    def gaps(self, first: Array, second: Array) -> Float[Array, "1 first second"]:
        return (first - second.T)[None] / self.beamwidth

    def atoms(self, places: Array) -> Complex[Array, "sources samples"]:
        return phasor(-places * self.positions.reshape(1, -1))

    def moved(self, places: Array, step: Any) -> Array:
        return places + step * self.beamwidth

    def confined(self, places: Array, step: Array) -> Array:
        least = (self.lowest - places) / self.beamwidth - 0.5
        return jnp.clip(step, least, least + 1 + 1 / self.beamwidth)

    def grid(self, oversampling: int | None = None) -> tuple[int, ...]:
        return (max(math.ceil((oversampling or OVERSAMPLING) * self.span) + 1, LEAST_POINTS),)

    def on_grid(self, points: Array, offsets: Array, shape: Any) -> Array:
        return self.lowest + (points.astype(offsets.dtype) + offsets) / (shape[0] - 1)

    def projections(self, rows: Array, oversampling: int | None = None) -> Array:
        """The rows run over the sensors last."""
        sensors, size = self.positions.shape
        atoms = self.atoms(self.whole_grid(self.grid(oversampling), self.positions.dtype))
        beams = atoms.conj().T.reshape(sensors, size, -1) * size**-0.5
        heard = matmul(rows.reshape(-1, sensors, size).swapaxes(0, 1), beams)
        return heard.swapaxes(0, 1).reshape(len(rows), -1)


def _margins(weights: Weights, left: int) -> tuple[Weights, Weights]:
    """The squared weights of each side, if the whole is their outer product."""
    if weights is None:
        return None, None
    squares = weights.reshape(left, -1) ** 2
    return squares.mean(1), squares.mean(0) / (squares.mean() + 1e-30)


class Factors(NamedTuple):
    """`Waves` that are outer products, of which no whole one is ever formed."""

    left: Complex[Array, "1+parameters slots left"]  # over sensors and times
    right: Complex[Array, "1+parameters slots right"]  # over frequencies

    def products(self, rows: Array, weights: Weights) -> tuple[Array, Array]:
        left, right = (each.reshape(-1, each.shape[2]) for each in self)
        heard = matmul(weighted(rows, weights).reshape(-1, right.shape[1]), adjoint(right))
        heard = (heard.reshape(len(rows), -1, len(left)) * adjoint(left)[None]).sum(1).T
        sides = _margins(weights, left.shape[1])
        first, second = (
            matmul(weighted(each, side).conj(), each.T)
            for each, side in zip((left, right), sides, strict=True)
        )
        if weights is None:
            return first * second, heard
        squares = weights.reshape(left.shape[1], -1) ** 2

        def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            waves = row[0][:, None] * right
            return total + matmul(weighted(waves, row[1]).conj(), waves.T), None

        # As with pilots that are staggered over time, or samples that were lost.
        scattered = abs(squares - jnp.outer(squares.mean(1), sides[1])) > 1e-3  # type: ignore[arg-type]
        by_row = functools.partial(lax.scan, add, 0 * first, (left.T, squares))
        return only_if(scattered.any(), lambda: by_row()[0], first * second), heard

    def summed(self, amplitudes: Complex[Array, "rows slots"], weights: Weights) -> Array:
        left = (amplitudes[:, None, :] * self.left[0].T[None]).reshape(-1, amplitudes.shape[1])
        return weighted(matmul(left, self.right[0]).reshape(len(amplitudes), -1), weights)

    def scan(self, steering: "Product", amplitudes: Array, weights: Weights) -> Array:
        """As a quadratic form in the beams of each side."""
        sides = _margins(weights, self.left.shape[2])
        left = steering.across(weighted(self.left[0], sides[0]), None)
        right = steering.along(weighted(self.right[0], sides[1]), None)
        i, j = np.triu_indices(len(left))
        form = matmul(amplitudes.T, amplitudes.conj())[i, j] * np.where(i == j, 1, 2).astype("f")
        left, right = form[:, None] * left[i] * left[j].conj(), right[i] * right[j].conj()
        return (matmul(left.real.T, right.real) - matmul(left.imag.T, right.imag)).ravel()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Product(Steering):
    """Samples run over sensors, then times, then frequencies. Places hold those of each factor.

    An axis with one sample has no factor.
    """

    alike: ClassVar[bool] = False
    has_patches: ClassVar[bool] = False
    space: Steering
    time: Steering | None
    frequency: Steering | None
    shape: tuple[int, int, int] = dataclasses.field(metadata={"static": True})

    @property
    def factors(self) -> list[Steering]:
        return [each for each in (self.space, self.time, self.frequency) if each is not None]

    def _each(self, method: str, *arguments: Any) -> tuple[Any, ...]:
        rows = zip(self.factors, *arguments, strict=True)
        return tuple(getattr(factor, method)(*own) for factor, *own in rows)

    def parted(self, values: Any) -> list[Any]:
        """By the factor that each parameter belongs to."""
        ends = itertools.accumulate((each.parameters for each in self.factors), initial=0)
        parts = (slice(*pair) for pair in itertools.pairwise(ends))
        return [values[part] if isinstance(values, tuple) else values[:, part] for part in parts]

    @property
    def periodic(self) -> tuple[bool, ...]:
        return sum((each.periodic for each in self.factors), ())

    @property
    def extents(self) -> Float[Array, " parameters"]:
        return jnp.concatenate([each.extents for each in self.factors])

    @property
    def beamwidth(self) -> Float[Array, ""]:
        return self.space.beamwidth

    def gaps(self, first: Places, second: Places) -> Float[Array, "axes first second"]:
        return jnp.concatenate(self._each("gaps", first, second))

    def gaps_to_grid(self, places: Places) -> list[Float[Array, "sources *grid"]]:
        axes = tuple(range(1, 1 + self.parameters))
        return [
            jnp.expand_dims(gaps, [axis for axis in axes if axis not in own])
            for each, own in zip(self._each("gaps_to_grid", places), self.parted(axes), strict=True)
            for gaps in each
        ]

    def may_distort_into(self, places: Places) -> Bool[Array, "sources sources"]:
        """Gain errors leave a path its delay, and a filter leaves it its direction."""
        moved = [(gaps**2).sum(0) > SAME**2 for gaps in self._each("gaps", places, places)]
        return jnp.stack(moved).sum(0) < 2

    def moved(self, places: Places, step: Any) -> Places:
        return self._each("moved", places, self.parted(step))

    def confined(self, places: Places, step: Array) -> Array:
        return jnp.concatenate(self._each("confined", places, self.parted(step)), 1)

    def grid(self, oversampling: int | None = None) -> tuple[int, ...]:
        return sum((each.grid(oversampling) for each in self.factors), ())

    def on_grid(self, points: Array, offsets: Array, shape: Any) -> Places:
        return self._each("on_grid", *map(self.parted, (points, offsets, tuple(shape))))

    def reach(self, places: Places) -> Float[Array, " sources"]:
        return self.space.reach(places[0])

    def _left(self, space: Array, time: Array) -> Complex[Array, "... left"]:
        both = space[..., None] * time.reshape(*time.shape[:-1], -1, self.shape[1])
        return both.reshape(*both.shape[:-2], -1)

    def waves(self, places: Places, active: Bool[Array, " sources"], weights: Weights) -> Factors:
        kinds, first, parts = np.arange(1 + self.parameters), 0, []
        for factor, own in zip(self.factors, places, strict=True):
            # A slope is that of one factor, times the other factors' atoms.
            inside = (kinds > first) & (kinds <= first + factor.parameters)
            parts.append(factor.with_slopes(own)[np.where(inside, kinds - first, 0)])
            first += factor.parameters
        left = parts[0] if self.time is None else self._left(*parts[:2])
        right = jnp.ones_like(left[..., :1]) if self.frequency is None else parts[-1]
        return Factors(jnp.where(active[None, :, None], left, 0), right)

    def atoms(self, places: Places) -> Complex[Array, "sources samples"]:
        everyone = jnp.ones(len(jax.tree.leaves(places)[0]), bool)
        return outer_rows([each[0] for each in self.waves(places, everyone, None)])

    def across(self, rows: Complex[Array, "rows left"], oversampling: int | None) -> Array:
        """The projections over sensors and times."""
        if self.time is None:
            return self.space.projections(rows, oversampling)
        count, sensors = len(rows), self.shape[0]
        rows = self.time.projections(rows.reshape(count * sensors, -1), oversampling)
        rows = self.space.projections(
            rows.reshape(count, sensors, -1).mT.reshape(-1, sensors), oversampling
        )
        return rows.reshape(count, -1, rows.shape[1]).mT.reshape(count, -1)

    def along(self, rows: Complex[Array, "rows right"], oversampling: int | None) -> Array:
        return rows if self.frequency is None else self.frequency.projections(rows, oversampling)

    def projections(self, rows: Array, oversampling: int | None = None) -> Array:
        count, left = len(rows), math.prod(self.shape[:2])
        rows = self.along(rows.reshape(count * left, -1), oversampling)
        rows = self.across(rows.reshape(count, left, -1).mT.reshape(-1, left), oversampling)
        return rows.reshape(count, -1, rows.shape[1]).mT.reshape(count, -1)
