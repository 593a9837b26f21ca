"""Writes a job file to start from."""

import json
import os
import re

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.settings import PLACEHOLDER
from fastgame_beam.transforms.inputs.debezium import column_name
from fastgame_beam.transforms.inputs.files import describe_file, list_files
from fastgame_beam.transforms.inputs.spec import Input
from fastgame_beam.transforms.inputs.storage import is_url

_TIME_NAME = r"time|date|(^|[._])(ts|at|day|created|when)($|[._])"
_LISTED_FIELDS = 200

_JOB = """\
# Replace each FILL_IN, then run `fastgame check` on this file.
# This file becomes public with the output: take keys, bounds and dates from what you
# know beforehand, never from the data.
#
# The fields of the input ({format}):
{fields}

input:
{input}

steps:
  start: FILL_IN  # the start of the first step, such as 2025-01-01T00:00:00Z
  every: 1d  # 30s, 5m, 1h, 1d, 7d
  count: FILL_IN  # how many steps will ever be released

privacy:
  rho: FILL_IN  # the budget for all releases at all steps, such as 0.5; or epsilon and delta
  # unit: {{field: FILL_IN, max_events: FILL_IN}}  # protects a person, not just one event

releases:
  counts:
    kind: counts
    key: {key}
    keys: FILL_IN  # the keys to publish, such as [ATL, ORD]
  # totals:
  #   kind: sums
  #   key: {key}
  #   keys: FILL_IN
  #   value: {{field: {number}, min: FILL_IN, max: FILL_IN}}
  # spread:
  #   kind: ranges
  #   dimensions:
  #     {number}: {{min: FILL_IN, max: FILL_IN, bins: 1024}}
  #   queries:
  #     low: {{{number}: [FILL_IN, FILL_IN]}}

output:
  path: out
  format: jsonl  # or avro, csv
"""


def starter_job(path: str) -> str:
    """A commented job file for a file, folder or glob, from its field names and types alone."""
    input = Input(paths=(path if is_url(path) else os.path.abspath(path),))
    described = (describe_file(file, input) for file in list_files(input))
    if (description := next((one for one in described if one.fields), None)) is None:
        raise FastGameError(f"{path} has no fields. Name a file with a schema or a header.")
    fields = description.fields
    settings = [f"path: {_scalar(path)}"]
    if "op" in fields and any(name.startswith("after.") for name in fields):
        settings.append("envelope: debezium  # a change counts at the time of its commit")
        fields = {column_name(n): kind for n, kind in fields.items() if n.startswith("after.")}
        time = None
    else:
        time = _first(fields, "timestamp|date") or _first(fields, "text|integer|number", _TIME_NAME)
        settings += _time_settings(time, fields.get(time or "", "text"))
    settings.append("# expected_events: 1000000  # a public guess, used to size sketches")

    others = {name: kind for name, kind in fields.items() if name != time}
    listed = [f"#   {_scalar(name)}: {kind}" for name, kind in fields.items()]
    return _JOB.format(
        format=description.format,
        fields="\n".join(listed[:_LISTED_FIELDS] + ["#   ..."] * (len(listed) > _LISTED_FIELDS)),
        input="\n".join(f"  {setting}" for setting in settings),
        key=_scalar(_first(others, "text") or _first(others, "integer|boolean|bytes")),
        number=_scalar(_first(others, "number") or _first(others, "integer")),
    )


def _time_settings(time: str | None, kind: str) -> list[str]:
    settings = [f"time: {_scalar(time)}  # the field that holds each event's time"]
    if kind in ("integer", "number"):
        settings.append("time_unit: FILL_IN  # s, ms, us or ns since 1970")
    elif kind != "timestamp":
        if "text" in kind:
            settings.append("# time_unit: s  # for plain numbers: s, ms, us or ns since 1970")
            settings.append('# time_format: "%d/%m/%Y %H:%M"  # where day and month could swap')
        settings.append("timezone: UTC  # for times written without one")
    return settings


def _first(fields: dict[str, str], kinds: str, names: str = "") -> str | None:
    """The first field whose type and name match two patterns."""
    for name, kind in fields.items():
        if re.search(kinds, kind) and re.search(names, name, re.IGNORECASE):
            return name
    return None


def _scalar(text: str | None) -> str:
    """Text as YAML, in quotes where it needs them."""
    if text is None:
        return PLACEHOLDER
    if re.fullmatch(r"[\w./][-\w./*]*", text):
        return text
    quoted = json.dumps(text.encode(errors="replace").decode(), ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in quoted)
