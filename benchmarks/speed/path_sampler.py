"""The obvious lazy tree, for comparison: it draws every node that a cell's new path adds.

It is compiled, keeps each cell's prefix sums, and takes two normal values from each AES block.
"""

from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints, Words, inline, kernel, leading_zeros
from fastgame_beam.core.noise.gaussian import normal
from fastgame_beam.core.noise.randomness import RandomWords


@inline
def _new_nodes(last: Any, leaf: int) -> int:
    return 64 - np.int64(leading_zeros(np.uint64(last ^ leaf)))  # type: ignore[return-value]


@kernel
def _addresses(leaves: Ints, cells: Ints, leaf: int) -> Words:
    out, at = np.empty(44 * len(cells), np.uint64), 0
    for cell in cells:
        for lane in range((_new_nodes(leaves[cell], leaf) + 1) // 2):
            out[at], out[at + 1] = cell, leaf + (lane << 56)
            at += 2
    return out[:at]


@kernel
def _extend(leaves: Ints, sums: Floats, cells: Ints, leaf: int, random: Words) -> Floats:
    out, at, depth = np.empty(len(cells)), 0, sums.shape[1]
    for i, cell in enumerate(cells):
        new = _new_nodes(leaves[cell], leaf)
        total = sums[cell, depth - new - 1]
        for node in range(new):
            total += normal(random[np.uint64(at + node)])
            sums[np.uint64(cell), np.uint64(depth - new + node)] = total
        at += new + new % 2
        leaves[cell], out[i] = leaf, total
    return out


class PathSampler:
    def __init__(self, height: int, key: bytes, size: int) -> None:
        self._height, self._random = height, RandomWords(key)
        self._leaves, self._sums = np.zeros(size, np.int64), np.zeros((size, height + 2))

    def read(self, step: int, cells: Ints) -> Floats:
        leaf = (1 << self._height) + step - 1
        random = self._random.at(_addresses(self._leaves, cells, leaf))
        return _extend(self._leaves, self._sums, cells, leaf, random)
