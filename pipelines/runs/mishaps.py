"""Notices that a run is about to publish what looks like a scheduler's mistake, and asks first.

A release cannot be taken back. The two signs are steps that are empty after busy ones, as when
`--until` was forgotten or a file is missing, and a new file with the bytes of a counted one.

One record can make or remove either sign. A run that stopped for one by itself would reveal that
record to outsiders, who see whether a step appears. So an unattended run only warns, and the
warning names the setting that would have prevented the mistake. `check` prints the same warnings.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.prose import counted
from fastgame_beam.core.steps import format_instant
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.census import Census
from fastgame_beam.pipelines.runs.state_folder import Commit

Ask = Callable[[str], bool]  # puts a question to the operator, and returns whether they said yes

_LOG = logging.getLogger(__name__)
_BUSY_EVENTS = 10  # After a step with fewer, an empty one is no surprise.
_EMPTY_SHARE = 0.01  # of the last busy step, since other files can hold a few strays


@dataclass(frozen=True)
class Mishaps:
    """The warnings about a run, and the size of the last busy step, which its commit stores."""

    warnings: list[str]
    busy_events: int


def find_mishaps(
    job: Job, before: Commit, last: int, census: Census, twins: Mapping[str, str]
) -> Mishaps:
    """Finds the warnings for a run that would release the steps after `before`, up to `last`.

    `census` has the exact number of events in each step. A file is *counted* once a run has taken
    in its records.

    `twins` maps the path of each new file that equals a counted one to the path of that one.
    """
    busy_events = before.busy_events
    empty = []
    for step in range(before.released + 1, last + 1):
        events = census.events[step]
        if events < _EMPTY_SHARE * busy_events:
            empty.append(step)
        if events >= _BUSY_EVENTS:
            busy_events = events
    warnings = [_describe_empty(job, before, empty)] if empty else []
    if twins:
        warnings.append(_describe_twins(twins))
    return Mishaps(warnings, busy_events)


def confirm(warnings: Sequence[str], ask: Ask | None) -> None:
    """Gives the warnings. If there is an operator to `ask`, refuses to go on unless they agree."""
    for warning in warnings:
        _LOG.warning(warning)
    if warnings and ask and not ask("A release cannot be taken back. Publish all the same?"):
        raise FastGameError("Nothing was published, and nothing is lost.")


def _describe_empty(job: Job, before: Commit, empty: list[int]) -> str:
    first = empty[0]
    start = format_instant(job.plan.steps.end(first - 1))
    which = f"Step {first:,}, from {start}, has"
    if len(empty) > 1:
        which = f"Step {first:,}, from {start}, and {counted(len(empty) - 1, 'later step')} have"
    advice = []
    if first > before.released + 1:
        advice.append(f"To stop before it, pass `--until {start}`.")
    if job.wait_for is None:
        advice.append("To make steps wait for their data, set `steps.wait_for`.")
    return " ".join(
        [f"{which} next to no events, after busy steps, and would publish only noise.", *advice]
    )


def _describe_twins(twins: Mapping[str, str]) -> str:
    path, twin = next(iter(twins.items()))
    others = f", and {counted(len(twins) - 1, 'more file')} likewise" if len(twins) > 1 else ""
    return (
        f"{path} has the same bytes as {twin}{others}. Both would count. If it was delivered "
        "twice, remove it, and set `input.id` so that each record counts once. If its events are "
        "new, set `input.same_bytes: new`."
    )
