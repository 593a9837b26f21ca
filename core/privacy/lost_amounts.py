"""Measures how much of a sum's value contribution bounding removed, for the operator.

`UnitLimit` reports each batch here after it has decided what to keep. Nothing here has a say in
that decision. The figures are exact, and so secret.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from fastgame_beam.core.compiled import Mask
from fastgame_beam.core.events import Events


class LostAmounts:
    """Totals by the index of a release. An amount is an update's last column, without its sign.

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
            if kept.all() and bounded.updates[release] is offered.updates[release]:
                continue
            kept_updates = np.repeat(kept, offered.counts[release])
            lost = before - np.abs(bounded.updates[release][:, -1]) * kept_updates
            self.lost[release] += float(lost.sum(dtype=float))
            self.cut[release] += int(np.count_nonzero(kept_updates & (lost > 0)))
