"""Near sources: the curvatures that the estimator fitted, and slight ones that it did without."""

import numpy as np
from scipy import optimize

from jaxdoa.diagnosis import _sky
from jaxdoa.diagnosis._recording import LEVEL, Finding, Recording, f_test, outside, power, span

MAX_WAVES = 8  # the strongest, which are looked at


def _curved(recording: Recording, index: int, curvature: float) -> Recording:
    own = np.arange(len(recording.units)) == index
    return recording._replace(curvatures=np.where(own, curvature, recording.curvatures))


def _polished(recording: Recording, index: int) -> Recording:
    """With the best curvature that turns no sensor by over half a cycle more."""
    others, unit = span(np.delete(recording.atoms, index, 1)), recording.units[index, None]
    wave = recording.data @ recording.signals[index, :, None].conj()

    def loss(turns: float) -> float:
        curvature = recording.curvatures[index, None] + 2 * turns / recording.radius**2
        return -power(recording.beams(unit, curvature, others, wave))

    turns = optimize.minimize_scalar(loss, bounds=(-0.5, 0.5), options={"xatol": 1e-4}).x
    return _curved(recording, index, recording.curvatures[index] + 2 * turns / recording.radius**2)


def _turned(recording: Recording, index: int) -> Recording:
    """After a Gauss-Newton step on one direction."""
    nudges, atoms, units = 1e-6 * recording.beamwidths, recording.atoms, recording.units.copy()
    nudged = recording.response(units[index] + nudges, recording.curvatures[[index] * len(nudges)])
    slopes = outside(span(atoms), nudged - atoms[:, index, None])
    waveform = recording.signals[index]
    pull = (slopes.conj().T @ recording.data @ waveform.conj()).real
    step = np.linalg.lstsq((slopes.conj().T @ slopes).real * power(waveform), pull)[0]
    units[index] += step @ nudges
    trial = recording._replace(units=units)
    return min(recording, trial, key=lambda each: power(each.residual))


def _chance(recording: Recording, index: int) -> float:
    """An F test of one curvature against the misfit along that source's own waveform.

    Gain errors lie there too, so they are allowed for.
    """
    residual, waveform = recording.residual, recording.signals[index, :, None].conj()
    gain = power(_curved(recording, index, 0).residual) - power(residual)
    misfit = residual @ waveform / (power(waveform) ** 0.5 + 1e-300)
    # In a cluster a bend stands in for any wave that was missed, so it must explain the most.
    if _sky.linked(recording, 3)[index].sum() > 1 and gain < power(misfit):
        return 1
    # A bend is all phase, so errors that are all phase imitate it with twice their share.
    turned = misfit[:, 0] * np.exp(-1j * np.angle(recording.atoms[:, index]))
    misfit *= max(2 * power(turned.imag) / (power(turned) + 1e-300), 1) ** 0.5
    freedom = len(misfit) - recording.atoms.shape[1] - 1.5
    if freedom <= 0:
        return 1
    level = power(misfit) / freedom
    # Echoes, or noise that is louder around the source, bend a wave too. They show in the beams
    # beside it, of which eight have the freedom of six, as they overlap.
    beside = recording.units[index] + np.r_[-4:0, 1:5][:, None] * recording.beamwidths[0]
    curvatures = np.full(8, recording.curvatures[index])
    local = power(recording.beams(beside, curvatures, span(recording.atoms), misfit)) / 8
    if local > 2.5 * level:
        level, freedom = local, 6
    searched = 1 + 2 * abs(curvatures[0]) * recording.radius**2  # unlike waves, up to this one
    return searched * f_test(max(2 * gain / (level + 1e-300), 0), 0.5, freedom)


def near_field(recording: Recording, points: np.ndarray) -> tuple[Recording, list[Finding]]:
    """Among the sources that were reported as far `points`. The curved waves are taken in."""
    tried = np.flatnonzero(points)[:MAX_WAVES].tolist()
    near: list[int] = []
    for index in tried:
        if _chance(trial := _polished(recording, index), index) < LEVEL / len(tried):
            recording, near = trial, [*near, index]
    for index in tried * bool(near):  # a curvature that was left out has pulled them all
        recording = _turned(recording, index)
    places = ", and from one ".join(
        f"{(recording.unit or 1) / abs(recording.curvatures[index]):.4g} "
        f"{'m' if recording.unit else 'wavelengths'} away at "
        f"{_sky.direction(recording, recording.units[index])}"
        for index in near
    )
    message = (
        f"A wavefront is curved, as from a source {places}. Use near_field=True (--near-field)"
    )
    if (recording.curvatures[near] < 0).any():
        message += " with the other phase sign, as it curves the wrong way"
    return recording, [Finding("near_field", message + ".")] * bool(near)
