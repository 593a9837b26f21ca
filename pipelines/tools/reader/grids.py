"""Cuts a rectangle of a range release into the cells of a histogram: all, or the densest.

A release divides each dimension into bins. A box is an array that gives, for each dimension, its
first bin and the bin after its last. A grid's cell is such a box.

A range release counts points in rectangles. It keeps noisy counts for a hierarchy of intervals,
each half of its parent. A fine grid can have far too many cells to estimate one by one, so
`densest_cells` searches from coarse boxes to fine ones.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError, one_of, whole_number
from fastgame_beam.core.sketches.ranges import Ranges
from fastgame_beam.pipelines.tools.reader.estimates import Estimates

MAX_GRID_CELLS = 2**20

# How many boxes a descent follows besides those asked for. Noise aside, it then finds every cell
# with over 1/512 of the points, since no more boxes than that can outweigh the one that holds it.
_FOLLOWED = 512


@dataclass(frozen=True)
class Axis:
    """One dimension of a grid: the bins from `low` up to `high`, cut into `parts` intervals.

    The intervals are as equal as whole bins allow, unless `listed` gives the bins at their edges.
    """

    low: int
    high: int
    parts: int
    listed: Ints | None = None

    def edges(self, indices: Ints) -> Ints:
        """The bin at which each of some parts begins."""
        if self.listed is not None:
            return self.listed[indices]
        exact = indices.astype(object) * (self.high - self.low) // self.parts  # up to 2^64
        return self.low + exact.astype(np.int64)


def axes_of(sketch: Ranges, box: Ints, bins: Mapping[str, Any]) -> list[Axis]:
    """The grid in `box`. `bins` has the number of parts, or the edges, of each dimension."""
    if not isinstance(bins, Mapping):
        raise FastGameError(f"`bins` maps dimensions to a number of parts or edges, not {bins!r}.")
    for name in bins:
        one_of("dimension", name, sketch.names)
    axes = []
    for name, dimension, (low, high) in zip(
        sketch.names, sketch.dimensions, box.tolist(), strict=True
    ):
        asked = bins.get(name, 1)
        if not isinstance(asked, Sequence | np.ndarray):
            axes.append(Axis(low, high, min(whole_number(name, asked, 1, 2**32), high - low)))
            continue
        snapped = [dimension.snap(pair) for pair in itertools.pairwise(asked)]
        edges = np.unique(np.clip(np.array(snapped, np.int64), low, high))
        if len(edges) < 2:
            raise FastGameError(f"`{name}` needs two edges or more, inside the range asked for.")
        axes.append(Axis(low, high, len(edges) - 1, edges))
    return axes


def all_cells(axes: Sequence[Axis]) -> Ints:
    """Returns every cell of the grid as a box of bins, with the last dimension changing fastest."""
    if (cells := math.prod(axis.parts for axis in axes)) > MAX_GRID_CELLS:
        raise FastGameError(
            f"A grid of {cells:,} cells is too large: the limit is {MAX_GRID_CELLS:,}. Make it "
            "coarser, or ask for its densest cells."
        )
    starts = np.indices([axis.parts for axis in axes]).reshape(len(axes), -1).T
    return _in_bins(axes, np.stack([starts, starts + 1], axis=2))


def densest_cells(axes: Sequence[Axis], estimates: Estimates, count: int) -> Ints:
    """Returns up to `count` cells with the highest estimates, as boxes of bins, the densest first.

    The search starts with one box over the whole grid. At each level it halves every box in every
    dimension, estimates the pieces, and keeps the heaviest, until the boxes are single cells.
    """
    parts = np.array([axis.parts for axis in axes])
    # Halving where the hierarchy itself does reads the fewest entries, and so the least noise.
    offsets = np.array([axis.low * (axis.parts == axis.high - axis.low) for axis in axes])
    depth = int((offsets + parts - 1).max()).bit_length()
    halves = np.array(list(itertools.product((0, 1), repeat=len(axes))))
    # A node is a box's index in each dimension. At `level`, index i covers the grid's parts from i
    # << level up to (i + 1) << level, less the offset.
    nodes = np.zeros((1, len(axes)), np.int64)
    for level in reversed(range(max(depth, 1))):
        nodes = (2 * nodes[:, None] + halves).reshape(-1, len(axes))
        ends = np.stack([nodes, nodes + 1], axis=2) << level
        cells = np.clip(ends - offsets[:, None], 0, parts[:, None])
        # Drop the boxes that lie wholly outside the grid.
        filled = np.all(cells[..., 0] < cells[..., 1], axis=1)
        nodes = nodes[filled]
        boxes = _in_bins(axes, cells[filled])
        kept = np.argsort(-estimates([*boxes])[0], kind="stable")[: _FOLLOWED + count]
        nodes = nodes[kept]
        boxes = boxes[kept]
    return boxes[:count]


def tallest_noise(axes: Sequence[Axis]) -> float:
    """Returns about how many standard deviations noise alone may give the grid's largest cell.

    The largest of n standard normal draws is near sqrt(2 ln n).
    """
    return math.sqrt(2 * math.log(math.prod(axis.parts for axis in axes)))


def _in_bins(axes: Sequence[Axis], cells: Ints) -> Ints:
    """Turns boxes that are measured in the grid's parts into boxes of bins."""
    return np.stack([axis.edges(cells[:, d]) for d, axis in enumerate(axes)], axis=1)
