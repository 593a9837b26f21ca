"""Made-up streams unlike the flights, with default sizing."""

from collections.abc import Iterator

import numpy as np

from benchmarks.accuracy.measure import DAYS, HEADER, Stream, honesty
from benchmarks.accuracy.section import Section
from fastgame_beam.core import Dimension, Sketch
from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.sketches.exact import Rows

_SIDE = 1024
_SQUARE = {name: Dimension(0, _SIDE, _SIDE) for name in "xy"}


def at_last_step(items: Ints, amounts: Ints, step: int = DAYS) -> Stream:
    """Noise is drawn by step and not by event, so when events arrive changes no total's error."""
    return Stream(Rows(np.full(len(items), step), items, amounts), np.array([step]))


def _frequencies(generator: np.random.Generator) -> Iterator[tuple[str, Ints]]:
    for name, keys in {
        "uniform": generator.integers(100_000, size=400_000),
        "Zipf 1.1": generator.zipf(1.1, 400_000),
        "Zipf 2": generator.zipf(2, 400_000),
        "ten keys": generator.integers(10, size=400_000),
        "one key": np.zeros(400_000),
        "100 events": generator.integers(30, size=100),
    }.items():
        yield name, np.unique(keys, return_counts=True)[1]
    weights = 1 / np.arange(1, 200_001)
    yield "10 million, Zipf 1", generator.multinomial(10**7, weights / weights.sum())


def made_up() -> Section:
    """Each key is also a random point, and each of its events falls on a random side."""
    generator, results = np.random.default_rng(0), {}
    for name, counts in _frequencies(generator):
        sketch, keys = Sketch(expected_events=int(counts.sum())), np.arange(len(counts))
        left = generator.binomial(counts, 0.5)
        sides = np.column_stack([np.tile(keys, 2), np.repeat([0, 1], len(keys))])
        keyed = at_last_step(sides, np.append(left, counts - left))
        places = at_last_step(generator.integers(_SIDE, size=(len(keys), 2)), counts)
        results[f"{name}: ranges"] = places.ranges(_SQUARE, sketch, 8)
        results[f"{name}: sketched counts"] = keyed.counts(sketch, max(2000 // len(keys), 20))
        results[f"{name}: join"] = keyed.join(sketch, 300)
    rows = [result.row(label) for label, result in results.items()]
    return Section(HEADER, rows, honesty(results, 1))
