"""Power that is spread about one direction, fitted by the Gaussian likelihood on any array."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import optimize

from jaxdoa.diagnosis._recording import Matrix, Recording, power
from jaxdoa.diagnosis._sky import Unit

MAX_SENSORS = 128  # that a fit should be given; its cost grows with their cube
RAYS = np.linspace(-4, 4, 41)[:, None]  # of an arc, in RMS widths; enough up to four beamwidths
Square = Complex[np.ndarray, "sensors sensors"]
Parameters = Float[np.ndarray, " parameters"]


class Shape(NamedTuple):
    correlation: Callable[[np.ndarray], np.ndarray]  # of the phase that one scale gives a pair
    half_power: float  # the full width there, in scales


BELL = Shape(lambda phase: np.exp(-(phase**2) / 2), (8 * np.log(2)) ** 0.5)  # scale: RMS width
FLAT = Shape(lambda phase: np.sinc(3**0.5 * phase / np.pi), 12**0.5)  # likewise
PEAKED = Shape(lambda phase: np.exp(-phase), 2)  # a first-order autoregression over the sensors


class Field(NamedTuple):
    """Data within a subspace, scaled to white noise of unit power, and what lies outside it."""

    basis: Matrix
    covariance: Complex[np.ndarray, "basis basis"]
    snapshots: int
    rest: int  # dimensions outside the basis, whose mean power is the unit

    def likeliest(
        self, model: Callable[[Parameters], Square], start: Parameters
    ) -> tuple[float, Parameters, float]:
        """The log likelihood of a model of the signal plus white noise, and both as fitted."""
        basis, eye, nudge = self.basis, np.eye(len(self.covariance)), 1e-6

        def cost(x: Parameters) -> tuple[float, Parameters]:
            signal, noise = model(x[1:]), np.exp(x[0])
            total = basis.conj().T @ signal @ basis + noise * eye
            inverse = np.linalg.inv(total)
            explained = inverse @ self.covariance
            value = np.linalg.slogdet(total)[1] + explained.trace().real
            inner = inverse - explained @ inverse
            outer = basis @ inner @ basis.conj().T
            slopes = [
                np.vdot(outer, model(x[1:] + each) - model(x[1:] - each)).real / (2 * nudge)
                for each in nudge * np.eye(len(start))
            ]
            own = noise * inner.trace().real + self.rest * (1 - 1 / noise)
            return value + self.rest * (x[0] + 1 / noise), np.r_[own, slopes]

        # The bounds keep trial steps finite: e^12 is 50 dB.
        bounds = [(-12, 12)] + [(each - 50, each + 50) for each in start]
        best = optimize.minimize(
            cost, np.r_[0, start], jac=True, bounds=bounds, options={"maxfun": 40, "ftol": 1e-6}
        )
        return -self.snapshots * best.fun, best.x[1:], np.exp(best.x[0])


class Hump(NamedTuple):
    likelihood: float
    parameters: int
    shape: Shape
    centre: Unit
    scales: Float[np.ndarray, "axes 3"]  # in direction cosines
    power: float  # at a sensor, in the field's units
    noise: float  # white, likewise
    bend: Unit | None = None  # of an arc, at one scale from its centre; it has one row of scales

    @property
    def widest(self) -> Unit:
        _, sizes, axes = np.linalg.svd(self.scales)
        return sizes[0] * axes[0]

    def covariance(self, recording: Recording) -> Square:
        if self.bend is not None:
            units = self.centre + RAYS * self.scales + RAYS**2 * self.bend
            rays, weights = recording.response(units, None), np.exp(-(RAYS.T**2) / 2)
            return self.power * (rays * weights / weights.sum()) @ rays.conj().T
        wave, places = recording.response(self.centre[None], None), recording.positions
        squares = sum((each[:, None] - each) ** 2 for each in self.scales @ places.T)
        return self.power * wave * wave.conj().T * self.shape.correlation(2 * np.pi * squares**0.5)


def fit_hump(
    recording: Recording, field: Field, shapes: tuple[Shape, ...], centre: Unit, width: float
) -> Hump:
    """The likeliest hump of these shapes, from a start at `centre`, `width` beamwidths wide."""
    steps = recording.beamwidths
    axes, level = len(steps), field.covariance.trace().real / power(recording.gains)
    lower = np.tril_indices(axes, -1)

    def hump(shape: Shape, x: Parameters) -> Hump:
        scales = np.diag(np.exp(x[1 : axes + 1]))
        scales[lower] = x[2 * axes + 1 :]
        moved = centre + width * x[axes + 1 : 2 * axes + 1] @ steps
        return Hump(
            0, len(x), shape, moved, width * scales @ steps, level * np.exp(min(x[0], 12)), 1
        )

    def fitted(shape: Shape) -> Hump:
        start = np.zeros(2 * axes + 1 + len(lower[0]))
        likelihood, x, noise = field.likeliest(
            lambda x: hump(shape, x).covariance(recording), start
        )
        return hump(shape, x)._replace(likelihood=likelihood, noise=noise)

    return max(map(fitted, shapes), key=lambda each: each.likelihood)


def fit_arc(recording: Recording, field: Field, start: Hump) -> Hump:
    """A bell along a curve. A spread in azimuth alone is one, to a ring or a volume."""
    steps, centre, scale = recording.beamwidths, start.centre, start.widest
    width = np.linalg.norm(scale @ np.linalg.pinv(steps))

    def arc(x: Parameters) -> Hump:
        shift, stretch, bend = width * x[1:].reshape(3, -1) @ steps
        bend = width * bend - centre * (scale @ scale) / 2  # from that of a great circle
        level = start.power * np.exp(min(x[0], 12))
        return Hump(0, len(x), BELL, centre + shift, (scale + stretch)[None], level, 1, bend)

    likelihood, x, noise = field.likeliest(
        lambda x: arc(x).covariance(recording), np.zeros(3 * len(steps) + 1)
    )
    return arc(x)._replace(likelihood=likelihood, noise=noise)
