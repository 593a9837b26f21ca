"""Turns the blocks' noisy values into the answers of each step, for the sink to publish.

The stage is keyed by span, a group of consecutive steps. A span gets one `AnswerRequest` from the
clock, which lists the queries, and one `NoisyPart` from each block of cells that `ReadCells` read.
No exact count reaches this stage, so all of it is post-processing and costs no privacy.

A *cell* is one counter, and a *block* is a run of cells under one Beam key. An answer may need
cells of several blocks, which is why they meet here. *Standing* queries are answered at every step,
and *ad hoc* ones once.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.packing import Format
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.discovered import Discovered, texts_of
from fastgame_beam.core.sketches.snapshot import pack_snapshot
from fastgame_beam.core.steps import now_micros
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.outputs.release_files import Answers, ReleasedStep
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.choices import published_choices, with_choices
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.planned_release import PlannedRelease, standing_estimator
from fastgame_beam.transforms.stages.key_state import HEAD, INBOX, Message
from fastgame_beam.transforms.stages.messages import (
    ANSWER_REQUEST,
    AnswerRequest,
    NoisyPart,
    expected_parts,
)

COUNT = Format(b"cont")  # how many of a span's messages have come
# The columns of `NoisyPart.found`.
_FIRST_STEP = 0
_TEXT = slice(1, None)


class Assemble(beam.DoFn):
    """Collects a span's messages in Beam state, and answers its steps when the last has come.

    Every message says how many to expect, so this needs neither a timer nor a window.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(
        self, element: Message, inbox: Any = INBOX, head: Any = HEAD
    ) -> Iterator[ReleasedStep]:
        _, message = element
        count = 1
        if stored := head.read():
            ((earlier,),) = COUNT.view(stored)
            count += int(earlier)
        if count < expected_parts(message):
            inbox.add(message)
            head.write(COUNT.pack([count]))
            return
        messages = [*inbox.read(), message]
        inbox.clear()
        head.clear()
        yield from _answered(self._plan, messages)


def assemble_grouped(grouped: tuple[str, Iterable[bytes]], plan: Plan) -> Iterator[ReleasedStep]:
    """`Assemble` for a bounded pipeline, with no state."""
    messages = [*grouped[1]]
    if len(messages) != expected_parts(messages[0]):
        raise FastGameError("The runner lost part of a step's answers. Run again.")
    return _answered(plan, messages)


def _answered(plan: Plan, messages: list[bytes]) -> Iterator[ReleasedStep]:
    """Answers the steps of one span from its messages: one request, and the blocks' parts."""
    (request,) = map(AnswerRequest.unpack, filter(ANSWER_REQUEST.matches, messages))
    parts = [NoisyPart.unpack(each) for each in messages if not ANSWER_REQUEST.matches(each)]
    yield from assemble(plan, request, parts)
    counter("steps_released").inc(request.last - request.first + 1)
    lag = now_micros() // 1000 - plan.steps.end(request.last) // 1000
    beam.metrics.Metrics.distribution("fastgame", "release_lag_ms").update(lag)


def assemble(plan: Plan, request: AnswerRequest, parts: list[NoisyPart]) -> list[ReleasedStep]:
    """Answers each step: first the queries that stand at every step, then the ad hoc ones."""
    steps = np.arange(request.first, request.last + 1)
    choices = request.choices or {}  # of `allowance: auto`, on which the error bars depend
    plan = with_choices(plan, choices)
    files = published_choices(plan, choices, range(request.first, request.last + 1))
    released = [
        ReleasedStep(
            step, plan.steps.end(step), [], {}, request.taken_over, allowances=files.get(step, b"")
        )
        for step in steps.tolist()
    ]
    parts = sorted(parts, key=lambda part: (part.release, part.block))
    # A request that was under way when the job gained a release has nothing for that one.
    for index, (planned, queries) in enumerate(zip(plan.releases, request.standing, strict=False)):
        release = planned.release
        release_parts = [part for part in parts if part.release == index]
        if not release_parts:  # it has not started, or was retired
            continue
        if isinstance(release.sketch, Discovered):
            by_step = _discovered(release, release.sketch, steps, release_parts)
        else:
            by_step = _standing(release, queries, steps, release_parts)
        for step, answers in zip(released, by_step, strict=False):
            step.answers.extend(_counting(planned, step.step, answers))
        if request.snapshot and planned.is_live(request.last) and not release.sketch.discovers:
            noisy = np.concatenate([part.snapshot for part in release_parts])
            snapshot = pack_snapshot(request.last, noisy, release.dropped_bits_at(request.last))
            released[-1].snapshots[release.name] = snapshot

    for number, batch in request.asked:
        summaries = [part.asked[number] for part in parts if number in part.asked]
        answers = _ad_hoc(plan.releases[batch[0].release].release, batch, summaries)
        released[batch[0].step - request.first].answers.append(answers)
    return released


def _standing(
    release: Release, queries: Any, steps: Ints, parts: list[NoisyPart]
) -> Iterator[Answers]:
    """The answers to a release's standing queries at each step, or nothing if it has none."""
    if not queries:
        return
    summaries = release.sketch.merge([part.standing for part in parts])
    estimator = standing_estimator(release.sketch, queries)
    names = [name for name, _ in queries]
    for columns in zip(*estimator.estimate(summaries, release.variance(steps)), strict=True):
        yield Answers(release.name, names, *columns)


def _ad_hoc(release: Release, batch: list[AdHocQuery], summaries: list[Ints]) -> Answers:
    """The answers to a batch of queries of one step, from each block's summary for it."""
    merged = release.sketch.merge([summary[None] for summary in summaries])
    estimator = release.sketch.estimator([query.query for query in batch])
    columns = estimator.estimate(merged, release.variance([batch[0].step]))
    names = [query.name for query in batch]
    return Answers(release.name, names, *(column[0] for column in columns))


def _counting(planned: PlannedRelease, step: int, answers: Answers) -> list[Answers]:
    """Drops the rows of a release or a key that was added after this step, or retired before."""
    if any(first > step for _, first in planned.added):
        begun = np.array([planned.query_starts.get(name, 0) <= step for name in answers.queries])
        names = list(itertools.compress(answers.queries, begun))
        answers = Answers(answers.release, names, *(column[begun] for column in answers.numbers))
    return [answers] if answers.queries and planned.is_live(step) else []


def _discovered(
    release: Release, sketch: Discovered, steps: Ints, parts: list[NoisyPart]
) -> Iterator[Answers]:
    """The answers for the keys that have passed by each step, within its period if there are any.

    They are in the order of their text, which says nothing of other keys or of which came first.
    """
    texts = [text for part in parts for text in texts_of(part.found[:, _TEXT])]
    order = np.array(sorted(range(len(texts)), key=texts.__getitem__), np.int64)
    names = np.array(texts, object)[order]
    first_steps = np.concatenate([part.found[:, _FIRST_STEP] for part in parts])[order]
    noisy = np.hstack([part.standing for part in parts])
    noisy = noisy.reshape(len(steps), len(texts), sketch.width)[:, order]
    for step, *columns in zip(steps, *sketch.answers(noisy, release.variance(steps)), strict=True):
        # Show the keys that passed the threshold by this step, and within its period if any.
        shown = (release.selection.since(step) < first_steps) & (first_steps <= step)
        yield Answers(release.name, names[shown].tolist(), *(column[shown] for column in columns))
