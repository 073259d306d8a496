"""What a calibration says of itself."""

import math

import numpy as np
from jaxtyping import Complex

from jaxdoa.calibration._model import Manifold
from jaxdoa.calibration._settling import Settled
from jaxdoa.numerics._tails import LEVEL


def _turn(manifold: Manifold, size: float) -> str:
    """By how much the unseen slope of phase errors of this RMS `size` turns the sources."""
    centred = manifold.coordinates - manifold.coordinates.mean(0)
    turn = np.degrees(size / (2 * np.pi * np.linalg.norm(centred, axis=0).min()))
    # Arbitrary phases lie this near to some slope by chance: the volume of a ball, once a beam.
    free, share = len(centred) - 1 - manifold.rank, size * math.sqrt(math.e / (2 * math.pi))
    wraps = math.log(len(centred)) + free * math.log(share + 1e-30) > LEVEL
    return f"about {turn:.2g} degrees" + ", or by any angle if the phases wrap" * wraps


def remarks(manifold: Manifold, fit: Settled, ratios: Complex[np.ndarray, " sensors"]) -> list[str]:
    """`ratios` are the learned gains over the nominal ones."""
    weights = abs(ratios) ** 2
    phases = np.angle(ratios * ratios.sum().conj())
    size = float(np.sqrt(np.average(phases**2, weights=weights)))
    said = [
        f"The phases moved by {np.degrees(size):.2g} degrees RMS, with a standard error of "
        f"{np.degrees(fit.std[1]):.2g}."
    ]
    if manifold.shifts:
        moved = np.sqrt((fit.errors[2:] ** 2).sum(0).mean()) / (2 * np.pi)
        said.append(
            f"The sensors moved by {moved:.2g} wavelengths RMS, with a standard error of "
            f"{np.linalg.norm(fit.std[2:]) / (2 * np.pi):.2g}."
        )
        if manifold.rank < 3 and "bend" not in fit.shown:
            said.append(f"No bend of the {('line', 'plane')[manifold.rank - 1]} shows.")
    if not manifold.blind:
        return said
    sloping = "slope" not in fit.shown
    unseen = ["a factor common to all gains"] + ["a slope of the phases across the array"] * sloping
    if manifold.shifts:
        unseen.append(f"a shift{', stretch' * sloping} or turn of the whole array")
    said.append(
        f"What unknown sources cannot show stays at its nominal value: {'; '.join(unseen)}."
    )
    if sloping:
        said.append(
            f"With errors like these, the slope may turn all directions alike by "
            f"{_turn(manifold, size)}. Error bars do not include that; one source at a known "
            "angle removes it."
        )
    return said


def misfit(agreement: float) -> str:
    return (
        f"Even with the best gains, plane waves leave {1 - agreement:.0%} of a typical "
        "recording's signal unexplained, so more is wrong than the gains. Check the order of the "
        "channels and the geometry, and record far sources with little multipath."
    )
