"""Waves that the array's description cannot hold: impossible ones and aliases."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import optimize

from jaxdoa.arrays._ambiguity import grating_lobe
from jaxdoa.arrays._line import live_spacings
from jaxdoa.diagnosis._recording import (
    LEVEL,
    Finding,
    Matrix,
    Recording,
    compressed,
    f_test,
    outside,
    power,
    span,
)

OVERSAMPLING = 4
WIDEST_BAR = 0.05  # in direction cosines; a wider one tells of its own doubt
MAX_WAVES = 4  # beyond endfire, that are taken in


def _beams(recording: Recording, rows: Matrix) -> tuple[np.ndarray, Float[np.ndarray, "points 3"]]:
    """On evenly spaced sensors: each beam's energy, and its direction cosines, real or not."""
    assert recording.spacings is not None
    grid = recording.on_grid(recording.gains.conj()[:, None] * compressed(rows))
    points = [OVERSAMPLING * size for size in recording.layout]
    columns = np.moveaxis(grid, -1, 0)
    energies = sum(abs(np.fft.fftn(each, points, range(len(points)))) ** 2 for each in columns)
    lines = [np.fft.fftfreq(n, d) for n, d in zip(points, recording.spacings, strict=True)]
    cosines = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))
    units = np.zeros((len(cosines), 3))
    units[:, len(lines) : 0 : -1] = cosines
    return np.ravel(energies) / power(recording.gains), units


def leftover_wave(recording: Recording) -> np.ndarray | None:
    """The direction cosines of the residual's highest beam, if it is a wave and not noise."""
    spare = len(recording.data) - recording.atoms.shape[1] - 1
    if recording.spacings is None or spare < 1:
        return None
    residual = recording.residual
    energies, units = _beams(recording, residual)
    peak, count = energies.argmax(), recording.snapshots
    ratio = energies[peak] * spare / max(power(residual) - energies[peak], 1e-300)
    if len(energies) * f_test(ratio, count, count * spare) > LEVEL:
        return None
    axes = slice(1, 1 + len(recording.layout))

    def beam(cosines: np.ndarray) -> float:
        unit = np.zeros((1, 3))
        unit[0, axes] = cosines
        return -power(recording.response(unit, None).conj().T @ residual) / energies[peak]

    width = 1 / np.ptp(recording.positions[:, axes], axis=0)
    best = optimize.minimize(lambda x: beam(units[peak, axes] + x * width), 0 * width).x
    units[peak, axes] += best * width
    # One wave takes nearly all of its neighbourhood with it, where a hump of noise does not.
    wave = recording.response(units[peak, None], None)
    rest = outside(span(np.c_[recording.atoms, wave]), residual)
    # Gain errors and offsets repeat in every snapshot, and then count as one. White noise has
    # 1 / snapshots + 1 / sensors for the mean square of its eigenvalues' shares.
    root = compressed(rest)
    unlike = 1 / max(power(root.conj().T @ root) / power(root) ** 2 - 1 / spare, 1 / count)
    if len(energies) * f_test(ratio, unlike, unlike * spare) > LEVEL:
        return None
    near = (abs(units[:, axes] - units[peak, axes]) < 2 * width).all(1)
    left, floor = _beams(recording, rest)[0][near].mean(), power(rest) / spare
    return units[peak] if left < max(2 * floor, 0.03 * energies[peak]) else None


def beyond_endfire(recording: Recording) -> tuple[Recording, list[Finding]]:
    """Take in the waves that belong to no direction, so that they mislead no other check."""
    lengths: list[float] = []
    spacings = recording.spacings or ()
    while len(spacings) > 1 or min(spacings, default=1) < 0.5:
        unit = leftover_wave(recording) if len(lengths) < MAX_WAVES else None
        if unit is None or np.linalg.norm(unit) <= 1:
            break
        lengths.append(float(np.linalg.norm(unit)))
        recording = recording._replace(
            units=np.vstack([recording.units, unit]), curvatures=np.append(recording.curvatures, 0)
        )
    if not lengths:
        return recording, []
    message = (
        f"A wave crosses the array with {max(lengths):.3g} times the phase step that any direction "
        f"can give, and is not reported. The spacing is probably at least {max(lengths):.3g} times "
        "what was given; check it, and the frequency and the wave speed."
    )
    return recording, [Finding("beyond_endfire", message)]


def aliasing(recording: Recording, bars: Float[np.ndarray, " sources"]) -> Iterator[Finding]:
    remedy = "Rule the other out from what you know, or use sensors within half a wavelength."
    if recording.spacings is None:
        if len(recording.units) and (lobe := grating_lobe(recording.positions)) is not None:
            apart = np.degrees(2 * np.arcsin(lobe / 2))
            yield Finding(
                "aliasing",
                f"Directions {apart:.3g} degrees or more apart can look alike to these sensors. "
                f"{remedy}",
            )
        return
    steps = live_spacings(recording.numbers, recording.layout, recording.spacings)
    cosines = recording.units[:, len(steps) : 0 : -1]
    for (source, bar), turns in itertools.product(
        zip(cosines, np.nan_to_num(bars).clip(0, WIDEST_BAR), strict=False),
        itertools.product((-1, 0, 1), repeat=len(steps)),
    ):
        alias = source + np.divide(turns, steps)
        if any(turns) and np.linalg.norm(alias) < 1 + 1.96 * bar and np.linalg.norm(source) <= 1:
            here, there = (
                ", ".join(f"{x:.1f}" for x in np.degrees(np.arcsin(each.clip(-1, 1))))
                for each in (source, alias)
            )
            yield Finding(
                "aliasing",
                f"With working sensors {max(steps):g} wavelengths apart, the source at {here} "
                f"degrees from broadside could as well be at {there}. {remedy}",
            )
            return
