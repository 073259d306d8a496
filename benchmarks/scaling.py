"""Time, memory and accuracy of `mp` as M and T grow. Run `python benchmarks/scaling.py`."""

import jax
import jax.numpy as jnp
import numpy as np
from _common import medians, scenes, table
from matplotlib.figure import Figure

import jaxdoa
from jaxdoa.model._batching import chunk_size

SIZES = [(sensors, 10) for sensors in (128, 512, 2048, 8192, 16384, 32768, 65536)]
SIZES += [(128, 1), (128, 100), (128, 1000), (65536, 1)]
TRIALS = 256
SAMPLES_A_BATCH = 2**20


def main() -> None:
    estimate = jax.jit(lambda y: jaxdoa.estimate(y, num_sources=3).angles)
    inverse_fft = jax.jit(lambda y: jnp.fft.ifft(y, axis=1))
    rng = np.random.default_rng(0)
    calls, facts = {}, {}
    for sensors, snapshots in SIZES:
        batch = 2 ** int(np.log2(np.clip(SAMPLES_A_BATCH / (sensors * snapshots), 1, TRIALS)))
        ratios, roundings = [], []
        for _ in range(TRIALS // batch):
            trials = scenes.paper_scene(rng, batch, snapshots, 0, sensors)
            data = jnp.asarray(trials.snapshots)
            ratios.append((np.asarray(estimate(data), float) - trials.angles) ** 2 / trials.bound)
            roundings.append((trials.angles.astype(np.float32) - trials.angles) ** 2 / trials.bound)
        scratch = estimate.lower(data).compile().memory_analysis().temp_size_in_bytes
        in_flight = min(batch, chunk_size(sensors * snapshots))
        facts[sensors, snapshots] = (
            batch,
            scratch / data[:in_flight].nbytes,
            10 * np.log10(np.mean(ratios)),
            10 * np.log10(1 + np.mean(roundings)),
        )
        calls[f"mp {sensors} {snapshots}"] = lambda data=data: estimate(data)
        calls[f"fft {sensors} {snapshots}"] = lambda data=data: inverse_fft(data)

    seconds = medians(calls, 9)
    rows, curves = [], {"mp": [], "fft": []}
    for (sensors, snapshots), (batch, memory, excess, rounding) in facts.items():
        ours, floor = (seconds[f"{name} {sensors} {snapshots}"] / batch for name in curves)
        work = sensors * snapshots * np.log2(sensors)
        figures = (1e3 * ours, 1e9 * ours / work, ours / floor, memory)
        rows.append([sensors, snapshots, *(f"{x:.3g}" for x in figures)])
        rows[-1] += [f"{excess:.2f}", f"{rounding:.2f}"]
        if snapshots == 10:
            curves["mp"].append((sensors, 1e3 * ours))
            curves["fft"].append((sensors, 1e3 * floor))
    header = ("M", "T", "ms a trial", "ns / (M T log2 M)", "times the FFT", "scratch / data")
    table((*header, "over the bound, dB", "float32 limit, dB"), rows)
    draw({name: np.transpose(points) for name, points in curves.items()})


def draw(curves: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="sensors M", ylabel="time a trial (ms)")
    sensors, times = curves["mp"]
    growth = sensors * np.log(sensors)
    axes.loglog(sensors, times, "o-", label="mp (T=10, K=3)")
    axes.loglog(*curves["fft"], "s-", label="inverse FFT of the same data")
    axes.loglog(sensors, times[0] * growth / growth[0], "k:", label="M log M")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    jaxdoa.plot.save(figure, "scaling.png")


if __name__ == "__main__":
    main()
