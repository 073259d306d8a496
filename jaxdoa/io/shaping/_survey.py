"""Whether narrow-band snapshots at one frequency do justice to a recording."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

FALSE_ALARM = 1e-3
LOBE = 2  # bins on either side, over which Hann's window spreads a tone
TONE = 4  # a tone's lobe holds this many times the energy of as many bins beside it
TOLERANCE = 0.005  # of the frequency; this error is 0.3 degrees at 45 degrees
PIECES = 16  # of a segment, in which a transient is looked for
TRANSIENT = 10  # times the median power of a piece
SEEN = 0.25  # a transient is missed if the window gives it less than this of its mean weight
WIDE = "leave out --frequency, so that all frequencies are used (estimate_wideband)"


class Survey:
    """Gathers the spectrum that neighbouring channels share, and the power over time."""

    def __init__(self, window: Float[np.ndarray, " length"], channels: int) -> None:
        self._window, self._segments = window, 0
        self._starts = np.unique(np.linspace(0, len(window), PIECES, endpoint=False).astype(int))
        self._powers = np.zeros((len(window) // 2 + 1, channels))
        self._cross = np.zeros((len(window) // 2 + 1, channels - 1), complex)
        self._pieces: list[np.ndarray] = []
        self._tail = np.zeros(0)

    def add(self, block: Float[np.ndarray, "time channels"]) -> None:
        length = len(self._window)
        block = np.nan_to_num(block - block.mean(0), posinf=0, neginf=0)
        whole, power = len(block) // length * length, (block**2).sum(1)
        segments = block[:whole].reshape(-1, length, block.shape[1])
        spectra = np.fft.rfft(segments * self._window[:, None], axis=1)
        self._segments += len(segments)
        self._powers += (abs(spectra) ** 2).sum(0)
        self._cross += (spectra[..., 1:] * spectra[..., :-1].conj()).sum(0)
        self._pieces.append(np.add.reduceat(power[:whole].reshape(-1, length), self._starts, 1))
        rest = power[whole:]
        self._tail = np.add.reduceat(rest, self._starts[self._starts < len(rest)])

    def cautions(self, frequency: float, rate: float) -> tuple[str, ...]:
        return (*self._missed_transient(),) or (*self._other_frequency(frequency, rate),)

    def _missed_transient(self) -> Iterator[str]:
        pieces, squares = np.concatenate(self._pieces), self._window**2
        sizes = np.diff(self._starts, append=len(squares))
        weights = np.add.reduceat(squares, self._starts) / sizes / squares.mean()
        usual = np.median(pieces / sizes) * sizes
        inside = np.where(pieces > TRANSIENT * usual, pieces, 0)
        after = self._tail[self._tail > TRANSIENT * usual[: len(self._tail)]]
        if (inside * weights).sum() < SEEN * (inside.sum() + after.sum()):
            yield (
                "The recording holds a transient that falls between the segments or after the "
                f"last, so the snapshots miss it; {WIDE}, or change --segment-length."
            )

    def _shared(self) -> Float[np.ndarray, " bins"]:
        """The cross-power of neighbouring channels, where chance does not explain it."""
        from scipy.special import gammainccinv

        sizes = abs(self._cross)
        coherence = sizes**2 / (self._powers[:, 1:] * self._powers[:, :-1] + 1e-300)
        # In independent noise each pair's term is exponential, with mean 1.
        evidence = -(self._segments - 1) * np.log1p(-np.minimum(coherence, 1 - 1e-12)).sum(1)
        least = gammainccinv(sizes.shape[1], FALSE_ALARM / len(sizes))
        return np.where(evidence > least, sizes.sum(1), 0)

    def _other_frequency(self, frequency: float, rate: float) -> Iterator[str]:
        shared, step = self._shared(), rate / len(self._window)
        bins = np.arange(len(shared))

        def tone_near(centre: float) -> float | None:
            peak = np.argmax(np.where(abs(bins - centre) <= LOBE, shared, -1))
            away = abs(bins - peak)
            lobe, beside = away <= LOBE, (away > LOBE) & (away <= 3 * LOBE)
            # The quieter side, since another tone may lie on one.
            sides = [
                shared[side].mean()
                for side in (beside & (bins < peak), beside & (bins > peak))
                if side.any()
            ]
            if (
                shared[lobe].mean() <= TONE * min(sides, default=0)
                or shared[lobe].max() > shared[peak]
            ):
                return None
            return step * float(np.average(bins[lobe], weights=shared[lobe]))

        if not shared.any():
            return
        tone = tone_near(frequency / step) or tone_near(float(shared.argmax()))
        if tone is None:
            yield f"The energy is broadband, and the snapshots hold only {frequency:g} Hz; {WIDE}."
        elif abs(tone - frequency) > TOLERANCE * frequency:
            yield (
                f"The energy lies near {tone:.4g} Hz, off the frequency {frequency:g} Hz, which "
                f"biases the angles or loses the source; give --frequency {tone:.4g}, or {WIDE}."
            )
