"""The figures of docs/paths.md. Run `python benchmarks/paths.py` with nothing else running."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from _common import machine, medians, table
from scipy import ndimage

import jaxdoa

import channel_scenes as scenes  # isort: skip

TRIALS, TIMED, PATHS, SYMBOL = 300, 32, 8, 125e-6


class Channel(NamedTuple):
    sensors: int = 64
    tones: int = 64
    symbols: int = 1
    snr_db: float = 15  # of all paths in one sample
    chains: int = 0
    pilots: float = 1

    def draw(self, rng: np.random.Generator, trials: int) -> tuple[Any, ...]:
        """The data, the arguments that describe them, the clean channel and its paths."""
        tones, times = scenes.STEP * np.arange(self.tones), SYMBOL * np.arange(self.symbols)
        truth, gains = scenes.paths(rng, trials, PATHS, 0.3 / SYMBOL * (self.symbols > 1))
        clean = scenes.response(truth, gains / np.linalg.norm(gains[0]), self.sensors, tones, times)
        array, matrix = jaxdoa.ULA(self.sensors, phase_sign=1), np.eye(self.sensors)
        if self.chains:
            matrix = (
                np.exp(2j * np.pi * rng.random((self.chains, self.sensors))) / self.sensors**0.5
            )
            array = array.through(matrix)
        kept = np.sort(rng.permutation(self.tones)[: int(self.pilots * self.tones)])
        data = np.einsum("om,nmft->noft", matrix, clean[:, :, kept], optimize=True)
        data += 10 ** (-self.snr_db / 20) * scenes.gaussian(rng, *data.shape)
        return data.astype(np.complex64), (array, tones[kept], times), matrix, kept, clean, truth

    def nomp(self, data: np.ndarray, matrix: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """The channel as NOMP rebuilds it in NumPy, told the noise. Places are radians a sample."""
        whole = [np.arange(n) for n in self[:3]]
        taken, grid = [whole[0], kept, whole[2]], [2 * n - (n == 1) for n in self[:3]]
        free = [axis for axis in range(3) if grid[axis] > 1]
        norms = (abs(np.fft.fft(matrix.conj(), grid[0])) ** 2).sum(0) * data[0].size

        def waves(
            places: np.ndarray, index: list, mixed: np.ndarray, along: int = -1
        ) -> np.ndarray:
            sides = [np.exp(1j * np.outer(n, each)) for n, each in zip(index, places, strict=True)]
            if along >= 0:
                sides[along] *= 1j * index[along][:, None]
            return np.einsum("ok,fk,tk->oftk", mixed @ sides[0], *sides[1:]).reshape(
                -1, len(places.T)
            )

        places, gains, left = np.zeros((3, 0)), np.zeros(0), data.ravel()
        while len(gains) < 2 * PATHS:
            back = np.zeros(self[:3], complex)
            back[:, kept] = np.tensordot(matrix.conj(), left.reshape(data.shape), (0, 0))
            beams = abs(np.fft.fftn(back, grid, range(3))) ** 2 / norms[:, None, None]
            if beams.max() * 10 ** (self.snr_db / 10) < np.log(300 * beams.size):
                break
            places = np.c_[
                places, 2 * np.pi * np.divide(np.unravel_index(beams.argmax(), grid), grid)
            ]
            for step in range(4):
                atoms = waves(places, taken, matrix)
                solver = np.linalg.solve(atoms.conj().T @ atoms, atoms.conj().T)
                gains = solver @ data.ravel()
                left = data.ravel() - atoms @ gains
                if step < 3:
                    slopes = np.hstack([waves(places, taken, matrix, n) * gains for n in free])
                    outside = (slopes - atoms @ (solver @ slopes)).conj().T
                    move = np.linalg.solve((outside @ slopes).real, (outside @ left).real)
                    limit = 4 / np.array(grid)[free, None]
                    places[free] += move.reshape(len(free), -1).clip(-limit, limit)
        return (waves(places, whole, np.eye(self.sensors)) @ gains).reshape(self[:3])


CHANNELS = {
    "64 antennas x 64 subcarriers, 15 dB": Channel(),
    "the same at -5 dB": Channel(snr_db=-5),
    "32 pilots among 128 subcarriers": Channel(tones=128, pilots=0.25),
    "32 chains of random phases, 10 dB": Channel(chains=32, snr_db=10),
    "16 x 32 x 14 symbols, 5 dB": Channel(16, 32, 14, 5),
}


def channel_row(rng: np.random.Generator, channel: Channel) -> list[str]:
    data, setup, matrix, kept, clean, truth = channel.draw(rng, TRIALS)
    paths = jax.device_get(jaxdoa.estimate_paths(data, *setup))
    line, tones = jaxdoa.ULA(channel.sensors, phase_sign=1), scenes.STEP * np.arange(channel.tones)
    ours = jaxdoa.rebuild(paths, line, tones, setup[2])
    theirs = np.array([channel.nomp(each, matrix, kept) for each in data])
    bins = 2 / channel.sensors, 1 / (scenes.STEP * channel.tones), 1 / (SYMBOL * channel.symbols)
    index, errors = scenes.nearest(
        np.stack([paths.azimuth, paths.delay, paths.doppler], 1), truth, bins
    )
    bars = np.take_along_axis(
        np.stack([paths.azimuth_std, paths.delay_std, paths.doppler_std], 1), index[:, None], 2
    )
    calls = {
        "ours": lambda: jaxdoa.estimate_paths(data[:TIMED], *setup),
        "nomp": lambda: [channel.nomp(each, matrix, kept) for each in data[:TIMED]],
    }
    seconds = medians(calls, 3)
    return [
        *(f"{scenes.error_db(each, clean):.1f}" for each in (ours, theirs)),
        f"{np.mean((abs(errors) < 1.96 * bars)[np.isfinite(bars)]):.1%}",
        f"{1e3 * seconds['ours'] / TIMED:.1f}",
        f"{seconds['nomp'] / seconds['ours']:.1f}",
    ]


def growth(rng: np.random.Generator) -> str:
    calls, scratch = {}, []
    for tones in (128, 1280):
        data, setup, *_ = Channel(32, tones).draw(rng, 8)
        find = (
            jax.jit(lambda y, setup=setup: jaxdoa.estimate_paths(y, *setup)).lower(data).compile()
        )
        calls[str(tones)] = lambda find=find, data=data: find(data)
        scratch.append(find.memory_analysis().temp_size_in_bytes + data.nbytes)
    few, many = medians(calls, 3).values()
    return f"{many / few:.1f} times the time and {scratch[1] / scratch[0]:.1f} times the memory"


def fft_and_cfar(cube: np.ndarray) -> np.ndarray:
    """The usual chain, with one target a cell: its distance, velocity and azimuth."""
    window = np.outer(np.hanning(len(cube)), np.hanning(cube.shape[2]))[:, None]
    cells = np.fft.fftshift(np.fft.fft2(cube * window, axes=(0, 2)), 0)
    power = (abs(cells) ** 2).sum(1)
    peaks = power >= np.maximum(
        ndimage.maximum_filter(power, 3, mode="wrap"), 3.6 * np.median(power)
    )
    rows, columns = np.nonzero(peaks)
    doppler = rows - len(cube) // 2
    turned = cells[rows, :, columns] / np.exp(
        1j * np.pi * np.outer(doppler / len(cube), np.arange(8) // 4)
    )
    sines = np.fft.fftfreq(1024, 0.5)[abs(np.fft.fft(turned, 1024)).argmax(1)]
    places = np.stack(
        [columns * scenes.RADAR_BINS[0], doppler * scenes.RADAR_BINS[1], np.arcsin(sines)]
    )
    return np.pad(places, ((0, 0), (0, 256 - len(rows))), constant_values=np.nan)


def radar_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    truth, amplitudes = scenes.targets(rng, TRIALS)
    cubes = scenes.echoes(truth, amplitudes)
    cubes = (cubes + scenes.gaussian(rng, *cubes.shape)).astype(np.complex64)
    array, chirps = jaxdoa.ULA(8, phase_sign=1), jaxdoa.Chirps(**scenes.RADAR)

    def ours() -> np.ndarray:
        points = jaxdoa.point_cloud(cubes, array, chirps)
        return np.stack([points.distance, points.velocity, points.azimuth], 1)

    calls = {
        "`point_cloud`": ours,
        "FFTs and CFAR in NumPy": lambda: np.array(list(map(fft_and_cfar, cubes))),
    }
    for name, seconds in medians(calls, 3).items():
        found = calls[name]()
        errors = (
            abs(scenes.nearest(found, truth, scenes.RADAR_BINS)[1]) / scenes.RADAR_BINS[:, None]
        )
        hits = errors.max(1) < 1
        spare = (np.isfinite(found[:, 0]).sum() - hits.sum()) / TRIALS
        worst = np.median(errors, (0, 2)).max()
        yield [
            name,
            f"{hits.mean():.1%}",
            f"{spare:.2f}",
            f"{worst:.3f}",
            f"{1e3 * seconds / TRIALS:.2f}",
        ]


if __name__ == "__main__":
    generator = np.random.default_rng(7)
    print(machine())
    header = ("channel", "error, dB", "NOMP's", "coverage", "ms", "times as fast as NOMP")
    table(header, ([name, *channel_row(generator, each)] for name, each in CHANNELS.items()))
    print(f"\nTen times the subcarriers take {growth(generator)}.")
    table(("", "found", "spare a cube", "median error, bins", "ms"), radar_rows(generator))
