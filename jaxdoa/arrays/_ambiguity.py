"""What a set of positions cannot tell, found before any data are seen. Plain NumPy."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxdoa.arrays._geometry import principal_axes

# Two directions whose responses share this much of their power differ by less than 20 degrees
# RMS in phase, so gain errors or modest noise can swap them.
LOBE = 0.9
TINY = 0.1  # wavelengths across; the phase then varies by under 40 degrees over the whole sky
MAX_WORK = 2**25  # grid points times sensors; past it, only the nearer lobes are looked for
MAX_SENSORS = 256


def grating_lobe(positions: Float[np.ndarray, "sensors 3"]) -> float | None:
    """The least distance between unit vectors that the array confuses, if there is one."""
    from scipy.ndimage import maximum_filter

    chosen = np.random.default_rng(0).permutation(len(positions))[:MAX_SENSORS]
    centred = positions[chosen] - positions[chosen].mean(0)
    axes, spreads, rank = principal_axes(centred, np)
    coordinates = centred @ axes[:rank].T
    # The response to u + v matches that to u as far as the beam pattern at v is high.
    steps = np.minimum(1 / (10 * spreads[:rank]), 0.25)
    most = int((MAX_WORK / len(centred)) ** (1 / rank) / 2)
    lines = [step * np.arange(-(n := min(int(2 / step) + 1, most)), n + 1) for step in steps]
    factors = [
        np.exp(2j * np.pi * np.outer(v, p)) for v, p in zip(lines, coordinates.T, strict=True)
    ]
    beam = (
        np.einsum(",".join(f"{n}m" for n in "abc"[:rank]), *factors, optimize=True)
        if rank > 1
        else factors[0].sum(1)
    )
    power = abs(beam / len(centred)) ** 2
    peaks = np.nonzero((power == maximum_filter(power, 3)) & (power > 0.6 * LOBE))
    shifts = np.stack([line[index] for line, index in zip(lines, peaks, strict=True)], 1)
    for _ in range(4):
        phases = np.exp(2j * np.pi * shifts @ coordinates.T)
        slopes = (phases * phases.mean(1, keepdims=True).conj()).imag @ coordinates
        shifts = shifts - slopes / (2 * np.pi * len(centred) * spreads[:rank] ** 2)
    heights = abs(np.exp(2j * np.pi * shifts @ coordinates.T).mean(1)) ** 2
    lengths = np.linalg.norm(shifts, axis=1)
    # At a distance of 2 only the two ends of an axis meet, as on a half-wave line.
    lobes = lengths[(heights > LOBE) & (lengths > steps.min()) & (lengths < 1.98)]
    return float(lobes.min()) if lobes.size else None


def geometry_cautions(positions: Float[np.ndarray, "sensors 3"]) -> Iterator[str]:
    across = float(np.linalg.norm(np.ptp(positions, axis=0)))
    if across < TINY * max(1, (len(positions) / 16) ** 0.5):
        yield (
            f"The array is only {across:.2g} wavelengths across, so it can barely tell directions. "
            "If the positions are in metres, use SensorArray.from_physical (--frequency and "
            "--wave-speed)."
        )
    elif (lobe := grating_lobe(positions)) is not None:
        yield (
            f"The array has grating lobes: directions {np.degrees(2 * np.arcsin(lobe / 2)):.3g} "
            "degrees or more apart can look alike, so a source may be reported at an alias. "
            "Check the unit of the positions, or add sensors within half a wavelength of others."
        )
