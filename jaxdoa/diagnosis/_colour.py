"""Noise that is correlated between sensors, and the direction that it comes from."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from jaxdoa.diagnosis import _hump, _sky
from jaxdoa.diagnosis._faults import LEARNED, LEAST_CORRELATION, Fault, Fitted
from jaxdoa.diagnosis._recording import Finding, Matrix, compressed, power, span

LAGS = 4
NARROWEST = 0.1  # beamwidths at half power; less is one wave, and no hump
REMEDY = f"{LEARNED}for other methods, whiten the data first."


def neighbours(fit: Fitted) -> Iterator[Fault]:
    recording = fit.recording

    def behind(rows: Matrix, axis: int, lag: int) -> Matrix:
        grid = np.roll(recording.on_grid(rows), lag, axis)
        np.moveaxis(grid, axis, 0)[:lag] = 0
        return grid.reshape(np.prod(recording.layout), rows.shape[1])[recording.numbers]

    for axis, lag in np.ndindex(len(recording.layout), LAGS):
        earlier = behind(fit.filled, axis, lag + 1)
        paired = earlier.any(1)
        rho = (
            2 * np.vdot(earlier, fit.filled) / (power(earlier) + power(fit.filled[paired]) + 1e-300)
        )
        kept = max(1 - abs(rho) ** 2, 1e-6)
        evidence = -paired.sum() * recording.snapshots * np.log(kept)
        if (
            evidence > np.log(LAGS * len(recording.layout) / fit.level)
            and abs(rho) > LEAST_CORRELATION
        ):
            message = (
                f"What the sources leave has a correlation of {abs(rho):.2f} between sensors "
                f"{lag + 1} apart: noise from some directions, an extended source, or a smooth "
                f"error of the array. {REMEDY}"
            )
            gain = np.where(paired, kept**-0.5, 1)[:, None]
            data, atoms = (
                gain * (x - rho * behind(x, axis, lag + 1)) for x in (fit.data, fit.atoms)
            )
            yield Fault(evidence, [Finding("coloured_noise", message)], data, atoms, vague=True)


def _one_hump(fit: Fitted) -> Fault | None:
    """A likelihood ratio test of one hump against white noise, on the middle of the array."""
    whole, count = fit.recording, fit.recording.snapshots
    kept = np.linalg.norm(whole.positions, axis=1).argsort().argsort() < _hump.MAX_SENSORS
    recording, basis = whole.keeping(kept), linalg.null_space(span(fit.atoms[kept]).conj().T)
    if basis.shape[1] < 2:
        return None
    inside = basis.conj().T @ compressed(fit.data[kept])
    level = power(inside) / (len(inside) * count)
    field = _hump.Field(basis, inside @ inside.conj().T / (count * level), count, 0)
    energies, units = _sky.scan(recording, basis @ inside)
    # The beams above half the peak's height over the median tell roughly how wide it is.
    steps, high = recording.beamwidths, 2 * energies > energies.max() + np.median(energies)
    width = high.sum() ** (1 / len(steps)) / 8
    shapes = (_hump.BELL, _hump.PEAKED)
    hump = _hump.fit_hump(recording, field, shapes, units[energies.argmax()], width)
    evidence, extent = hump.likelihood + count * len(inside), hump.shape.half_power * hump.widest
    if (
        len(basis) * special.chdtrc(hump.parameters, 2 * max(evidence, 0)) > fit.level
        or np.linalg.norm(extent @ np.linalg.pinv(steps)) < NARROWEST
    ):
        return None
    centre = hump.centre.copy()
    for axis, spacing in enumerate(reversed(whole.spacings or ()), 1):
        centre[axis] -= np.round(centre[axis] * spacing) / spacing  # the alias nearest broadside
    message = (
        f"What the sources leave has a hump at {_sky.direction(whole, centre)}, "
        f"{_sky.degrees_across(whole, centre, extent):.3g} degrees wide at half power, with a "
        f"power of {hump.power * level * whole.scale**2:.3g} at a sensor "
        f"({hump.power / (hump.power + hump.noise):.0%} of the noise): noise from there, an "
        f"extended source, or a smooth error of the array. {REMEDY}"
    )
    root = np.linalg.cholesky(hump.covariance(whole) + hump.noise * np.eye(len(kept)))
    data, atoms = (np.linalg.solve(root, x) for x in (fit.data, fit.atoms))
    return Fault(evidence / kept.mean(), [Finding("coloured_noise", message)], data, atoms)


def as_a_hump(fit: Fitted, fault: Fault) -> Fault:
    """A hump in place of a vaguer fault, if it explains at least half as much."""
    hump = _one_hump(fit)
    if hump is None or 2 * hump.evidence < fault.evidence:
        return fault
    return max(hump, fault, key=lambda each: each.evidence)._replace(findings=hump.findings)
