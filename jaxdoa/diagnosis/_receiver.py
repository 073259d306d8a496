"""Faults of the receiver that make false sources: images of I and Q, and steps of phase."""

import numpy as np
from jaxtyping import Bool
from scipy import special

from jaxdoa.diagnosis._recording import (
    LEVEL,
    Finding,
    Recording,
    decibels,
    f_test,
    listed,
    outside,
    power,
    span,
)
from jaxdoa.refine._survey import SLIGHT

LEAST_STEP = np.radians(10)  # a smaller one is an ordinary error of the gains
MOST_EDGES = 256  # places along the channels, where a step is looked for


def _only(recording: Recording, kept: Bool[np.ndarray, " sources"]) -> Recording:
    return recording._replace(units=recording.units[kept], curvatures=recording.curvatures[kept])


def _follows(recording: Recording, alike: Bool[np.ndarray, "n n"], share: float) -> np.ndarray:
    """Which sources are `alike` to one, of whose power they have less than this share."""
    powers = power(recording.signals[: len(recording.units)], 1)
    return (alike & (powers[:, None] < share * powers)).any(1)


def iq_image(recording: Recording) -> tuple[Recording, list[Finding], np.ndarray | slice]:
    """Unequal I and Q branches add some of the data's conjugate, which mirrors every source.

    Also gives the sources that are no such image.
    """
    atoms = recording.response(recording.units, recording.curvatures)
    mirrored = abs(atoms.T @ atoms) > (1 - SLIGHT) * power(recording.gains)
    kept = ~_follows(recording, mirrored, SLIGHT)
    real = _only(recording, kept)
    basis, residual = span(real.atoms), real.residual
    image = outside(basis, (recording.data - residual).conj())
    spare = len(residual) - basis.shape[1] - 1
    # In one snapshot, an echo from the opposite angle is the same as an image.
    ordered = recording.in_order and recording.snapshots > 1
    if not ordered or spare < 2 or power(image) < 1e-6 * power(recording.data):
        return recording, [], np.s_[:]
    share = np.vdot(image, residual) / power(image)
    left = residual - share * image
    # It must stand out of the noise in its own beams, and of the errors along its own waveforms.
    beams, waveforms = span(image), span(image.T)
    levels = (
        power(beams.conj().T @ left) / max(beams.shape[1] * left.shape[1] - 1, 1),
        power(left @ waveforms.conj()) / (waveforms.shape[1] * spare),
    )
    ratio = abs(share) ** 2 * power(image) / (max(levels) + 1e-300)
    # An image that is not slight is a source, or real-valued data.
    if abs(share) ** 2 > SLIGHT or f_test(ratio, 1, spare) > LEVEL:
        return recording, [], np.s_[:]
    message = (
        f"The data hold their own conjugate at {decibels(abs(share) ** 2)}, as unequal I and Q "
        "branches make them. Each source has an image at the opposite angle, which may be "
        "reported too. Correct the receiver's I/Q balance."
    )
    data = recording.data - share * recording.data.conj()
    return real._replace(data=data), [Finding("iq_image", message)], kept


def _best_block(phases: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, float]:
    """The run of channels that best explains what the trend leaves, and the log of those tried."""
    edges = np.unique(np.linspace(0, len(phases), MOST_EDGES + 1).astype(int))
    sums = np.pad(np.c_[phases, np.ones_like(phases), trend].cumsum(0), ((1, 0), (0, 0)))[edges]
    first, last = np.triu_indices(len(edges), 1)
    blocks = sums[last] - sums[first]
    best = np.argmax(blocks[:, 0] ** 2 / np.maximum(blocks[:, 1] - power(blocks[:, 2:], 1), 1e-6))
    index = np.arange(len(phases))
    return (edges[first[best]] <= index) & (index < edges[last[best]]), np.log(len(blocks))


def _two_levels(phases: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, float]:
    """The same for any choice of channels. The trend took in some of the step, and is refitted."""
    upper = phases > 0
    for _ in range(5):
        *slopes, step = np.linalg.lstsq(np.c_[trend, upper], phases)[0]
        upper = phases - trend @ slopes > step / 2
    return upper, len(phases) * np.log(2)


def phase_step(recording: Recording) -> list[Finding]:
    """Some channels share an offset of phase. Echoes are left out, as they may be its work."""
    signals, size = recording.signals[: len(recording.units)], len(recording.data)
    if size < 8 or not len(signals):
        return []
    units = signals / np.sqrt(power(signals, 1) + 1e-300)[:, None]
    alike = abs(units @ units.conj().T) ** 2 > 0.5
    real = _only(recording, ~_follows(recording, alike, 1 if recording.snapshots > 1 else SLIGHT))
    real = real._replace(curvatures=0 * real.curvatures)  # a bend takes in half of a step
    trend = span(np.c_[np.ones(size), recording.positions]).real

    def gains_in(data: np.ndarray) -> np.ndarray:
        waves = data - real._replace(data=data).residual
        gains = (data * waves.conj()).sum(1) / (power(waves, 1) + 1e-300)
        return outside(trend, np.log(gains + 1e-300))

    gains = gains_in(recording.data)
    phases = gains.imag
    curved = power(outside(span(np.c_[trend, power(recording.positions, 1)]), phases))
    for block, tried in (_best_block(phases, trend), _two_levels(phases, trend)):
        block = block ^ (2 * block.sum() > size)
        shape, spare = outside(trend, 1.0 * block), size - trend.shape[1] - 1
        step = shape @ phases / (power(shape) + 1e-300)
        left = power(phases - step * shape) + 1e-300
        chance = special.fdtrc(1, spare, (power(phases) - left) * spare / left)
        # A ripple or a curve is fitted in part by some block, but leaves over a sixth.
        if abs(step) < LEAST_STEP or block.sum() < 2 or 6 * left > curved:
            continue
        # A real echo ripples the amplitudes as much as the phases.
        rippled = 4 * power(outside(span(shape[:, None]), gains.real)) > power(phases)
        if chance < LEVEL * np.exp(-tried) and not rippled:
            for _ in range(2):  # each source took in a part of the others' step
                undone = recording.data * np.exp(-1j * step * block)[:, None]
                step += shape @ gains_in(undone).imag / power(shape)
            message = (
                f"Sensors {listed(recording.numbers[block])} (counted from 0) are "
                f"{np.degrees(abs(step)):.0f} degrees of phase off the others, as a second board "
                "or cable makes them. That turns the sources and can add false ones. Calibrate "
                "(jaxdoa calibrate)."
            )
            return [Finding("phase_step", message)]
    return []
