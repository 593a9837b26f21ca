"""The cost of noise and of updates, without Beam."""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.eager_tree import EagerTree
from benchmarks.speed import Ratio
from benchmarks.speed.path_sampler import PathSampler
from fastgame_beam.core import Counts, Privacy, Sketch, new_noise_key
from fastgame_beam.core.noise.blt import BufferedToeplitz
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.noise.sampler import Noise

RANDOM = np.random.default_rng(0)
Trial = Callable[[], float]


def best(*trials: Trial, repeats: int = 25) -> list[float]:
    """The least time of each trial. They take turns, so that all see the same machine."""
    return np.min([[trial() for trial in trials] for _ in range(repeats)], axis=0).tolist()


def nanoseconds(action: Callable[[], object], each_of: int) -> float:
    start = time.perf_counter_ns()
    action()
    return (time.perf_counter_ns() - start) / each_of


def numpy_normal() -> float:
    return nanoseconds(lambda: [RANDOM.standard_normal(4096)[0] for _ in range(100)], 409_600)


def fastgame(height: int, size: int) -> Noise:
    return Noise(FastGaMe(2**height), new_noise_key(), size)


def blt(height: int, size: int) -> Noise:
    return Noise(BufferedToeplitz.fitted(2**height), new_noise_key(), size)


def path_sampler(height: int, size: int) -> PathSampler:
    return PathSampler(height, new_noise_key(), size)


def scattered(sampler: Any, height: int, size: int = 8192, count: int = 4096) -> Trial:
    """A value's cost, over 50 random steps of the horizon that each read random cells."""

    def trial() -> float:
        noise = sampler(height, size)
        noise.read(1, np.arange(size))
        steps = (np.sort(RANDOM.choice(2**height - 1, 50, replace=False)) + 2).tolist()
        reads = [(step, RANDOM.choice(size, count, replace=False)) for step in steps]
        return nanoseconds(lambda: [noise.read(*read)[0] for read in reads], 50 * count)

    return trial


def whole_block() -> float:
    noise, cells = fastgame(10, 4096), np.arange(4096)
    noise.read(1, cells)
    return nanoseconds(lambda: [noise.read(step, cells)[0] for step in range(2, 130)], 128 * 4096)


def lazy_step(size: int) -> float:
    noise, reads = fastgame(10, size), [RANDOM.choice(size, 1000, replace=False) for _ in range(64)]
    return nanoseconds(lambda: [noise.read(*read)[0] for read in enumerate(reads, 1)], 64_000)


def eager_step(size: int) -> float:
    tree = EagerTree(size, 10, RANDOM)
    tree.next()
    return nanoseconds(lambda: [tree.next()[0] for _ in range(8)], 8000)


def updates(keys: list[Any]) -> list[float]:
    """Both get Python lists. Ours reads at the end, so that every update has reached its cell."""
    from datasketches import count_min_sketch

    batches = [keys[start : start + 10_000] for start in range(0, len(keys), 10_000)]

    def ours() -> None:
        counts = Counts(privacy=Privacy(1), horizon=8, sketch=Sketch(5, 2048))
        for batch in batches:
            counts.add(1, batch)
        counts.read(1, keys[:1])

    def theirs() -> None:
        update = count_min_sketch(5, 2048).update
        for key in keys:
            update(key)

    trials = (functools.partial(nanoseconds, action, len(keys)) for action in (ours, theirs))
    return best(*trials, repeats=7)


def ratios() -> Iterator[Ratio]:
    normal, short, middle, long, path, block = best(
        numpy_normal,
        *(scattered(fastgame, height) for height in (10, 20, 40)),
        scattered(path_sampler, 20),
        whole_block,
    )
    read = "One noise value, 4,096 scattered cells of 8,192, random gaps"
    yield Ratio(read, "numpy's `standard_normal`", short, normal, "ns", 2)
    yield Ratio("One noise value of a whole block", "the same", block, normal, "ns", 1.5)
    yield Ratio("The scattered read at T = 2^40", "T = 2^10", long, short, "ns", 1.3)
    yield Ratio("A compiled O(log T) path sampler, T = 2^20", "ours", path, middle, "ns", 3, True)
    eager, lazy = best(lambda: eager_step(2**20), lambda: lazy_step(2**20), repeats=5)
    yield Ratio(
        "An eager tree's step, 2^20 cells", "ours, reading 1,000", eager, lazy, "µs", 100, True
    )
    numbers = RANDOM.integers(10**6, size=500_000).tolist()
    for kind, keys in (("string", [f"user-{n}" for n in numbers]), ("integer", numbers)):
        ours, theirs = updates(keys)
        work = f"A CountSketch update, 5 rows, {kind} keys"
        yield Ratio(work, "`datasketches` count-min", ours, theirs, "ns", 1)


def plot(path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 3.2), layout="constrained")
    by_horizon, by_size = figure.subplots(1, 2)
    heights, sizes = range(8, 41, 4), [2**bits for bits in range(10, 23, 2)]
    for name, sampler in (("FastGaMe", fastgame), ("BLT", blt), ("path sampler", path_sampler)):
        costs = best(*(scattered(sampler, height) for height in heights), repeats=3)
        by_horizon.plot(heights, costs, "o-", label=name)
    by_horizon.set(xlabel="log2 T", ylabel="ns a value", title="Scattered reads", ylim=0)
    for name, step in (("FastGaMe", lazy_step), ("eager tree", eager_step)):
        costs = best(*(functools.partial(step, size) for size in sizes), repeats=3)
        by_size.loglog(sizes, costs, "o-", label=name)
    by_size.set(xlabel="cells", ylabel="µs a step", title="Reading 1,000 cells a step")
    by_horizon.legend(frameon=False)
    by_size.legend(frameon=False)
    figure.savefig(path, dpi=90)
