"""Typical queries of a range release."""

import numpy as np

from fastgame_beam.core.ranges import Ranges


def random_rectangles(sketch: Ranges, count: int) -> list[list[list[int]]]:
    """Rectangles with edges uniform over the bins, the same ones at every call."""
    generator = np.random.default_rng(0)
    return [
        [sorted(generator.choice(d.bins + 1, 2, replace=False).tolist()) for d in sketch.dimensions]
        for _ in range(count)
    ]


def typical_rectangles(sketch: Ranges) -> list[list[list[int]]]:
    """A hundred random rectangles, or fewer where each reads very many cells."""
    return random_rectangles(sketch, min(sketch.max_queries // 30, 100))
