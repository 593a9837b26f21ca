"""Writes the starter job file of `fastgame init`: commented YAML, with blanks to fill in.

A job file is public, and what looks like a field's name can be a private value: a key of a JSON
object, the first row of a file with no header, a column of a pivoted table, or a schema that was
inferred from any of these. So the only name that reaches the job is the time's, and only if it is
made of the words below. The others are shown to the operator.
"""

import json
import os
import re
from typing import NamedTuple

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.prose import visible
from fastgame_beam.core.settings import PLACEHOLDER
from fastgame_beam.transforms.inputs.formats.csv.csv_header import looks_like_a_record
from fastgame_beam.transforms.inputs.formats.files import describe_file
from fastgame_beam.transforms.inputs.formats.listing import list_files
from fastgame_beam.transforms.inputs.formats.messages.debezium import column_name
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import is_url

_TIME_WORD = (
    "time|timestamp|date|datetime|ts|at|day|when|created|occurred|placed|logged|received|recorded"
)
_OTHER_WORD = (
    "event|order|purchase|transaction|request|visit|log|pickup|start|started|sent|updated|on|"
    "hour|utc|local|unix|epoch|ms|us|ns"
)
# Matches names such as `created_at` or `eventTime`: a time word, with at most one listed word
# before it and two after.
_TIME_NAME = re.compile(
    rf"[@_]?(({_OTHER_WORD})[-_ ]?)?({_TIME_WORD})([-_ ]?({_TIME_WORD}|{_OTHER_WORD})){{0,2}}",
    re.IGNORECASE | re.ASCII,
)
_LISTED_FIELDS = 200

# The two ways to limit what one person adds. One of them fills `{limit}` in `_JOB`.
_ALLOWANCE = """\
    allowance: auto  # how much of one person counts; with under a few hundred people, give a number
    per: 7d  # the allowance's period, in whole steps
    # protect: 52w  # a budget that begins again after this long, so that `count` can be left out"""
_MAX_EVENTS = "    max_events: FILL_IN  # the most changes of one person that count, over all steps"

_OPTIONAL_INPUT = (
    "# id: FILL_IN  # a field that names a record, so that one delivered twice counts once",
    "# rewritten: ignore  # lets a counted file be rewritten later, as for an erasure",
    "# expected_events: 1000000  # a public guess, used to size sketches",
)
_DISTINCT = """\
  # people:  # how many different people were seen in the last 28 days
  #   kind: distinct
  #   window: 28d
"""

_JOB = """\
# Replace each FILL_IN, then run `fastgame check` on this file.
# This file becomes public with the output: take keys, bounds and dates from what you
# know beforehand, never from the data.

input:
{input}

steps:
  start: FILL_IN  # the start of the first step, such as 2025-01-01T00:00:00Z
  every: 1d  # 30s, 5m, 1h, 1d, 7d
  count: FILL_IN  # how many steps will ever be released
  wait_for:  # a step is released only once its data has come
    units: 100  # raise it to about half the people of a quiet step
    # files: "events/%Y-%m-%d/_SUCCESS"  # better than `units`, where names have dates
    # every: 7d  # with `files`, if one file or folder covers several steps
  late: drop  # leaves out an event whose step is released; for running totals, `count` is better

privacy:
  rho: FILL_IN  # the budget for all releases at all steps, such as 0.5; or epsilon and delta
  unit:  # protects all that one person does; without it, only one event is protected
    field: FILL_IN  # the field that tells people apart
{limit}

releases:
  counts:
    kind: counts
    key: FILL_IN  # the field to count by, such as a city; never one that tells people apart
    keys: FILL_IN  # the keys to publish, such as [ATL, ORD]
    window: 7d  # the total of the last 7 days; without it, a running total
  # Further releases share the budget. To use one, remove the `# ` before its lines.
  # popular:  # publishes the keys that enough people share, with no list
  #   kind: counts
  #   key: FILL_IN
  #   keys: discover
  # totals:  # each value is clipped to the bounds
  #   kind: sums
  #   key: FILL_IN
  #   keys: FILL_IN
  #   value: {{field: FILL_IN, min: FILL_IN, max: FILL_IN}}
  # averages:  # with no `key`, a release has one total
  #   kind: means
  #   value: {{field: FILL_IN, min: FILL_IN, max: FILL_IN}}
  # medians:
  #   kind: quantiles
  #   value: {{field: FILL_IN, min: FILL_IN, max: FILL_IN}}
  #   quantiles: [0.5, 0.9]
  # deviations:
  #   kind: stddevs
  #   value: {{field: FILL_IN, min: FILL_IN, max: FILL_IN}}
{distinct}  # spread:  # counts events by where a numeric field's values lie
  #   kind: ranges
  #   dimensions:
  #     FILL_IN: {{min: FILL_IN, max: FILL_IN, bins: 1024}}  # by the field's name
  #   queries:
  #     low: {{FILL_IN: [FILL_IN, FILL_IN]}}
  # pairs:  # counts the pairs of a left and a right event with equal keys
  #   kind: join
  #   left: {{key: FILL_IN}}
  #   right: {{key: FILL_IN}}

output:
  path: out
  format: jsonl  # or avro, csv
"""


class Starter(NamedTuple):
    """A commented job file, which may be published, and advice on filling it in, which may not."""

    job: str
    advice: str


def starter_job(path: str) -> Starter:
    """Writes a job for a file, a folder or a glob, from the first file there that has fields."""
    input = Input(paths=(path if is_url(path) else os.path.abspath(path),))
    described = (describe_file(file, input) for file in list_files(input))
    description = next((one for one in described if one.fields), None)
    if description is None:
        raise FastGameError(f"{path} has no fields. Name a file with a schema or a header.")
    fields = description.fields
    if description.format in ("csv", "tsv") and looks_like_a_record(fields):
        fields = {}  # The file has no header, so these "names" are someone's values.

    row_fields = {name: kind for name, kind in fields.items() if name.startswith("after.")}
    if "op" in fields and row_fields:  # Debezium's changes, which include deletions
        fields = {column_name(name): kind for name, kind in row_fields.items()}
        settings = ["envelope: debezium  # a change counts at the time of its commit"]
        limit, distinct = _MAX_EVENTS, ""  # allowances and distinct counts refuse deletions
    else:
        settings = _time_settings(fields)
        limit, distinct = _ALLOWANCE, _DISTINCT
    lines = [f"path: {_scalar(path)}", *settings, *_OPTIONAL_INPUT]
    job = _JOB.format(
        input="\n".join(f"  {line}" for line in lines), limit=limit, distinct=distinct
    )
    return Starter(job, _advice(description.format, fields))


def _advice(format: str, fields: dict[str, str]) -> str:
    """Returns the text for the operator alone: the input's fields, or how to name its columns."""
    if not fields:
        return (
            "The input seems to have no header: its first row holds a number or a time. If so, "
            "name its columns in order, as in `columns: [at, shop]` under `input`."
        )
    listed = [f"  {visible(name)}: {kind}" for name, kind in fields.items()]
    if len(listed) > _LISTED_FIELDS:
        listed[_LISTED_FIELDS:] = ["  ..."]
    heading = f"The fields of the input ({format}). NOT private: a name may be a record's value."
    return "\n".join([heading, *listed])


def _time_settings(fields: dict[str, str]) -> list[str]:
    """The lines that name the time's field, if one looks like it, and say how to read it."""
    typed = _of_kind(fields, "timestamp|date") or _of_kind(fields, "text|integer|number")
    time = next(filter(_TIME_NAME.fullmatch, typed), None)
    kind = fields[time] if time else "text"
    settings = [f"time: {_scalar(time)}  # the field that holds each event's time"]
    if kind in ("integer", "number"):
        settings.append("time_unit: FILL_IN  # s, ms, us or ns since 1970")
    elif kind != "timestamp":
        if "text" in kind:
            settings.append("# time_unit: s  # for plain numbers: s, ms, us or ns since 1970")
            settings.append('# time_format: "%d/%m/%Y %H:%M"  # where day and month could swap')
        settings.append("timezone: UTC  # for times written without one")
    return settings


def _of_kind(fields: dict[str, str], kinds: str) -> list[str]:
    """Returns the names of the fields whose type matches the regular expression `kinds`."""
    return [name for name, kind in fields.items() if re.search(kinds, kind)]


def _scalar(text: str | None) -> str:
    """Text as YAML, in quotes where it needs them."""
    if text is None:
        return PLACEHOLDER
    if re.fullmatch(r"[\w./][-\w./*]*", text):
        return text
    quoted = json.dumps(text.encode(errors="replace").decode(), ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in quoted)
