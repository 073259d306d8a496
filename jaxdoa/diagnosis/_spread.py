"""Sources that were reported with a spread; and close directions that move or are echoes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize

from jaxdoa.diagnosis import _sky
from jaxdoa.diagnosis._recording import (
    LEVEL,
    Finding,
    Matrix,
    Recording,
    f_test,
    outside,
    power,
    span,
)
from jaxdoa.refine.patches._rows import REACH

REACHES = (4, 2, 1)  # beamwidths between neighbours; the shorter ones drop a bystander
MAX_GAP = 0.5  # in direction cosines, 30 degrees: on a small array all is within a few beamwidths
MAX_SNAPSHOTS = 256  # that a track is fitted to
ON_TRACK = 0.9  # of a patch's power, if it is one source that moves
ONE = "The {} directions around {} look like one source"


class _Group(NamedTuple):
    recording: Recording
    mask: Bool[np.ndarray, " sources"]
    others: Matrix  # a basis for the other sources
    data: Matrix  # without them
    centre: _sky.Unit
    offsets: _sky.Units  # from the centre, each times the root of its share of the power

    @property
    def size(self) -> int:
        return int(self.mask.sum())

    @property
    def basis(self) -> Matrix:
        return span(outside(self.others, self.recording.atoms[:, self.mask]))


def _group(recording: Recording, mask: Bool[np.ndarray, " sources"]) -> _Group:
    others, units = span(recording.atoms[:, ~mask]), recording.units[mask]
    data = outside(others, recording.data)
    # By beams, since the fitted amplitudes of close waves can be huge and cancel.
    shares = power(recording.atoms[:, mask].conj().T @ data, 1) + 1e-300
    shares /= shares.sum()
    centre = shares @ units
    return _Group(recording, mask, others, data, centre, shares[:, None] ** 0.5 * (units - centre))


def _suffices(group: _Group, explained: float, parameters: float, snapshots: int) -> bool:
    """Whether one waveform and some real parameters do the work of the group's free waveforms.

    They must gain more over one plane wave than a share by chance (an F test), and leave about the
    noise: up to three times it, since gain errors have too few degrees of freedom to average out.
    """
    recording, basis, steps = group.recording, group.basis, group.recording.beamwidths

    def plane(x: np.ndarray) -> float:
        unit = (group.centre + x @ steps)[None]
        return power(recording.beams(unit, None, group.others, group.data))

    whole = power(basis.conj().T @ group.data)
    steady = -optimize.minimize(lambda x: -plane(x) / whole, np.zeros(len(steps))).fun * whole
    freedom = 2 * (group.size - 1) * snapshots - parameters
    noise = (power(group.data) - whole) / (2 * (len(basis) - len(recording.units)) * snapshots)
    left = max((whole - explained) / max(freedom, 1), noise)
    ratio = max(explained - steady, 0) / parameters / (left + 1e-300)
    return freedom > 0 and left < 3 * noise and f_test(ratio, parameters / 2, freedom / 2) < LEVEL


def _echoes(group: _Group) -> tuple[Finding, Matrix] | None:
    """Two waves with one waveform are as likely reflectors, and so are more that stand apart."""
    recording, inside = group.recording, group.basis.conj().T @ group.data
    explained = np.linalg.norm(inside, 2) ** 2
    crowded = _sky.linked(recording, REACH)[group.mask].sum(1).max() >= 3
    if not crowded or not _suffices(group, explained, 2 * (group.size - 1), recording.snapshots):
        return None
    _, sizes, axes = np.linalg.svd(group.offsets)
    width = _sky.degrees_across(recording, group.centre, sizes[0] * axes[0])
    message = (
        f"{ONE.format(group.size, _sky.direction(recording, group.centre))} and its echoes, "
        f"{width:.2g} degrees RMS wide: they share one waveform, as static reflectors do too."
    )
    filled = _sky.around(recording, group.mask, 1) * explained**0.5 / 30
    return Finding("spread_source", message), filled


def _moving(group: _Group, subject: str = ONE) -> tuple[Finding, Matrix] | None:
    """One plane wave on a parabola in time, since even a steady turn bends in direction cosines."""
    recording, steps = group.recording, group.recording.beamwidths
    if not recording.in_order or recording.snapshots < 3:
        return None
    every = slice(None, None, -(-recording.snapshots // MAX_SNAPSHOTS))
    group = group._replace(data=group.data[:, every])
    clock = np.linspace(-0.5, 0.5, recording.snapshots)[every, None] ** np.arange(3)

    def waves(track: Float[np.ndarray, " parameters"]) -> Matrix:
        units = group.centre + clock @ track.reshape(3, -1) @ steps
        atoms = outside(group.others, recording.response(units, None))
        return atoms * (atoms.conj() * group.data).sum(0) / (power(atoms, 0) + 1e-300)

    beams = abs(recording.atoms[:, group.mask].conj().T @ group.data) ** 2
    places = (recording.units[group.mask] - group.centre) @ np.linalg.pinv(steps)
    start = np.linalg.lstsq(clock * beams.sum(0)[:, None], beams.T @ places)[0].ravel()
    track = optimize.minimize(
        lambda x: np.log(power(group.data - waves(x)) + 1e-300), start, options={"maxiter": 30}
    ).x
    if not _suffices(group, power(waves(track)), 2 * len(steps), len(clock)):
        return None
    offset, sweep, _ = track.reshape(3, -1) @ steps
    first, middle, last = (
        _sky.direction(recording, group.centre + each @ track.reshape(3, -1) @ steps)
        for each in np.array([[-0.5], [0], [0.5]]) ** np.arange(3)
    )
    rate = _sky.degrees_across(recording, group.centre + offset, sweep) / (recording.snapshots - 1)
    message = (
        f"{subject.format(group.size, middle)} that moves {rate:.3g} degrees a snapshot, "
        f"from {first} to {last}. Estimate from fewer snapshots at a time."
    )
    return Finding("moving_source", message), waves(track)


def patches(
    recording: Recording, spreads: Float[np.ndarray, " sources"]
) -> tuple[Recording, list[Finding]]:
    """Name each source that was reported with a spread, and take in all that it fills."""
    if not spreads.any():
        return recording, []
    findings, filled, steps = [], [recording.extra], recording.beamwidths
    for index in np.flatnonzero(spreads > 0):
        centre, others = recording.units[index], np.arange(len(spreads)) != index
        # The widest that this spread can be in the array's own terms.
        facing = 1 - (centre @ np.linalg.pinv(steps) @ steps @ centre) * (len(steps) == 1)
        reach = 3 * spreads[index] * max(facing, 0.1) ** 0.5 / np.linalg.norm(steps, axis=1).min()
        filled.append(_sky.around(recording, ~others, reach + 0.5, 0.4))
        rays = centre + _sky.grid(np.full(len(steps), reach / 2), 1) @ steps
        curvatures = np.full(len(rays), recording.curvatures[index])
        fanned = recording._replace(
            units=np.vstack([recording.units[others], rays]),
            curvatures=np.append(recording.curvatures[others], curvatures),
        )
        moving = None
        if len(fanned.units) < len(recording.data) - 1:
            group = _group(fanned, np.arange(len(fanned.units)) >= others.sum())
            moving = _moving(group, "The source at {1} is one")
            whole = power(group.basis.conj().T @ group.data)
            moving = moving if moving and power(moving[1]) > whole * ON_TRACK else None
        message = (
            f"The source at {_sky.direction(recording, centre)} is spread, "
            f"{np.degrees(spreads[index]):.2g} degrees RMS wide: scattering or a wide band does "
            "this. Its direction is the centre."
        )
        findings.append(moving[0] if moving else Finding("spread_source", message))
    extra = span(outside(span(recording.atoms), np.hstack(filled)))
    return recording._replace(extra=extra), findings


def spread_sources(recording: Recording) -> tuple[Recording, list[Finding]]:
    """Take in all that such sources fill, so that it misleads no other check."""
    findings, filled = [], [recording.extra]
    taken, tried = np.zeros(len(recording.units), bool), set()
    if len(recording.data) <= len(taken) + 1:
        return recording, []
    close = np.linalg.norm(recording.units[:, None] - recording.units, axis=2) < MAX_GAP
    for mask in (each for reach in REACHES for each in _sky.linked(recording, reach, close)):
        if mask.sum() < 2 or (mask & taken).any() or mask.tobytes() in tried:
            continue
        tried.add(mask.tobytes())
        group = _group(recording, mask)
        if result := _echoes(group) or _moving(group):
            taken |= mask
            findings.append(result[0])
            filled.append(result[1])
    if not findings:
        return recording, []
    basis = span(recording.atoms)
    noise = power(recording.residual) / (len(basis) - basis.shape[1])
    vectors, values, _ = np.linalg.svd(outside(basis, np.hstack(filled)), full_matrices=False)
    # What adds under 1% to the noise of one dimension misleads no test.
    return recording._replace(extra=vectors[:, values**2 > 0.01 * noise]), findings
