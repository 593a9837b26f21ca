"""Writes down the settings that a later run must compare its job file with.

A job's noise is sized for the settings that it began with. Without this record, an edit between two
runs could break its privacy guarantee unnoticed. A *release* is one published statistic, and a
*feed* is the fields and the filter by which it reads an input.

The record is flat JSON, keyed by each setting's place in the file, such as `privacy.rho`. It holds
what the user stated, and None where the library chose, since a later version may choose otherwise.
A job's saved state and its public manifest store it, so neither a key nor the form of its value may
change. A new key must be None, or absent, for a job that does not use it. `change_rules.py` does
the comparing.
"""

import json
from collections.abc import Iterable
from typing import Any

from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.settings.build_plan import BuiltPlan, BuiltRelease
from fastgame_beam.transforms.settings.job_settings import JobSettings, PrivacySettings

# Two keys of the record that no job file has. They are phrases, since refusals quote them.
SHARED_INPUTS = "the releases that share an input"
WINDOW_QUERIES = "queries of a window"

Record = dict[str, Any]


def record_settings(
    job: JobSettings, built: BuiltPlan, feeds_by_input: Iterable[Iterable[Feed]]
) -> Record:
    """The record of a job, as it will be once it is stored and read back."""
    record = _under("privacy", _privacy(job.privacy, job.steps))
    record |= _under("steps", job.steps.describe())
    for release in built.releases:
        record |= _under(f"releases.{release.settings.name}", _release(release, job.steps))
    record["output.format"] = job.output and job.output.format
    record["input.sign"] = job.signed
    record[SHARED_INPUTS] = sorted(sorted(feed.label for feed in feeds) for feeds in feeds_by_input)
    return dict(json.loads(json.dumps(record)))


def _under(section: str, record: Record) -> Record:
    return {f"{section}.{key}": value for key, value in record.items()}


def _privacy(privacy: PrivacySettings, steps: Steps) -> Record:
    budget = privacy.budget
    record = {
        "rho": None if budget.from_epsilon else budget.rho,
        "epsilon": budget.epsilon if budget.from_epsilon else None,
        "delta": budget.delta if privacy.states_delta else None,
        "mechanism": budget.mechanism,
        "calibration": budget.calibration,
        "reserve": privacy.reserve or None,
    }
    if privacy.unit:
        record |= _under("unit", privacy.unit.describe(steps))
    return record


def _release(built: BuiltRelease, steps: Steps) -> Record:
    """Returns the record of one release, with keys relative to `releases.NAME`."""
    stated, release = built.settings, built.planned.release
    record = {
        "kind": stated.kind,
        "window": str(release.calendar[1]) if release.calendar else release.window,
        "cells_per_key": stated.cells_per_key,
        **built.fixed,
        "sketch": _stated_shape(built),
        "allowance": stated.allowance,
        "per": stated.per and steps.name_of(stated.per),
    }
    # A window subtracts old values, which are saved only for the queries answered at every step. So
    # those queries are recorded, unless each key has its own counter: `built.fixed` has such keys.
    if release.subtracts and not release.sketch.keys_apart:
        record[WINDOW_QUERIES] = dict(built.planned.queries)
    for side, (_, feed) in zip(stated.sides, built.feeds, strict=True):
        record |= _under(side.name, feed.describe()) if side.name else feed.describe()
    # The release's fraction of the budget, rounded so that float error does not look like an edit.
    record["share"] = None if stated.from_reserve else float(f"{built.fraction:.12g}")
    record["from_reserve"] = stated.from_reserve
    return record


def _stated_shape(built: BuiltRelease) -> dict[str, int] | None:
    """The rows and the width that were stated. None for a release that hashes nothing."""
    sketch = built.settings.sketch
    sizes = {"rows": sketch.rows, "width": sketch.width} if sketch else {}
    stated = {key: size for key, size in sizes.items() if size is not None}
    # Only a sketch that hashes keys has a `seed`.
    if not stated and not hasattr(built.planned.release.sketch, "seed"):
        return None
    return stated
