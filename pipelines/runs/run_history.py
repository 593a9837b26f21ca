"""Keeps in each commit what became of the records, in its run and in all runs together.

A bounded run calls `add_run` just before it commits, so the totals count each committed run once,
whatever crashes. `fastgame status` reads them back. They are exact, and so secret.

A *commit* is the record of a finished run in the state folder. Its `Tally` counts the records that
were read, rejected, late or dropped, which would otherwise be known only from old logs.
"""

import json
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

from fastgame_beam.core.steps import now_micros
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.plain_data import from_json, to_json


@dataclass(frozen=True)
class Runs:
    """One run, or several in a row.

    Attributes:
        first_step: The first step that they released.
        last_step: The last one.
        ended: When the last of them committed, in microseconds.
        tally: What became of the records that they read.
    """

    first_step: int
    last_step: int
    ended: int
    tally: Tally


def add_run(before: Commit, last: int, tally: Tally) -> dict[str, Any]:
    """Returns the `tallies` for the commit that follows `before` and releases up to step `last`."""
    # The reasons for rejects are in files of their own, and would grow here without bound.
    run = Runs(before.released + 1, last, now_micros(), replace(tally, rejections=Counter()))
    total = run
    if earlier := all_runs(before):
        earlier.tally.add(run.tally)
        total = replace(earlier, last_step=last, ended=run.ended)
    return {"last_run": json.loads(to_json(run)), "all_runs": json.loads(to_json(total))}


def last_run(commit: Commit) -> Runs | None:
    """The run that made a commit. A live job, and a commit of format 1 or 2, record none."""
    return _stored(commit, "last_run")


def all_runs(commit: Commit) -> Runs | None:
    """All the runs that were recorded, which leaves out those under formats 1 and 2."""
    return _stored(commit, "all_runs")


def _stored(commit: Commit, name: str) -> Runs | None:
    stored = commit.tallies.get(name)
    return from_json(Runs, json.dumps(stored).encode()) if stored else None
