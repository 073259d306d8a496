"""Scoring estimates against the truth, on the device."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoa.arrays._coarray import identifiable
from jaxdoa.arrays._geometry import azimuth_and_elevation, unit_vectors
from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._sensors import Sensors, live_sensors
from jaxdoa.model._bounds import crb
from jaxdoa.model._result import Directions, Estimate, Status
from jaxdoa.model._simulation import Scene
from jaxdoa.numerics._algebra import safe_sqrt
from jaxdoa.numerics._assignment import cheapest_columns
from jaxdoa.study._rows import Z_95

MISS_ERROR = math.pi / 2  # radians charged for a source that was not reported
FORBIDDEN = 1e6  # a cost that no assignment pays


class Truth(NamedTuple):
    places: Float[Array, "*trials sources 3"]  # azimuth, elevation and distance; NaN if absent
    bounds: Float[Array, "*trials sources"]  # on the direction's angle; NaN if there is none


def places_of(array: Sensors, pairs: Float[Array, "sources 2"]) -> tuple[Any, Any]:
    """The array's steering model, and these directions in its terms."""
    model, units = array._model(pairs.dtype, None, False), unit_vectors(*jnp.nan_to_num(pairs).T)
    return model, model.placed(units, jnp.zeros_like(units[:, 0]))


def as_reported(array: Sensors, angles: Array) -> Float[Array, "*trials sources 2"]:
    """Azimuths and elevations as the array must report them, which may be a mirror image."""
    pairs = array._checked_angles(angles)
    if isinstance(array, ULA):
        return pairs
    model, places = places_of(array, pairs.reshape(-1, 2))
    units = model.located(places, jnp.zeros((), pairs.dtype))[0]
    return jnp.stack(azimuth_and_elevation(units), 1).reshape(pairs.shape) + 0 * pairs


def _bounds(array: Sensors, scene: Scene, distances: Any) -> Float[Array, "trials sources"]:
    pairs = array._checked_angles(scene.angles)
    if scene.signals is None or pairs.shape[1] > identifiable(array):
        return jnp.full_like(pairs[..., 0], jnp.nan)
    signals = scene.source_covariance, scene.noise_variance, scene.snapshots.shape[-1]
    kind = "deterministic" if pairs.shape[1] < live_sensors(array) else "uncorrelated"
    bound = crb(array, scene.angles, *signals, kind, distances=distances)
    variances = jnp.diagonal(bound, axis1=1, axis2=2).reshape(*pairs.shape[:2], -1)
    if variances.shape[2] - (distances is not None) == 2:
        return variances[..., 0] * jnp.cos(pairs[..., 1]) ** 2 + variances[..., 1]
    return variances[..., 0]


def truth_of(array: Sensors, _: None, drawn: tuple[Scene, Any]) -> Truth:
    scene, distances = drawn
    if not scene.angles.shape[1]:
        absent = jnp.full((len(scene.angles), 1, 3), jnp.nan, scene.angles.dtype)
        return Truth(absent, absent[..., 0])
    bounds, pairs = _bounds(array, scene, distances), as_reported(array, scene.angles)
    distances = jnp.full_like(pairs[..., 0], jnp.inf) if distances is None else distances
    return Truth(jnp.concatenate([pairs, distances[..., None]], -1), bounds)


def places_and_bars(found: Estimate | Directions) -> Float[Array, "2 *trials slots 3"]:
    if isinstance(found, Directions):
        places = (found.azimuth, found.elevation, found.distance)
        bars = (found.azimuth_std, found.elevation_std, found.distance_std)
    else:
        places = (found.angles, 0 * found.angles, jnp.inf + found.angles)
        bars = (found.std, jnp.inf + found.std, jnp.inf + found.std)
    return jnp.stack([jnp.stack(places, -1), jnp.stack(bars, -1)])


def angle_between(first: Float[Array, "*n coordinates"], second: Array) -> Float[Array, "*n"]:
    """By haversines, which keep a small angle's digits in float32."""
    halves = jnp.sin((first[..., :2] - second[..., :2]) / 2) ** 2
    share = halves[..., 1] + jnp.cos(first[..., 1]) * jnp.cos(second[..., 1]) * halves[..., 0]
    return 2 * jnp.arctan2(safe_sqrt(share), safe_sqrt(1 - share))


def matched(
    places: Float[Array, "slots coordinates"], truth: Float[Array, "sources coordinates"]
) -> tuple[Int[Array, " sources"], Bool[Array, " sources"]]:
    """Each source's slot under the assignment of least squared error, and whether it has one."""
    slots, places = len(places), jax.lax.stop_gradient(places)
    places = jnp.pad(places, ((0, max(len(truth) - slots, 0)), (0, 0)), constant_values=jnp.nan)
    present, found = (jnp.isfinite(x[:, :2]).all(1) for x in (truth, places))

    # Only as many empty rows or columns take part as even the counts. They can then cost nothing,
    # where a high price for a miss would round away the small costs.
    def taking_part(real: Array) -> Array:
        lacking = jnp.maximum(present.sum(), found.sum()) - real.sum()
        return real | (jnp.cumsum(~real) <= lacking)

    both = present[:, None] & found[None, :]
    costs = jnp.where(both, angle_between(truth[:, None], places[None, :]) ** 2, 0)
    alike = taking_part(present)[:, None] == taking_part(found)[None, :]
    chosen = cheapest_columns(jnp.where(alike, costs, FORBIDDEN))
    return jnp.minimum(chosen, slots - 1), present & found[chosen]


def _beamwidths(array: Sensors, first: Array, second: Array) -> Float[Array, "first second"]:
    if isinstance(array, ULA):  # whose model would take one end of the sky for the other
        sines = jnp.sin(first[:, None, 0]) - jnp.sin(second[None, :, 0])
        return array.num_sensors * array.spacing * abs(sines)
    model, places = places_of(array, first[:, :2])
    return jnp.sqrt((model.gaps(places, places_of(array, second[:, :2])[1]) ** 2).sum(0))


def _of_trial(
    array: Sensors, count_known: bool, found: Estimate | Directions, truth: Truth
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Its terms of the `Sums`, and what `keep_trials` keeps of it."""
    places, bars = places_and_bars(found)
    slots, hit = matched(places, truth.places)
    reported, places, bars = jnp.isfinite(places[:, :2]).all(1).sum(), places[slots], bars[slots]
    present = jnp.isfinite(truth.places[:, :2]).all(1)
    count = present.sum()

    def mean(values: Array) -> Array:
        values = jnp.where(present, values, 0).astype(places.dtype)
        return values.sum() / jnp.maximum(count, 1).astype(places.dtype)

    errors = jnp.where(hit, angle_between(places, truth.places), MISS_ERROR)
    off = jnp.where(hit, jnp.diagonal(_beamwidths(array, places, truth.places)), jnp.inf)
    others = ~jnp.eye(len(present), dtype=bool) & present[None, :]
    room = jnp.where(others, _beamwidths(array, truth.places, truth.places), 2).min(1) / 2
    bounded = (count > 0) & (~present | (jnp.isfinite(truth.bounds) & (truth.bounds > 0))).all()

    judged = jnp.isfinite(bars + truth.places) & (hit & (reported == count))[:, None]
    gaps = places - truth.places
    gaps = gaps.at[:, 0].add(-2 * jnp.pi * jnp.round(gaps[:, 0] / (2 * jnp.pi)))
    inside = (judged & (abs(gaps) <= Z_95 * bars)).sum(dtype=places.dtype)
    terms = {
        "squared_error": mean(errors**2),
        "squared_error_squared": mean(errors**2) ** 2,
        "bound": jnp.where(bounded, mean(truth.bounds), 0),
        "over_bound": jnp.where(bounded, mean(errors**2 / truth.bounds), 0),
        "unbounded": ~bounded,
        "outliers": mean(off > 1),
        "missed": mean(~hit),
        "spurious": jnp.maximum(reported - count, 0),
        "resolved": (~present | (off < room)).all(),
        "right_count": reported == count,
        "unconverged": found.status == Status.ITERATION_LIMIT,
        "judged": judged.any(),
        "covered": inside / jnp.maximum(judged.sum(dtype=places.dtype), 1),
        "failed": reported < (count if count_known else jnp.minimum(count, 1)),
    }

    def as_angles(places: Array) -> Array:
        return places[:, 0] if isinstance(array, ULA) else places[:, :2]

    kept = {
        "truth": as_angles(truth.places),
        "estimates": as_angles(jnp.where(hit[:, None], places, jnp.nan)),
        "num_found": reported,
        "squared_error": terms["squared_error"],
        "crb": jnp.where(bounded, terms["bound"], jnp.nan),
        "failed": terms["failed"],
    }
    return terms, kept


def scored(
    array: Sensors,
    count_known: bool,
    keep: bool,
    stop: Int[Array, ""],
    batch: tuple[Int[Array, " trials"], Estimate | Directions, Truth, list[Array]],
) -> tuple[Any, Any]:
    """One row of totals over the trials before index `stop`; with `keep`, also each trial's own."""
    indices, found, truth, metrics = batch
    terms, kept = jax.vmap(lambda *trial: _of_trial(array, count_known, *trial))(found, truth)

    def total(values: Array) -> Array:
        return jnp.where(indices < stop, values, 0).sum(keepdims=True)

    return jax.tree.map(total, (terms, metrics)), (kept, metrics) if keep else None
