"""Checks ad hoc queries, which arrive as records while a job runs and are answered once.

A *standing* query, by contrast, is in the job's settings and is answered at every step. Queries are
published as asked, so one that was chosen by looking at private data would reveal it.
"""

from collections.abc import Iterator
from typing import Any

from fastgame_beam.core.errors import FastGameError, one_of
from fastgame_beam.core.sketches.key_lists import key_parts
from fastgame_beam.transforms.inputs.quality.doubts import first_doubt
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.job_plan import Plan

REQUIRED_FIELDS = ("release",)
OPTIONAL_FIELDS = ("name", "key", "range")


def checked_query(plan: Plan, index: int, micros: int, name: object, asked: Any) -> AdHocQuery:
    """Checks one query, and schedules it for the end of the step (a day, say) that holds its time.

    Args:
        plan: the job's public parameters.
        index: which of the plan's releases (published statistics) is asked.
        micros: the query's time, in microseconds since the epoch.
        name: the name for its answer, or None to derive one from the query.
        asked: the key or rectangle.

    Raises:
        FastGameError: if that release cannot answer it.
    """
    release = plan.releases[index].release
    if release.subtracts or release.sketch.discovers:
        what = "discovers its keys" if release.sketch.discovers else "has a window or a period"
        raise FastGameError(f"`{release.name}` {what}, so it answers standing queries only.")
    if plan.releases[index].last is not None:
        raise FastGameError(f"`{release.name}` was retired.")
    if micros >= plan.steps.end(plan.steps.count):
        raise FastGameError("Its time is past the last step.")
    if (fields := plan.releases[index].key_fields) > 1 and not (asked := key_parts(asked, fields)):
        raise FastGameError(
            f"A key of `{release.name}` has {fields} fields. Give it as a JSON array, or in Python "
            "as a tuple."
        )
    query = release.sketch.query(asked)
    name = release.sketch.query_name(asked) if name is None else name
    return AdHocQuery(plan.steps.ended_by(micros) + 1, index, str(name), query)


def queries_in(plan: Plan, batch: Batch) -> Iterator[AdHocQuery | dict[str, str]]:
    """Yields an `AdHocQuery` for each good record, then a dict of where and why for each bad one.

    An ambiguous file of queries is refused in any run. Queries are public, so that reveals nothing.
    """
    names = [each.release.name for each in plan.releases]
    times, timed = batch.times()
    if batch.input.paths and (doubt := first_doubt(batch)):
        raise FastGameError(doubt)
    faults = [(fault.position, fault.reason) for fault in batch.faults if not fault.kept]
    columns = (batch.values(field) for field in (*REQUIRED_FIELDS, *OPTIONAL_FIELDS))
    for row, (release, name, key, rectangle) in enumerate(zip(*columns, strict=True)):
        try:
            if not timed[row]:
                raise FastGameError("It has no usable time.")
            index = names.index(one_of("release", str(release), names))
            asked = rectangle if plan.releases[index].release.sketch.query_field == "range" else key
            yield checked_query(plan, index, int(times[row]), name, asked)
        except FastGameError as error:
            faults.append((batch.position(row), str(error)))
    for position, reason in faults:
        yield {"file": batch.source, "position": position, "reason": f"query left out: {reason}"}
