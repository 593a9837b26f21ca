"""Builds the read and answer requests that publish a range of steps.

A job publishes once for each *step* of time, such as a day. The clock is the stage that notices
when steps have ended, and it then sends these requests to the stages after it.

Each block (a run of one release's cells under one Beam key) gets a `ReadRequest` that names the
cells to read. The assembler gets an `AnswerRequest` for each span, a group of steps that it answers
in one piece. Standing queries are answered at every step, and ad hoc ones once.

Requests depend only on public parameters and queries. If events decided what is read, the rows that
appear would reveal those events without any noise.

A *cell* is one counter, and a *release* is one statistic. A *snapshot* publishes all of a release's
noisy cells.
"""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.planned_release import PlannedRelease
from fastgame_beam.transforms.stages.messages import AnswerRequest, ReadRequest, block_key, span_key

SWEPT_BLOCKS = 64
# A span of steps is assembled in one piece. It has at most this many steps, and about these values.
_SPAN_STEPS = 256
_SPAN_VALUES = 2**17
_DISCOVERED_VALUES = 2**14  # a guess at a release's discovered keys, whose true number is secret
_NO_CELLS = np.empty(0, np.int64)

_Live = list[tuple[int, PlannedRelease]]  # releases, each with its index in the plan


def requests_for(
    plan: Plan, first: int, last: int, queries: Sequence[AdHocQuery], swept: int, taken_over: int
) -> tuple[dict[str, ReadRequest], Iterator[tuple[str, bytes]]]:
    """Builds the requests that release steps `first` to `last`.

    A block queues changes to its cells, and applies them only at a request. So at each step,
    `swept` blocks that nothing reads get one too, in rotation, or their queues would grow for ever.

    `taken_over` is 0 unless the job was restored from Beam state of format 1, which could lag
    behind its output. It is then the first step requested since, and the steps from there may
    repeat ones that are published already.

    Returns:
        The request for each block, by its Beam key; and the assembler's keyed, packed requests.
    """
    # A release that starts among these steps is read at all of them, and answers from its first.
    live = [
        (index, planned)
        for index, planned in enumerate(plan.releases)
        if planned.first <= last and (planned.last is None or planned.last >= first)
    ]
    batches = _batches(plan, first, queries)
    asked = _ad_hoc_cells(plan, batches)
    standing = _standing_cells(live)
    every = plan.snapshot_every
    horizon = plan.steps.count
    # A request that has the schedule and reads nothing. The others are copies of it.
    calendar = ReadRequest(
        first, last, _span(plan, live), every, horizon, may_repeat=taken_over != 0
    )

    # A multiple of `every`, or the job's last step, lies among these steps.
    has_snapshot = every and (last // every > (first - 1) // every or last == horizon)
    if has_snapshot:
        read = {block_key(i, block) for i, planned in live for block in range(planned.blocks)}
    else:
        read = {*standing, *asked}
    parts = len(read) + 1  # the assembler's own request is one of them
    requests = {
        key: replace(
            calendar, parts=parts, standing=standing.get(key, _NO_CELLS), asked=tuple(asked[key])
        )
        for key in sorted(read)
    }
    for index, planned in live:
        # The next `swept` blocks for each step, in rotation, and no block twice.
        turn = range((first - 1) * swept, last * swept)[: planned.blocks]
        for block in turn:
            requests.setdefault(block_key(index, block % planned.blocks), calendar)
    return requests, _answer_requests(plan, calendar, batches, parts, taken_over)


def _answer_requests(
    plan: Plan, calendar: ReadRequest, batches: list[list[AdHocQuery]], parts: int, taken_over: int
) -> Iterator[tuple[str, bytes]]:
    standing = [planned.queries for planned in plan.releases]
    for steps in calendar.spans():
        asked = [(number, batch) for number, batch in enumerate(batches) if batch[0].step in steps]
        snapshot = calendar.is_snapshot(steps[-1])
        request = AnswerRequest(steps[0], steps[-1], snapshot, standing, asked, taken_over)
        yield span_key(steps[0]), request.pack(parts)


def _standing_cells(live: _Live) -> dict[str, Ints | None]:
    """By block, the cells that are read at every step, or None if that is all of them."""
    standing: dict[str, Ints | None] = {}
    for index, planned in live:
        if planned.release.sketch.discovers:  # its keys come from the data, so all are checked
            standing |= {block_key(index, block): None for block in range(planned.blocks)}
        elif planned.queries:
            for block, cells in _by_block(planned, planned.estimator.cells):
                is_whole = len(cells) == planned.block_size
                standing[block_key(index, block)] = None if is_whole else cells
    return standing


def _ad_hoc_cells(
    plan: Plan, batches: list[list[AdHocQuery]]
) -> defaultdict[str, list[tuple[int, int, Ints]]]:
    """By block, the number, the step and the cells of each batch that reads it."""
    asked = defaultdict(list)
    for number, batch in enumerate(batches):
        index = batch[0].release
        planned = plan.releases[index]
        estimator = planned.release.sketch.estimator([query.query for query in batch])
        for block, cells in _by_block(planned, estimator.cells):
            asked[block_key(index, block)].append((number, batch[0].step, cells))
    return asked


def _span(plan: Plan, live: _Live) -> int:
    """How many steps to assemble at a time, by the number of values that one step has."""
    values = sum(len(planned.queries) for planned in plan.releases)
    for _, planned in live:
        sketch = planned.release.sketch
        if sketch.discovers:
            values += _DISCOVERED_VALUES
        elif planned.queries:
            # A join's blocks each send only a few sums. Other blocks send the cells that were read.
            values += planned.blocks if sketch.summed else len(planned.estimator.cells)
    return min(max(_SPAN_VALUES // max(values, 1), 1), _SPAN_STEPS)


def _batches(plan: Plan, first: int, queries: Sequence[AdHocQuery]) -> list[list[AdHocQuery]]:
    """Queries by step and release, in an order that does not depend on how they arrived."""
    batches: list[list[AdHocQuery]] = []
    on_time = [query._replace(step=max(query.step, first)) for query in queries]
    on_time = [query for query in on_time if plan.releases[query.release].is_live(query.step)]
    on_time.sort(key=lambda query: (query.step, query.release, query.name, json.dumps(query.query)))
    for (_, release), alike in itertools.groupby(on_time, lambda q: (q.step, q.release)):
        most = plan.releases[release].release.sketch.max_queries
        while batch := list(itertools.islice(alike, most)):
            batches.append(batch)
    return batches


def _by_block(planned: PlannedRelease, cells: Ints) -> Iterator[tuple[int, Ints]]:
    """Cuts sorted cells into each block's, counted from that block's first."""
    blocks, within = np.divmod(cells, planned.block_size)
    starts = np.flatnonzero(np.diff(blocks, prepend=-1))
    return zip(blocks[starts].tolist(), np.split(within, starts[1:]), strict=False)
