"""Measures how much of a sum's value the limit on each person removed, for the operator.

That limit (contribution bounding) biases a published sum. A count of dropped
events would not show by how much, since events differ in value and some are only cut down.

`UnitLimit` reports each batch here after it has decided what to keep. Nothing here has a say in
that decision. The figures are exact, and so secret.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from fastgame_beam.core.compiled import Mask
from fastgame_beam.core.events import Events


class LostAmounts:
    """Running totals for each release (published statistic), by its index in the job.

    An event's *update* is a row of integers. Its *amount* is the last column, without its sign.

    Attributes:
        offered: The amounts that came to contribution bounding, in a counter's units.
        lost: The part of those that was dropped with an event, or cut from one.
        cut: How many events were kept with a smaller amount, to fit their unit's allowance.
    """

    def __init__(self) -> None:
        self.offered: defaultdict[int, float] = defaultdict(float)
        self.lost: defaultdict[int, float] = defaultdict(float)
        self.cut: Counter[int] = Counter()

    def add(self, offered: Events, bounded: Events, kept_by_release: Sequence[Mask]) -> None:
        """Counts a batch. `bounded` has the rows of `offered`, some with smaller amounts."""
        for release, kept in enumerate(kept_by_release):
            before = np.abs(offered.updates[release][:, -1])
            self.offered[release] += float(before.sum(dtype=float))
            # Cutting an amount copies the array, so the same array means that none was cut.
            if kept.all() and bounded.updates[release] is offered.updates[release]:
                continue
            kept_updates = np.repeat(kept, offered.counts[release])
            lost = before - np.abs(bounded.updates[release][:, -1]) * kept_updates
            self.lost[release] += float(lost.sum(dtype=float))
            self.cut[release] += int(np.count_nonzero(kept_updates & (lost > 0)))
