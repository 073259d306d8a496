"""A steering model: all that the fit knows of an array."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.arrays._waves import Waves, Weights, weighted
from jaxdoa.numerics._algebra import abs2, largest, matmul

# Where sources are, in a model's own terms: a pytree whose leaves have one row a source.
Places = Any
Sums = Float[Array, "sums rows"]
MARGIN = 0.5  # beamwidths by which noise may push a source past the horizon
UNSEEN = 0.15  # beamwidths, by which phase errors of 15 degrees RMS can turn a wave and not show
MOST_MARGIN = 0.2  # in direction cosines; on a tiny array more would admit false optima


class Steering:
    """From a source's place to the array's response, with phase sign -1 and equal gains.

    Places move in steps of a few real parameters, each in beamwidths: the unit in which the
    response changes as much as it does over one DFT bin of a line. The fit assumes nothing else:
    no norm of the response, no positions and no number of parameters.
    """

    alike: ClassVar[bool] = True  # each channel is one sensor, and all hear a wave equally
    has_patches: ClassVar[bool] = True  # a row of waves may be one spread source

    @property
    def filled(self) -> bool:
        """Whether the sensors leave no gaps, so that a beam's sidelobes are low."""
        return False

    @property
    def periodic(self) -> tuple[bool, ...]:
        """For each parameter, whether the scan's grid closes on itself."""
        raise NotImplementedError

    @property
    def extents(self) -> Float[Array, " parameters"]:
        """How many beamwidths a search covers along each parameter."""
        raise NotImplementedError

    @property
    def sensors(self) -> Float[Array, "sensors 3"] | None:
        """Their positions about the centroid, in wavelengths. Without them no wave bends."""
        return None

    def gaps(self, first: Places, second: Places) -> Float[Array, "axes first second"]:
        """How many beamwidths lie between two lists of places, along each axis of the sky."""
        raise NotImplementedError

    def atoms(self, places: Places) -> Complex[Array, "sources sensors"]:
        raise NotImplementedError

    def sensitivities(self, places: Places) -> Float[Array, " sources"]:
        """The power of the true response over the atom's, which has unit mean power."""
        return jnp.ones(len(jax.tree.leaves(places)[0]), self.beamwidth.dtype)

    def waves(self, places: Places, active: Bool[Array, " sources"], weights: Weights) -> Any:
        values = jnp.where(active[None, :, None], self.with_slopes(places), 0)
        return Waves(weighted(values.reshape(-1, values.shape[2]), weights).reshape(values.shape))

    def moved(self, places: Places, step: Float[Array, "sources parameters"] | float) -> Places:
        raise NotImplementedError

    def confined(self, places: Places, step: Float[Array, "sources parameters"]) -> Array:
        """The step, cut short where it would leave the directions that exist."""
        raise NotImplementedError

    def grid(self, oversampling: int | None = None) -> tuple[int, ...]:
        """The shape of a scan, with an axis a parameter."""
        raise NotImplementedError

    def projections(
        self, rows: Complex[Array, "rows sensors"], oversampling: int | None = None
    ) -> Complex[Array, "rows points"]:
        """On the responses of unit norm at the grid's points, each of which may have any phase."""
        raise NotImplementedError

    def beams(
        self, rows: Complex[Array, "rows sensors"], sums: Sums, oversampling: int | None = None
    ) -> Float[Array, "sums points"]:
        """Weighted sums over the rows of the energy that one source would explain, on the grid."""
        return matmul(sums, abs2(self.projections(rows, oversampling)))

    def on_grid(self, points: Float[Array, "n parameters"], offsets: Array, shape: Any) -> Places:
        """The places at whole `points` plus `offsets` of a scan of the given shape."""
        raise NotImplementedError

    def reach(self, places: Places) -> Float[Array, " sources"]:
        """The direction cosines' length within the array's own line or plane: 1 at the horizon."""
        raise NotImplementedError

    @property
    def beamwidth(self) -> Float[Array, ""]:
        """The widest, in direction cosines."""
        raise NotImplementedError

    @property
    def blind(self) -> Bool[Array, " 2"]:
        """Whether the azimuth and the elevation are mere convention, as one is at a line."""
        return jnp.zeros(2, bool)

    @property
    def outgrown(self) -> Bool[Array, ""]:
        """Whether the sensors have moved too far from where they were when the scan was sized."""
        return jnp.zeros((), bool)

    def taper(self, sensors: int) -> Float[Array, " sensors"]:
        """A window that keeps each beam's sidelobes low, where the layout has one."""
        return jnp.ones(sensors, self.beamwidth.dtype)

    @property
    def blur(self) -> float:
        """The variance that the taper gives a wave's beams along each axis."""
        return 0.0

    def located(self, places: Places, height: Array) -> tuple[Float[Array, "sources 3"], Array]:
        """Unit vectors at least `height` off the horizon, and 1 / distance in wavelengths."""
        raise NotImplementedError

    def placed(self, units: Float[Array, "sources 3"], curvatures: Array) -> Places:
        """The inverse of `located`."""
        raise NotImplementedError

    @property
    def parameters(self) -> int:
        return len(self.periodic)

    @property
    def horizon(self) -> Float[Array, ""]:
        """The farthest `reach` that errors can give a real direction."""
        return 1 + jnp.minimum(MARGIN * self.beamwidth, MOST_MARGIN)

    def slack(self, std: Float[Array, " sources"]) -> Float[Array, " sources"]:
        """How far past 1 a real source's `reach` may lie, given its error bar."""
        return jnp.minimum(4 * std + UNSEEN * self.beamwidth, MARGIN * self.beamwidth)

    def sees(self, places: Places) -> Bool[Array, " sources"]:
        return self.reach(places) <= self.horizon

    def scan(self, rows: Complex[Array, "rows sensors"], oversampling: int | None = None) -> Array:
        """The `beams` of all rows together, in the shape of the grid."""
        sums = jnp.ones((1, len(rows)), rows.real.dtype)
        return self.beams(rows, sums, oversampling).reshape(self.grid(oversampling))

    def whole_grid(self, shape: tuple[int, ...], real: Any) -> Places:
        """Every place of a scan of the given shape, in the order of its flattened points."""
        points = jnp.indices(shape, jnp.int32).reshape(len(shape), -1).T
        return self.on_grid(points, jnp.zeros(points.shape, real), shape)

    def gaps_to_grid(self, places: Places) -> list[Float[Array, "sources *grid"]]:
        """Along each axis of the sky. One that a gap does not vary along may have length 1."""
        gaps = self.gaps(places, self.whole_grid(self.grid(), self.beamwidth.dtype))
        return list(gaps.reshape(*gaps.shape[:2], *self.grid()))

    def may_distort_into(self, places: Places) -> Bool[Array, "sources sources"] | bool:
        """Whether a smooth error of the array could make of one wave some of another beside it."""
        return True

    def blank(self, count: int) -> Places:
        zeros = jnp.zeros((count, len(self.periodic)), self.beamwidth.dtype)
        return self.on_grid(zeros.astype(jnp.int32), zeros, self.grid())

    def with_slopes(self, places: Places) -> Complex[Array, "1+parameters sources sensors"]:
        """The atoms, and then their slopes along each parameter."""
        return self.with_slopes_of(self.atoms, places)

    def with_slopes_of(self, response: Callable[[Places], Array], places: Places) -> Array:
        count, real = len(jax.tree.leaves(places)[0]), self.beamwidth.dtype
        still = jnp.zeros((count, self.parameters), real)

        def along(step: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda step: response(self.moved(places, step)), (still,), (step,))

        steps = jnp.eye(self.parameters, dtype=real)[:, None, :] + still[None]
        values, slopes = jax.vmap(along, out_axes=(None, 0))(steps)
        return jnp.concatenate([values[None], slopes])


def take(places: Places, index: Int[Array, " chosen"]) -> Places:
    return jax.tree.map(lambda leaf: leaf[index], places)


def joined(*lists: Places) -> Places:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *lists)


def with_slot(places: Places, slot: Bool[Array, " sources"], one: Places) -> Places:
    return jax.tree.map(lambda old, new: jnp.where(slot[:, None], new, old), places, one)


def beside(power: Array, axis: int, periodic: bool, steps: int = 1) -> tuple[Array, Array]:
    """The values so many `steps` before each point, and after it."""
    size, cut = power.shape[axis], functools.partial(jax.lax.slice_in_dim, axis=axis)
    ends = (size - steps, 0) if periodic else (steps, size - 1 - steps)
    first, last = (cut(power, end % size, end % size + steps) for end in ends)
    padded = jnp.concatenate([first, power, last], axis)
    return cut(padded, 0, size), cut(padded, 2 * steps, None)


def is_peak(power: Float[Array, "*grid"], periodic: tuple[bool, ...] = (True,)) -> Array:
    peak = power >= 0
    for axis, closed in enumerate(periodic):
        before, after = beside(power, axis, closed)
        peak &= (power > before) & (power >= after)
    return peak


class Peaks(NamedTuple):
    places: Places
    heights: Float[Array, " n"]  # 0 or less where the scan has no more peaks
    points: Int[Array, " n"]  # of the flattened grid


def highest_peaks(
    steering: Steering, power: Float[Array, "*grid"], count: int, visible_only: bool
) -> Peaks:
    """A scan's highest local maxima, each placed by a parabola through the magnitudes."""
    middle = jnp.sqrt(power)
    top, offsets = middle, []
    for axis, closed in enumerate(steering.periodic):
        low, high = beside(middle, axis, closed)
        bend = jnp.maximum(2 * middle - low - high, 1e-3 * middle + 1e-30)
        offsets.append(jnp.clip(0.5 * (high - low) / bend, -0.5, 0.5))
        top += 0.25 * (high - low) * offsets[-1]
    heights = jnp.where(is_peak(middle, steering.periodic), top**2, 0).ravel()
    # On an open grid, what lies past the horizon may be the alias of a real source.
    if visible_only or not all(steering.periodic):
        everywhere = steering.whole_grid(power.shape, power.dtype)
        heights = jnp.where(steering.sees(everywhere), heights, -1)
    chosen = jnp.argmax(heights)[None] if count == 1 else largest(heights, count)
    found = jnp.stack(jnp.unravel_index(chosen, power.shape), 1).astype(jnp.int32)
    shifts = jnp.stack([each.ravel()[chosen] for each in offsets], 1)
    return Peaks(steering.on_grid(found, shifts, power.shape), heights[chosen], chosen)
