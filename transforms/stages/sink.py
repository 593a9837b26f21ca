"""The last stage: publishes released steps in order, and all from one history of the job.

A streaming runner replays from its last checkpoint, and a replay can see other lateness and other
queries. Each further history that is published spends the budget again, and under a key that the
caller gave, its noise could be cancelled. So a stream ends in

    steps -> InOrder -> Durable -> Publish

`Durable` lets a step pass once a checkpoint holds it, and so no later restore can undo it.
`InOrder` refuses a state that is older than the output, however that came about.
`Publish` has state of its own, so that no runner writes a file before `InOrder` has committed.

A *step* is one round of noisy answers. A *history* is one course of the job: a replay from a
checkpoint begins another. *Format 1* is the Beam state of library 0.1.0. A step's `taken_over` is 0
unless the job was restored from such state. It is then the first step requested since, or -1 for a
step requested before.
"""

import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.packing import Format
from fastgame_beam.core.steps import now_micros
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.outputs.manifests import manifest_name
from fastgame_beam.transforms.outputs.output_folder import (
    Output,
    StepWriter,
    as_json,
    files_of,
    latest_step,
    publish,
    publish_manifest,
    read_manifest,
    release_name,
    snapshot_name,
)
from fastgame_beam.transforms.outputs.release_files import ReleasedStep
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.stages.durable import Durable
from fastgame_beam.transforms.stages.key_state import HEAD, INBOX, Message
from fastgame_beam.transforms.stages.runner_options import takes_checkpoints

PASSED = Format(b"pass")  # the last step passed on, and the last that has to be repeated
WRITTEN = Format(b"wrtn")  # the last step written
_CLOCK_SKEW_MICROS = 60 * 10**6

# For each launch, the last step that this process passed on. Listing the output at every step
# would be slow, and it is needed only if the state is not as this process left it.
_passed: dict[bytes, int] = {}
# For each launch, its writer in this process, which remembers what it has listed.
_writers: dict[bytes, StepWriter] = {}


def _older_than(output: Output, step: int) -> FastGameError:
    return FastGameError(
        f"{output.path} has step {step}, but this job's Beam state is from before it. Going on "
        "would answer those steps again, and reveal more than the budget allows. Restore the job "
        "from its latest checkpoint or savepoint."
    )


def _missing(output: Output) -> FastGameError:
    return FastGameError(
        f"This job's Beam state has released steps that are not in {output.path}. Give it the "
        "`output` that it had, or none if it had none, or restore that folder."
    )


def _step_of(message: bytes) -> int:
    step, _ = ReleasedStep.numbers(message)
    return step


def _due(message: bytes, after: int, inbox: Any) -> list[bytes]:
    """Returns the steps that follow step `after` with no gap. Later ones wait in `inbox`."""
    if _step_of(message) != after + 1:
        inbox.add(message)
        return []
    waiting = {_step_of(each): each for each in inbox.read()}
    due = [message]
    while next_one := waiting.pop(after + len(due) + 1, None):
        due.append(next_one)
    if len(due) > 1:
        inbox.clear()
        for each in waiting.values():
            inbox.add(each)
    return due


class InOrder(beam.DoFn):
    """Passes steps on in order, if the output has none that this state has not passed on.

    Beam state of format 1 is from a library that published without waiting for a checkpoint, so
    it can be a little behind its output. It may go on if it repeats those files, byte for byte.
    """

    def __init__(self, plan: Plan, output: Output, manifest: dict[str, Any] | None) -> None:
        self._plan = plan
        self._output = output
        self._manifest = manifest
        self._launch = secrets.token_bytes(16)

    def process(self, element: Message, inbox: Any = INBOX, head: Any = HEAD) -> Iterator[Message]:
        """Checks this state against the output folder, and yields the steps whose turn has come."""
        key, message = element
        step, taken_over = ReleasedStep.numbers(message)
        if taken_over < 0:  # it was under way in a state of format 1
            if read_manifest(self._output.path) is None:
                raise _missing(self._output)
            self._check_repeats(message, whole=False)
            yield element
            return
        (numbers,) = PASSED.view(head.read() or self._begin(taken_over))
        passed, repeat_until = numbers.tolist()
        # The state is not as this process left it, so it may have been restored.
        if _passed.get(self._launch) != passed:
            latest = latest_step(self._output.path)
            if latest > max(passed, repeat_until):
                raise _older_than(self._output, latest)
            if step > 1 and read_manifest(self._output.path) is None:
                raise _missing(self._output)
        for each in _due(message, passed, inbox):
            passed += 1
            if passed <= repeat_until:
                self._check_repeats(each, whole=passed < repeat_until)
            yield key, each
        head.write(PASSED.pack([passed, repeat_until]))
        _passed[self._launch] = passed

    def _begin(self, taken_over: int) -> bytes:
        """The last step passed on, and the last that a state of format 1 has to repeat."""
        if not taken_over:
            return PASSED.pack([0, 0])
        latest = latest_step(self._output.path)
        if self._manifest and read_manifest(self._output.path):
            stated = as_json(self._manifest | {"from_step": taken_over})
            publish(self._output, manifest_name(taken_over), stated)
        return PASSED.pack([taken_over - 1, latest])

    def _check_repeats(self, message: bytes, *, whole: bool) -> None:
        """Refuses a step whose published files differ from ours, or with `whole` lack one."""
        output = self._output
        released = ReleasedStep.unpack(message)
        names = [snapshot_name(released.step, each.release.name) for each in self._plan.releases]
        names.append(release_name(released.step, output.format))
        paths = {name: f"{output.path}/{name}" for name in names}
        out = {name: storage.read(path) for name, path in paths.items() if storage.exists(path)}
        ours = dict(files_of(released, output))
        # Every file that is already published must be one of ours, byte for byte.
        if not out.items() <= ours.items() or (whole and len(out) < len(ours)):
            raise _older_than(output, released.step)


def _keyed(released: ReleasedStep) -> Message:
    return "steps", released.pack()


class Publish(beam.DoFn):
    """Writes steps in order, and passes each on once its files exist."""

    def __init__(self, output: Output) -> None:
        self._output = output
        self._launch = secrets.token_bytes(16)

    def process(
        self, element: Message, inbox: Any = INBOX, head: Any = HEAD
    ) -> Iterator[ReleasedStep]:
        _, message = element
        _, taken_over = ReleasedStep.numbers(message)
        if taken_over < 0:  # it was under way in a state of format 1, which kept no order
            due = [message]
        else:
            written = self._last_written(head, taken_over)
            due = _due(message, written, inbox)
            if due:
                head.write(WRITTEN.pack([written + len(due)]))
        writer = _writers.setdefault(self._launch, StepWriter(self._output))
        for released in map(ReleasedStep.unpack, due):
            if writer.write(released.step, files_of(released, self._output)):
                yield released

    def _last_written(self, head: Any, taken_over: int) -> int:
        """Returns the last step that this state wrote, and checks once that the output has it."""
        stored = head.read()
        if not stored:
            return max(taken_over - 1, 0)
        ((written,),) = WRITTEN.view(stored)
        if self._launch not in _writers and latest_step(self._output.path) < written:
            raise _missing(self._output)
        return int(written)


def _unpacked(element: Message) -> ReleasedStep:
    return ReleasedStep.unpack(element[1])


def live_sink(steps: Any, plan: Plan, manifest: dict[str, Any] | None = None) -> Any:
    """The `ReleasedStep`s of a stream, each once it is durable and its files exist.

    Dataflow commits each stage's output before the next sees it, and the local engines restore
    nothing, so only a runner that takes checkpoints needs `Durable`. The `manifest` is published
    if the job goes on from a state of format 1, whose manifest left out finite precision.
    """
    waits = takes_checkpoints(steps.pipeline)
    if not (plan.output or waits):
        return steps
    packed = steps | "Pack" >> beam.Map(_keyed).with_output_types(Message)
    if plan.output:
        in_order = beam.ParDo(InOrder(plan, plan.output, manifest))
        packed = packed | "InOrder" >> in_order.with_output_types(Message)
    if waits:
        packed = packed | "Durable" >> Durable()
    if not plan.output:
        return packed | "Unpack" >> beam.Map(_unpacked)
    return packed | "Write" >> beam.ParDo(Publish(plan.output))


def _publish_all(
    _: bytes, steps: Iterable[Message], plan: Plan, due: int
) -> Iterator[ReleasedStep]:
    """Writes and passes on all the steps, or none unless the first `due` of them are there."""
    output = plan.output
    ordered = sorted((message for _, message in steps), key=_step_of)
    numbers = [_step_of(message) for message in ordered]
    if numbers != [*range(1, max(len(numbers), due) + 1)]:
        raise FastGameError(
            f"The runner passed on {len(numbers):,} steps, and not all that are due. Nothing was "
            "published: run again."
        )
    if output:
        publish_manifest(output, plan.manifest())
        writer = StepWriter(output)
    for released in map(ReleasedStep.unpack, ordered):
        if not output or writer.write(released.step, files_of(released, output)):
            yield released


def bounded_sink(steps: Any, plan: Plan) -> Any:
    """The `ReleasedStep`s of a bounded pipeline, in order, once all of them are made.

    They are a side input, so the impulse holds the watermark and answers can take their steps'
    times without being late. A retry with other noise stops at the first file that exists.
    """
    due = plan.steps.ended_by(now_micros() - _CLOCK_SKEW_MICROS)
    packed = steps | "Pack" >> beam.Map(_keyed).with_output_types(Message)
    return (
        steps.pipeline
        | "Finish" >> beam.Impulse()
        | "Publish" >> beam.FlatMap(_publish_all, beam.pvalue.AsIter(packed), plan, due)
    )
