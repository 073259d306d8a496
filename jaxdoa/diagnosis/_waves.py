"""Waves that the array's description cannot hold: near ones, impossible ones and aliases."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, special

from jaxdoa.diagnosis._recording import LEVEL, Finding, Matrix, Recording, outside, power, span
from jaxdoa.model._ambiguity import grating_lobe
from jaxdoa.model._array import live_spacings

OVERSAMPLING = 4
MAX_WAVES = 4  # that each check looks at
CURVATURES = 33  # starting values of each sign, spaced in the logarithm


class _Curved(NamedTuple):
    unit: Float[np.ndarray, " 3"]
    curvature: float
    cost: float
    flat_cost: float
    level: float  # of the noise


def _principal(rows: Matrix) -> Matrix:
    """The strongest left singular vector times its value, as a column."""
    if rows.shape[1] > len(rows):
        values, vectors = np.linalg.eigh(rows @ rows.conj().T)
        return vectors[:, -1:] * np.sqrt(values[-1])
    return rows @ np.linalg.eigh(rows.conj().T @ rows)[1][:, -1:]


def _beams(recording: Recording, rows: Matrix) -> tuple[np.ndarray, Float[np.ndarray, "points 3"]]:
    """On evenly spaced sensors: each beam's energy, and its direction cosines, real or not."""
    assert recording.spacings is not None
    if rows.shape[1] > len(rows):
        rows = np.transpose(np.linalg.qr(rows.T, mode="r"))
    grid = recording.on_grid(recording.gains.conj()[:, None] * rows)
    points = [OVERSAMPLING * size for size in recording.layout]
    columns = np.moveaxis(grid, -1, 0)
    energies = sum(abs(np.fft.fftn(each, points, range(len(points)))) ** 2 for each in columns)
    lines = [np.fft.fftfreq(n, d) for n, d in zip(points, recording.spacings, strict=True)]
    units = np.zeros((np.size(energies), 3))
    units[:, len(points) : 0 : -1] = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(
        len(units), -1
    )
    return np.ravel(energies) / power(recording.gains), units


def leftover_wave(recording: Recording) -> np.ndarray | None:
    """The direction cosines of the residual's highest beam, if it is a wave and not noise."""
    spare = len(recording.data) - len(recording.units) - 1
    if recording.spacings is None or spare < 1:
        return None
    residual = outside(span(recording.atoms), recording.data)
    energies, units = _beams(recording, residual)
    peak, count = energies.argmax(), recording.snapshots
    ratio = energies[peak] * spare / max(power(residual) - energies[peak], 1e-300)
    if len(energies) * special.fdtrc(2 * count, 2 * count * spare, ratio) > LEVEL:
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
    rest = outside(
        span(np.c_[recording.atoms, recording.response(units[peak, None], None)]), residual
    )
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


def _curved_fit(
    recording: Recording, wave: Matrix, others: Matrix, starts: np.ndarray
) -> _Curved | None:
    """A spherical wave fitted to a column, if it is significantly better than a plane one."""
    radius, spare = (
        np.linalg.norm(recording.positions, axis=1).max(),
        len(wave) - others.shape[1] - 2.5,
    )
    across = np.linalg.svd(recording.positions, full_matrices=False)
    axes = across.Vh[1e-3 * across.S[0] < across.S]

    def explained(units: np.ndarray, curvatures: np.ndarray, column: Matrix = wave) -> np.ndarray:
        atoms = outside(others, recording.response(units, curvatures))
        return abs(atoms.conj().T @ column[:, 0]) ** 2 / (power(atoms, 0) + 1e-12)

    def descend(unit: np.ndarray, curvature: float | None) -> tuple[float, np.ndarray, np.ndarray]:
        def place(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moved = unit + x[: len(axes)] @ axes / radius
            moved = moved / np.linalg.norm(moved) if len(axes) == 3 else moved
            return moved[None], np.array(
                [0 if curvature is None else curvature + x[-1] / radius**2]
            )

        start = np.zeros(len(axes) + (curvature is not None))
        result = optimize.minimize(
            lambda x: np.log(1 + 1e-12 - explained(*place(x))[0] / power(wave)), start
        )
        return power(wave) * np.exp(result.fun), *place(result.x)

    steps = np.geomspace(0.005 / radius**2, 0.5 / radius, CURVATURES)
    grid = np.concatenate([[0], -steps, steps])
    table = np.array([explained(np.tile(unit, (len(grid), 1)), grid) for unit in starts])
    if spare < 1 or (table.max() - table[:, 0].max()) * spare < 3 * (power(wave) - table.max()):
        return None
    start, step = np.unravel_index(table.argmax(), table.shape)
    flat = descend(starts[table[:, 0].argmax()], None)[0]
    cost, unit, curvature = descend(starts[start], grid[step])

    # Noise that is louder around the source can bend a wave too, so the beams there must agree.
    rest = outside(span(np.c_[others, recording.response(unit, curvature)]), wave)
    beside = unit + np.r_[-4:0, 1:5][:, None] * axes[0] * (len(wave) / 12) ** 0.5 / across.S[0]
    local = explained(beside, curvature.repeat(len(beside)), rest).mean()
    level, freedom = (local, 6.0) if local > 2.5 * cost / spare else (cost / spare, spare)
    bent = special.fdtrc(1, 2 * freedom, max(2 * (flat - cost) / level, 0)) < LEVEL / MAX_WAVES
    return _Curved(unit[0], curvature[0], cost, flat, cost / spare) if bent else None


def _clusters(recording: Recording) -> Iterator[np.ndarray]:
    """Masks of the sources that might be one near source: each strong one, alone and then with
    the coherent ones around it."""
    signals = np.linalg.lstsq(recording.atoms, recording.data)[0]
    signals /= np.sqrt(power(signals, 1))[:, None] + 1e-300
    coherent = abs(signals @ signals.conj().T) ** 2 > 0.5
    apart = np.linalg.norm(recording.units[:, None] - recording.units[None], axis=2)
    reach = 3 / np.linalg.norm(np.ptp(recording.positions, axis=0))
    linked = np.linalg.matrix_power(coherent & (apart < reach), len(apart))
    seen = set()
    for index in range(min(len(apart), MAX_WAVES)):
        for mask in (coherent[index], linked[index], np.arange(len(apart)) == index):
            if mask.tobytes() not in seen:
                seen.add(mask.tobytes())
                yield mask
    yield np.zeros(len(apart), bool)


def near_field(recording: Recording) -> tuple[Recording, list[Finding]]:
    """Replace the first cluster of plane waves that one spherical wave explains as well."""
    atoms, size = recording.atoms, len(recording.data)
    basis = span(atoms)
    for mask in _clusters(recording):
        others = span(atoms[:, ~mask])
        wave = _principal(outside(others, recording.data))
        starts = recording.units[mask]
        if recording.spacings is not None:
            energies, units = _beams(recording, wave)
            top = energies > energies.max() / 2
            starts = np.vstack([starts, units[energies.argmax()], np.median(units[top], axis=0)])
        if not len(starts) or (fit := _curved_fit(recording, wave, others, starts)) is None:
            continue
        unit, curvature, curved, flat, level = fit
        # Each further plane wave would have had to gain log(sensors) by chance alone.
        as_good = curved < power(outside(basis, wave)) + (mask.sum() - 1) * np.log(size) * level
        if as_good and curved < power(wave) / 2:
            distance = abs(1 / curvature) * (recording.unit or 1)
            message = (
                f"A wavefront is curved, as from a source {distance:.3g} "
                f"{'m' if recording.unit else 'wavelengths'} away: that leaves {curved / flat:.0%} "
                "of what a plane wave leaves. Use near_field=True (--near-field)"
            ) + (
                "." if curvature > 0 else " with the other phase sign, as it curves the wrong way."
            )
            mended = recording._replace(
                units=np.vstack([unit, recording.units[~mask]]),
                curvatures=np.append(curvature, recording.curvatures[~mask]),
            )
            return mended, [Finding("near_field", message)]
    return recording, []


def aliasing(recording: Recording) -> Iterator[Finding]:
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
    for source, turns in itertools.product(
        cosines, itertools.product((-1, 0, 1), repeat=len(steps))
    ):
        alias = source + np.divide(turns, steps)
        if any(turns) and np.linalg.norm(alias) < 1 and np.linalg.norm(source) <= 1:
            here, there = (
                ", ".join(f"{x:.1f}" for x in np.degrees(np.arcsin(each)))
                for each in (source, alias)
            )
            yield Finding(
                "aliasing",
                f"With working sensors {max(steps):g} wavelengths apart, the source at {here} "
                f"degrees from broadside could as well be at {there}. {remedy}",
            )
            return
