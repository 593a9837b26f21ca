"""Turns a question's `step`, `at` and `since` into two steps whose files are in the folder.

A step that is given by number must have its file. A time falls back to the latest step before it
that has one.

A step is the stretch of time, such as a day, after which a job publishes each release (statistic).
It may leave two kinds of file: a release file, with answers to the queries that the job lists, and
for some steps a snapshot, which can answer any query. Since files can be missing, the span that is
answered may differ from the one asked for, and `When.note` says so to the user.

Some releases cover less than all events so far. One with a `window` covers its latest steps, and
one that `resets` starts afresh in each period. `Release.since(step)` is the step after which the
events of its answer at `step` begin.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.prose import counted, visible
from fastgame_beam.core.steps import format_instant
from fastgame_beam.core.written_times import parse_instant
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.transforms.planning.timing import describe_lifetime, window_length

Time = str | date


class Span(NamedTuple):
    """The events after step `since`, up to `step`. Step 0 is the start."""

    since: int
    step: int


@dataclass(frozen=True)
class When:
    """The moment that a user asks about.

    Attributes:
        step: the step to answer at. With neither this nor `at`, it is the latest that has a file.
        at: a time, for the latest step with a file that had ended by then.
        since: a step or a time, to count only the events after it.
    """

    step: int | None = None
    at: Time | None = None
    since: int | Time | None = None

    def __post_init__(self) -> None:
        if self.step is not None and self.at is not None:
            raise FastGameError("Give `step` or `at`, not both.")

    def in_releases(self, folder: OutputFolder, release: str) -> Span:
        """The span that release files come nearest to. By default, the span of one row."""
        if not folder.released:
            raise FastGameError(f"{folder.path} has no releases yet. Ask once a step has ended.")
        span = self._among(folder.released, "release", folder, release)
        if self.since is None:
            return Span(int(folder.release(release).since(span.step)), span.step)
        return span

    def in_snapshots(self, folder: OutputFolder, release: str) -> Span:
        """The span that snapshots come nearest to. A window needs one at each of its ends."""
        steps = folder.snapshots[release]
        planned = folder.planned(release)
        if not steps:
            every = folder.manifests[-1]["snapshot_every"]
            fix = f"One comes every {every} steps." if every else "Set `output.snapshot_every`."
            raise FastGameError(f"This needs a snapshot, and `{release}` has none yet. {fix}")
        span = self._among(steps, "snapshot", folder, release)
        chosen = planned.release
        if self.since is not None:
            return span
        # Unless the step was given by number, fall back to the latest snapshot whose window also
        # starts at a snapshot. A window that reaches back before the release began needs none
        # there.
        ends = [span.step] if self.step is not None else steps[: bisect_right(steps, span.step)]
        for end in reversed(ends):
            if (start := int(chosen.since(end))) < planned.first and end == span.step:
                return Span(0, end)
            if has(steps, start):
                return Span(start, end)
        start = int(chosen.since(span.step))
        if chosen.sketch.recounts:
            raise FastGameError(
                f"`{release}` counts its window afresh at each step, so this needs snapshots of "
                f"both step {start} and step {span.step}. Ask for a key that the job lists, or set "
                "`snapshot_every: 1`."
            )
        noun = "period" if chosen.resets else "window"
        total = "" if chosen.resets else ", or to 0 for the running total"
        raise FastGameError(
            f"The {noun} of `{release}` at step {span.step} needs a snapshot of step {start} too. "
            f"{_nearest(steps, start)} Set `since` to a step that has one{total}. A "
            f"`snapshot_every` that divides the {noun} gives every snapshot its {noun}."
        )

    def note(self, folder: OutputFolder, release: str, span: Span) -> str | None:
        """Says which period the answers cover, or returns None if the question makes it plain.

        The cases are, in order: a window; a release that counts each unit (person) once, or that
        resets; a plain question, which needs no note; and one whose period may surprise.
        """
        chosen = folder.release(release)

        def named(step: int) -> str:
            return f"step {step} ({format_instant(folder.steps.end(step))})"

        if chosen.window and self.since is None:
            length = (
                window_length(chosen, folder.steps)
                if chosen.calendar
                else counted(chosen.window, "step")
            )
            return f"Showing the window of {length} that ends with {named(span.step)}."
        period = f"after {named(span.since)}, up to {named(span.step)}"
        if chosen.sketch.once_per_unit:
            counted_things = "units" if chosen.sketch.value_column is None else "values"
            if span.since > chosen.since(span.step):
                return f"Showing the {counted_things} that were first seen {period}."
            if chosen.resets:
                return f"Showing the {counted_things} seen in the period that began {period}."
        elif chosen.resets:
            return f"Showing the events {period}."
        # `stale`: the user asked for the latest, but later steps than this one are published.
        stale = self.step is None and span.step < max(folder.released[-1:], default=0)
        if not (chosen.window or stale or self.at is not None or isinstance(self.since, Time)):
            return None
        if not chosen.sketch.additive:
            return f"Showing the {chosen.sketch.kind} of the events {period}."
        if chosen.window and span.since and not chosen.sketch.summed:
            return (
                f"Showing the total of the events {period}. This is not growth from one window to "
                "another: for that, export a view with a `change`."
            )
        if span.since:
            return (
                f"Showing the change in the total from {named(span.since)} to {named(span.step)}."
            )
        return f"Showing the running total from the start to {named(span.step)}."

    def _among(self, files: Sequence[int], noun: str, folder: OutputFolder, release: str) -> Span:
        """Resolves the question to two steps among `files`, the sorted steps that have a file.

        It finds the end and then `since`. It refuses a step that is withdrawn, has no file or lies
        outside the release's lifetime, a `since` that is not before the end, and a span over which
        the release's answers cannot be subtracted. `noun` names the kind of file in those errors.
        """
        calendar = folder.steps
        planned = folder.planned(release)
        last = calendar.count if planned.last is None else planned.last
        available = files[bisect_left(files, planned.first) : bisect_right(files, last)]

        def outside(steps: str) -> FastGameError:
            return FastGameError(
                " ".join([f"It has no {noun} {steps}.", *describe_lifetime(planned, calendar)])
            )

        def find(name: str, asked: int | Time, lowest: int) -> int:
            """The step for one argument. `lowest` is 0 where it may mean the job's start."""
            if isinstance(asked, Time):
                place = bisect_right(available, calendar.ended_by(parse_instant(str(asked))))
                if lowest and not place:
                    first = format_instant(calendar.end(available[0]))
                    raise FastGameError(
                        f"There is no {noun} by {asked}. The first is step {available[0]}, at "
                        f"{first}."
                    )
                return available[place - 1] if place else 0
            step = whole_number(name, asked, lowest, calendar.count)
            if not lowest and step < planned.first:
                return 0
            if not planned.is_live(step):
                raise outside(f"at step {step}")
            if note := folder.withdrawn.get(step):
                nearest = _nearest(available, step)
                raise FastGameError(
                    f"Step {step} was withdrawn ({visible(note.reason)}). {nearest}"
                )
            if not has(available, step):
                raise FastGameError(f"Step {step} has no {noun}. {_nearest(available, step)}")
            return step

        if not available:
            raise outside("in this folder")
        step = available[-1]
        if self.step is not None:
            step = find("step", whole_number("step", self.step, 1, calendar.count), 1)
        elif self.at is not None:
            step = find("at", str(self.at), 1)
        if self.since is None:
            return Span(0, step)
        if planned.release.sketch.recounts:
            raise FastGameError(
                f"`{release}` counts distinct units in a window, and windows do not add up. Leave "
                "out `since`. To compare two windows, export a view with a `change`."
            )
        if (since := find("since", self.since, 0)) >= step:
            raise FastGameError(
                f"`since` comes to step {since}, which is not before step {step}. Make it earlier."
            )
        began = int(planned.release.since(step))
        if planned.release.resets and max(since, planned.first - 1) < began:
            afresh = (
                f"counts units afresh after step {began}, and periods do not add up, since a unit "
                "can be in several"
                if planned.release.sketch.once_per_unit
                else f"selects its keys afresh after step {began}"
            )
            raise FastGameError(f"`{release}` {afresh}. Set `since` to {began} or later.")
        return Span(since, step)


def has(steps: Sequence[int], step: int) -> bool:
    """Whether a sorted list holds a step."""
    return bisect_left(steps, step) < bisect_right(steps, step)


def _nearest(steps: Sequence[int], step: int) -> str:
    place = bisect_left(steps, step)
    near = steps[max(place - 1, 0) : place + 1]
    if len(near) > 1:
        return f"The nearest are steps {near[0]} and {near[1]}."
    return f"The nearest is step {near[0]}."
