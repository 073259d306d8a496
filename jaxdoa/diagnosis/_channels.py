"""Faults of single channels: clipping, and sensors that hear nothing."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxdoa.diagnosis import _sky
from jaxdoa.diagnosis._recording import (
    LEVEL,
    Finding,
    Matrix,
    Recording,
    compressed,
    listed,
    outside,
    power,
    span,
)

DEAD = 0.1  # of the expected power; a sensor above it still helps once it is calibrated
MAX_HUMS = 4


def _piled_up(values: np.ndarray) -> int:
    """How many values sit at the largest one, if that is more than their distribution explains."""
    top = values.max()
    at_top = values >= top - 1e-6 * abs(top)
    count, rest = int(at_top.sum()), values[~at_top]
    if not rest.size:
        return 0
    below = int((rest >= rest.max() - 1e-6 * abs(top)).sum())
    # Unrounded values never tie. Rounded ones do, but less often at the top than one step down.
    unrounded = top - rest.max() < 0.1 * abs(top) and below == 1 and count >= 4
    return count if unrounded or special.bdtrc(count - 1, count + below, 0.5) < LEVEL / 4 else 0


def clipping(recording: Recording) -> Iterator[Finding]:
    samples = recording.data[:, (recording.data != recording.data[:1]).any(0)]  # not stuck
    samples = samples if samples.size else recording.data
    parts = np.concatenate([samples.real.ravel(), samples.imag.ravel()])
    count = _piled_up(parts) + _piled_up(-parts) or 2 * _piled_up(abs(samples).ravel())
    if count and recording.in_order:
        yield Finding(
            "clipping",
            f"{count / parts.size:.1%} of the samples sit at the largest value, so the receiver "
            "clips. That can make weak false sources. Lower its gain.",
        )


def _left_out(basis: Matrix, data: Matrix) -> tuple[Matrix, Float[np.ndarray, " sensors"], float]:
    """Each sensor as the others predict it, its error in units of the noise, and the median
    energy of that noise."""
    residual, kept = outside(basis, data), np.maximum(1 - power(basis, 1), 1e-9)
    return data - residual / kept[:, None], 1 / kept, np.median(power(residual, 1) / kept)


def _reach(recording: Recording) -> int:
    """How many beamwidths around the sources help to predict a sensor from the others.

    Echoes fade smoothly over the array, and so can be predicted. A dead sensor cannot.
    """
    data, best, reach = recording.data, 0, 2
    noise = _left_out(span(recording.atoms), data)[2]
    while len(recording.units) and reach <= 4 * max(best, 1):  # one doubling may find no echo
        basis = _sky.around(recording, slice(None), reach)
        if 3 * basis.shape[1] > 2 * len(data):  # the ends would be guessed, not predicted
            break
        if 2 * (less := _left_out(basis, data)[2]) < noise:  # chance seldom halves it
            best, noise = reach, less
        reach *= 2
    return best


def _apart(values: Float[np.ndarray, " sensors"], level: float) -> Bool[np.ndarray, " sensors"]:
    """The low outliers, by the median and the median deviation."""
    below = np.median(values) - values
    return below > -special.ndtri(level) * np.median(abs(below)) / 0.6745


def _deafest(basis: Matrix, data: Matrix, count: int, level: float) -> tuple[int | None, float]:
    """The sensor that most clearly misses what the others predict, if any does; and the noise."""
    fitted, inflation, noise = _left_out(basis, data)
    expected, noise = power(fitted, 1) + 1e-300, noise / special.gammaincinv(count, 0.5)
    gains = (data * fitted.conj()).sum(1) / expected
    own = power(data - gains[:, None] * fitted, 1) / max(count - 1, 1)
    deviation = np.sqrt(np.maximum(noise * inflation, own) / (2 * expected)) + 1e-300
    # The loss must be significant, and the gain that remains no more than DEAD allows.
    # It counts from the usual gain, which noise in the prediction shrinks.
    loss = (min(np.median(gains.real), 1) - gains.real) / deviation
    heard = power(data, 1)
    loss *= abs(gains) < DEAD**0.5 + deviation
    loss *= heard < np.minimum(expected / 2 + 2 * noise * count, np.median(heard))
    # Misfit that holds still does not average out over the snapshots as noise does. So the loss
    # must also stand out from the other sensors', both as a ratio and as an amplitude.
    sizes = expected / inflation
    missing = (abs(gains) - np.median(abs(gains))) * np.sqrt(sizes)
    # Or else such misfit would have had to cancel the wave all but exactly (Rice's law).
    waves = 2 * np.log(2) * sizes / (np.median(abs(gains - 1) ** 2 * sizes) + 1e-300)
    cancelled = special.chndtr(abs(gains) ** 2 * waves, 2, waves) < level
    loss *= _apart(np.log(abs(gains) + 1e-300), level) & (_apart(missing, level) | cancelled)
    return (loss.argmax() if loss.max() > -special.ndtri(level) else None), noise


def _deaf(
    basis: Matrix, data: Matrix, count: int, level: float
) -> tuple[Bool[np.ndarray, " sensors"], float]:
    """One at a time, since a dead sensor spoils the prediction of the others; and the noise."""
    deaf = power(data, 1) == 0
    while True:
        worst, noise = _deafest(span(basis[~deaf]), data[~deaf], count, level)
        if worst is None or 2 * deaf.sum() > len(deaf):
            return deaf, noise
        deaf[np.flatnonzero(~deaf)[worst]] = True


def _without_hum(recording: Recording) -> Recording:
    """Without the loudest waveforms of the residual, where the sources stand out more for it.

    A receiver's own offsets and spurs go on in a dead channel, and are no sign of life.
    """
    basis, data = span(recording.atoms), recording.data
    residual = outside(basis, data)
    # Each sensor has one vote, or a dead one's own loss would be the loudest waveform.
    votes = residual / (np.sqrt(power(residual, 1))[:, None] + 1e-300)
    waveforms = np.linalg.svd(votes, full_matrices=False).Vh.T

    def clarity(data: Matrix) -> float:
        return power(basis.conj().T @ data) / (np.median(power(outside(basis, data), 1)) + 1e-300)

    best = recording
    for count in range(1, min(MAX_HUMS, (min(data.shape) - basis.shape[1]) // 3) + 1):
        less = outside(waveforms[:, :count], data.T).T
        if clarity(less) > 2 * clarity(best.data):  # chance seldom doubles it
            best = recording._replace(data=less, snapshots=recording.snapshots - count)
    return best


def _dead(recording: Recording, level: float) -> Bool[np.ndarray, " sensors"]:
    recording = _without_hum(recording._replace(data=compressed(recording.data)))
    data, count, heard = recording.data, recording.snapshots, power(recording.data, 1)
    # Plane waves first, or a dead block of sensors would pass for a fade.
    deaf, noise = _deaf(recording.atoms, data, count, level)
    if (~deaf).sum() > 2 and (reach := _reach(recording.keeping(~deaf))):
        unheard, noise = _deaf(_sky.around(recording, slice(None), reach), data, count, level)
        deaf = unheard & (deaf | (2 * heard < np.median(heard)))  # it is unsure at the array's ends
    is_faint = special.gammainc(count, heard / (noise + 1e-300)) < level
    # Among sensors of very unequal noise, the quietest is merely the best.
    quiet = is_faint & (heard < DEAD * noise * count) & _apart(np.log(heard + 1e-300), level)
    return deaf | quiet


def _silent(recording: Recording, level: float) -> Bool[np.ndarray, " sensors"]:
    """Wide sources let no sensor be predicted from the others, but give all the same power."""
    heard, count = power(recording.data, 1) / abs(recording.gains) ** 2, recording.snapshots
    spare = len(heard) - span(recording.atoms).shape[1]
    # With no dimension left to show the noise, a sensor must lose half of its power.
    usual, noise = np.median(heard), power(recording.residual) / spare if spare else np.inf
    most = min(2 * noise + DEAD * usual, usual / 2)
    return (
        (heard < most)
        & (special.gammainc(count, count * heard / usual) < level)
        & _apart(np.log(heard + 1e-300), level)
    )


def dead_sensors(recording: Recording) -> Bool[np.ndarray, " sensors"]:
    """Sensors that miss the waves that the others hear, or lie far below the others' noise."""
    data, count = recording.data, recording.snapshots
    level = LEVEL / (2 * len(data))
    if 3 * recording.extra.shape[1] > len(data):
        return _silent(recording, level)
    dead = _dead(recording, level)
    varying = data - data.mean(1, keepdims=True)
    # An offset that all channels share is fitted as a source, which a dead one seems to hear.
    if recording.in_order and 0 < power(varying) < (1 - DEAD - 2 / count) * power(data):
        dead |= _dead(recording._replace(data=varying, snapshots=count - 1), level)
    return dead if 2 * dead.sum() <= len(dead) else power(data, 1) == 0


def dead_finding(numbers: np.ndarray) -> Finding:
    return Finding(
        "dead_sensor",
        f"Sensor{'s' * (len(numbers) > 1)} {listed(numbers)} (counted from 0) received next to "
        "nothing of what the others did. Check the wiring, and declare what is dead with dead= "
        f"(--dead {listed(numbers)}).",
    )
