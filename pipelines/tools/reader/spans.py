"""Turns `step`, `at` and `since` into two steps whose files are there."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.steps import Steps, format_instant
from fastgame_beam.core.written_times import parse_instant
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder

Time = str | date


class Span(NamedTuple):
    """The events after step `since`, up to `step`. Step 0 is the start."""

    since: int
    step: int


@dataclass(frozen=True)
class When:
    """The moment that a user asks about."""

    step: int | None = None
    at: Time | None = None
    since: int | Time | None = None

    def __post_init__(self) -> None:
        if self.step is not None and self.at is not None:
            raise FastGameError("Give `step` or `at`, not both.")

    def in_releases(self, folder: OutputFolder, release: str) -> Span:
        if not folder.released:
            raise FastGameError(f"{folder.path} has no releases yet. Ask once a step has ended.")
        span = self._among(folder.released, "release", folder.steps)
        if self.since is None and (window := folder.release(release).window):
            return Span(max(span.step - window, 0), span.step)
        return span

    def in_snapshots(self, folder: OutputFolder, release: str) -> Span:
        steps, window = folder.snapshots[release], folder.release(release).window
        if not steps:
            every = folder.manifests[-1]["snapshot_every"]
            fix = f"One comes every {every} steps." if every else "Set `output.snapshot_every`."
            raise FastGameError(f"This needs a snapshot, and `{release}` has none yet. {fix}")
        span = self._among(steps, "snapshot", folder.steps)
        if self.since is not None or not 0 < window < span.step:
            return span
        ends = [span.step] if self.step is not None else steps[: bisect_right(steps, span.step)]
        for end in reversed(ends):
            if has(steps, end - window):
                return Span(end - window, end)
        start = span.step - window
        raise FastGameError(
            f"The window of `{release}` at step {span.step} needs a snapshot of step {start} too. "
            f"{_nearest(steps, start)} Set `since` to a step that has one, or to 0 for the running "
            "total. A `snapshot_every` that divides the window gives every snapshot its window."
        )

    def note(self, folder: OutputFolder, release: str, span: Span) -> str | None:
        """What is shown, where that is not plain from what was asked."""
        window = folder.release(release).window

        def named(step: int) -> str:
            return f"step {step} ({format_instant(folder.steps.end(step))})"

        if window and self.since is None:
            return f"Showing the window of {window} steps that ends with {named(span.step)}."
        stale = self.step is None and span.step < max(folder.released[-1:], default=0)
        if not (window or stale or self.at is not None or isinstance(self.since, Time)):
            return None
        if span.since:
            return (
                f"Showing the change in the total from {named(span.since)} to {named(span.step)}."
            )
        return f"Showing the running total from the start to {named(span.step)}."

    def _among(self, available: Sequence[int], noun: str, calendar: Steps) -> Span:
        def find(name: str, asked: int | Time, lowest: int) -> int:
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
            if step and not has(available, step):
                raise FastGameError(f"Step {step} has no {noun}. {_nearest(available, step)}")
            return step

        step = available[-1]
        if self.step is not None:
            step = find("step", whole_number("step", self.step, 1, calendar.count), 1)
        elif self.at is not None:
            step = find("at", str(self.at), 1)
        since = 0 if self.since is None else find("since", self.since, 0)
        if since >= step:
            raise FastGameError(
                f"`since` comes to step {since}, which is not before step {step}. Make it earlier."
            )
        return Span(since, step)


def has(steps: Sequence[int], step: int) -> bool:
    """Whether a sorted list holds a step."""
    return bisect_left(steps, step) < bisect_right(steps, step)


def _nearest(steps: Sequence[int], step: int) -> str:
    place = bisect_left(steps, step)
    near = steps[max(place - 1, 0) : place + 1]
    return f"The nearest {'are steps' if len(near) > 1 else 'is step'} " + (
        " and ".join(map(str, near)) + "."
    )
