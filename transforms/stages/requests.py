"""Works out, from public parameters and queries alone, what each block has to read."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.job_plan import Plan, Planned
from fastgame_beam.transforms.stages.messages import AnswerRequest, ReadRequest, block_key, span_key

_SPAN_STEPS = 256
_SPAN_VALUES = 2**17
SWEPT_BLOCKS = 64
_DISCOVERED_VALUES = 2**14  # a guess, since the true number is secret


def requests_for(
    plan: Plan, first: int, last: int, queries: Sequence[AdHocQuery], swept: int, taken_over: int
) -> tuple[dict[str, ReadRequest], Iterator[tuple[str, bytes]]]:
    """The requests to blocks and to the assembler that release steps `first` to `last`.

    At each step, `swept` blocks that nothing reads get requests too, in rotation, or their inboxes
    would grow for ever.
    """
    # A release that starts among these steps is read at all of them, and answers from its first.
    live = [
        (index, each)
        for index, each in enumerate(plan.releases)
        if each.first <= last and (each.last is None or each.last >= first)
    ]
    batches = _batches(plan, first, queries)
    standing: dict[str, Ints | None] = {}
    asked: defaultdict[str, list[tuple[int, int, Ints]]] = defaultdict(list)
    for number, batch in enumerate(batches):
        each = plan.releases[batch[0].release]
        cells = each.release.sketch.estimator([query.query for query in batch]).cells
        for block, own in _by_block(each, cells):
            asked[block_key(batch[0].release, block)].append((number, batch[0].step, own))

    values = sum(len(each.queries) for each in plan.releases)
    for index, each in live:
        if each.release.sketch.discovers:
            values += _DISCOVERED_VALUES
            standing |= {block_key(index, block): None for block in range(each.blocks)}
        elif each.queries:
            cells = each.estimator.cells
            values += each.blocks if each.release.sketch.summed else len(cells)
            for block, own in _by_block(each, cells):
                standing[block_key(index, block)] = None if len(own) == each.block_size else own
    span = min(max(_SPAN_VALUES // max(values, 1), 1), _SPAN_STEPS)
    every, horizon = plan.snapshot_every, plan.steps.count
    calendar = ReadRequest(first, last, span, every, horizon, may_repeat=taken_over != 0)

    read = {*standing, *asked}
    if every and (last // every > (first - 1) // every or last == horizon):
        read = {block_key(i, b) for i, each in live for b in range(each.blocks)}
    parts, nothing = len(read) + 1, np.empty(0, np.int64)
    requests = {
        key: replace(
            calendar, parts=parts, standing=standing.get(key, nothing), asked=(*asked[key],)
        )
        for key in sorted(read)
    }
    for index, each in live:
        turn = range((first - 1) * swept, last * swept)[: each.blocks]
        for block in turn:
            requests.setdefault(block_key(index, block % each.blocks), calendar)

    def answer_requests() -> Iterator[tuple[str, bytes]]:
        queries = [each.queries for each in plan.releases]
        for steps in calendar.spans():
            own = [
                (number, batch) for number, batch in enumerate(batches) if batch[0].step in steps
            ]
            snapshot = calendar.is_snapshot(steps[-1])
            request = AnswerRequest(steps[0], steps[-1], snapshot, queries, own, taken_over)
            yield span_key(steps[0]), request.pack(parts)

    return requests, answer_requests()


def _batches(plan: Plan, first: int, queries: Sequence[AdHocQuery]) -> list[list[AdHocQuery]]:
    """Queries by step and release, in an order that does not depend on how they arrived."""
    batches: list[list[AdHocQuery]] = []
    on_time = [query._replace(step=max(query.step, first)) for query in queries]
    on_time = [query for query in on_time if plan.releases[query.release].is_live(query.step)]
    for query in sorted(on_time, key=lambda query: (query[:3], json.dumps(query.query))):
        most = plan.releases[query.release].release.sketch.max_queries
        if not batches or batches[-1][0][:2] != query[:2] or len(batches[-1]) == most:
            batches.append([])
        batches[-1].append(query)
    return batches


def _by_block(each: Planned, cells: Ints) -> Iterator[tuple[int, Ints]]:
    blocks, within = np.divmod(cells, each.block_size)
    starts = np.flatnonzero(np.diff(blocks, prepend=-1))
    return zip(blocks[starts].tolist(), np.split(within, starts[1:]), strict=False)
