"""Algorithm 1 of "A Fast Gaussian Mechanism under Continual Observation, with Applications".

It is here to be read beside the paper, and keeps the paper's letters. Jobs run the tuned kernel in
`fastgame.py`, which the tests hold equal to this. docs/paper.md maps the names of the two.

The noise of step t is the sum of independent normal values along the path from the root of a binary
tree, at level 0, to leaf t - 1, at level h. A cell keeps some prefix sums of its last path. A new
path shares a prefix with that one, so the rest of it is a single draw.

A *cell* is one counter. The point is that its noise at any step takes two draws, however many steps
went unread. The *bridge* draws a prefix sum that lies between two known ones (a Brownian bridge),
and the *tail* draws the rest of the new path.
"""

import math
from dataclasses import dataclass, field


@dataclass
class CellNoise:
    """The paper's DS = (l, w, P), for one cell.

    Attributes:
        last_step: l, the step of the last read, or None.
        prefix_sums: P, by level. It holds the valid levels only, so its keys are w.
    """

    last_step: int | None = None
    # Level -1, above the root, has the empty sum. The paper's first read samples the root as well
    # as the leaf. With this level the root can wait, and be bridged to like any other.
    prefix_sums: dict[int, float] = field(default_factory=lambda: {-1: 0.0})


def noise_update(cell: CellNoise, t: int, h: int, z_bridge: float, z_tail: float) -> float:
    """Moves a cell to step t and returns its noise, at sigma = 1, from two standard normals."""
    P = cell.prefix_sums
    if cell.last_step == t:
        return P[h]

    # The old and the new path agree down to level m, the length of their labels' common prefix.
    if cell.last_step is None:
        m = -1
    else:
        differing_bits = (cell.last_step - 1) ^ (t - 1)
        m = h - differing_bits.bit_length()

    # If the sum at that level was never drawn, draw it given its nearest known neighbours.
    if m not in P:
        a = max(level for level in P if level < m)
        c = min(level for level in P if level > m)
        mean = P[a] + (m - a) / (c - a) * (P[c] - P[a])
        variance = (m - a) * (c - m) / (c - a)
        P[m] = mean + math.sqrt(variance) * z_bridge

    # Below level m the new path has h - m nodes of its own.
    for level in [level for level in P if level > m]:
        del P[level]
    P[h] = P[m] + math.sqrt(h - m) * z_tail
    cell.last_step = t
    return P[h]
