"""What a loss sees, and the default one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdoa.message_passing._readout import MERGE_DISTANCE, centre
from jaxdoa.numerics._algebra import greatest, matmul

ROBUST_SCALE = 20.0  # squared errors beyond this many bounds count only logarithmically
WINDOW_SOFTNESS = 0.07  # bins squared


class Beliefs(NamedTuple):
    """One trial's blocks after the last iteration, in bins and units of the normalised data."""

    frequencies: Float[Array, " blocks"]
    amplitudes: Float[Array, "blocks columns"]  # at the array's centre: real, then imaginary parts
    energies: Float[Array, " blocks"]


class Truth(NamedTuple):
    """One trial's sources. Slots that are not `present` hold harmless finite values.

    Attributes:
        frequencies: in bins, which wrap round at `num_sensors`.
        bounds: the Cramér-Rao bound on each frequency, in bins squared.
        energies: by least squares at the true frequencies.
        detection_level: about the largest energy that noise gives a block.
    """

    frequencies: Float[Array, " sources"]
    bounds: Float[Array, " sources"]
    energies: Float[Array, " sources"]
    present: Bool[Array, " sources"]
    detection_level: Float[Array, ""]
    num_sensors: int


def _window(gaps: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jax.nn.sigmoid((MERGE_DISTANCE**2 - gaps**2) / WINDOW_SOFTNESS)


def default_loss(beliefs: Beliefs, truth: Truth) -> Float[Array, ""]:
    """Angle error over the bound, plus missed and spurious sources; smooth and free of order.

    Each source merges the blocks in a soft window round its strongest one, as the real read-out
    does with a hard window.
    """
    size = truth.num_sensors
    gaps = beliefs.frequencies[None, :] - truth.frequencies[:, None]
    turns = jnp.round(gaps / size)
    gaps -= size * turns
    least = 1e-6 * truth.detection_level

    lead = _window(gaps) * (beliefs.energies / (greatest(beliefs.energies) + least))[None, :] ** 2
    lead /= lead.sum(1, keepdims=True) + 1e-12
    window = _window(gaps - (lead * gaps).sum(1, keepdims=True))
    window = jnp.where(truth.present[:, None], window, 0)
    signs = 1 - 2 * (turns * (size - 1) % 2)  # the centred kernel's, each time round the circle
    in_step = matmul(matmul(lead * signs, beliefs.amplitudes), beliefs.amplitudes.T) * signs
    errors = centre(window * in_step, gaps)
    captured = (window * beliefs.energies[None, :]).sum(1) + least
    inaccuracy = ROBUST_SCALE * jnp.log1p(errors**2 / truth.bounds / ROBUST_SCALE)

    # Leakage that is far below every source misleads no read-out.
    weakest = jnp.where(truth.present, truth.energies, truth.energies.max()).min()
    level = jnp.maximum(truth.detection_level, 0.1 * weakest)
    missed = jnp.log1p((level / captured) ** 2)
    stray = beliefs.energies * jnp.prod(1 - window, axis=0)
    spurious = jnp.log1p((stray / level) ** 2).sum()
    charged = jnp.where(truth.present, inaccuracy + missed, 0).sum() + spurious
    return charged / jnp.maximum(truth.present.sum(), 1).astype(charged.dtype)
