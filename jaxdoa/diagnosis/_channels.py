"""Faults of single channels: clipping, and sensors that hear nothing."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool
from scipy import special

from jaxdoa.diagnosis._recording import LEVEL, Finding, Matrix, Recording, listed, power

DEAD = 0.1  # of the expected power; a sensor above it still helps once it is calibrated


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


def clipping(samples: Matrix) -> Iterator[Finding]:
    parts = np.concatenate([samples.real.ravel(), samples.imag.ravel()])
    count = _piled_up(parts) + _piled_up(-parts) or 2 * _piled_up(abs(samples).ravel())
    if count:
        yield Finding(
            "clipping",
            f"{count / parts.size:.1%} of the samples sit at the largest value, so the receiver "
            "clips, which makes false sources. Lower its gain, or leave those snapshots out.",
        )


def dead_sensors(recording: Recording) -> Bool[np.ndarray, " sensors"]:
    """Sensors that miss the waves that the others hear, or lie far below the others' noise."""
    data, atoms, count = recording.data, recording.atoms, recording.snapshots
    fitted = atoms @ np.linalg.lstsq(atoms, data)[0]
    expected, level = power(fitted, 1) + 1e-300, LEVEL / (2 * len(data))
    gains = (data * fitted.conj()).sum(1) / expected
    noise = np.median(power(data - fitted, 1)) / special.gammaincinv(count, 0.5)
    own = power(data - gains[:, None] * fitted, 1) / max(count - 1, 1)
    deviation = np.sqrt(np.maximum(noise, own) / (2 * expected))
    # The loss must be significant, and the gain that remains no more than DEAD allows.
    deaf = (1 - gains.real > -special.ndtri(level) * deviation) & (
        abs(gains) < DEAD**0.5 + deviation
    )
    heard = power(data, 1)
    quiet = (special.gammainc(count, heard / (noise + 1e-300)) < level) & (
        heard < DEAD * noise * count
    )
    # Among sensors of very unequal noise, the quietest is merely the best.
    logs = np.log(heard + 1e-300)
    apart = (
        np.median(logs) - logs
        > -special.ndtri(level) * np.median(abs(logs - np.median(logs))) / 0.6745
    )
    dead = (deaf & (heard < expected / 2 + 2 * noise * count)) | (quiet & apart) | (heard == 0)
    return dead if 2 * dead.sum() <= len(dead) else heard == 0


def dead_finding(numbers: np.ndarray) -> Finding:
    return Finding(
        "dead_sensor",
        f"Sensor{'s' * (len(numbers) > 1)} {listed(numbers)} (counted from 0) received next to "
        "nothing of what the others did. Check the wiring, and declare what is dead with dead= "
        f"(--dead {listed(numbers)}).",
    )
