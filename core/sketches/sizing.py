"""Chooses the rows and the width of a CountSketch, from public parameters alone.

Too narrow a sketch mixes up keys, and too wide a one wastes memory. The shape is published, so it
must not be fitted to the data: it would reveal, without noise, roughly how many events there are.
"""

import math
from dataclasses import dataclass

from fastgame_beam.core.errors import whole_number
from fastgame_beam.core.sketches.cell_map import MAX_CELLS

DEFAULT_EVENTS = 1_000_000
MAX_DEFAULT_CELLS = 2**22
MAX_ROWS = 31


@dataclass(frozen=True)
class Sketch:
    """The shape of a CountSketch, which counts any key in a fixed amount of memory.

    Each key is hashed to one cell in every row, and its estimate is the median over the rows.
    Whatever is left out is chosen for you.

    Args:
        rows: from 1 to 31. More rows guard against collisions with heavy keys, and add noise.
        width: the cells in a row. A wider sketch has fewer collisions, and no more noise in a key's
            count.
        expected_events: a public guess at the number of events, used to choose the width. Never
            count it from the private data.
        seed: the public seed of the hash functions.

    Example:
        >>> from fastgame_beam.core import Counts, Privacy, Sketch
        >>> pages = Counts(sketch=Sketch(rows=5, width=1024), privacy=Privacy(0.5), horizon=30)
        >>> pages.add(1, ["/home"] * 1000)
        >>> abs(pages.read(1, ["/home"])["/home"].estimate - 1000) < 50
        True
    """

    rows: int | None = None
    width: int | None = None
    expected_events: int = DEFAULT_EVENTS
    seed: int = 0

    def __post_init__(self) -> None:
        limits = {
            "rows": (1, MAX_ROWS),
            "width": (1, MAX_CELLS),
            "expected_events": (1, 10**15),
            "seed": (0, 2**53),
        }
        for name, (low, high) in limits.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, value, low, high))

    def balanced_width(self, rows: int, deviation: float) -> int:
        """Returns a width at which hash collisions add no more error than the noise does.

        That is n / (2 E), for n expected events and a standard `deviation` E of a cell's noise. It
        is rounded up to a power of two, and kept within the default limit on cells.
        """
        return power_of_two(self.expected_events / (2 * deviation), 256, MAX_DEFAULT_CELLS // rows)


def power_of_two(wanted: float, low: int, high: int) -> int:
    """Rounds `max(wanted, low)` up to a power of two, capped at the largest one within `high`."""
    return 2 ** min(math.ceil(math.log2(max(wanted, low))), high.bit_length() - 1)
