"""Each sensor's own delay and sign for the clearest source, with no use of the positions."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxdoa.wideband._layout import FRAME_RANGE, FRAME_SECONDS, LOWEST_BIN
from jaxdoa.wideband._spectra import BIN_REDUNDANCY, DECAY

LAGS_A_SAMPLE = 4
MOST_LAGS = 2**26  # in the correlations of all pairs
BETTER = 1.15  # times; a sensor stays on its peak unless another is this much higher
STEADY = 0.05  # the weight of a cell in which nothing sets in
PerSensor = Float[np.ndarray, " sensors"]


class Wave(NamedTuple):
    leads: PerSensor  # samples
    signs: PerSensor


class Coherence(NamedTuple):
    """Between the phases of the sensors, mostly at onsets. A clean wave's sums to 1 over bins."""

    pairs: Complex[np.ndarray, "sensors sensors bins"]  # zero on the diagonal
    radians: Float[np.ndarray, " bins"]  # a sample
    weights: Float[np.ndarray, " bins"]
    cells: float  # how many independent ones the sum is worth

    @property
    def pitch(self) -> float:
        """The RMS frequency of what the sensors share, in radians a sample."""
        shared = abs(self.pairs).sum((0, 1))
        return math.sqrt((shared * self.radians**2).sum() / (shared.sum() + 1e-300))

    @property
    def chance(self) -> float:
        """The standard deviation of one sensor's agreement in noise."""
        return 1 / math.sqrt(2 * self.cells * (len(self.pairs) - 1))

    def _heard(self, wave: Wave) -> Complex[np.ndarray, "sensors bins"]:
        atoms = wave.signs[:, None] * np.exp(1j * np.outer(wave.leads, self.radians))
        return atoms.conj() * np.einsum("mnf,nf->mf", self.pairs, atoms) / (len(atoms) - 1)

    def agreement(self, wave: Wave) -> PerSensor:
        """Of each sensor with the others, from -1 to 1."""
        return self._heard(wave).real.sum(1)

    def polished(self, wave: Wave) -> Wave:
        """On top of the nearest peak, by Newton's method."""
        for _ in range(6):
            heard = self._heard(wave)
            bends = np.maximum(heard.real @ self.radians**2, abs(heard) @ self.radians**2 / 4)
            step = heard.imag @ self.radians / (bends + 1e-300) * (1 - 1 / len(bends))
            wave = wave._replace(leads=wave.leads + np.clip(step, -1 / self.pitch, 1 / self.pitch))
        return wave._replace(leads=wave.leads - wave.leads.mean())

    def without(self, wave: Wave) -> "Coherence":
        atoms = wave.signs[:, None] * np.exp(1j * np.outer(wave.leads, self.radians))
        own = atoms[:, None] * atoms.conj()[None, :] * (1 - np.eye(len(atoms)))[:, :, None]
        return self._replace(pairs=self.pairs - own * self._heard(wave).real.mean(0))

    def keeping(self, sensors: np.ndarray) -> "Coherence":
        return self._replace(pairs=self.pairs[sensors][:, sensors])


def coherence_of(
    signals: Float[np.ndarray, "sensors samples"],
    sample_rate: float,
    crossing: float,
    band: Float[np.ndarray, " 2"],
) -> Coherence:
    """`crossing` is in samples, and `band` in hertz."""
    sensors, samples = signals.shape
    speech = FRAME_SECONDS * sample_rate
    wanted = speech if speech > FRAME_RANGE[0] / 2 else min(samples / 4, FRAME_RANGE[1])
    wanted = min(max(wanted, 6 * crossing, 64), 2 * samples, MOST_LAGS / LAGS_A_SAMPLE / sensors**2)
    frame = 2 ** round(math.log2(wanted))
    centred = signals - signals.mean(1, keepdims=True)
    fade = np.sin(np.pi / 2 * np.minimum((np.arange(samples) + 0.5) * 16 / frame, 1)) ** 2
    padded = np.pad(centred * fade * fade[::-1], ((0, 0), (frame // 2, frame)))
    frames = np.lib.stride_tricks.sliding_window_view(padded, frame, 1)[:, :: frame // 2]
    cells = np.fft.rfft(frames * np.hanning(frame + 1)[:-1])
    bins = np.arange(cells.shape[2])
    low, high = band * frame / sample_rate
    inside = (bins >= max(low - 0.5, LOWEST_BIN)) & (bins <= min(high + 0.5, bins[-1] - LOWEST_BIN))

    powers = (abs(cells) ** 2).mean(0) + 1e-300
    before, weights = np.median(powers, 0), np.empty_like(powers)
    for index, now in enumerate(powers):
        weights[index] = STEADY + np.maximum(1 - before / now, 0) ** 2
        before = np.maximum(DECAY * before, now)
    # Cells that hold more than their bin's usual power are the likelier to hold a source.
    weights *= inside * powers / (powers + 2 * np.median(powers, 0))
    phases = (cells / (abs(cells) + 1e-300) * np.sqrt(weights)).transpose(2, 0, 1)
    pairs = (phases @ phases.conj().swapaxes(1, 2)).transpose(1, 2, 0)
    pairs[np.arange(sensors), np.arange(sensors)] = 0
    # Bins count by what the sensors share in their neighbours, which their own luck cannot raise.
    shared = (abs(pairs) ** 2).sum((0, 1)) / (sensors * (sensors - 1)) - (weights**2).sum(0)
    beside = [1, 1, 1, 0, 0, 0, 1, 1, 1]
    shared, whole = (np.convolve(x, beside)[4:-4] for x in (shared, weights.sum(0) ** 2))
    worth = np.sqrt(np.maximum(shared, 0) / (whole + 1e-300)) + 0.02
    weights *= worth
    total = weights.sum() + 1e-300
    count = total**2 / ((weights**2).sum() * BIN_REDUNDANCY + 1e-300)
    return Coherence(pairs * worth / total, 2 * np.pi * bins / frame, weights.sum(0) / total, count)


def _ascended(correlations: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sensor by sensor, the lag and the sign that agree best with the others'."""
    sensors, _, size = correlations.shape
    lags, signs = lags.copy(), np.ones(sensors)
    for sensor in [*range(sensors)] * 3:
        row = signs @ np.array(list(map(np.roll, correlations[sensor], lags)))
        nearest = lags[sensor] % size
        while row[(nearest + 1) % size] > row[nearest] or row[nearest - 1] > row[nearest]:
            nearest = max((nearest + 1) % size, (nearest - 1) % size, key=row.__getitem__)
        choices = (row[nearest] * BETTER**2, row.max() * BETTER, -row.min())
        choice = int(np.argmax(choices))
        lags[sensor] = (nearest, row.argmax(), row.argmin())[choice]
        signs[sensor] = -1 if choice == 2 else 1
    return (lags - lags[0] + size // 2) % size - size // 2, signs * np.sign(signs.sum() + 0.5)


def clearest_wave(coherence: Coherence, expected: list[PerSensor]) -> Wave:
    """The best wave near the `expected` leads, unless one elsewhere is clearly better."""
    size = 2 * LAGS_A_SAMPLE * (len(coherence.radians) - 1)
    correlations = np.fft.irfft(coherence.pairs.conj().astype(np.complex64), size)
    starts = [np.rint(LAGS_A_SAMPLE * leads).astype(int) for leads in expected]
    references = np.argsort(-correlations.max(2).sum(0))[:3]
    starts += [correlations[:, reference].argmax(1) for reference in references]
    ends = (_ascended(correlations, start) for start in starts)
    waves = [coherence.polished(Wave(lags / LAGS_A_SAMPLE, signs)) for lags, signs in ends]
    scores = [coherence.agreement(wave).mean() for wave in waves]
    return waves[int(np.argmax([x * BETTER ** (n < len(expected)) for n, x in enumerate(scores)]))]
