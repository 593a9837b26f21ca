"""Leaves out events that were delivered twice, or that came too late, so that they do not count.

A repeat is known by its `input.id`. An event is late if its step (a day, say) is already published,
and is left out only under `steps.late: drop`. A unit is the person or thing protected, contribution
bounding limits what it adds, and a term is the run of steps that one privacy budget covers.

This comes before contribution bounding, so such an event costs its unit nothing. The Beam stage in
`stages/screen_events.py` keeps one `SeenIds` for each shard of the events. `check`, `evaluate` and
`audit` use the same class in memory. `record_ids.py` says when two records are the same.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, kernel, mix
from fastgame_beam.core.events import Events
from fastgame_beam.core.packing import Format
from fastgame_beam.core.privacy.unit_limit import content_tags
from fastgame_beam.core.privacy.unit_table import VALUE, UnitTable, row_of
from fastgame_beam.transforms.inputs.events.counting import count_late, count_repeated
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.planning.job_plan import Plan

# The last step released, and whether to empty the table first; then its keys, and their steps.
SEEN_IDS = Format(b"seen")


def drops_late(plan: Plan) -> bool:
    """Whether an event is left out once its step is published."""
    return plan.steps.late == "drop"


def are_late(plan: Plan, times: Ints, released: int) -> Mask:
    """Which times belong to the first `released` steps. Those before the start go with step 1."""
    return (times < plan.steps.end(released)) & (released > 0)


def without_late(plan: Plan, events: Events, released: int, tally: Tally) -> Events:
    """Tallies each release's late events, and leaves them out if the job says so."""
    late = are_late(plan, events.time, released)
    if not late.any():
        return events
    count_late(tally, plan, events, late, dropped=drops_late(plan))
    return events.take(np.flatnonzero(~late)) if drops_late(plan) else events


def repeats_among(plan: Plan, parts: Sequence[Events]) -> list[Mask]:
    """For each batch of a whole input, which events a first run would leave out as repeats."""
    if not (plan.has_ids and parts):
        return [np.zeros(len(part), bool) for part in parts]
    repeated = SeenIds(plan).repeats(Events.concatenate(parts))
    return np.split(repeated, np.cumsum([len(part) for part in parts[:-1]], dtype=int))


@kernel
def _mark_seen(table: Ints, ids: Ints, scopes: Ints, steps: Ints) -> tuple[Mask, Ints]:
    """Adds each id to a hash table with its step. Returns which were there, and the new rows.

    The scope is mixed into the key, so an id is new again in another scope. Steps start at 1, so a
    value of 0 marks a row that has just been made.
    """
    repeated = np.empty(len(ids), np.bool_)
    rows = np.empty(len(ids), np.int64)
    for i in range(len(ids)):
        rows[i] = row_of(table, ids[i, 0] ^ np.int64(mix(scopes[i])), ids[i, 1])
        repeated[i] = table[rows[i], VALUE] != 0
        if not repeated[i]:
            table[rows[i], VALUE] = steps[i]
    return repeated, rows[~repeated]


class SeenIds:
    """The fingerprints of the records that have been counted, each with its step.

    Attributes:
        released: The last step that is known to be published.
    """

    def __init__(self, plan: Plan, released: int = 0) -> None:
        self._plan = plan
        self.released = released
        self._table = UnitTable()
        # Once ids are forgotten, the next dump must replace the saved table, not add to it.
        self._forgot = False  # since the last dump

    @property
    def nbytes(self) -> int:
        return self._table.rows.nbytes

    def without_repeats(self, events: Events, tally: Tally) -> Events:
        """Tallies and leaves out the `repeats`. The result has no ids, which nothing else needs."""
        repeated = self.repeats(events)
        count_repeated(tally, self._plan, events, repeated)
        events = replace(events, ids=None)
        return events.take(np.flatnonzero(~repeated)) if repeated.any() else events

    def repeats(self, events: Events) -> Mask:
        """Marks the events whose id was seen before, and remembers the others.

        Of new events that share an id, the earliest is kept, and a hash of their content breaks a
        tie. So the choice depends neither on their order nor on any other event.
        """
        repeated = np.zeros(len(events), bool)
        if events.ids is None:
            return repeated
        order = np.lexsort((content_tags(events), events.time))
        # An id of all zeros means that the record has none, so it is never a repeat.
        order = order[events.ids[order].any(axis=1)]
        steps = np.maximum(self._plan.steps.containing(events.time[order]), 1)
        self._table.reserve(len(order))
        repeated[order], new_rows = _mark_seen(
            self._table.rows, events.ids[order], self._scopes(steps), steps
        )
        self._table.used(new_rows)
        return repeated

    def _scopes(self, steps: Ints) -> Ints:
        """Numbers the stretches of time within which an id counts once."""
        plan = self._plan
        if plan.unit is None:  # the fingerprint covers the time already
            return np.zeros_like(steps)
        # Ids are forgotten once their step is published. So an id must be new in each step, or one
        # run over many steps would drop events that a separate run for each step keeps.
        if drops_late(plan):
            return steps
        # A term's budget covers only that term's counts, so a record of one term must never cause a
        # record of another to be dropped as its repeat.
        return plan.term_of(steps)

    def advance(self, released: int) -> None:
        """Notes that more steps are published. Under `late: drop`, forgets their ids."""
        self.released = max(self.released, released)
        if drops_late(self._plan):
            rows = self._table.rows
            self._table = UnitTable()
            self._table.load(rows[rows[:, VALUE] > self.released])
            self._forgot = True

    def dump(self, whole: bool) -> bytes:
        """Returns what changed since the last dump, or everything."""
        rows = self._table.dump(whole or self._forgot)
        header = [self.released, self._forgot and not whole]
        self._forgot = False
        return SEEN_IDS.pack(header, rows[:, :VALUE], rows[:, VALUE])

    def load(self, data: bytes) -> None:
        """Applies a dump."""
        (released, starts_afresh), keys, steps = SEEN_IDS.unpack(data)
        self.released = max(self.released, int(released))
        if starts_afresh:
            self._table = UnitTable()
        self._table.load(np.column_stack([keys.reshape(-1, 2), steps]))
