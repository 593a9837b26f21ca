"""Joins the blocks' noisy summaries into answers. All of this is post-processing."""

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
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.planned_release import Planned, standing_estimator
from fastgame_beam.transforms.stages.key_state import HEAD, INBOX, Message
from fastgame_beam.transforms.stages.messages import (
    ANSWER_REQUEST,
    AnswerRequest,
    NoisyPart,
    expected_parts,
)

COUNT = Format(b"cont")


class Assemble(beam.DoFn):
    """Keyed by a span of steps. It counts messages, so it needs neither a timer nor a window."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(
        self, element: Message, inbox: Any = INBOX, head: Any = HEAD
    ) -> Iterator[ReleasedStep]:
        _, message = element
        count = int(COUNT.view(stored)[0][0]) + 1 if (stored := head.read()) else 1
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
    (request,) = map(AnswerRequest.unpack, filter(ANSWER_REQUEST.matches, messages))
    parts = [NoisyPart.unpack(each) for each in messages if not ANSWER_REQUEST.matches(each)]
    yield from assemble(plan, request, parts)
    counter("steps_released").inc(request.last - request.first + 1)
    lag = now_micros() // 1000 - plan.steps.end(request.last) // 1000
    beam.metrics.Metrics.distribution("fastgame", "release_lag_ms").update(lag)


def assemble(plan: Plan, request: AnswerRequest, parts: list[NoisyPart]) -> list[ReleasedStep]:
    """Each step's standing answers in the plan's order, then its ad hoc ones."""
    steps = np.arange(request.first, request.last + 1)
    released = [
        ReleasedStep(step, plan.steps.end(step), [], {}, request.taken_over)
        for step in steps.tolist()
    ]
    parts = sorted(parts, key=lambda part: part[:2])
    for index, (each, queries) in enumerate(zip(plan.releases, request.standing, strict=False)):
        release, own = each.release, [part for part in parts if part.release == index]
        if not own:  # it has not started, or was retired
            continue
        if isinstance(release.sketch, Discovered):
            for step, answers in zip(
                released, _discovered(release, release.sketch, steps, own), strict=True
            ):
                step.answers.extend(_counting(each, step.step, answers))
            continue
        if queries:
            summaries = release.sketch.merge([part.standing for part in own])
            estimator = standing_estimator(release.sketch, queries)
            names = [name for name, _ in queries]
            numbers = estimator.estimate(summaries, release.variance(steps))
            for step, *columns in zip(released, *numbers, strict=True):
                step.answers.extend(
                    _counting(each, step.step, Answers(release.name, names, *columns))
                )
        if request.snapshot and each.is_live(request.last):
            noisy = np.concatenate([part.snapshot for part in own])
            snapshot = pack_snapshot(request.last, noisy, release.dropped_bits)
            released[-1].snapshots[release.name] = snapshot
    for number, batch in request.asked:
        at, release = batch[0].step, plan.releases[batch[0].release].release
        merged = release.sketch.merge([p.asked[number][None] for p in parts if number in p.asked])
        estimator = release.sketch.estimator([query.query for query in batch])
        columns = [own[0] for own in estimator.estimate(merged, release.variance([at]))]
        answers = Answers(release.name, [query.name for query in batch], *columns)
        released[at - request.first].answers.append(answers)
    return released


def _counting(each: Planned, step: int, answers: Answers) -> list[Answers]:
    """Without the rows of a release or a key that does not count at this step."""
    if any(first > step for _, first in each.added):
        out = np.array([each.query_starts.get(name, 0) <= step for name in answers.queries])
        names = [*itertools.compress(answers.queries, out)]
        answers = Answers(answers.release, names, *(column[out] for column in answers.numbers))
    return [answers] if answers.queries and each.is_live(step) else []


def _discovered(
    release: Release, sketch: Discovered, steps: Ints, parts: list[NoisyPart]
) -> Iterator[Answers]:
    """In the order of their text, which says nothing of other keys or of which came first."""
    texts = [text for part in parts for text in texts_of(part.found[:, 1:])]
    order = np.array(sorted(range(len(texts)), key=texts.__getitem__), np.int64)
    firsts, names = (
        np.concatenate([part.found[:, 0] for part in parts])[order],
        np.array(texts, object)[order],
    )
    noisy = np.hstack([part.standing for part in parts]).reshape(
        len(steps), len(texts), sketch.width
    )
    for step, *columns in zip(
        steps, *sketch.answers(noisy[:, order], release.variance(steps)), strict=True
    ):
        out = firsts <= step
        yield Answers(release.name, names[out].tolist(), *(column[out] for column in columns))
