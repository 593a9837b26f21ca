"""Checks the queries in a user's `queries` PCollection, and serialises ("packs") them as bytes.

These are ad hoc queries: each is answered once, at the end of the step (a day, say) that holds its
time. A bad one is logged and left out, since an error would stop the whole stream.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.sketches.key_lists import key_parts
from fastgame_beam.transforms.inputs.elements.user_records import batch_of, plain_time, value_of
from fastgame_beam.transforms.inputs.events.ad_hoc_queries import (
    OPTIONAL_FIELDS,
    REQUIRED_FIELDS,
    checked_query,
    queries_in,
)
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.planning.job_plan import Plan

_LOG = logging.getLogger(__name__)


def pack_query(asked: Any, plan: Plan, at: Any = beam.DoFn.TimestampParam) -> Iterator[bytes]:
    """Packs a query for a transform that has one release (statistic), such as `PrivateCounts`.

    `asked` is a query, such as a key, or a pair of a name and a query.
    """
    named = isinstance(asked, tuple) and len(asked) == 2
    if named and plan.releases[0].key_fields == 2:  # the pair may be the key itself
        named = key_parts(asked[1], 2) is not None
    name, query = asked if named else (None, asked)
    try:
        yield checked_query(plan, 0, at.micros, name, query).pack()
    except FastGameError as error:
        counter("rejected_queries").inc()
        _LOG.warning("Leaving out a query: %s", error)


def pack_named_query(
    asked: Any, plan: Plan, reading: Input, at: Any = beam.DoFn.TimestampParam
) -> Iterator[bytes]:
    """Packs a query given as a record that names its `release`, the statistic to ask.

    The record may also have a `name`, a `key` or `range`, and a `time`, which by default is its
    Beam timestamp.
    """
    columns = {}
    for name in (*REQUIRED_FIELDS, *OPTIONAL_FIELDS, "time"):
        try:
            value = value_of(asked, name)
            value = plain_time(value) if name == "time" else value
        except Exception:  # `queries_in` says what is missing
            value = None
        # Make a batch of one row, so that the checks for a file of queries can be reused.
        columns[name] = [value._asdict() if hasattr(value, "_asdict") else value]
    times = [at.micros] if columns["time"][0] is None else None
    for query in queries_in(plan, batch_of(columns, 1, replace(reading, time="time"), times)):
        # A dict describes a rejected query.
        if isinstance(query, dict):
            counter("rejected_queries").inc()
            _LOG.warning(query["reason"].replace("query left out", "Leaving out a query", 1))
        else:
            yield query.pack()
