"""A start for blind calibration: the phases that sharpen each recording's strongest beam.

This is the eigenvector form of phase gradient autofocus. A phase error blurs every beam alike, so
the recordings' peaks keep their offsets from each other however large the errors are.
"""

import functools

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex

from jaxdoa.arrays._scatter import Plan
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.arrays._steering import highest_peaks
from jaxdoa.calibration._recordings import Recordings
from jaxdoa.numerics._compiling import promoting

SCANS, ASCENTS = 10, 10
FAINT = 0.3  # of the median sensor's amplitude; the phase of one below it may be only noise


@functools.partial(jax.jit, static_argnums=2)
def _scanned(
    roots: Complex[Array, "recordings sensors columns"], array: Sensors, plan: Plan
) -> Complex[Array, "recordings sensors"]:
    steering = array._model(roots.real.dtype, plan, False)

    def strongest(root: Array) -> Array:
        return steering.atoms(highest_peaks(steering, steering.scan(root.T), 1, False).places)[0]

    return lax.map(strongest, roots)


def strongest_waves(
    roots: Complex[np.ndarray, "recordings sensors columns"], array: Sensors
) -> Complex[np.ndarray, "recordings sensors"]:
    """The response, with equal gains, of each recording's highest beam."""
    signed = np.conj if array.phase_sign > 0 else np.asarray
    bare = array._centred()._with(gains=None)
    with promoting():
        return signed(np.asarray(_scanned(signed(roots).astype("F"), bare, array._plan())))


def autofocus(
    recordings: Recordings, array: Sensors
) -> tuple[Complex[np.ndarray, " sensors"], Bool[np.ndarray, " sensors"]]:
    """Unit factors on the nominal gains, and which sensors hear the sources."""
    roots = recordings.roots * np.exp(-1j * np.angle(recordings.gains))[None, :, None]
    roots = roots / (np.linalg.norm(roots, axis=(1, 2), keepdims=True) + 1e-300)
    phases = np.ones(array.num_sensors, complex)
    for _ in range(SCANS):
        waves = strongest_waves(roots * phases.conj()[None, :, None], array)
        aligned = np.hstack(list(roots * waves.conj()[:, :, None]))
        for _ in range(ASCENTS):
            heard = aligned @ (aligned.conj().T @ phases)
            phases = np.exp(1j * np.angle(heard))
    hearing = abs(heard) > FAINT * np.median(abs(heard[recordings.live]))
    return phases, hearing
