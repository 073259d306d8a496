"""The front door of calibration."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxdoa.arrays._geometry import unit_vectors
from jaxdoa.arrays._sensors import Sensors, with_gains
from jaxdoa.calibration import _wording
from jaxdoa.calibration._autofocus import FAINT
from jaxdoa.calibration._blind import self_calibrated, takes_of
from jaxdoa.calibration._known import known_gains
from jaxdoa.calibration._model import Manifold, Sources
from jaxdoa.calibration._recordings import Recordings, checked_recordings
from jaxdoa.calibration._settling import check_settled, settled
from jaxdoa.front._inputs import labelled_angles
from jaxdoa.numerics._checks import one_of

# Shares of the best fit that any so many responses give. The right model reaches nearly all of it.
LEAST_AGREEMENT, DOUBTFUL_AGREEMENT = 0.5, 0.9


class Shares(NamedTuple):
    """Of each recording's power, what its sources explain."""

    sources: Int[np.ndarray, " recordings"]
    before: Float[np.ndarray, " recordings"]  # on the nominal array
    after: Float[np.ndarray, " recordings"]
    best: Float[np.ndarray, " recordings"]  # with any responses at all, and at least one


class Calibration(NamedTuple):
    array: Any
    shares: Shares
    remarks: list[str]  # how good it is, and what it could not see


def calibrate(
    snapshots: Any,
    angles: ArrayLike | None,
    array: Sensors | None = None,
    *,
    distances: ArrayLike | None = None,
    positions: bool = False,
) -> Any:
    """Learn each sensor's complex gain by maximum likelihood; the signals need not be known.

    A factor common to all sensors cannot be seen, so the gains come with unit mean square and no
    mean phase. Without angles, nor can a slope of the phases across a line or a plane. It stays as
    in `array`, and a warning says so, with the accuracy reached. Dead sensors stay dead.

    Args:
        snapshots: (..., sensors, snapshots), where leading axes are recordings; or a list of
            (sensors, snapshots) of any lengths.
        angles: None if they are unknown; the sources must then be far, in several directions.
            Else (..., sources) in radians, with NaN where a recording has fewer sources. With one
            source a recording, the last axis may be left out. For any array but a `ULA`, each
            angle is a pair of azimuth and elevation, in one more axis.
        array: the nominal array; by default as in `estimate`.
        distances: (..., sources) for sources at known angles in the near field.
        positions: also learn where the sensors are.

    Returns:
        `array` with the learned gains; with `positions`, as a `SensorArray`.

    Raises:
        ValueError: The recordings do not settle the gains. The message says what to record.

    >>> import jax, jaxdoa
    >>> true = jaxdoa.ULA(8, gains=np.exp(0.3j * np.cos(np.arange(8))))
    >>> scene = jaxdoa.simulate(jax.random.key(0), true, [[-0.4], [0.2]], 50, snr_db=40)
    >>> ratio = calibrate(scene.snapshots, scene.angles).gains / true.gains
    >>> bool(np.allclose(ratio, ratio[0], atol=0.01))
    True
    """
    result = calibration(snapshots, angles, array, distances, positions)
    if angles is None:
        warnings.warn(" ".join(result.remarks), stacklevel=2)
    return result.array


def calibration(
    snapshots: Any, angles: Any, array: Sensors | None, distances: Any, positions: bool
) -> Calibration:
    one_of("positions", positions, (False, True))
    recordings, nominal = checked_recordings(snapshots, array)
    if not nominal._alike and (positions or angles is None):
        raise ValueError(
            "A table or a combiner's outputs have no positions, so only their gains can be "
            "learned, and only from known angles. Give the angles, and leave out positions."
        )
    if angles is None and distances is not None:
        raise ValueError("distances go with known angles; give both, or neither for far sources.")
    learned, shares, remarks = (
        _blind(recordings, nominal, positions)
        if angles is None
        else _from_angles(recordings, nominal, angles, distances, positions)
    )
    gains = learned.gains / np.sqrt(np.mean(abs(learned.gains[recordings.live]) ** 2))
    return Calibration(
        with_gains(learned, gains * np.exp(-1j * np.angle(gains.sum()))), shares, remarks
    )


def _shares(roots: np.ndarray, before: list[np.ndarray], after: list[np.ndarray]) -> Shares:
    """From each recording's responses, (sensors, sources), on the two arrays."""
    roots = roots / (np.linalg.norm(roots, axis=(1, 2), keepdims=True) + 1e-300)
    counts = np.array([each.shape[1] for each in after])

    def explained(responses: list[np.ndarray]) -> np.ndarray:
        pairs = zip(responses, roots, strict=True)
        return np.array([np.linalg.norm(a @ (np.linalg.pinv(a) @ y)) ** 2 for a, y in pairs])

    values = np.linalg.svd(roots, compute_uv=False) ** 2
    best = (values * (np.arange(values.shape[1]) < np.maximum(counts, 1)[:, None])).sum(1)
    return Shares(counts, explained(before), explained(after), best)


def _blind(recordings: Recordings, nominal: Sensors, positions: bool) -> Calibration:
    if not any(np.iscomplexobj(each) and each.imag.any() for each in recordings.samples):
        raise ValueError("Real values do not show the sensors' phases; give complex (I/Q) samples.")
    live = recordings.live
    manifold, fit, sources, unexplained = self_calibrated(recordings, nominal, positions)
    designed = manifold._replace(gains=recordings.gains[live])
    shares = _shares(
        recordings.roots[:, live],
        [designed.response(0 * fit.errors, each) for each in sources],
        [manifold.response(fit.errors, each) for each in sources],
    )
    heard = (shares.sources > 0) | unexplained
    agreement = float(np.median(shares.after[heard] / shares.best[heard]))
    if agreement < LEAST_AGREEMENT:
        raise ValueError(_wording.misfit(agreement))
    check_settled(manifold, fit)
    learned: Any = manifold.applied(fit.errors, nominal, live)
    remarks = _wording.remarks(manifold, fit, learned.gains[live] / designed.gains)
    if agreement < DOUBTFUL_AGREEMENT or unexplained[heard].mean() > 0.5:
        remarks.append(_wording.misfit(agreement))
    return Calibration(learned, shares, remarks)


def _from_angles(
    recordings: Recordings, nominal: Sensors, angles: Any, distances: Any, positions: bool
) -> Calibration:
    labels = labelled_angles(angles, recordings.batch, nominal)
    present = ~np.isnan(labels).reshape(*labels.shape[:2], -1).any(2)
    if not present.any() or present.sum(1).max() >= recordings.live.sum():
        raise ValueError("Give at least one known angle, and fewer a recording than sensors.")
    if distances is not None and np.size(distances) == present.size:
        distances = np.where(present, np.reshape(distances, present.shape), np.inf)
    gains = known_gains(recordings, nominal, labels, distances, present)
    labels = np.nan_to_num(labels)
    pairs = labels if labels.ndim == 3 else np.stack([labels, 0 * labels], -1)
    learned, remarks = with_gains(nominal, gains), list[str]()
    if positions:
        units = unit_vectors(pairs[..., 0], pairs[..., 1], np)
        curvatures = nominal._curvatures(np.inf if distances is None else distances, present.shape)
        every = zip(units, np.asarray(curvatures, float), present, strict=True)
        sources = [Sources(each[own], bends[own]) for each, bends, own in every]
        learned, remarks = _with_positions(recordings, learned, sources)

    def responses(array: Sensors, places: np.ndarray) -> list[np.ndarray]:
        steering = np.asarray(array.steering(places, distances), complex)
        return [each[:, own] for each, own in zip(steering, present, strict=True)]

    before = responses(with_gains(nominal, recordings.gains), labels)
    after = responses(learned, pairs if positions else labels)
    return Calibration(learned, _shares(recordings.roots, before, after), remarks)


def _with_positions(
    recordings: Recordings, start: Any, sources: list[Sources]
) -> tuple[Sensors, list[str]]:
    live = recordings.live
    manifold = Manifold.of(start, np.where(live, start.gains, 0), positions=True, blind=False)
    freedom = manifold.freedom(abs(manifold.gains) > FAINT * np.median(abs(manifold.gains)))
    fit = settled(manifold, manifold.no_errors(), takes_of(recordings, sources), freedom)
    check_settled(manifold, fit)
    learned: Any = manifold.applied(fit.errors, start, live)
    return learned, _wording.remarks(manifold, fit, learned.gains[live] / recordings.gains[live])
