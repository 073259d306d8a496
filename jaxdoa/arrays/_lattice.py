"""The steering model of evenly spaced sensors in the far field, with an FFT for its scan."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdoa.arrays import _kernel
from jaxdoa.arrays._kernel import Frequencies
from jaxdoa.arrays._steering import MARGIN, Steering, Sums
from jaxdoa.numerics._algebra import abs2, energy, matmul, safe_sqrt

OVERSAMPLING = 2  # with interpolation, enough to rank peaks to about 2%
BLOCK_POINTS = 2**19


def outer_rows(factors: list[Array]) -> Array:
    """Row by row, the flattened outer product of (rows, n) arrays."""
    return functools.reduce(
        lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), factors
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lattice(Steering):
    """A line along y, or a rectangle along z and y. Places are DFT bins, a column an axis.

    Attributes:
        apertures: sensors times spacing along each axis: the bin of a source at endfire.
    """

    apertures: Float[Array, " axes"]
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def filled(self) -> bool:
        return True

    @property
    def periodic(self) -> tuple[bool, ...]:
        return (True,) * len(self.shape)

    @property
    def sizes(self) -> Int[np.ndarray, "1 axes"]:
        return np.array([self.shape], np.int32)

    @property
    def extents(self) -> Float[Array, " axes"]:
        sizes = jnp.asarray(self.shape, self.apertures.dtype)
        return jnp.minimum(2 * self.apertures, sizes) * jnp.sqrt(1 - sizes**-2)

    @property
    def beamwidth(self) -> Float[Array, ""]:
        return 1 / self.apertures.min()

    @property
    def sensors(self) -> Float[Array, "sensors 3"]:
        shares = [_kernel.positions(size, self.apertures.dtype) for size in self.shape]
        grid = jnp.stack(jnp.meshgrid(*shares, indexing="ij"), -1).reshape(-1, len(shares))
        return jnp.pad((grid * self.apertures[None, :])[:, ::-1], ((0, 0), (1, 2 - len(shares))))

    @property
    def blind(self) -> Bool[Array, " 2"]:
        return jnp.array([False, len(self.shape) == 1])

    def taper(self, sensors: int) -> Float[Array, " sensors"]:
        hann = (np.cos(np.pi * (np.arange(m) - (m - 1) / 2) / m) ** 2 for m in self.shape)
        return jnp.asarray(functools.reduce(np.outer, hann).ravel(), self.apertures.dtype)

    @property
    def blur(self) -> float:
        return 1 / 3

    def gaps(self, first: Frequencies, second: Frequencies) -> Float[Array, "axes first second"]:
        apart = first.total().T[:, :, None] - second.total().T[:, None, :]
        sizes = self.sizes.T[:, :, None].astype(apart.dtype)
        return apart - sizes * jnp.floor(apart * (1 / sizes) + 0.5)

    def gaps_to_grid(self, places: Frequencies) -> list[Float[Array, "sources *grid"]]:
        points = np.arange(max(self.grid()), dtype=np.int32)[:, None].repeat(len(self.shape), 1)
        line = Frequencies(0 * points, (points / OVERSAMPLING).astype(self.apertures.dtype))  # type: ignore[arg-type]
        return [
            gaps[:, :size].reshape(-1, *np.where(np.arange(len(self.shape)) == n, size, 1))
            for n, (gaps, size) in enumerate(zip(self.gaps(places, line), self.grid(), strict=True))
        ]

    def atoms(self, places: Frequencies) -> Complex[Array, "sources sensors"]:
        return outer_rows([_kernel.atoms(places.along(n), m) for n, m in enumerate(self.shape)])

    def moved(self, places: Frequencies, step: Array | float) -> Frequencies:
        return places.moved(step, self.sizes)

    def confined(self, places: Frequencies, step: Array) -> Array:
        apertures = self.apertures[None, :]
        edge = jnp.where(2 * apertures < self.sizes, apertures + MARGIN, jnp.inf)
        return jnp.clip(step, -edge - places.total(), edge - places.total())

    def grid(self, oversampling: int | None = None) -> tuple[int, ...]:
        return tuple((oversampling or OVERSAMPLING) * size for size in self.shape)

    def _transformed(self, rows: Array, points: tuple[int, ...]) -> Complex[Array, "rows points"]:
        """The forward transform of the conjugate, which is the inverse one, unscaled."""
        grid = rows.conj().reshape(-1, *self.shape)
        return jnp.fft.fftn(grid, points, range(1, grid.ndim)).reshape(len(rows), -1)

    def projections(self, rows: Array, oversampling: int | None = None) -> Array:
        return self._transformed(rows, self.grid(oversampling)).conj() * rows.shape[1] ** -0.5

    def beams(
        self, rows: Complex[Array, "rows sensors"], sums: Sums, oversampling: int | None = None
    ) -> Float[Array, "sums points"]:
        points = self.grid(oversampling)

        def summed(block: Array, sums: Sums) -> Array:
            return matmul(sums / math.prod(self.shape), abs2(self._transformed(block, points)))

        # Whole, the padded spectrum of many long rows would be far larger than any cache.
        step = max(8, BLOCK_POINTS // math.prod(points))
        whole = len(rows) // step * step if len(rows) > 2 * step else 0
        total: Any = summed(rows[whole:], sums[:, whole:]) if whole < len(rows) else 0
        if whole:
            blocks = (x[:whole].reshape(whole // step, step, -1) for x in (rows, sums.T))
            total += jax.lax.map(lambda both: summed(both[0], both[1].T), tuple(blocks)).sum(0)
        return total

    def on_grid(self, points: Array, offsets: Array, shape: Any) -> Frequencies:
        oversampling = shape[0] // self.shape[0]
        fraction = ((points % oversampling).astype(offsets.dtype) + offsets) / oversampling
        return Frequencies(points // oversampling, fraction).moved(0.0, self.sizes)

    def reach(self, places: Frequencies) -> Float[Array, " sources"]:
        return safe_sqrt(energy(places.total() / self.apertures[None, :], 1))

    def located(self, places: Frequencies, height: Array) -> tuple[Array, Array]:
        cosines = places.total() / self.apertures[None, :]
        front = safe_sqrt(jnp.maximum(1 - energy(cosines, 1), height**2))
        up = cosines[:, 0] if len(self.shape) == 2 else 0 * front
        return jnp.stack([front, cosines[:, -1], up], 1), jnp.zeros_like(front)

    def placed(self, units: Float[Array, "sources 3"], curvatures: Array) -> Frequencies:
        cosines = units[:, len(self.shape) : 0 : -1]
        return _kernel.from_bins(cosines * self.apertures[None, :], self.sizes)
