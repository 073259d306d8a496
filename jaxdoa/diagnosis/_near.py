"""Near sources. Every wave that gains by it is bent; then each bend is tested beside the others."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxdoa.diagnosis import _sky
from jaxdoa.diagnosis._recording import (
    LEVEL,
    Finding,
    Recording,
    compressed,
    f_test,
    outside,
    power,
    span,
)

MAX_WAVES = 8  # the strongest, which are looked at
MAX_CURVATURES = 128  # starting values of each sign, which reach 0.002 Rayleigh distances
WORTH_A_FIT = 3  # noise levels; a bend gains as much by chance in 1.4% of far sources
Mask = Bool[np.ndarray, " sources"]


def _refitted(recording: Recording, plane_too: bool = True) -> Recording:
    """Gauss-Newton on the directions and curvatures of the bent waves."""
    steps, nudge, bent = recording.beamwidths, 1e-6, recording.curvatures != 0

    def moved(start: Recording, by: Float[np.ndarray, "parameters sources"]) -> Recording:
        units = start.units + (by[:-1] * (bent | plane_too)).T @ steps
        if len(steps) == 3:
            units /= np.linalg.norm(units, axis=1, keepdims=True)
        curvatures = start.curvatures + bent * by[-1] / recording.radius**2
        return start._replace(units=units, curvatures=curvatures)

    count, cost = len(steps) + 1, power(recording.residual)
    for _ in range(20):
        atoms = recording.atoms
        basis, signals = span(atoms), np.tile(recording.signals, (count, 1))
        nudged = [moved(recording, nudge * each[:, None]).atoms - atoms for each in np.eye(count)]
        slopes = outside(basis, np.hstack(nudged) / nudge)
        normal = (slopes.conj().T @ slopes * (signals.conj() @ signals.T)).real
        pull = (slopes.conj().T @ recording.data * signals.conj()).sum(1).real
        step = np.linalg.lstsq(normal, pull, rcond=1e-10)[0].reshape(count, -1)
        for share in 0.5 ** np.arange(5):
            trial = moved(recording, share * step)
            if (gain := cost - power(trial.residual)) > 0:
                recording, cost = trial, cost - gain
                break
        if gain < 0.01 * cost / recording.data.size:  # far below what one parameter gains
            break
    return recording


def _bent(recording: Recording, mask: Mask) -> Recording:
    """With one spherical wave in place of the masked waves, if it fits as well as they do."""
    others, spare = span(recording.atoms[:, ~mask]), len(recording.data) - (~mask).sum() - 2.5
    rest = outside(others, recording.data)
    waveform = recording.signals[mask][:1] if mask.any() else np.linalg.svd(rest, False).Vh[:1]
    wave = rest @ waveform.conj().T / (power(waveform) ** 0.5 + 1e-300)
    starts = recording.units[mask]
    if mask.sum() != 1:  # a curved wave fills a plateau of beams, and lies in its middle
        energies, units = _sky.scan(recording, wave)
        middle = np.median(units[energies >= energies.max() / 4], axis=0)
        starts = np.vstack([starts[:1], units[energies.argmax()], middle])

    # A step turns the outermost sensor by a quarter of a cycle, up to a source inside the array.
    # Below one step they shrink by halves, to a curvature of 32 Rayleigh distances.
    count = min(int(4 * recording.radius) + 1, MAX_CURVATURES)
    grid = np.r_[0.5 ** np.arange(1, 8), 1 : count + 1] / (2 * recording.radius**2)
    grid = np.r_[0, grid, -grid]
    beams = (recording.beams(np.tile(at, (len(grid), 1)), grid, others, wave) for at in starts)
    table = np.array([power(each, 1) for each in beams])
    start, step = np.unravel_index(table.argmax(), table.shape)
    level = (power(wave) - table.max()) / max(spare, 1)
    gain = table.max() - table[:, 0].max()
    if spare < 1 or gain < WORTH_A_FIT * level or (not mask.any() and gain < spare * level / 2):
        return recording
    place = mask.argmax() if mask.any() else len(mask)
    trial = recording._replace(
        units=np.insert(recording.units[~mask], place, starts[start], axis=0),
        curvatures=np.insert(recording.curvatures[~mask], place, grid[step]),
    )
    # A plane wave that is yet to be bent would drift off its source.
    trial = _refitted(trial, plane_too=False)
    if not mask.any() and _sky.linked(trial, 1)[place].sum() > 1:
        return recording  # it only mends the shape of a reported wave
    # Each further plane wave would have had to gain log(sensors) by chance alone.
    cost = power(trial.residual)
    level = power(trial.residual @ waveform.conj().T) / power(waveform) / spare
    allowed = (mask.sum() - 1) * (np.log(len(wave)) * level + cost / spare * (rest.shape[1] > 1))
    return trial if cost < power(recording.residual) + allowed else recording


def _cluster(recording: Recording, index: int) -> Iterator[Mask]:
    """The plane waves that a source may have been split into: those with its waveform."""
    signals = recording.signals
    signals = signals / (np.sqrt(power(signals, 1))[:, None] + 1e-300)
    coherent = abs(signals @ signals.conj().T) ** 2 > 0.5
    near = _sky.linked(recording, 3, coherent)[index]
    if near.sum() > 1:
        yield near
    if (coherent[index] != near).any():
        yield coherent[index]


def _straightened(recording: Recording, index: int) -> Recording:
    curvatures = recording.curvatures * (np.arange(len(recording.units)) != index)
    return _refitted(recording._replace(curvatures=curvatures))


def _chance(recording: Recording, index: int) -> float:
    """An F test of one curvature against the misfit along that source's own waveform.

    Gain errors lie there too, so they are allowed for.
    """
    residual, waveform = recording.residual, recording.signals[index, :, None].conj()
    gain = power(_straightened(recording, index).residual) - power(residual)
    misfit = residual @ waveform / (power(waveform) ** 0.5 + 1e-300)
    # In a cluster a bend stands in for any wave that was missed, so it must explain the most.
    if _sky.linked(recording, 3)[index].sum() > 1 and gain < power(misfit):
        return 1
    # A bend is all phase, so errors that are all phase imitate it with twice their share.
    turned = misfit[:, 0] * np.exp(-1j * np.angle(recording.atoms[:, index]))
    misfit *= max(2 * power(turned.imag) / (power(turned) + 1e-300), 1) ** 0.5
    freedom = len(misfit) - len(recording.units) - 1.5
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


def near_field(recording: Recording) -> tuple[Recording, list[Finding]]:
    """Take in the curved waves, so that they mislead no other check."""
    if recording.curvatures.any():  # they were estimated
        return recording, []
    mended = recording._replace(data=compressed(recording.data))
    count = min(len(recording.units), MAX_WAVES)
    for _ in range(2):  # a source may show its curvature only once another's is taken in
        before = mended
        for index in range(count):
            mended = _bent(mended, np.arange(len(mended.units)) == index)
        if mended is before:
            break
    for index in range(count):
        before = mended
        for mask in _cluster(mended, index) if index < len(mended.units) else ():
            mended = _bent(mended, mask) if mended is before else mended
    mended = _bent(mended, np.zeros(len(mended.units), bool))  # a source that was not reported

    mended = _refitted(mended) if mended.curvatures.any() else mended
    while (bent := np.flatnonzero(mended.curvatures)).size:
        chances = [_chance(mended, index) for index in bent.tolist()]
        if max(chances) < LEVEL / max(count, 1):
            return mended._replace(data=recording.data), [_finding(mended, bent)]
        mended = _straightened(mended, bent[np.argmax(chances)])
    return recording, []


def _finding(recording: Recording, bent: np.ndarray) -> Finding:
    places = ", and from one ".join(
        f"{(recording.unit or 1) / abs(recording.curvatures[index]):.4g} "
        f"{'m' if recording.unit else 'wavelengths'} away at "
        f"{_sky.direction(recording, recording.units[index])}"
        for index in bent
    )
    wrong_way = (recording.curvatures[bent] < 0).any()
    return Finding(
        "near_field",
        f"A wavefront is curved, as from a source {places}. Use near_field=True (--near-field)"
        + (" with the other phase sign, as it curves the wrong way." if wrong_way else "."),
    )
