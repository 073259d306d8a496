"""How often faults are named, for docs/your-data.md: `python benchmarks/findings.py [TRIALS]`."""

import sys
from collections.abc import Callable, Iterator

import numpy as np
from _common import scenes, table

import jaxdoa

import damaged_scenes  # isort: skip
import imperfect_scenes  # isort: skip
from damaged_scenes import Damaged  # isort: skip

TRIALS = int(sys.argv[1]) if len(sys.argv) > 1 else 300
SHAPES = (128, 10), (16, 256)
Draw = Callable[[np.random.Generator, int, int, int], np.ndarray]


def two(change: Callable[..., np.ndarray] = lambda rng, data: data) -> Draw:
    scene = Damaged((20, 20), lambda rng, waves, hiss: change(rng, waves + hiss))
    return lambda *size: scene.draw(*size)[0]


def stepped(rng: np.random.Generator, data: np.ndarray) -> np.ndarray:
    """A block at the end, a block in the middle, or any channels."""
    third = np.arange(data.shape[1]) < data.shape[1] // 3
    masks = [
        rng.permutation(third) if n % 3 == 2 else np.roll(third, n % 3 * third.sum())
        for n in range(len(data))
    ]
    return data * np.exp(1j * np.radians(40) * np.array(masks))[..., None]


def damaged(rng: np.random.Generator, trials: int, *shape: int) -> np.ndarray:
    named = damaged_scenes.MENDED | damaged_scenes.FRONT_ENDS
    kinds = [x for name, x in named.items() if "'s noise" not in name and "other" not in name]
    return np.concatenate([x.draw(rng, -(-trials // len(kinds)), *shape)[0] for x in kinds])


def reflectors(rng: np.random.Generator, trials: int, sensors: int, snapshots: int) -> np.ndarray:
    angles = scenes.cluster_angles(rng, trials, sensors, 2, 0.7, 3)
    gains = rng.uniform(5, 10, (trials, 2, 1)) * np.exp(7j * rng.random((trials, 2, 1)))
    return scenes.steering(angles, sensors) @ gains + scenes.noise(rng, trials, sensors, snapshots)


def diagnosed(data: np.ndarray) -> Iterator[tuple[jaxdoa.Estimate, set[str]]]:
    for snapshots in data.astype(np.complex64):
        found = jaxdoa.estimate(snapshots)
        yield found, {each.kind for each in jaxdoa.diagnose(snapshots, found)}


CASES: dict[str, tuple[Draw, list[set[str] | None]]] = {
    "4% of the conjugate added": (two(lambda rng, x: x + 0.04 * x.conj()), [{"iq_image"}]),
    "a third of the channels 40 degrees off": (two(stepped), [{"phase_step"}]),
    "thirteen kinds of damage": (damaged, [{"mended"}]),
    "clean": (two(), [{"iq_image", "phase_step", "mended"}, None]),
    "two static reflectors, 0.7 to 3 bins apart": (reflectors, [{"spread_source"}]),
}


def rates() -> Iterator[list[str]]:
    for seed, (name, (draw, rows)) in enumerate(CASES.items(), 700):
        rng = np.random.default_rng(seed)
        said = [[kinds for _, kinds in diagnosed(draw(rng, TRIALS, *shape))] for shape in SHAPES]
        for row in rows:
            shares = (np.mean([bool(x & (row or x)) for x in kinds]) for kinds in said)
            yield [name, ", ".join(sorted(row or ["any"])), *(f"{x:.1%}" for x in shares)]


def endfire() -> str:
    rng, angles = np.random.default_rng(710), np.full((TRIALS, 1), np.radians(86))
    said = list(diagnosed(scenes.draw(rng, angles, 16, 256, -10).snapshots))
    flipped = ["aliasing" in kinds for found, kinds in said if found.angles[0] < -1]
    return f"+86 degrees reads as negative in {len(flipped)}, and {sum(flipped)} get aliasing."


def clusters() -> str:
    users = imperfect_scenes.USERS["3 degrees, M=128, T=10"]
    said = diagnosed(users.draw(np.random.default_rng(711), TRIALS)[0])
    share = np.mean([kinds != {"spread_source"} for _, kinds in said])
    return f"Four wide clusters get another finding than spread_source in {share:.1%}."


if __name__ == "__main__":
    table(("recording", "finding", *(f"M={m}, T={t}" for m, t in SHAPES)), rates())
    print(f"\n{endfire()}\n{clusters()}")
