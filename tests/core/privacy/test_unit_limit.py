from collections import Counter, defaultdict

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fastgame_beam.core.events import Events
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.privacy.unit_limit import UnitLimit


def events_of(rows):
    """From (time, unit, item, sign). The unit's name rides along as the amount."""
    time, unit, item, sign = np.array(rows, np.int64).reshape(-1, 4).T.copy()
    units = fingerprints(unit)[0].view(np.int64)
    return Events(time, sign, units, (np.ones_like(time),), (np.column_stack([item, unit]),))


def kept(limit, before):
    return sorted(
        (time, unit, item, sign)
        for events, _ in limit.admit(before)
        for time, (item, unit), sign in zip(
            events.time.tolist(), events.updates[0].tolist(), events.sign.tolist(), strict=True
        )
    )


def all_at_once(rows, max_events, signed):
    limit = UnitLimit(max_events, signed)
    limit.add(events_of(rows))
    return kept(limit, 10**6)


def streams(signs):
    row = st.tuples(st.integers(0, 20), st.integers(0, 30), st.integers(0, 2), signs)
    return st.lists(row, max_size=200)


PROPERTY = settings(deadline=None, derandomize=True, max_examples=60)


@PROPERTY
@given(streams(st.just(1)))
def test_each_unit_keeps_its_earliest_events(rows):
    times, found = defaultdict(list), defaultdict(list)
    for time, unit, *_ in sorted(rows):
        times[unit].append(time)
    for time, unit, *_ in all_at_once(rows, 2, False):
        found[unit].append(time)
    assert found == {unit: own[:2] for unit, own in times.items()}


@PROPERTY
@given(streams(st.sampled_from([1, -1])), st.booleans())
def test_what_is_kept_depends_on_neither_other_units_nor_arrival_nor_restarts(rows, signed):
    whole = all_at_once(rows, 4, signed)
    assert max(Counter(row[1] for row in whole).values(), default=0) <= 4
    assert [r for r in whole if r[1] < 2] == all_at_once([r for r in rows if r[1] < 2], 4, signed)

    dumps, pieces, waiting = [], [], rows[::-1]
    for before in (3, 4, 12, 99):
        limit = UnitLimit(4, signed)
        for dump in dumps:
            limit.load(dump)
        limit.add(events_of([row for row in waiting if row[0] < before + 5]))
        waiting = [row for row in waiting if row[0] >= before + 5]
        pieces += kept(limit, before)
        dumps.append(limit.dump(whole=not dumps))
    assert sorted(pieces) == whole


@PROPERTY
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9), st.integers(0, 3)), max_size=30))
def test_no_phantom_outlives_its_deletion(visits):
    rows = [(start, 1, item, 1) for start, _, item in visits]
    rows += [(start + length, 1, item, -1) for start, length, item in visits]
    totals, admitted = Counter(), all_at_once(rows, 5, True)
    for _, _, item, sign in admitted:
        totals[item] += sign
    assert not any(totals.values())
    assert len(admitted) == min(len(rows), 4)
